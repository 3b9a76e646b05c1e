//! The agent's end of the control socket.

use std::sync::Arc;
use std::time::Duration;

use longhaul_engine::{Engine, Error};
use longhaul_lar::Selection;
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::frame::{self, FrameError};
use super::{JobList, Listener, MAX_REPLY_BYTES, MAX_REQUEST_BYTES, Reply, Request, holdings};
use crate::agent::View;
use crate::conflicts::{self, Keep};
use crate::errand::{Errand, PROGRESS_INTERVAL};
use crate::exit::Usage;
use crate::fleet::{Fleet, Missing};
use crate::jobs::{Instruction, Jobs, Order, SharePath};
use crate::report::units;

/// Further clients wait in the listener's backlog.
const MAX_CLIENTS: usize = 512;
const REQUEST_TIME: Duration = Duration::from_secs(10);
/// The pause after a failure to accept, which is usually a lack of descriptors.
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Server(JoinHandle<()>);

impl Server {
    pub(crate) fn start(listener: Listener, view: View, fleet: Option<Arc<Fleet>>) -> Self {
        Self(tokio::spawn(serve(listener, view, fleet)))
    }

    /// Hangs up on every client, and removes the socket.
    pub(crate) async fn stop(self) {
        self.0.abort();
        self.0.await.ok();
    }
}

async fn serve(listener: Listener, view: View, fleet: Option<Arc<Fleet>>) {
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            Some(answered) = clients.join_next() => {
                if let Ok(Err(error)) = answered {
                    tracing::debug!("a command was not answered: {error}");
                }
            }
            accepted = listener.accept(), if clients.len() < MAX_CLIENTS => match accepted {
                Ok(stream) => {
                    clients.spawn(answer(stream, view.clone(), fleet.clone()));
                }
                Err(error) => {
                    tracing::warn!("cannot accept a command on the control socket: {error}");
                    sleep(ACCEPT_RETRY_INTERVAL).await;
                }
            },
        }
    }
}

async fn answer(mut stream: UnixStream, view: View, fleet: Option<Arc<Fleet>>) -> Result<(), FrameError> {
    let request = timeout(REQUEST_TIME, frame::read(&mut stream, MAX_REQUEST_BYTES)).await;
    let reply = match request.map_err(std::io::Error::from)? {
        Ok(request) => perform(request, &mut stream, &view, fleet).await?,
        Err(error) => Reply::Failed(error.to_string()),
    };
    match frame::write(&mut stream, &reply, MAX_REPLY_BYTES).await {
        Err(error @ FrameError::TooLong { .. }) => {
            frame::write(&mut stream, &Reply::Failed(error.to_string()), MAX_REPLY_BYTES).await
        }
        written => written,
    }
}

/// Gives the final reply. It fails only if the client has gone.
async fn perform(
    request: Request,
    stream: &mut UnixStream,
    view: &View,
    fleet: Option<Arc<Fleet>>,
) -> Result<Reply, FrameError> {
    let engine = &view.engine;
    Ok(match request {
        Request::Status => Reply::Status(view.status()),
        Request::Errand(errand) => follow(stream, engine, errand).await?,
        Request::Fetch { order, wait, pin } => {
            if pin && let Err(error) = add_pin(stream, view, &order).await? {
                return Ok(refusal(error));
            }
            fetch(stream, &view.jobs, order, wait).await?
        }
        Request::List { share, path, after } => match engine.volume(&share) {
            Ok(volume) => holdings::list(&volume, path, after).await,
            Err(error) => setback(engine, error),
        },
        Request::Unpin { share, path } => {
            view.pins.remove(&share, &path).await.map_or_else(refusal, Reply::Unpinned)
        }
        Request::Evict { share, path } => evict(engine, &share, path).await,
        Request::Conflicts(share) => list_conflicts(engine, share).await,
        Request::Resolve { share, path, keep } => resolve(stream, engine, &share, path, keep).await,
        Request::Discard { share, path } => discard(engine, &share, path).await,
        Request::Jobs(instruction) => jobs(view, instruction).await.unwrap_or_else(refusal),
        Request::Limits { peer, change } => {
            view.limits.change(peer.as_deref(), change).await.map_or_else(refusal, Reply::Limits)
        }
        Request::Locate { share, path } => locate(view, &share, path).await,
        Request::Cast { share, path, timeout } => cast(stream, engine, &share, path, timeout).await?,
        Request::Fleet(request) => match fleet {
            Some(fleet) => fleet.answer(request).await.map_or_else(refusal, Reply::Fleet),
            None => Reply::Refused("this agent has no configuration, since `send` has started it".into()),
        },
    })
}

