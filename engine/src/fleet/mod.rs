//! What passes between a manager and its sites, which need not be its peers: its bulletin goes out, and their reports
//! come in. Each is signed, so relays can only delay it. What they say is the caller's business.

mod board;
#[cfg(test)]
mod fuzz;
mod messages;
mod reports;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use longhaul_transport::{Connection, PeerId};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

use self::board::Board;
pub use self::messages::Bulletin;
pub(crate) use self::messages::{BulletinNews, BulletinWanted, Receipt, Report};
use self::reports::Challenges;
use crate::error::Result;
use crate::serve::Server;

const MAX_WAITING_REPORTS: usize = 32;
const MAX_WAITING_GUESTS: usize = 16;

#[derive(Default)]
pub(crate) struct Fleet {
    /// By manager.
    boards: Mutex<BTreeMap<PeerId, Arc<Board>>>,
    challenges: Challenges,
    inbox: Mutex<Option<mpsc::Sender<(PeerId, Bytes)>>>,
    guests: Mutex<Vec<PeerId>>,
    lobby: Mutex<Option<mpsc::Sender<Connection>>>,
}

impl Fleet {
    /// Whether the connection is a guest's, and has been handed over.
    pub(crate) fn receive_guest(&self, connection: &Connection) -> bool {
        self.guests.lock().contains(&connection.peer())
            && self.lobby.lock().as_ref().is_some_and(|lobby| lobby.try_send(connection.clone()).is_ok())
    }
}

/// An engine's part in a fleet.
#[derive(Clone)]
pub struct Courier(pub(crate) Arc<Server>);

impl Courier {
    /// The newest bulletin of a manager, which is this agent or one of its peers, beginning with one that has been kept.
    /// The bulletin is passed on, and newer ones are looked for, for as long as the receiver is held.
    pub fn bulletins(&self, manager: PeerId, kept: Option<Bulletin>) -> watch::Receiver<Option<Bulletin>> {
        let board = self.0.board(manager);
        let bulletins = board.bulletin.subscribe();
        kept.into_iter().for_each(|bulletin| board.offer(bulletin));
        bulletins
    }

    /// The agents that a report would pass, the manager last. `None` while no way is known.
    pub fn way(&self, manager: PeerId) -> Option<Vec<PeerId>> {
        self.0.fleet.boards.lock().get(&manager)?.way()
    }

    /// Signs a bulletin of this agent's own. Of two, the one with the higher serial number stands.
    pub fn sign(&self, serial: u64, text: &[u8]) -> Result<Bulletin> {
        Bulletin::sign(&self.0.identity, serial, text)
    }

    /// Returns once the manager has the report. Its [bulletins](Self::bulletins) show the way there.
    pub async fn report(&self, manager: PeerId, text: &[u8]) -> Result<()> {
        self.0.report(manager, text).await
    }

    /// From now on this agent takes reports. Each comes with the key that has signed it, and is newer than that key's last.
    pub fn reports(&self) -> mpsc::Receiver<(PeerId, Bytes)> {
        let (inbox, reports) = mpsc::channel(MAX_WAITING_REPORTS);
        *self.0.fleet.inbox.lock() = Some(inbox);
        reports
    }

    /// The connections of the [expected](Self::expect_guests) keys. The engine serves them nothing.
    pub fn guests(&self) -> mpsc::Receiver<Connection> {
        let (lobby, guests) = mpsc::channel(MAX_WAITING_GUESTS);
        *self.0.fleet.lobby.lock() = Some(lobby);
        guests
    }

    pub fn expect_guests(&self, keys: Vec<PeerId>) {
        *self.0.fleet.guests.lock() = keys;
    }
}
