//! How commands talk to a running agent, over a Unix socket in its home.
//!
//! A connection carries one request. An errand is answered with progress and then a final reply, and is
//! abandoned if the client hangs up.

mod client;
mod frame;
mod server;
mod socket;

use std::net::SocketAddr;

use longhaul_engine::{Outcome, ShareStatus, Status};
use serde::{Deserialize, Serialize};

pub(crate) use self::client::{run_errand, status};
pub(crate) use self::server::Server;
pub(crate) use self::socket::Listener;
use crate::errand::Errand;

const MAX_REQUEST_BYTES: u32 = 64 << 10;
const MAX_REPLY_BYTES: u32 = 64 << 20;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    Status,
    Errand(Errand),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply {
    Status(AgentStatus),
    Progress(ShareStatus),
    Done(Outcome),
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
    pub(crate) uptime_seconds: u64,
    /// Why the last reload was refused, until one succeeds.
    pub(crate) config_error: Option<String>,
    #[serde(flatten)]
    pub(crate) engine: Status,
}
