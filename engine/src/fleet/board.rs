//! One manager's newest bulletin, and the ways to that manager. An agent keeps a board for its own manager, and for any of
//! its peers about which another asks.
//!
//! It listens to the manager while that answers, and otherwise to all its peers. A way names every agent on it, and none
//! takes one that passes itself.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use longhaul_transport::{PeerId, SendStream};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::messages::{Bulletin, BulletinNews, BulletinWanted};
use crate::error::{Error, Result};
use crate::link::Link;
use crate::serve::{Server, while_wanted};
use crate::wire::{self, Answer, MAX_HOPS, Question};

/// Past this, a board is made only for this agent itself and for its own manager.
const MAX_BOARDS: usize = 8;
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
const UNWATCHED_TIME: Duration = Duration::from_secs(60);
/// Between two pieces of news, in either direction.
const NEWS_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(15);

pub(super) struct Board {
    manager: PeerId,
    pub(super) bulletin: watch::Sender<Option<Bulletin>>,
    /// By the connection that has told of it. Each begins with that peer, and ends with the manager.
    ways: watch::Sender<BTreeMap<u64, Vec<PeerId>>>,
    /// At the manager: peers that hold a later bulletin, as after its home has been restored from a backup.
    ahead: Mutex<BTreeSet<PeerId>>,
}

impl Board {
    fn serial(&self) -> u64 {
        self.bulletin.borrow().as_ref().map_or(0, Bulletin::serial)
    }

    pub(super) fn offer(&self, bulletin: Bulletin) {
        if bulletin.is_from(self.manager) {
            self.bulletin.send_if_modified(|held| {
                let is_newer = held.as_ref().is_none_or(|held| held.serial() < bulletin.serial());
                *held = if is_newer { Some(bulletin) } else { held.take() };
                is_newer
            });
        }
    }

    pub(super) fn way(&self) -> Option<Vec<PeerId>> {
        self.ways.borrow().values().min_by_key(|way| way.len()).cloned()
    }

    /// Whom to listen to.
    fn informants(&self, server: &Server) -> Vec<Link> {
        let link = |id: &PeerId| server.peers.get(id)?.answering_link();
        if self.manager == server.id() {
            return self.ahead.lock().iter().filter_map(link).collect();
        }
        let all = || server.peers.iter().filter_map(|peer| peer.answering_link()).collect();
        link(&self.manager).map_or_else(all, |link| vec![link])
    }

    async fn keep(self: Arc<Self>, server: Weak<Server>) {
        let (mut listening, mut watched) = (BTreeMap::<u64, DropGuard>::new(), Instant::now());
        while let Some(server) = server.upgrade() {
            {
                let mut boards = server.fleet.boards.lock();
                if self.bulletin.receiver_count() > 0 {
                    watched = Instant::now();
                } else if watched.elapsed() > UNWATCHED_TIME {
                    boards.remove(&self.manager);
                    return;
                }
            }
            let links = self.informants(&server);
            listening.retain(|id, _| links.iter().any(|link| link.id() == *id));
            for link in links {
                listening.entry(link.id()).or_insert_with(|| {
                    let ended = CancellationToken::new();
                    tokio::spawn(self.clone().listen(server.id(), link, ended.clone()));
                    ended.drop_guard()
                });
            }
            drop(server);
            sleep(REVIEW_INTERVAL).await;
        }
    }

    async fn listen(self: Arc<Self>, own: PeerId, link: Link, ended: CancellationToken) {
        while !ended.is_cancelled() {
            ended.run_until_cancelled(self.hear(own, &link)).await;
            self.ways.send_if_modified(|ways| ways.remove(&link.id()).is_some());
            ended.run_until_cancelled(sleep(RETRY_INTERVAL)).await;
        }
    }

    async fn hear(&self, own: PeerId, link: &Link) -> Result<()> {
        let wanted = BulletinWanted { manager: self.manager.as_bytes().into(), known: self.serial() };
        let mut stream = wire::ask(link, "", Question::Bulletin(wanted)).await?;
        while let Answer::Bulletin(BulletinNews { bulletin, way }) = wire::next_answer(&mut stream).await? {
            bulletin.into_iter().for_each(|bulletin| self.offer(bulletin));
            let way = way.filter(|keys| keys.len() < MAX_HOPS as usize * 32).map(|keys| {
                let beyond = keys.as_chunks().0.iter().map(|key| PeerId::from_bytes(*key));
                Vec::from_iter([link.peer()].into_iter().chain(beyond))
            });
            let way = way.filter(|way| way.last() == Some(&self.manager) && !way.contains(&own));
            self.ways.send_modify(|ways| match way {
                Some(way) => drop(ways.insert(link.id(), way)),
                None => drop(ways.remove(&link.id())),
            });
            sleep(NEWS_INTERVAL).await;
        }
        Err(wire::unexpected())
    }
}

impl Server {
    pub(super) fn board(self: &Arc<Self>, manager: PeerId) -> Arc<Board> {
        let start = || {
            let (bulletin, ways, ahead) = Default::default();
            let board = Arc::new(Board { manager, bulletin, ways, ahead });
            tokio::spawn(board.clone().keep(Arc::downgrade(self)));
            board
        };
        self.fleet.boards.lock().entry(manager).or_insert_with(start).clone()
    }

    fn may_carry(&self, manager: PeerId) -> bool {
        let has_room = || {
            let boards = self.fleet.boards.lock();
            boards.len() < MAX_BOARDS || boards.contains_key(&manager)
        };
        manager == self.id() || (self.peers.contains_key(&manager) && has_room())
    }

    /// The stream stays open even if this agent does not know the manager, since that may change.
    pub(crate) async fn tell_bulletins(
        self: &Arc<Self>,
        link: &Link,
        wanted: BulletinWanted,
        stream: &mut SendStream,
    ) -> Result<()> {
        let (manager, mut known, mut told) = (wire::key_in(&wanted.manager)?, wanted.known, None);
        let mut reloads = self.shares.subscribe();
        while !self.may_carry(manager) {
            while_wanted(stream, async { reloads.changed().await.map_err(|_| Error::Stopped) }).await?;
        }
        let board = self.board(manager);
        let (mut bulletins, mut ways) = (board.bulletin.subscribe(), board.ways.subscribe());
        if manager == self.id() && known > board.serial() {
            board.ahead.lock().insert(link.peer());
        }
        loop {
            ways.mark_unchanged();
            let bulletin = bulletins.borrow_and_update().clone().filter(|it| it.serial() > known);
            let way = if manager == self.id() { Some(Vec::new()) } else { board.way() };
            let way = way.map(|way| way.iter().flat_map(|id| *id.as_bytes()).collect::<Vec<u8>>());
            if bulletin.is_some() || way != told {
                (known, told) = (bulletin.as_ref().map_or(known, Bulletin::serial), way.clone());
                wire::answer(stream, Answer::Bulletin(BulletinNews { bulletin, way })).await?;
                sleep(NEWS_INTERVAL).await;
            }
            let news = async {
                tokio::select! {
                    changed = bulletins.changed() => changed.map_err(|_| Error::Stopped),
                    changed = ways.changed() => changed.map_err(|_| Error::Stopped),
                }
            };
            while_wanted(stream, news).await?;
        }
    }
}
