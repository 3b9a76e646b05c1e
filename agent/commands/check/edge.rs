//! `[nfs]` and `[http]` as understood.

use std::path::Path;

use serde_json::{Value, json};

use super::{lines, list, path_text, proxy};
use crate::edge::{Door, EdgeSettings, HttpSettings, NfsSettings, ProxySettings};
use crate::report::units;

pub(super) fn allowed(door: &Door) -> Vec<String> {
    door.clients.0.iter().map(ToString::to_string).collect()
}

pub(super) fn as_toml(settings: &EdgeSettings) -> Vec<String> {
    let door = |door: &Door| format!("listen = \"{}\"\nallow = {}", door.listen, list(&allowed(door)));
    let nfs = settings.nfs.iter().map(|nfs| {
        let portmapper =
            nfs.portmapper.map_or(toml::Value::from(false), |address| address.to_string().into());
        format!(
            "[nfs]\n{}\nreserved_ports = {}\nportmapper = {portmapper}\nlock_expiry = \"{}\"",
            door(&nfs.door),
            nfs.door.reserved_ports,
            units::duration(nfs.lock_expiry)
        )
    });
    let http = settings.http.iter().map(|http| {
        let tls = |part: usize| http.tls.as_ref().map(|files| path_text(&files[part]));
        let keys = lines([
            ("certificate", tls(0)),
            ("key", tls(1)),
            ("token_file", http.token_file.as_deref().map(path_text)),
            ("host_names", Some(list(&http.host_names))),
            ("proxy_hosts", Some(list(&proxy::hosts(&settings.proxy)))),
        ]);
        format!("[http]\n{}{keys}", door(&http.door))
    });
    nfs.chain(http).chain(proxy::as_toml(&settings.proxy)).collect()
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
        "proxy_hosts": proxy::hosts(proxy),
        "token_file": http.token_file.as_deref().map(Path::to_string_lossy),
    })
}
