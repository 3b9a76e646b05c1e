//! The `[proxy]` table as understood. Secrets are left out.

use serde_json::{Value, json};

use super::lines;
use crate::edge::ProxySettings;
use crate::report::units;

/// A header's value may be a key.
const HIDDEN: &str = "(not shown)";

pub(super) fn hosts(proxy: &ProxySettings) -> Vec<String> {
    proxy.hosts.iter().map(ToString::to_string).collect()
}

pub(super) fn as_toml(proxy: &ProxySettings) -> Option<String> {
    let own = lines([
        ("peers", Some(proxy.peers.clone().into())),
        ("not_found", Some(units::duration(proxy.not_found).into())),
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
            ("lifetime", rule.lifetime.map(|it| units::duration(it).into())),
        ]);
        format!("\n\n[[proxy.rule]]{keys}")
    });
    (!proxy.hosts.is_empty()).then(|| format!("[proxy]{own}{}", String::from_iter(rules)))
}

pub(super) fn as_json(proxy: &ProxySettings) -> Option<Value> {
    let rules = proxy.rules.iter().map(|rule| {
        json!({
            "prefix": rule.prefix,
            "rewrite": rule.rewrite,
            "headers": Vec::from_iter(rule.headers.iter().map(|(name, _)| name.as_str())),
            "lifetime_seconds": rule.lifetime.map(|it| it.as_secs_f64()),
        })
    });
    let not_found = proxy.not_found.as_secs_f64();
    let json =
        json!({ "peers": proxy.peers, "not_found_seconds": not_found, "rules": Vec::from_iter(rules) });
    (!proxy.hosts.is_empty()).then_some(json)
}