async fn evict(engine: &Engine, share: &str, path: SharePath) -> Reply {
    let selection = Selection { paths: vec![path.into_bytes()], ..Selection::default() };
    engine.evict(share, &selection).await.map_or_else(|error| setback(engine, error), Reply::Evicted)
}

async fn list_conflicts(engine: &Engine, share: Option<String>) -> Reply {
    let volumes = match share.map(|share| engine.volume(&share)) {
        None => engine.volumes(),
        Some(Ok(volume)) => vec![volume],
        Some(Err(error)) => return setback(engine, error),
    };
    conflicts::list(volumes).await.map_or_else(refusal, Reply::Conflicts)
}

async fn resolve(stream: &UnixStream, engine: &Engine, share: &str, path: SharePath, keep: Keep) -> Reply {
    let volume = match engine.volume(share) {
        Ok(volume) => volume,
        Err(error) => return setback(engine, error),
    };
    conflicts::resolve(engine, &volume, path.into_bytes(), keep, || is_listening(stream))
        .await
        .map_or_else(refusal, |()| Reply::Changed(1))
}

async fn discard(engine: &Engine, share: &str, path: SharePath) -> Reply {
    let volume = match engine.volume(share) {
        Ok(volume) => volume,
        Err(error) => return setback(engine, error),
    };
    volume
        .discard(&path.into_bytes())
        .await
        .map_or_else(|fault| Reply::Failed(fault.to_string()), Reply::Changed)
}

/// Runs an errand for as long as the client listens, and gives the final reply.
async fn follow(stream: &mut UnixStream, engine: &Engine, errand: Errand) -> Result<Reply, FrameError> {
    // Taken before the errand starts: the client counts the errand's work from the first report.
    let mut progress = errand.progress(engine);
    // A task of its own, so that a suspended client cannot stall it. Dropping the set cancels it.
    let mut running = JoinSet::new();
    running.spawn(errand.clone().run(engine.clone()));
    loop {
        if let Some(share) = progress {
            frame::write(stream, &Reply::Progress(share), MAX_REPLY_BYTES).await?;
        }
        tokio::select! {
            Some(ended) = running.join_next() => return Ok(match ended {
                Ok(Ok(outcome)) => Reply::Done(outcome),
                Ok(Err(Error::NoSuchShare(name))) => Reply::Refused(no_such_share(engine, &name)),
                Ok(Err(error)) => Reply::Failed(error.to_string()),
                Err(error) => Reply::Failed(format!("the agent failed; see its log ({error})")),
            }),
            hung_up = hang_up(stream) => return Err(hung_up),
            () = sleep(PROGRESS_INTERVAL) => progress = errand.progress(engine),
        }
    }
}

