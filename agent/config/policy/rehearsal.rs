//! Tries a policy at the manager, on made-up configurations. No file or folder is looked at.

use std::collections::{BTreeMap, BTreeSet};

use longhaul_transport::{Identity, PeerId};
use serde::{Deserialize, Serialize};
use toml::Value;
use toml::de::DeValue;

use super::scopes::{JOB_KEYS, PEER_KEYS, SUBSCRIBE_KEYS};
use super::{Addressee, Change, Mistake, Policy, fitting, layers, with_scopes};
use crate::config::table::{Field, Problem, Table};
use crate::config::{Config, Own, text, values};
use crate::edge::Url;
use crate::home::Home;

const NOWHERE: &str = "/dev/null/shares";

/// As much of a site's own configuration as decides whether a policy fits it. Sites report it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Outline {
    manager: Option<String>,
    folders: Vec<String>,
    peers: BTreeMap<String, PeerId>,
    /// Each with its folder, if it has one.
    publish: BTreeMap<String, Option<String>>,
    /// Each with its origin and its mirror.
    subscribe: BTreeMap<String, (String, Option<String>)>,
    proxy_hosts: Vec<String>,
    /// Those of its own that win over a policy's.
    keys: BTreeSet<String>,
}

impl Outline {
    pub(crate) fn of(Own { config, text: source, .. }: &Own) -> Self {
        let keys = text::document(source).map(|document| layers::flatten(&document)).unwrap_or_default();
        let wins = |key: &String| {
            ["subscribe.", "job.", "proxy.", "cache.eviction"].iter().any(|start| key.starts_with(start))
                || (key.starts_with("peers.") && [".cost", ".source"].iter().any(|end| key.ends_with(end)))
        };
        let text = |path: &std::path::Path| path.to_string_lossy().into_owned();
        let subscribe = config.subscribe.iter().map(|(name, share)| {
            (name.clone(), (share.from.clone(), share.settings.mirror.as_deref().map(text)))
        });
        Self {
            keys: keys.into_keys().filter(wins).collect(),
            manager: config.manager.as_ref().map(|manager| manager.peer.clone()),
            folders: config.manager.iter().flat_map(|manager| &manager.folders).map(|it| text(it)).collect(),
            peers: config.peers.iter().map(|(name, peer)| (name.clone(), peer.id)).collect(),
            publish: config
                .publish
                .iter()
                .map(|(name, it)| (name.clone(), it.settings.source.folder().map(text)))
                .collect(),
            subscribe: subscribe.collect(),
            proxy_hosts: config.edge.proxy.hosts.iter().map(ToString::to_string).collect(),
        }
    }

    pub(crate) fn overrides(&self, change: &Change) -> bool {
        self.keys.contains(&change.key)
    }

    pub(crate) fn has_share(&self, name: &str) -> bool {
        self.publish.contains_key(name) || self.subscribe.contains_key(name)
    }

    pub(crate) fn has_peer(&self, name: &str) -> bool {
        self.peers.contains_key(name)
    }

    fn text(&self) -> String {
        // A site is not taken on its word for a path, since one that is relative would be looked up.
        let whole = |path: &str| format!("/{}", path.trim_start_matches('/'));
        let table = |keys: Vec<(&str, Option<Value>)>| {
            Value::Table(keys.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect())
        };
        let peers = self
            .peers
            .iter()
            .map(|(name, id)| (name.clone(), table(vec![("id", Some(id.to_string().into()))])));
        let publish = self.publish.iter().map(|(name, folder)| {
            let path = folder.as_deref().map_or_else(|| format!("{NOWHERE}/{name}"), whole);
            (name.clone(), table(vec![("path", Some(path.into())), ("to", Some("*".into()))]))
        });
        let subscribe = self.subscribe.iter().map(|(name, (from, mirror))| {
            let mirror = mirror.as_deref().map(|path| whole(path).into());
            (name.clone(), table(vec![("from", Some(from.clone().into())), ("mirror", mirror)]))
        });
        let manager = self.manager.clone().map(|peer| {
            let folders = Vec::from_iter(self.folders.iter().map(|path| whole(path)));
            table(vec![("peer", Some(peer.into())), ("folders", Some(folders.into()))])
        });
        let top = table(vec![
            ("name", Some("site".into())),
            ("peers", Some(Value::Table(peers.collect()))),
            ("publish", Some(Value::Table(publish.collect()))),
            ("subscribe", Some(Value::Table(subscribe.collect()))),
            ("manager", manager),
            ("http", Some(table(vec![("proxy_hosts", Some(self.proxy_hosts.clone().into()))]))),
        ]);
        toml::to_string(&top).unwrap_or_default()
    }
}

