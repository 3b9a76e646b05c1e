//! The configuration file, read and checked in full.
//!
//! Nothing in the file is ignored: every key is either understood or refused, with its line.

mod bandwidth;
mod cache;
pub(crate) mod calendar;
mod edge;
pub(crate) mod edit;
mod folders;
pub(crate) mod freshness;
#[cfg(test)]
mod fuzz;
mod jobs;
mod manager;
mod monitoring;
mod multicast;
mod paths;
mod peers;
pub(crate) mod policy;
pub(crate) mod priorities;
mod proxy;
pub(crate) mod quantities;
mod remote;
mod shares;
mod table;
#[cfg(test)]
mod tests;
pub(crate) mod text;
mod timetable;
pub(crate) mod values;
pub(crate) mod writing;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::PathBuf;

use longhaul_engine::{CacheSettings, MulticastSettings, PeerSettings, Settings};
use longhaul_transport::{DEFAULT_PORT, PeerId, Schedule};
use toml::de::DeTable;

pub(crate) use self::cache::eviction_word;
pub(crate) use self::manager::Manager;
pub(crate) use self::peers::source_word;
pub(crate) use self::shares::{DEFAULT_MAX_DELETION_PERCENT, DEFAULT_RESCAN, Publish, Subscribe};
use self::table::{Keys, Problem, Table};
use crate::admin::AdminSettings;
use crate::edge::EdgeSettings;
use crate::home::Home;
use crate::hooks::Hook;
use crate::jobs::Definition;
use crate::logging::LogSettings;

