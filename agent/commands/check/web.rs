//! `[proxy]` and sources that are services, as understood. Secrets are left out.

use std::time::Duration;

use serde_json::{Value, json};

use crate::config::Publish;
use crate::edge::ProxySettings;
use crate::remote::Protocol;

/// A header's value may be a key.
const HIDDEN: &str = "(not shown)";

fn time(time: Duration) -> String {
    humantime::format_duration(time).to_string()
}

fn lines<const N: usize>(keys: [(&str, Option<toml::Value>); N]) -> String {
    keys.into_iter().filter_map(|(key, value)| Some(format!("\n{key} = {}", value?))).collect()
}

pub(super) fn hosts(proxy: &ProxySettings) -> Vec<String> {
    proxy.hosts.iter().map(ToString::to_string).collect()
}

pub(super) fn proxy_as_toml(proxy: &ProxySettings) -> Option<String> {
    let own = lines([
        ("peers", Some(proxy.peers.clone().into())),
        ("not_found", Some(time(proxy.not_found).into())),
    ]);
    let rules = proxy.rules.iter().map(|rule| {
        let headers = rule
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), if value.is_empty() { "" } else { HIDDEN }.into()));
        let keys = lines([
            ("prefix", Some(rule.prefix.clone().into())),
            ("rewrite", rule.rewrite.clone().map(Into::into)),
            ("headers", Some(toml::Table::from_iter(headers)).filter(|it| !it.is_empty()).map(Into::into)),
            ("lifetime", rule.lifetime.map(|it| time(it).into())),
        ]);
        format!("\n\n[[proxy.rule]]{keys}")
    });
    proxy.hosts.first().map(|_| format!("[proxy]{own}{}", String::from_iter(rules)))
}

pub(super) fn proxy_as_json(proxy: &ProxySettings) -> Option<Value> {
    let rules = proxy.rules.iter().map(|rule| {
        json!({
            "prefix": rule.prefix,
            "rewrite": rule.rewrite,
            "headers": Vec::from_iter(rule.headers.iter().map(|(name, _)| name.as_str())),
            "lifetime_seconds": rule.lifetime.map(|it| it.as_secs_f64()),
        })
    });
    let rules = Vec::from_iter(rules);
    proxy.hosts.first().map(|_| json!({ "peers": proxy.peers, "not_found_seconds": proxy.not_found.as_secs_f64(), "rules": rules }))
}

pub(super) fn source_as_toml(share: &Publish) -> String {
    let Some(remote) = &share.remote else {
        let path = share.settings.source.folder().map(|path| (&*path.to_string_lossy()).into());
        return lines([
            ("path", path),
            ("watch", Some(share.settings.watch.into())),
            ("lend", Some(share.settings.lend.into())),
        ]);
    };
    lines([
        ("url", Some(remote.location.to_string().into())),
        ("endpoint", remote.endpoint.clone().map(Into::into)),
        ("region", (remote.location.protocol == Protocol::S3).then(|| remote.region.clone().into())),
        ("credentials", remote.credentials_file.as_ref().map(|path| (&*path.to_string_lossy()).into())),
        ("owner", Some(format!("{}:{}", remote.ownership.uid, remote.ownership.gid).into())),
        ("umask", Some(format!("{:03o}", remote.ownership.umask).into())),
    ])
}

pub(super) fn remote_as_json(share: &Publish) -> Option<Value> {
    let remote = share.remote.as_ref()?;
    Some(json!({
        "url": remote.location.to_string(),
        "endpoint": remote.endpoint,
        "region": (remote.location.protocol == Protocol::S3).then_some(&remote.region),
        "credentials": remote.credentials_file.as_ref().map(|path| path.to_string_lossy()),
        "uid": remote.ownership.uid,
        "gid": remote.ownership.gid,
        "umask": format!("{:03o}", remote.ownership.umask),
    }))
}