/// Starts a job and, with `wait`, reports on it for as long as the client listens.
async fn fetch(stream: &mut UnixStream, jobs: &Jobs, order: Order, wait: bool) -> Result<Reply, FrameError> {
    let (id, mut ended) = match jobs.submit(order) {
        Ok(submitted) => submitted,
        Err(error) => return Ok(refusal(error)),
    };
    let gone = || Reply::Failed(format!("job {id} has ended, and its result is no longer known"));
    if !wait {
        let accepted = jobs.status(&id).map_or_else(gone, Reply::Job);
        let unsaved =
            |error| Reply::Failed(format!("job {id} has begun, but will not survive a restart: {error:#}"));
        return Ok(jobs.save().await.map_or_else(unsaved, |()| accepted));
    }
    loop {
        if let Some(job) = jobs.status(&id) {
            frame::write(stream, &Reply::JobProgress(job), MAX_REPLY_BYTES).await?;
        }
        tokio::select! {
            job = &mut ended => return Ok(job.map_or_else(|_| gone(), Reply::Job)),
            hung_up = hang_up(stream) => return Err(hung_up),
            () = sleep(PROGRESS_INTERVAL) => {}
        }
    }
}

async fn cast(
    stream: &mut UnixStream,
    engine: &Engine,
    share: &str,
    path: SharePath,
    timeout: Option<Duration>,
) -> Result<Reply, FrameError> {
    let path = path.into_bytes();
    tokio::select! {
        outcome = engine.cast(share, &path, timeout) => Ok(outcome.map_or_else(|error| setback(engine, error), Reply::Cast)),
        hung_up = hang_up(stream) => Err(hung_up),
    }
}

async fn add_pin(
    stream: &mut UnixStream,
    view: &View,
    order: &Order,
) -> Result<anyhow::Result<()>, FrameError> {
    let pinning = tokio::select! {
        pinned = view.pins.add(order) => Ok(pinned),
        hung_up = hang_up(stream) => Err(hung_up),
    };
    // What was given up halfway is taken back.
    pinning.inspect_err(|_| view.pins.tell_engine())
}

/// What the engine refuses here is a mistake in the request.
fn setback(engine: &Engine, error: Error) -> Reply {
    match error {
        Error::NoSuchShare(name) => Reply::Refused(no_such_share(engine, &name)),
        Error::Refused(why) => Reply::Refused(why),
        error => Reply::Failed(error.to_string()),
    }
}

/// A client sends nothing after its request.
async fn hang_up(stream: &mut UnixStream) -> FrameError {
    let _ = stream.read_u8().await;
    FrameError::Closed(std::io::ErrorKind::UnexpectedEof.into())
}

/// For work that cannot be dropped at a [`hang_up`].
fn is_listening(stream: &UnixStream) -> bool {
    stream.try_read(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
}

async fn jobs(view: &View, instruction: Option<(String, Instruction)>) -> anyhow::Result<Reply> {
    let jobs = match instruction {
        Some((id, instruction)) => vec![view.jobs.instruct(&id, instruction).await?],
        None => view.jobs.list(),
    };
    Ok(Reply::Jobs(JobList { timezone: view.timezone(), jobs }))
}

async fn locate(view: &View, share: &str, path: SharePath) -> Reply {
    match view.engine.locate(share, &path.into_bytes()).await {
        Ok(mut found) => {
            // The engine does not know what this site is called.
            if let Some(here) = found.sites.first_mut() {
                here.name = view.name();
            }
            Reply::Located(found)
        }
        Err(Error::NoSuchShare(name)) => Reply::Refused(no_such_share(&view.engine, &name)),
        Err(error) => Reply::Failed(error.to_string()),
    }
}

fn refusal(error: anyhow::Error) -> Reply {
    let message = format!("{error:#}");
    if error.is::<Usage>() || error.is::<Missing>() {
        Reply::Refused(message)
    } else {
        Reply::Failed(message)
    }
}

fn no_such_share(engine: &Engine, name: &str) -> String {
    let known = units::all_of(engine.status().shares.iter().map(|share| &share.name));
    format!(
        "the agent has no share {name:?} (it has: {known}); after adding one to the configuration, run `longhaul reload`"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_client_listens_until_it_hangs_up() {
        let (server, client) = UnixStream::pair().unwrap();
        assert!(is_listening(&server));
        drop(client);
        server.readable().await.unwrap();
        assert!(!is_listening(&server));
    }
}