const KEYS: Keys = Keys {
    known: &[
        "name",
        "listen",
        "peers",
        "publish",
        "subscribe",
        "cache",
        "bandwidth",
        "multicast",
        "nfs",
        "http",
        "proxy",
        "job",
        "manager",
        "admin",
        "log",
        "hook",
    ],
    reserved: &[],
    mistaken: &[
        ("port", "listen"),
        ("bind", "listen"),
        ("address", "listen"),
        ("share", "publish"),
        ("cache_size", "cache"),
        ("schedule", "bandwidth"),
        ("window", "bandwidth"),
        ("cast", "multicast"),
        ("console", "admin"),
        ("metrics", "admin"),
        ("logging", "log"),
    ],
};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Config {
    pub(crate) name: String,
    pub(crate) listen: SocketAddr,
    pub(crate) peers: BTreeMap<String, PeerSettings>,
    pub(crate) publish: BTreeMap<String, Publish>,
    pub(crate) subscribe: BTreeMap<String, Subscribe>,
    pub(crate) cache: CacheSettings,
    pub(crate) bandwidth: Schedule,
    pub(crate) exempt_lan: bool,
    pub(crate) multicast: MulticastSettings,
    pub(crate) edge: EdgeSettings,
    pub(crate) jobs: Vec<Definition>,
    pub(crate) manager: Option<Manager>,
    pub(crate) admin: Option<AdminSettings>,
    pub(crate) log: LogSettings,
    pub(crate) hooks: Vec<Hook>,
    journals: PathBuf,
    stash_peers: Vec<PeerId>,
    /// What is allowed, but is probably not what the administrator wants.
    pub(crate) warnings: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("{}{}: {message}", file.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub(crate) struct ConfigError {
    file: PathBuf,
    line: Option<usize>,
    message: String,
}

impl ConfigError {
    fn of_text(home: &Home, error: &text::TextError) -> Self {
        let message = match error {
            text::TextError::Missing => format!("{error}; `longhaul init --name NAME` writes one"),
            _ => error.to_string(),
        };
        Self { file: home.config().to_owned(), line: error.line(), message }
    }
}

/// A site's own configuration, with the text that it has been read from.
#[derive(Debug)]
pub(crate) struct Own {
    pub(crate) config: Config,
    text: String,
    id: Option<PeerId>,
}

impl Own {
    /// Reads the home's configuration. `id` is `None` if the home has no key yet.
    pub(crate) fn load(home: &Home, id: Option<PeerId>) -> Result<Self, ConfigError> {
        let text = text::read(home.config()).map_err(|error| ConfigError::of_text(home, &error))?;
        Self::parse(text, home, id)
    }

    fn parse(text: String, home: &Home, id: Option<PeerId>) -> Result<Self, ConfigError> {
        match text::document(&text).and_then(|document| Config::read(&document, home, id)) {
            Ok(config) => Ok(Self { config, text, id }),
            Err(Problem { offset, message }) => Err(ConfigError {
                file: home.config().to_owned(),
                line: offset.map(|offset| text::line_at(text.as_bytes(), offset)),
                message,
            }),
        }
    }
}

impl Config {
    /// The site's own, with no policy.
    pub(crate) fn load(home: &Home, own_id: Option<PeerId>) -> Result<Self, ConfigError> {
        Own::load(home, own_id).map(|own| own.config)
    }

    fn read(document: &DeTable<'_>, home: &Home, own_id: Option<PeerId>) -> Result<Self, Problem> {
        let top = Table::top(document, &KEYS)?;
        let name = top.require("name", "what this site is called, such as \"haifa\"")?.parse(values::name)?;
        let listen = top.parse("listen", values::listen_address)?;
        let listen = listen.unwrap_or_else(|| values::every_interface(DEFAULT_PORT));
        let mut warnings = Vec::new();
        let (bandwidth, exempt_lan) = bandwidth::of_agent(&top, &mut warnings)?;
        let peers = peers::read(&top, own_id, &bandwidth.zone, &mut warnings)?;
        let shares = shares::read(&top, writing::Site { name: &name, zone: &bandwidth.zone }, &peers, home)?;
        let mut ports = edge::Ports::new(listen);
        let (edge, stash_peers) = edge::read(&top, &mut ports, &peers, home, &mut warnings)?;
        let jobs = jobs::read(&top, &shares, &edge.proxy, &bandwidth.zone, home, &mut warnings)?;
        warnings.extend(shares.warnings);
        let cache = cache::read(&top, &shares.folders, home, &mut warnings)?;
        let admin = edge::admin(&top, &mut ports, home, &mut warnings)?;
        let mut config = Self {
            name,
            listen,
            manager: manager::read(&top, &peers, home)?,
            admin,
            log: monitoring::log(&top, home)?,
            hooks: monitoring::hooks(&top)?,
            peers,
            publish: shares.publish,
            subscribe: shares.subscribe,
            cache,
            bandwidth,
            exempt_lan,
            multicast: multicast::read(&top, listen.port())?,
            edge,
            stash_peers,
            jobs,
            journals: home.journals(),
            warnings,
        };
        config.warnings.extend(config.hook_warnings());
        Ok(config)
    }

    /// One for each share that a hook names and that is not here. It is no error, since a policy may add the share.
    pub(crate) fn hook_warnings(&self) -> Vec<String> {
        let named = BTreeSet::from_iter(self.hooks.iter().flat_map(|hook| hook.shares.iter().flatten()));
        named
            .into_iter()
            .filter(|name| !self.publish.contains_key(*name) && !self.subscribe.contains_key(*name))
            .map(|name| {
                format!("a [[hook]] names `{name}`, but there is no such share here unless a policy adds it")
            })
            .collect()
    }

    /// Cuts those keys off from this agent, and from its shares wherever they are held.
    pub(crate) fn bar(&mut self, keys: &[PeerId]) {
        self.peers.values_mut().for_each(|peer| peer.is_revoked = keys.contains(&peer.id));
        self.stash_peers.retain(|id| !keys.contains(id));
        for Publish { settings, .. } in self.publish.values_mut() {
            settings.barred = keys.to_vec();
            settings.writers.peers.retain(|_, id| !keys.contains(id));
        }
    }

    /// The part that an engine is told.
    pub(crate) fn settings(&self) -> Settings {
        let published = self.publish.iter().map(|(name, share)| (name.clone(), share.into()));
        let subscribed = self.subscribe.iter().map(|(name, share)| (name.clone(), share.into()));
        Settings {
            peers: self.peers.clone(),
            shares: published.chain(subscribed).collect(),
            bandwidth: self.bandwidth.clone(),
            exempt_lan: self.exempt_lan,
            clock: crate::clock::from_environment(),
            cache: self.cache.clone(),
            multicast: self.multicast.clone(),
            has_readers: self.edge.nfs.is_some() || self.edge.http.is_some(),
            stash_peers: self.stash_peers.clone(),
            journals: Some(self.journals.clone()),
        }
    }
}

/// The commented file that `init` writes.
pub(crate) fn template(name: &str) -> String {
    include_str!("template.toml").replace("{name}", name)
}
