//! `[nfs]`, `[http]` and freshness as understood.

use std::path::Path;

use serde_json::{Map, Value, json};

use super::web;
use crate::config::{Subscribe, freshness};
use crate::edge::{Door, EdgeSettings, HttpSettings, NfsSettings, ProxySettings};

pub(super) fn allowed(door: &Door) -> Vec<String> {
    door.clients.0.iter().map(ToString::to_string).collect()
}

pub(super) fn as_toml(settings: &EdgeSettings) -> Vec<String> {
    let door =
        |door: &Door| format!("listen = \"{}\"\nallow = {}", door.listen, toml::Value::from(allowed(door)));
    let nfs = settings.nfs.iter().map(|nfs| {
        let portmapper =
            nfs.portmapper.map_or(toml::Value::from(false), |address| address.to_string().into());
        format!(
            "[nfs]\n{}\nreserved_ports = {}\nportmapper = {portmapper}\nlock_expiry = \"{}\"",
            door(&nfs.door),
            nfs.door.reserved_ports,
            humantime::format_duration(nfs.lock_expiry)
        )
    });
    let http = settings.http.iter().map(|http| {
        let files = ["certificate", "key"]
            .into_iter()
            .zip(http.tls.iter().flatten())
            .chain(["token_file"].into_iter().zip(&http.token_file));
        let lines =
            files.map(|(key, path)| format!("\n{key} = {}", toml::Value::from(&*path.to_string_lossy())));
        let [names, hosts] = [http.host_names.clone(), web::hosts(&settings.proxy)].map(toml::Value::from);
        format!(
            "[http]\n{}{}\nhost_names = {names}\nproxy_hosts = {hosts}",
            door(&http.door),
            String::from_iter(lines)
        )
    });
    nfs.chain(http).chain(web::proxy_as_toml(&settings.proxy)).collect()
}

pub(super) fn nfs_as_json(nfs: &NfsSettings) -> Value {
    json!({
        "listen": nfs.door.listen,
        "allow": allowed(&nfs.door),
        "reserved_ports": nfs.door.reserved_ports,
        "portmapper": nfs.portmapper,
        "lock_expiry_seconds": nfs.lock_expiry.as_secs_f64(),
    })
}

pub(super) fn http_as_json(http: &HttpSettings, proxy: &ProxySettings) -> Value {
    let tls = |part: usize| http.tls.as_ref().map(|files| files[part].to_string_lossy());
    json!({
        "listen": http.door.listen,
        "allow": allowed(&http.door),
        "certificate": tls(0),
        "key": tls(1),
        "host_names": http.host_names,
        "proxy_hosts": web::hosts(proxy),
        "token_file": http.token_file.as_deref().map(Path::to_string_lossy),
    })
}

pub(super) fn freshness_as_toml(share: &Subscribe) -> String {
    let rules = &share.settings.freshness;
    let patterns = share.freshness_patterns.iter().map(|(freshness, patterns)| {
        format!(
            "\nfreshness_patterns.{} = {}",
            freshness::word(*freshness),
            toml::Value::from(patterns.clone())
        )
    });
    let age = rules.max_age.map(|age| format!("\nmax_age = \"{}\"", humantime::format_duration(age)));
    format!("freshness = \"{}\"{}", freshness::word(rules.default), String::from_iter(patterns.chain(age)))
}

pub(super) fn freshness_patterns_as_json(share: &Subscribe) -> Map<String, Value> {
    share
        .freshness_patterns
        .iter()
        .map(|(freshness, patterns)| (freshness::word(*freshness).to_owned(), json!(patterns)))
        .collect()
}
