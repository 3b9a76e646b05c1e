//! The network lock manager, version 4 (RFC 1813, appendix II), without the shares of DOS.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use longhaul_engine::{Caller, Fault, Handle, LockHolder, LockOwner};
use longhaul_lar::Claim;
use nfs3_types::xdr_codec::Opaque;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::procedures::PATIENCE;
use super::rpc::{Arguments, Call, Refusal, Reply};
use super::{Server, callback, monitor};

pub(super) const PROGRAM: u32 = 100_021;
pub(super) const VERSION: u32 = 4;
const MAX_OBJECT_BYTES: usize = 1024;
const MAX_WAITERS: usize = 1024;
/// How often a blocked lock is tried again, since no word comes when another site or the origin lets go.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A client asks again long before this, unless it has gone.
const MAX_WAIT: Duration = Duration::from_secs(600);
const BUSY_RETRY: Duration = Duration::from_millis(100);

const NULL: u32 = 0;
const TEST: u32 = 1;
const LOCK: u32 = 2;
const CANCEL: u32 = 3;
const UNLOCK: u32 = 4;
const GRANTED: u32 = 5;
/// Each of those five has an asynchronous form whose number is this much higher. Its result is sent back as a call,
/// whose number is as much higher again.
const MESSAGE: u32 = 5;
const GRANTED_RESULT: u32 = 15;
const UNMONITORED_LOCK: u32 = 22;
const FREE_ALL: u32 = 23;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Granted = 0,
    Denied = 1,
    NoLocks = 2,
    Blocked = 3,
    /// The client waits a little and asks again.
    Grace = 4,
    ReadOnly = 6,
    Stale = 7,
    Failed = 9,
}

/// A call's lock.
#[derive(Clone)]
struct Request {
    cookie: Vec<u8>,
    caller: Caller,
    client: IpAddr,
    handle: Option<Handle>,
    owner: LockOwner,
    claim: Claim,
    blocks: bool,
    /// As the client has described it.
    lock: Vec<u8>,
}

type WaiterKey = (IpAddr, Vec<u8>, u32, Option<Handle>, u64, u64);

/// A task that waits for a lock, and the means to end it. `true` says that its client no longer wants the lock.
type Waiter = (oneshot::Sender<bool>, JoinHandle<()>);

#[derive(Default)]
pub(super) struct Waiters {
    tasks: Mutex<HashMap<WaiterKey, Waiter>>,
    released: Notify,
}

impl Request {
    fn parse(
        procedure: u32,
        arguments: &mut Arguments<'_>,
        caller: Caller,
        client: IpAddr,
    ) -> Result<Self, Refusal> {
        let cookie = arguments.opaque(MAX_OBJECT_BYTES)?.to_vec();
        let blocks = matches!(procedure, LOCK | CANCEL) && arguments.bool()?;
        let (is_exclusive, start) = (procedure != UNLOCK && arguments.bool()?, arguments.rest());
        let host = arguments.opaque(monitor::MAX_NAME_BYTES)?.to_vec();
        let handle = Handle::from_bytes(arguments.opaque(MAX_OBJECT_BYTES)?);
        let _owner = arguments.opaque(MAX_OBJECT_BYTES)?;
        let process = arguments.u32()?;
        let claim = Claim::new(arguments.u64()?, arguments.u64()?, is_exclusive);
        let lock = start[..start.len() - arguments.rest().len()].to_vec();
        // A reclaim is like any other request, since its lock is still here.
        let boot =
            if procedure == LOCK { arguments.bool().and_then(|_reclaims| arguments.u32())? } else { 0 };
        let owner = LockOwner { host, address: client.to_string(), process, boot };
        Ok(Self { cookie, caller, client, handle, owner, claim, blocks, lock })
    }

    fn key(&self) -> WaiterKey {
        (
            self.client,
            self.owner.host.clone(),
            self.owner.process,
            self.handle,
            self.claim.start,
            self.claim.end,
        )
    }

    fn reply(&self, status: Status) -> Reply {
        Reply::of(&Opaque::borrowed(&self.cookie)).and(&(status as u32))
    }
}

pub(super) async fn call(server: &Arc<Server>, call: Call<'_>, client: IpAddr) -> Result<Reply, Refusal> {
    let Call { procedure, caller, mut arguments, .. } = call.of_version(VERSION)?;
    let (procedure, is_message) = match procedure {
        NULL | GRANTED_RESULT => return Ok(Reply::default()),
        FREE_ALL => {
            monitor::on_restart(&server.engine, client, arguments.opaque(monitor::MAX_NAME_BYTES)?, None)
                .await;
            return Ok(Reply::default());
        }
        TEST..=UNLOCK => (procedure, false),
        UNMONITORED_LOCK => (LOCK, false),
        _ if (TEST + MESSAGE..=UNLOCK + MESSAGE).contains(&procedure) => (procedure - MESSAGE, true),
        _ => return Err(Refusal::Procedure),
    };
    let (request, server) = (Request::parse(procedure, &mut arguments, caller, client)?, server.clone());
    // It goes on if the connection ends, so that no lock is left half taken.
    let results = tokio::spawn(async move { server.perform(procedure, request).await })
        .await
        .map_err(|_| Refusal::Garbage)?;
    if !is_message {
        return Ok(results);
    }
    if let Some(daemon) = callback::find_lock_daemon(client).await {
        callback::call(daemon, [PROGRAM, VERSION, procedure + 2 * MESSAGE], results).await;
    }
    Ok(Reply::default())
}

