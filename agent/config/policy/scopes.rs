//! The shape of a policy, and the keys that it may have.
//!
//! The lists repeat those of a site's configuration on purpose: a new key stays each site's own until it is added here.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path};

use toml::de::DeTable;

use super::layers;
use crate::config::table::{Field, Keys, Problem, Table, closest};
use crate::config::{bandwidth, values};

/// For one site. Two agents can have only about so many shares in common.
const MAX_SUBSCRIPTIONS: usize = 190;
const MAX_JOBS_OR_PEERS: usize = 1000;

const TOP_KEYS: Keys = Keys {
    known: &["groups", "all", "group", "site"],
    reserved: &[],
    mistaken: &[
        ("subscribe", "all.subscribe"),
        ("bandwidth", "all.bandwidth"),
        ("job", "all.job"),
        ("cache", "all.cache"),
        ("proxy", "all.proxy"),
        ("peers", "all.peers"),
    ],
};

pub(super) const SCOPE_KEYS: Keys = Keys {
    known: &["subscribe", "bandwidth", "job", "cache", "proxy", "peers"],
    reserved: &["name", "listen", "publish", "multicast", "nfs", "http", "manager", "admin", "log", "hook"],
    mistaken: &[("schedule", "bandwidth"), ("window", "bandwidth")],
};

pub(super) const SUBSCRIBE_KEYS: Keys = Keys {
    known: &[
        "from",
        "mirror",
        "relay",
        "lend",
        "include",
        "exclude",
        "rescan",
        "automatic",
        "priority",
        "priorities",
        "freshness",
        "freshness_patterns",
        "max_age",
        "disconnected",
        "weak",
        "weak_rtt",
        "weak_loss",
        "journal_size",
        "write_through",
        "write_through_window",
        "keep_local",
    ],
    reserved: &["setuid"],
    mistaken: crate::config::shares::SUBSCRIBE_KEYS.mistaken,
};

pub(super) const JOB_KEYS: Keys = Keys {
    known: &[
        "name", "share", "urls", "action", "path", "include", "exclude", "depth", "min_size", "max_size",
        "priority", "rate", "cron", "at", "timezone",
    ],
    reserved: &["list", "url_list"],
    mistaken: &[("url", "urls"), ("schedule", "cron"), ("every", "cron"), ("limit", "rate")],
};

pub(super) const PEER_KEYS: Keys =
    Keys { known: &["cost", "source", "bandwidth"], reserved: &["id", "address"], mistaken: &[] };
pub(super) const CACHE_KEYS: Keys =
    Keys { known: &["size", "eviction"], reserved: &["path", "reserve"], mistaken: &[("limit", "size")] };
const PROXY_KEYS: Keys = Keys { known: &["not_found", "rule"], reserved: &["peers"], mistaken: &[] };

pub(super) struct Scopes<'a> {
    members: BTreeMap<String, Vec<String>>,
    all: Option<Table<'a>>,
    /// In the order of the text.
    groups: Vec<(String, Table<'a>)>,
    sites: Vec<(String, Table<'a>)>,
}

/// The names in a policy.
#[derive(Default)]
pub(crate) struct Mentions {
    pub(crate) sites: BTreeSet<String>,
    pub(crate) shares: BTreeSet<String>,
    pub(crate) peers: BTreeSet<String>,
}

#[derive(Clone, Copy)]
pub(super) struct Subject<'a> {
    pub(super) name: Option<&'a str>,
    pub(super) is_among_all: bool,
}

impl<'a> Scopes<'a> {
    pub(super) fn read(document: &'a DeTable<'a>) -> Result<Self, Problem> {
        let top = Table::top(document, &TOP_KEYS)?;
        let lists =
            top.optional("groups", |field| field.entries("a table of lists, such as north = [\"oslo\"]"))?;
        let mut members = BTreeMap::new();
        for (name, list) in lists.into_iter().flatten() {
            let sites = list.items().iter().map(|item| item.parse(values::name)).collect::<Result<_, _>>()?;
            members.insert(values::name(&name).map_err(|why| list.problem(why))?, sites);
        }
        let scopes = Self {
            members,
            all: top.table("all", &SCOPE_KEYS)?,
            groups: top.named_tables("group", &SCOPE_KEYS)?,
            sites: top.named_tables("site", &SCOPE_KEYS)?,
        };
        if let Some((name, table)) = scopes.groups.iter().find(|(name, _)| !scopes.members.contains_key(name))
        {
            let advice = match closest(name, scopes.members.keys().map(String::as_str)) {
                Some(meant) => format!("did you mean {meant:?}?"),
                None => format!("list its sites in [groups], as in {name} = [\"oslo\"]"),
            };
            return Err(table.problem(format_args!("is for no group; {advice}")));
        }
        scopes.each().try_for_each(check)?;
        Ok(scopes)
    }

