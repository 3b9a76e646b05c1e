//! The JSON of `status`, `sync`, `verify`, `get` and `where`. It is declared again here, and not taken
//! from the engine, so that a change which would break a user's script breaks a test.

use std::net::SocketAddr;

use serde::Deserialize;

#[derive(Debug, Deserialize)]
pub(crate) struct Status {
    pub(crate) name: String,
    pub(crate) id: String,
    pub(crate) listen: SocketAddr,
    pub(crate) peers: Vec<Peer>,
    pub(crate) shares: Vec<Share>,
    pub(crate) cache: Cache,
    pub(crate) edge: Edge,
    pub(crate) pins: Vec<String>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Edge {
    pub(crate) nfs: Option<SocketAddr>,
    pub(crate) portmapper: Option<SocketAddr>,
    pub(crate) http: Option<SocketAddr>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Cache {
    pub(crate) size_bytes: u64,
    pub(crate) used_bytes: u64,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Peer {
    pub(crate) name: String,
    pub(crate) id: String,
    pub(crate) connected: bool,
    pub(crate) address: Option<SocketAddr>,
    pub(crate) transport: Option<String>,
    pub(crate) error: Option<String>,
    pub(crate) rtt_ms: Option<f64>,
    pub(crate) sent_bytes: u64,
    pub(crate) received_bytes: u64,
    pub(crate) fetched_bytes: u64,
    pub(crate) blocks_in_flight: u64,
    pub(crate) source_problem: Option<String>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Share {
    pub(crate) name: String,
    pub(crate) role: String,
    pub(crate) state: State,
    pub(crate) reason: Option<String>,
    pub(crate) generation: String,
    pub(crate) version: u64,
    pub(crate) upstream: Option<String>,
    pub(crate) stale_seconds: Option<u64>,
    pub(crate) files: u64,
    pub(crate) bytes: u64,
    pub(crate) pending_bytes: u64,
    pub(crate) counters: Counters,
    pub(crate) multicast: Multicast,
    pub(crate) writing: Option<Writing>,
    pub(crate) transfers: Vec<Transfer>,
    pub(crate) outstanding: Vec<PathReport>,
    pub(crate) notices: Vec<PathReport>,
}

impl Share {
    pub(crate) fn outstanding_paths(&self) -> Vec<&str> {
        sorted_paths(&self.outstanding)
    }

    pub(crate) fn noticed_paths(&self) -> Vec<&str> {
        sorted_paths(&self.notices)
    }

    pub(crate) fn reason_has(&self, words: &str) -> bool {
        self.reason.as_ref().is_some_and(|reason| reason.contains(words))
    }
}

fn sorted_paths(reports: &[PathReport]) -> Vec<&str> {
    let mut paths: Vec<_> = reports.iter().map(|report| report.path.as_str()).collect();
    paths.sort_unstable();
    paths
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    Scanning,
    Fetching,
    Waiting,
    Paused,
    Deferred,
    Held,
    Failed,
    Incomplete,
    Current,
}

/// Since the agent started.
#[derive(Clone, Copy, Debug, Deserialize)]
pub(crate) struct Counters {
    pub(crate) hashed_bytes: u64,
    pub(crate) wire_bytes: u64,
    pub(crate) fetched_bytes: u64,
    pub(crate) reused_bytes: u64,
    pub(crate) served_bytes: u64,
    pub(crate) compressed_bytes: u64,
    pub(crate) predicted_bytes: u64,
    pub(crate) predicted_used_bytes: u64,
    pub(crate) cast_bytes: u64,
    pub(crate) multicast_bytes: u64,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Multicast {
    pub(crate) receivers: Vec<String>,
    pub(crate) sending_problem: Option<String>,
    pub(crate) from: Option<String>,
    pub(crate) receiving_problem: Option<String>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Cast {
    pub(crate) multicast_bytes: u64,
    pub(crate) receivers: Vec<Reception>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Reception {
    pub(crate) name: String,
    pub(crate) state: String,
    pub(crate) files: u64,
    pub(crate) cast_bytes: u64,
    pub(crate) unicast_bytes: u64,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Transfer {
    pub(crate) path: String,
    pub(crate) bytes: u64,
    pub(crate) done_bytes: u64,
}

#[derive(Debug, Deserialize)]
pub(crate) struct PathReport {
    pub(crate) path: String,
    pub(crate) reason: String,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Outcome {
    pub(crate) share: Share,
    pub(crate) mismatched: Vec<String>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Whereabouts {
    pub(crate) path: String,
    pub(crate) bytes: u64,
    pub(crate) sites: Vec<Site>,
}

impl Whereabouts {
    #[track_caller]
    pub(crate) fn site(&self, name: &str) -> &Site {
        self.sites.iter().find(|site| site.name == name).unwrap_or_else(|| panic!("no {name} in {self:#?}"))
    }
}

#[derive(Debug, Deserialize)]
pub(crate) struct Site {
    pub(crate) name: String,
    pub(crate) id: String,
    pub(crate) is_origin: bool,
    pub(crate) via: Option<String>,
    pub(crate) holds: Holds,
    pub(crate) held_bytes: u64,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Holds {
    All,
    Fetching,
    Part,
    Nothing,
    Unknown,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Writing {
    pub(crate) may_write: bool,
    pub(crate) mode: String,
    pub(crate) unsent_changes: u64,
    pub(crate) unsent_bytes: u64,
    pub(crate) unsent_paths: Vec<String>,
    pub(crate) local_changes: u64,
    pub(crate) journal_bytes: u64,
    pub(crate) leases: u64,
    pub(crate) locks: u64,
    pub(crate) conflicts: u64,
    pub(crate) sent_bytes: u64,
    pub(crate) problem: Option<String>,
}
