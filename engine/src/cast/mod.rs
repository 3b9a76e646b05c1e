//! Sends once, by multicast, what several peers want.
//!
//! A subscriber polls its source with the chunks that it wishes for and with how the cast is arriving. The source
//! [gathers](gathering) the wishes, casts those that have company as [parcels](parcel), and settles the rest, which
//! the subscriber then fetches as it would without a cast. A share has one [`Broadcast`] at a time.

mod broadcast;
mod feeder;
mod gathering;
mod messages;
mod order;
mod parcel;
mod seating;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use broadcast::Broadcast;
pub(crate) use gathering::FIRST_ROOM;
pub(crate) use messages::{Dismissal, MendWanted, Notice, OrderGiven, Poll, Receipt, Release, Wish};
pub(crate) use order::order;
pub(crate) use parcel::unpack;
use parking_lot::Mutex;

use crate::engine::Running;
use crate::error::Result;
use crate::link::Link;
use crate::peer::Peer;
use crate::serve::Server;

/// Both ends give a seat up when a poll takes longer.
pub(crate) const POLL_PATIENCE: Duration = Duration::from_secs(10);

/// By the share's id.
#[derive(Default)]
pub(crate) struct Casts(Mutex<HashMap<u64, Arc<Broadcast>>>);

impl Casts {
    /// The caller has checked that the peer may read the share.
    pub(crate) fn poll(
        &self,
        server: &Arc<Server>,
        share: &Running,
        link: &Link,
        poll: Poll,
    ) -> Result<Notice> {
        let mut casts = self.0.lock();
        let broadcast = match (casts.get(&share.share().id), server.governor.multicast()) {
            (Some(broadcast), _) => broadcast.clone(),
            (None, settings) if settings.send.is_some() && poll.report.is_none() => {
                let broadcast = Broadcast::start(server, share, settings)?;
                casts.entry(share.share().id).or_insert(broadcast).clone()
            }
            (None, _) => return Ok(Notice::dismissing(Dismissal::Ended)),
        };
        drop(casts);
        broadcast.poll(link, poll)
    }

    pub(crate) fn shards(&self, share: &Running, link: &Link, wanted: &MendWanted) -> Option<Vec<u8>> {
        let broadcast = self.0.lock().get(&share.share().id)?.clone();
        broadcast.shards(link, wanted)
    }
}

/// The peers that could have a share from here.
fn readers(server: &Server, share: &Running) -> Vec<Arc<Peer>> {
    let above = match share {
        Running::Publication(_) => [None; 2],
        Running::Subscription(share) => [Some(share.origin.id), share.bearings().borrow().guidance.upstream],
    };
    let peers = Vec::from_iter(server.peers.iter().map(|peer| peer.clone()));
    peers.into_iter().filter(|peer| !above.contains(&Some(peer.id)) && share.may_read(peer.id)).collect()
}
