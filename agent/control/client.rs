//! A command's end of the control socket.

use std::io::ErrorKind;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use longhaul_engine::{CastOutcome, Eviction, Outcome, ShareStatus, Whereabouts};
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep, timeout};

use super::frame::{self, FrameError};
use super::{AgentStatus, Entry, JobList, MAX_REPLY_BYTES, MAX_REQUEST_BYTES, Reply, Request, socket};
use crate::conflicts::{Conflict, Keep};
use crate::errand::Errand;
use crate::exit::usage;
use crate::fleet;
use crate::home::Home;
use crate::jobs::{Instruction, JobStatus, Order, SharePath};
use crate::overrides::Change;

const ANSWER_TIME: Duration = Duration::from_secs(10);
/// How long a command waits for an agent to appear, so that a script can start one and use it at once.
const START_UP_TIME: Duration = Duration::from_secs(1);
/// The same for the status, which is also how commands find out that no agent runs.
const STATUS_START_UP_TIME: Duration = Duration::from_millis(500);
const CONNECT_RETRY_INTERVAL: Duration = Duration::from_millis(5);

pub(crate) async fn status(home: &Home) -> anyhow::Result<AgentStatus> {
    match exchange(home, &Request::Status, STATUS_START_UP_TIME).await? {
        Reply::Status(status) => Ok(status),
        _ => Err(unexpected()),
    }
}

/// Has the agent run an errand. The first progress report is from before the errand began. Dropping the
/// future abandons the errand.
pub(crate) async fn run_errand(
    home: &Home,
    errand: Errand,
    mut on_progress: impl FnMut(ShareStatus),
) -> anyhow::Result<Outcome> {
    let mut stream = ask(home, &Request::Errand(errand), START_UP_TIME).await?;
    loop {
        match receive(&mut stream).await? {
            Reply::Progress(share) => on_progress(share),
            Reply::Done(outcome) => return Ok(outcome),
            _ => return Err(unexpected()),
        }
    }
}

/// Hands the agent a job, and gives it as it is when accepted or, with `wait`, when an attempt has ended.
pub(crate) async fn fetch(
    home: &Home,
    order: Order,
    wait: bool,
    pin: bool,
    mut on_progress: impl FnMut(JobStatus),
) -> anyhow::Result<JobStatus> {
    let mut stream = ask(home, &Request::Fetch { order, wait, pin }, START_UP_TIME).await?;
    loop {
        match receive(&mut stream).await? {
            Reply::JobProgress(job) => on_progress(job),
            Reply::Job(job) => return Ok(job),
            _ => return Err(unexpected()),
        }
    }
}

pub(crate) async fn jobs(home: &Home, instruction: Option<(String, Instruction)>) -> anyhow::Result<JobList> {
    match exchange(home, &Request::Jobs(instruction), START_UP_TIME).await? {
        Reply::Jobs(list) => Ok(list),
        _ => Err(unexpected()),
    }
}

/// Says what is in force afterwards.
pub(crate) async fn change_limits(
    home: &Home,
    peer: Option<String>,
    change: Change,
) -> anyhow::Result<String> {
    match exchange(home, &Request::Limits { peer, change }, START_UP_TIME).await? {
        Reply::Limits(text) => Ok(text),
        _ => Err(unexpected()),
    }
}

pub(crate) async fn list(home: &Home, share: &str, path: &SharePath) -> anyhow::Result<Vec<Entry>> {
    let (mut entries, mut next) = (Vec::new(), Some(Vec::new()));
    while let Some(after) = next {
        let request = Request::List { share: share.into(), path: path.clone(), after };
        let Reply::Listed(page, more) = await_answer(home, &request).await? else {
            return Err(unexpected());
        };
        entries.extend(page);
        next = more;
    }
    Ok(entries)
}

/// Returns how many pins there were.
pub(crate) async fn unpin(home: &Home, share: String, path: SharePath) -> anyhow::Result<usize> {
    match await_answer(home, &Request::Unpin { share, path }).await? {
        Reply::Unpinned(count) => Ok(count),
        _ => Err(unexpected()),
    }
}