impl Policy {
    /// For each site, why it would refuse the policy. An outline that makes no sense tells nothing.
    pub(crate) fn rehearse(&self, sites: &[(Addressee<'_>, &Outline)]) -> Vec<Option<Mistake>> {
        // So that no position in a made-up text is taken for one in the policy.
        let (home, padding) = (Home::elsewhere(), " ".repeat(self.text.len() + 1));
        let each = |scopes: &super::Scopes<'_>| {
            let rehearse = |(site, outline): &(Addressee<'_>, &Outline)| {
                let own = Own::parse(padding.clone() + &outline.text(), &home, Some(site.id)).ok()?;
                let problem = fitting::apply(&own, scopes.layer(self.subject(*site)), self, &home).err()?;
                let offset = problem.offset.filter(|offset| *offset < padding.len());
                Some(Mistake::at(Problem { offset, ..problem }, &self.text, 0))
            };
            Ok(sites.iter().map(rehearse).collect())
        };
        with_scopes(&self.text, each).unwrap_or_else(|_| sites.iter().map(|_| None).collect())
    }
}

/// Reads one scope on top of a site that has all that the scope speaks of.
pub(super) fn vet(scope: &Table<'_>) -> Result<(), Problem> {
    let subscriptions = scope.named_tables("subscribe", &SUBSCRIBE_KEYS)?;
    let jobs = scope.tables("job", &JOB_KEYS)?;
    let name = |field: Option<Field<'_>>| field?.parse(values::name).ok();
    let mut peers = vec!["origin".to_owned()];
    peers.extend(subscriptions.iter().filter_map(|(_, table)| name(table.get("from"))));
    peers.extend(scope.named_tables("peers", &PEER_KEYS)?.into_iter().map(|(name, _)| name));
    let shares = subscriptions
        .iter()
        .map(|it| it.0.clone())
        .chain(jobs.iter().filter_map(|job| name(job.get("share"))));
    let made_up =
        |name: String| (name.clone(), Identity::from_seed(blake3::hash(name.as_bytes()).into()).id());
    let mut proxy_hosts = vec!["example.com".to_owned()];
    scope.entries().values().for_each(|value| hosts(value.get_ref(), &mut proxy_hosts));
    let outline = Outline {
        peers: peers.into_iter().map(made_up).collect(),
        subscribe: shares
            .map(|name| (name.clone(), ("origin".into(), Some(format!("{NOWHERE}/{name}")))))
            .collect(),
        proxy_hosts,
        ..Outline::default()
    };
    let base = outline.text();
    let mut document = text::document(&base)?;
    layers::overlay(&mut document, scope.entries());
    Config::read(&document, &Home::elsewhere(), None).map(drop)
}

/// Collects the host of every URL in a value.
fn hosts(value: &DeValue<'_>, found: &mut Vec<String>) {
    match value {
        DeValue::String(text) => found.extend(Url::parse(text.trim()).ok().and_then(|url| url.host())),
        DeValue::Array(items) => items.iter().for_each(|item| hosts(item.get_ref(), found)),
        DeValue::Table(table) => table.values().for_each(|value| hosts(value.get_ref(), found)),
        _ => {}
    }
}
