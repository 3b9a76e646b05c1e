//! How commands talk to a running agent, over a Unix socket in its home.
//!
//! A connection carries one request. An errand is answered with progress and then a final reply, and is
//! abandoned if the client hangs up. A fetch is answered in the same way, but goes on.

mod client;
mod frame;
mod holdings;
mod server;
mod socket;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use jiff::tz::TimeZone;
use longhaul_engine::{CastOutcome, Eviction, Outcome, ShareState, ShareStatus, Status, Whereabouts};
use serde::{Deserialize, Serialize};

pub(crate) use self::client::{
    cast, change_limits, conflicts, discard, evict, fetch, fleet, jobs, list, locate, resolve, run_errand,
    status, unpin,
};
pub(crate) use self::holdings::{Entry, Kind};
pub(crate) use self::server::Server;
pub(crate) use self::socket::Listener;
use crate::conflicts::{Conflict, Keep};
use crate::edge::{Addresses, ProxyStatus};
use crate::errand::Errand;
use crate::fleet::{self, PolicyState};
use crate::jobs::{Instruction, JobStatus, Order, SharePath};
use crate::overrides::Change;

/// Room for the longest list of paths, however it is escaped.
const MAX_REQUEST_BYTES: u32 = 64 << 20;
const MAX_REPLY_BYTES: u32 = 64 << 20;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    Status,
    Errand(Errand),
    Fetch {
        order: Order,
        wait: bool,
        pin: bool,
    },
    /// With a job's id and an instruction for it, the answer lists only that job.
    Jobs(Option<(String, Instruction)>),
    Limits {
        peer: Option<String>,
        change: Change,
    },
    Locate {
        share: String,
        path: SharePath,
    },
    Cast {
        share: String,
        path: SharePath,
        timeout: Option<Duration>,
    },
    /// One page of a folder, from after a name.
    List {
        share: String,
        path: SharePath,
        after: Vec<u8>,
    },
    Unpin {
        share: String,
        path: SharePath,
    },
    Evict {
        share: String,
        path: SharePath,
    },
    /// Of one share, or of all.
    Conflicts(Option<String>),
    Resolve {
        share: String,
        path: SharePath,
        keep: Keep,
    },
    Discard {
        share: String,
        path: SharePath,
    },
    Fleet(fleet::Request),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply {
    Status(AgentStatus),
    Progress(ShareStatus),
    Done(Outcome),
    JobProgress(JobStatus),
    Job(JobStatus),
    Jobs(JobList),
    /// What is now in force, in words.
    Limits(String),
    Located(Whereabouts),
    Cast(CastOutcome),
    /// With the name after which to go on, if there are more.
    Listed(Vec<Entry>, Option<Vec<u8>>),
    Unpinned(usize),
    Evicted(Eviction),
    Conflicts(Vec<Conflict>),
    /// How many files and folders.
    Changed(usize),
    Fleet(serde_json::Value),
    /// The request itself is wrong.
    Refused(String),
    Failed(String),
}

/// Also the JSON of `longhaul status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AgentStatus {
    pub(crate) name: String,
    pub(crate) id: String,
    /// The address in use, which has a real port even if the configuration says 0.
    pub(crate) listen: SocketAddr,
    pub(crate) pid: u32,
    /// Of longhaul.
    pub(crate) version: String,
    pub(crate) uptime_seconds: u64,
    /// Why the last reload was refused, until one succeeds.
    pub(crate) config_error: Option<String>,
    pub(crate) timezone: Option<String>,
    /// Only those with a run that is unfinished.
    pub(crate) jobs: Vec<JobStatus>,
    pub(crate) edge: Addresses,
    /// Where the console is.
    pub(crate) admin: Option<SocketAddr>,
    pub(crate) manager: Option<String>,
    pub(crate) policy: PolicyState,
    /// Why the last report has not got to the manager.
    pub(crate) report_error: Option<String>,
    pub(crate) proxy: Option<ProxyStatus>,
    /// The paths that are pinned in the cache.
    pub(crate) pins: Vec<String>,
    /// For each origin that needs no link of its own, the relay that leads to it.
    #[serde(default)]
    pub(crate) reached_through: BTreeMap<String, String>,
    #[serde(flatten)]
    pub(crate) engine: Status,
}

impl AgentStatus {
    /// Why the configuration file or the newest policy is not in force.
    pub(crate) fn errors(&self) -> impl Iterator<Item = String> {
        self.config_error.clone().into_iter().chain(self.policy.refusal())
    }

    /// The name and the reason of each share that needs an administrator.
    pub(crate) fn stuck_shares(&self) -> impl Iterator<Item = String> {
        let stuck = self
            .engine
            .shares
            .iter()
            .filter(|share| matches!(share.state, ShareState::Failed | ShareState::Held));
        stuck.map(|share| format!("{}: {}", share.name, share.reason.as_deref().unwrap_or_default()))
    }
}

/// Also the JSON of `longhaul jobs`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct JobList {
    pub(crate) timezone: Option<String>,
    pub(crate) jobs: Vec<JobStatus>,
}

/// The zone that a reply names.
pub(crate) fn zone(name: Option<&str>) -> TimeZone {
    name.and_then(|name| TimeZone::get(name).ok()).unwrap_or_else(TimeZone::system)
}