pub(crate) async fn evict(home: &Home, share: String, path: SharePath) -> anyhow::Result<Eviction> {
    match await_answer(home, &Request::Evict { share, path }).await? {
        Reply::Evicted(eviction) => Ok(eviction),
        _ => Err(unexpected()),
    }
}

pub(crate) async fn conflicts(home: &Home, share: Option<String>) -> anyhow::Result<Vec<Conflict>> {
    match await_answer(home, &Request::Conflicts(share)).await? {
        Reply::Conflicts(conflicts) => Ok(conflicts),
        _ => Err(unexpected()),
    }
}

pub(crate) async fn resolve(home: &Home, share: String, path: SharePath, keep: Keep) -> anyhow::Result<()> {
    await_answer(home, &Request::Resolve { share, path, keep }).await.map(drop)
}

pub(crate) async fn discard(home: &Home, share: String, path: SharePath) -> anyhow::Result<usize> {
    match await_answer(home, &Request::Discard { share, path }).await? {
        Reply::Changed(count) => Ok(count),
        _ => Err(unexpected()),
    }
}

pub(crate) async fn fleet<T: DeserializeOwned>(home: &Home, request: fleet::Request) -> anyhow::Result<T> {
    match await_answer(home, &Request::Fleet(request)).await? {
        Reply::Fleet(answer) => serde_json::from_value(answer).map_err(|it| FrameError::Malformed(it).into()),
        _ => Err(unexpected()),
    }
}

/// Dropping the future ends the orders that the agent has given.
pub(crate) async fn cast(
    home: &Home,
    share: String,
    path: SharePath,
    timeout: Option<Duration>,
) -> anyhow::Result<CastOutcome> {
    match await_answer(home, &Request::Cast { share, path, timeout }).await? {
        Reply::Cast(outcome) => Ok(outcome),
        _ => Err(unexpected()),
    }
}

/// It has no time limit of its own: the engine bounds its wait for peers.
pub(crate) async fn locate(home: &Home, share: String, path: SharePath) -> anyhow::Result<Whereabouts> {
    match await_answer(home, &Request::Locate { share, path }).await? {
        Reply::Located(found) => Ok(found),
        _ => Err(unexpected()),
    }
}

/// For a request that has one reply, however long that takes.
async fn await_answer(home: &Home, request: &Request) -> anyhow::Result<Reply> {
    receive(&mut ask(home, request, START_UP_TIME).await?).await
}

/// For a request that has one prompt reply. `patience` is for an agent that is starting.
async fn exchange(home: &Home, request: &Request, patience: Duration) -> anyhow::Result<Reply> {
    let exchange = async { receive(&mut ask(home, request, patience).await?).await };
    let late = |_| anyhow!("the agent on {} did not answer within {ANSWER_TIME:?}", home.folder().display());
    timeout(ANSWER_TIME, exchange).await.map_err(late)?
}

async fn ask(home: &Home, request: &Request, patience: Duration) -> anyhow::Result<UnixStream> {
    let path = home.socket();
    let deadline = Instant::now() + patience;
    let mut stream = loop {
        match socket::connect(&path).await {
            Ok(stream) => break stream,
            Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                return Err(error).with_context(|| format!("cannot reach the agent at {}", path.display()));
            }
            Err(_) if Instant::now() < deadline => sleep(CONNECT_RETRY_INTERVAL).await,
            Err(_) => {
                bail!(
                    "no agent is running on {}; start one with `{}`",
                    home.folder().display(),
                    home.run_command()
                )
            }
        }
    };
    frame::write(&mut stream, request, MAX_REQUEST_BYTES).await.map_err(explain)?;
    Ok(stream)
}

async fn receive(stream: &mut UnixStream) -> anyhow::Result<Reply> {
    match frame::read(stream, MAX_REPLY_BYTES).await.map_err(explain)? {
        Reply::Refused(message) => Err(usage(message)),
        Reply::Failed(message) => Err(anyhow!(message)),
        reply => Ok(reply),
    }
}

fn unexpected() -> anyhow::Error {
    anyhow!("the agent answered another question")
}

fn explain(error: FrameError) -> anyhow::Error {
    match error {
        FrameError::Closed(_) => anyhow!("the agent stopped before it had finished answering"),
        other => other.into(),
    }
}
