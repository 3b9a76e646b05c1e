//! The configuration file, read and checked in full.
//!
//! Nothing in the file is ignored: every key is either understood or refused, with its line.

mod bandwidth;
mod cache;
pub(crate) mod calendar;
mod edge;
mod folders;
pub(crate) mod freshness;
mod jobs;
mod multicast;
mod peers;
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

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use longhaul_engine::{CacheSettings, MulticastSettings, PeerSettings, Settings};
use longhaul_transport::{DEFAULT_PORT, PeerId, Schedule};
use toml::de::DeTable;

pub(crate) use self::cache::eviction_word;
pub(crate) use self::peers::source_word;
pub(crate) use self::shares::{DEFAULT_MAX_DELETION_PERCENT, DEFAULT_RESCAN, Publish, Subscribe};
use self::table::{Keys, Problem, Table};
use crate::edge::EdgeSettings;
use crate::home::Home;
use crate::jobs::Definition;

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
    ],
    unsupported: &["admin"],
    mistaken: &[
        ("port", "listen"),
        ("bind", "listen"),
        ("address", "listen"),
        ("share", "publish"),
        ("cache_size", "cache"),
        ("schedule", "bandwidth"),
        ("window", "bandwidth"),
        ("cast", "multicast"),
    ],
};

#[derive(Debug, PartialEq)]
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

impl Config {
    /// Reads the home's configuration. `own_id` is `None` if the home has no key yet.
    pub(crate) fn load(home: &Home, own_id: Option<PeerId>) -> Result<Self, ConfigError> {
        let file = home.config().to_owned();
        let text = match text::read(&file) {
            Ok(text) => text,
            Err(error) => return Err(ConfigError { file, line: error.line(), message: error.to_string() }),
        };
        Self::parse(&text, home, own_id).map_err(|Problem { offset, message }| ConfigError {
            file,
            line: offset.map(|offset| text::line_at(text.as_bytes(), offset)),
            message,
        })
    }

    fn parse(text: &str, home: &Home, own_id: Option<PeerId>) -> Result<Self, Problem> {
        let document = DeTable::parse(text).map_err(|error| text::syntax_problem(text, &error))?;
        let top = Table::top(document.get_ref(), &KEYS)?;
        let name = top.require("name", "what this site is called, such as \"haifa\"")?.parse(values::name)?;
        let listen = top.optional("listen", |field| field.parse(values::listen_address))?;
        let listen = listen.unwrap_or_else(|| values::every_interface(DEFAULT_PORT));
        let mut warnings = Vec::new();
        let (bandwidth, exempt_lan) = bandwidth::of_agent(&top, &mut warnings)?;
        let peers = peers::read(&top, own_id, &bandwidth.zone, &mut warnings)?;
        let shares = shares::read(&top, writing::Site { name: &name, zone: &bandwidth.zone }, &peers, home)?;
        let (edge, stash_peers) = edge::read(&top, listen, &peers, home, &mut warnings)?;
        let jobs = jobs::read(&top, &shares, &edge.proxy, &bandwidth.zone, home, &mut warnings)?;
        warnings.extend(shares.warnings);
        let cache = cache::read(&top, &shares.folders, home, &mut warnings)?;
        Ok(Self {
            name,
            listen,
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
        })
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
