//! `proxy_hosts`, and the `[proxy]` table.

use hyper::header::{HeaderName, HeaderValue};
use longhaul_transport::PeerId;

use super::peers::{self, Peers};
use super::table::{Field, Keys, Problem, Table};
use super::values;
use crate::edge::{DEFAULT_NOT_FOUND, Host, ProxySettings, Rule, Url};

const KEYS: Keys = Keys {
    known: &["peers", "not_found", "rule"],
    reserved: &[],
    mistaken: &[
        ("trust", "peers"),
        ("share_with", "peers"),
        ("negative_ttl", "not_found"),
        ("rules", "rule"),
    ],
};
const RULE_KEYS: Keys = Keys {
    known: &["prefix", "rewrite", "headers", "lifetime"],
    reserved: &[],
    mistaken: &[
        ("url", "prefix"),
        ("from", "prefix"),
        ("match", "prefix"),
        ("to", "rewrite"),
        ("ttl", "lifetime"),
        ("max_age", "lifetime"),
    ],
};
/// The proxy frames its requests itself.
const FRAMING_HEADERS: [&str; 6] =
    ["connection", "content-length", "transfer-encoding", "te", "upgrade", "range"];

/// Also returns the ids of the peers that it trusts.
pub(super) fn read(
    top: &Table<'_>,
    hosts: Option<Field<'_>>,
    peers: &Peers,
    warnings: &mut Vec<String>,
) -> Result<(ProxySettings, Vec<PeerId>), Problem> {
    let hosts =
        hosts.iter().flat_map(Field::items).map(|item| item.parse(Host::parse)).collect::<Result<_, _>>()?;
    let mut settings = ProxySettings { hosts, not_found: DEFAULT_NOT_FOUND, ..ProxySettings::default() };
    let mut ids = Vec::new();
    let Some(table) = top.table("proxy", &KEYS)? else { return Ok((settings, ids)) };
    if settings.hosts.is_empty() {
        return Err(table.problem("does nothing without `proxy_hosts` in [http], the hosts to cache"));
    }
    for item in table.items("peers") {
        ids.push(peers::find(peers, &item)?);
        settings.peers.push(item.parse(values::name)?);
    }
    settings.not_found = table.parse("not_found", lifetime)?.unwrap_or(DEFAULT_NOT_FOUND);
    for table in table.tables("rule", &RULE_KEYS)? {
        let rule = rule(&table, &settings)?;
        if settings.rules.iter().any(|other| other.prefix == rule.prefix) {
            return Err(table
                .problem("has the prefix of an earlier rule; only one rule applies to a URL, so join them"));
        }
        if rule.headers.iter().any(|(name, value)| name == "authorization" && !value.is_empty()) {
            warnings
                .push(format!("nothing under {} is cached, since its rule adds Authorization", rule.prefix));
        }
        settings.rules.push(rule);
    }
    Ok((settings, ids))
}

pub(super) fn url(field: &Field<'_>, settings: &ProxySettings) -> Result<String, Problem> {
    field.parse(|text| Url::parse(text).and_then(|url| settings.check(&url).map(|()| url.to_string())))
}

fn lifetime(text: &str) -> Result<std::time::Duration, String> {
    if matches!(text, "0" | "0s") { Ok(Default::default()) } else { values::duration(text) }
}

fn rule(table: &Table<'_>, settings: &ProxySettings) -> Result<Rule, Problem> {
    let header = |(name, field): (String, Field<'_>)| {
        let name = HeaderName::try_from(name).ok().filter(|name| !FRAMING_HEADERS.contains(&name.as_str()));
        let name = name.ok_or_else(|| field.problem("that is not a header that a rule may set"))?;
        let value = HeaderValue::try_from(field.text()?.trim())
            .map_err(|_| field.problem("a header's value is one line of text"))?;
        Ok((name, value))
    };
    let headers =
        table.optional("headers", |field| field.entries("a table, such as { X-Site = \"haifa\" }"))?;
    Ok(Rule {
        prefix: url(&table.require("prefix", "the start of the URLs that it applies to")?, settings)?,
        rewrite: table.optional("rewrite", |field| url(field, settings))?,
        headers: headers.into_iter().flatten().map(header).collect::<Result<_, _>>()?,
        lifetime: table.parse("lifetime", lifetime)?,
    })
}