fn status(fault: Fault) -> Status {
    match fault {
        Fault::Busy => Status::Grace,
        Fault::ReadOnly => Status::ReadOnly,
        Fault::Stale | Fault::NotFound => Status::Stale,
        Fault::Refused(_) => Status::NoLocks,
        fault => {
            tracing::debug!("a lock fails: {fault}");
            Status::Failed
        }
    }
}

impl Server {
    async fn perform(self: &Arc<Self>, procedure: u32, request: Request) -> Reply {
        if procedure != TEST {
            self.stop_waiter(&request, procedure == CANCEL).await;
        }
        if procedure == LOCK {
            // Locks from before the client last started, in case its notice of that has been lost.
            let now = &request.owner;
            let is_former = |it: &LockOwner| {
                let is_its = it.host == now.host && it.address == now.address;
                is_its && now.boot != 0 && it.boot != 0 && it.boot != now.boot
            };
            monitor::free(&self.engine, is_former).await;
        }
        let outcome = match procedure {
            CANCEL => Ok(None),
            UNLOCK => self.unlock(&request).await.map(|()| None),
            _ => self.lock(&request, procedure == TEST).await,
        };
        match outcome {
            Ok(None) => request.reply(Status::Granted),
            Ok(Some(LockHolder { claim, owner })) if procedure == TEST => {
                let holder = request
                    .reply(Status::Denied)
                    .and(&claim.is_exclusive)
                    .and(&owner.map_or(0, |it| it.process));
                holder.and(&Opaque::borrowed(&[])).and(&claim.start).and(&claim.length())
            }
            Ok(Some(_)) if request.blocks => request.reply(self.start_waiter(request.clone())),
            Ok(Some(_)) => request.reply(Status::Denied),
            Err(fault) => request.reply(status(fault)),
        }
    }

    async fn lock(&self, request: &Request, is_test: bool) -> Result<Option<LockHolder>, Fault> {
        let Request { caller, owner, claim, .. } = request;
        let handle = request.handle.ok_or(Fault::Stale)?;
        let deadline = tokio::time::Instant::now() + PATIENCE;
        loop {
            let volume = self.engine.volume_with(&handle).await.ok_or(Fault::Stale)?;
            // A refusal should not have to wait for the holder's writes.
            let node = match volume.glance(&handle).await {
                Some(node) => node,
                None => timeout(PATIENCE, volume.open_node(&handle)).await.unwrap_or(Err(Fault::Busy))?,
            };
            let outcome = match is_test {
                true => volume.test_lock(caller, &node, owner, *claim).await,
                false => volume.lock(caller, &node, owner, *claim).await,
            };
            if outcome != Err(Fault::Busy) || tokio::time::Instant::now() > deadline {
                return outcome;
            }
            sleep(BUSY_RETRY).await;
        }
    }

    async fn unlock(&self, request: &Request) -> Result<(), Fault> {
        let handle = request.handle.ok_or(Fault::Stale)?;
        self.engine
            .volume_with(&handle)
            .await
            .ok_or(Fault::Stale)?
            .unlock(&handle, &request.owner, request.claim)
            .await?;
        self.waiters.released.notify_waiters();
        Ok(())
    }

    fn start_waiter(self: &Arc<Self>, request: Request) -> Status {
        let mut tasks = self.waiters.tasks.lock();
        let (stop, stopped) = oneshot::channel();
        let own = self.clone();
        tasks.retain(|_, (_, task)| !task.is_finished());
        if tasks.len() >= MAX_WAITERS {
            return Status::NoLocks;
        }
        tasks.insert(request.key(), (stop, tokio::spawn(async move { own.wait(request, stopped).await })));
        Status::Blocked
    }

    async fn stop_waiter(&self, request: &Request, is_cancelled: bool) {
        let waiter = self.waiters.tasks.lock().remove(&request.key());
        if let Some((stop, task)) = waiter {
            stop.send(is_cancelled).ok();
            task.await.ok();
        }
    }

    /// A client that cannot be called back gets its lock when it next asks.
    async fn wait(&self, request: Request, mut stopped: oneshot::Receiver<bool>) {
        let began = tokio::time::Instant::now();
        let Some(daemon) = callback::find_lock_daemon(request.client).await else { return };
        while began.elapsed() < MAX_WAIT {
            tokio::select! {
                biased;
                _ = &mut stopped => return,
                _ = timeout(POLL_INTERVAL, self.waiters.released.notified()) => {}
            }
            let Some(handle) = request.handle else { return };
            let volume = self.engine.volume_with(&handle).await;
            let earlier = volume.map(|it| it.claims_of(&handle, &request.owner)).unwrap_or_default();
            match self.lock(&request, false).await {
                Ok(Some(_)) | Err(Fault::Busy) => continue,
                Ok(None) => {}
                Err(_) => return,
            }
            let mut arguments =
                Reply::of(&Opaque::borrowed(&request.cookie)).and(&request.claim.is_exclusive);
            arguments.parts.push(request.lock.clone().into());
            let results = callback::call(daemon, [PROGRAM, VERSION, GRANTED], arguments).await;
            let is_taken = match results {
                Some(results) => results.ends_with(&(Status::Granted as u32).to_be_bytes()),
                // With no answer it may have taken the lock, and has it unless it says otherwise.
                None => timeout(MAX_WAIT, stopped).await != Ok(Ok(true)),
            };
            if !is_taken && self.unlock(&request).await.is_ok() {
                for claim in earlier {
                    self.lock(&Request { claim, ..request.clone() }, false).await.ok();
                }
            }
            return;
        }
    }
}