    pub(super) fn each(&self) -> impl Iterator<Item = &Table<'a>> {
        self.all.iter().chain(self.groups.iter().chain(&self.sites).map(|(_, table)| table))
    }

    pub(super) fn members(&self) -> &BTreeMap<String, Vec<String>> {
        &self.members
    }

    pub(super) fn mentions(&self) -> Mentions {
        let under = |key: &str| {
            let tables = self.each().filter_map(|scope| scope.entries().get(key)?.get_ref().as_table());
            tables.flat_map(|table| table.keys().map(|name| name.get_ref().to_string())).collect()
        };
        let sites = self.members.values().flatten().chain(self.sites.iter().map(|(name, _)| name));
        Mentions { sites: sites.cloned().collect(), shares: under("subscribe"), peers: under("peers") }
    }

    /// The scope at `path`, such as `["group", "north"]`.
    pub(super) fn find(&self, path: &[&str]) -> Option<&Table<'a>> {
        let (tables, name) = match path {
            ["group", name] => (&self.groups, name),
            ["site", name] => (&self.sites, name),
            _ => return self.all.as_ref(),
        };
        tables.iter().find(|(own, _)| own == name).map(|(_, table)| table)
    }

    /// All that is for one site: `all`, then its groups, then its own scope, each on top of the last.
    pub(super) fn layer(&self, site: Subject<'_>) -> DeTable<'a> {
        let is_it = |name: &String| site.name == Some(name);
        let groups = self.groups.iter().filter(|(group, _)| self.members[group].iter().any(is_it));
        let own = self.sites.iter().filter(|(name, _)| is_it(name));
        let mut layer = DeTable::new();
        for scope in self.all.iter().filter(|_| site.is_among_all).chain(groups.chain(own).map(|it| &it.1)) {
            layers::overlay(&mut layer, scope.entries());
        }
        layer
    }
}

pub(super) fn check_size(scope: &Table<'_>) -> Result<(), Problem> {
    let unnamed = |tables: Vec<(String, _)>| Vec::from_iter(tables.into_iter().map(|(_, table)| table));
    for (tables, most) in [
        (unnamed(scope.named_tables("subscribe", &SUBSCRIBE_KEYS)?), MAX_SUBSCRIPTIONS),
        (unnamed(scope.named_tables("peers", &PEER_KEYS)?), MAX_JOBS_OR_PEERS),
        (scope.tables("job", &JOB_KEYS)?, MAX_JOBS_OR_PEERS),
    ] {
        if let Some(extra) = tables.get(most) {
            return Err(extra.problem(format_args!("is one too many; a policy gives a site at most {most}")));
        }
    }
    Ok(())
}

fn check(scope: &Table<'_>) -> Result<(), Problem> {
    for (_, share) in scope.named_tables("subscribe", &SUBSCRIBE_KEYS)? {
        share.parse("from", values::name)?;
        share.optional("mirror", check_mirror)?;
    }
    for (_, peer) in scope.named_tables("peers", &PEER_KEYS)? {
        peer.table("bandwidth", &bandwidth::POLICY_KEYS)?;
    }
    scope.table("bandwidth", &bandwidth::POLICY_KEYS)?;
    scope.table("cache", &CACHE_KEYS)?;
    scope.table("proxy", &PROXY_KEYS)?;
    check_size(scope)
}

fn check_mirror(field: &Field<'_>) -> Result<(), Problem> {
    match &Vec::from_iter(Path::new(field.text()?).components())[..] {
        [Component::Normal(_)] => Ok(()),
        [Component::RootDir, names @ ..] if !names.is_empty() && !names.contains(&Component::ParentDir) => Ok(()),
        _ => Err(field.problem(
            "write one name, for a folder in the first of each site's `folders`, or a whole path with no `..`",
        )),
    }
}
