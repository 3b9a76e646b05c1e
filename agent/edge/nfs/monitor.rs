//! Frees the locks of clients that have restarted, as the status monitor (NSM) hears, or that have died.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use longhaul_engine::{Engine, LockOwner};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::rpc::{Call, Refusal, Reply};
use super::{Server, callback};

pub(super) const PROGRAM: u32 = 100_024;
pub(super) const VERSION: u32 = 1;
pub(super) const MAX_NAME_BYTES: usize = 1024;
const NULL: u32 = 0;
const STAT: u32 = 1;
const NOTIFY: u32 = 6;
/// An odd state says that a host is up. Ours never changes, since locks outlast our restarts.
const STATE: u32 = 1;
const LOOKS_PER_EXPIRY: u32 = 4;
const MAX_LOOK_INTERVAL: Duration = Duration::from_secs(5);
/// A client whose portmapper has never answered may be behind a firewall, and is given this many times as long.
const SILENT_FACTOR: u32 = 12;

#[derive(Default)]
pub(super) struct Presence(Mutex<HashMap<IpAddr, Client>>);

struct Client {
    connections: usize,
    /// When it was last known to be up.
    seen: Instant,
    /// Whether its portmapper has ever answered, once it has been asked.
    answers: Option<bool>,
}

impl Default for Client {
    fn default() -> Self {
        Self { connections: 0, seen: Instant::now(), answers: None }
    }
}

impl Client {
    /// Takes in whether its portmapper has just answered.
    fn has_died(&mut self, is_up: bool, expiry: Duration) -> bool {
        if is_up {
            self.seen = Instant::now();
        }
        let has_ever_answered = is_up || self.answers == Some(true);
        self.answers = Some(has_ever_answered);
        let patience = if has_ever_answered { expiry } else { expiry * SILENT_FACTOR };
        self.connections == 0 && self.seen.elapsed() > patience
    }
}

/// Counts a connection for as long as it is kept.
pub(super) struct Visit<'a> {
    presence: &'a Presence,
    client: IpAddr,
}

impl Presence {
    pub(super) fn visit(&self, client: IpAddr) -> Visit<'_> {
        self.0.lock().entry(client).or_default().connections += 1;
        Visit { presence: self, client }
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        if let Some(client) = self.presence.0.lock().get_mut(&self.client) {
            client.connections -= 1;
            client.seen = Instant::now();
        }
    }
}

/// A client that has restarted, and its state since.
type Restart = (Vec<u8>, u32);

pub(super) fn call(call: Call<'_>) -> Result<(Reply, Option<Restart>), Refusal> {
    let Call { procedure, mut arguments, .. } = call.of_version(VERSION)?;
    match procedure {
        NULL => Ok((Reply::default(), None)),
        STAT => Ok((Reply::of(&0_u32).and(&STATE), None)),
        NOTIFY => {
            Ok((Reply::default(), Some((arguments.opaque(MAX_NAME_BYTES)?.to_vec(), arguments.u32()?))))
        }
        _ => Err(Refusal::Procedure),
    }
}

/// The name in a notice may have a domain where that in the locks has none, or be an address.
pub(super) async fn on_restart(engine: &Engine, client: IpAddr, name: &[u8], state: Option<u32>) {
    let label =
        |name: &[u8]| name.split(|&byte| byte == b'.').next().unwrap_or_default().to_ascii_lowercase();
    let is_its = |owner: &LockOwner| {
        let is_named = label(&owner.host) == label(name) || owner.address.as_bytes() == name;
        is_named && owner.address == client.to_string() && Some(owner.boot) != state
    };
    free(engine, is_its).await;
}

pub(super) async fn free(engine: &Engine, is_meant: impl Fn(&LockOwner) -> bool) {
    for volume in engine.volumes() {
        if let Err(fault) = volume.free_locks(&is_meant).await {
            tracing::warn!("share {}: cannot free a client's locks: {fault}", volume.name());
        }
    }
}

/// A client with no connection may only be idle, so its portmapper is asked.
pub(super) async fn watch(server: Weak<Server>) {
    while let Some(server) = server.upgrade() {
        let expiry = *server.lock_expiry.lock();
        look(&server, expiry).await;
        drop(server);
        tokio::time::sleep(MAX_LOOK_INTERVAL.min(expiry / LOOKS_PER_EXPIRY)).await;
    }
}

async fn look(server: &Arc<Server>, expiry: Duration) {
    let owners = server.engine.volumes().into_iter().flat_map(|volume| volume.lock_owners());
    let holders = BTreeSet::<IpAddr>::from_iter(owners.filter_map(|it| it.address.parse().ok()));
    let mut probes = JoinSet::new();
    {
        let mut clients = server.presence.0.lock();
        clients.retain(|client, it| it.connections > 0 || holders.contains(client));
        for client in holders {
            let Client { connections, seen, answers } = clients.entry(client).or_default();
            if answers.is_none() || (*connections == 0 && seen.elapsed() > expiry / LOOKS_PER_EXPIRY) {
                probes.spawn(async move { (client, callback::find_lock_daemon(client).await.is_some()) });
            }
        }
    }
    for (client, is_up) in probes.join_all().await {
        let is_dead = server.presence.0.lock().get_mut(&client).is_some_and(|it| it.has_died(is_up, expiry));
        if is_dead {
            tracing::warn!("the locks of the NFS client {client} have expired, since it no longer answers");
            free(&server.engine, |owner| owner.address == client.to_string()).await;
        }
    }
}
