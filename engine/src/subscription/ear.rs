//! Stores what a cast brings, and asks its sender for the shards that it has not brought.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use longhaul_transport::multicast::{Arrival, Invitation, Receiver};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use super::Session;
use super::chunk::store_cast;
use crate::cast::{MendWanted, Release, unpack};
use crate::class::Class;
use crate::link::Link;
use crate::wire::{Answer, Question};

/// The parcels whose missing shards are asked for at a time.
const MAX_MENDS: usize = 8;
const STORING_CHECK: Duration = Duration::from_millis(10);
/// About what a shard takes, for the limits.
const SHARD_BYTES: u64 = 1400;

/// Once it is dropped and what has arrived is stored, the group is left.
pub(super) struct Ear {
    shared: Arc<Shared>,
    /// Each returns its parcel.
    mends: JoinSet<u32>,
    mending: BTreeSet<u32>,
}

struct Shared {
    session: Arc<Session>,
    link: Link,
    receiver: Receiver,
    turns: Semaphore,
}

impl Ear {
    pub(super) fn open(
        session: &Arc<Session>,
        link: &Link,
        invitation: &Invitation,
    ) -> std::io::Result<Self> {
        // The receiver bounds what has arrived and is not closed.
        let ((arrived, mut arrivals), interface) =
            (mpsc::unbounded_channel(), session.fetcher.governor.multicast().interface);
        let receiver = Receiver::join(invitation, interface.as_deref(), link.remote(), move |it| {
            drop(arrived.send(it))
        })?;
        let shared = Arc::new(Shared {
            session: session.clone(),
            link: link.clone(),
            receiver,
            turns: Semaphore::new(MAX_MENDS),
        });
        let own = Arc::downgrade(&shared);
        session.spawn(async move {
            while let Some((arrival, shared)) = arrivals.recv().await.zip(own.upgrade()) {
                shared.session.spawn(shared.clone().store(arrival, 0));
            }
        });
        Ok(Self { shared, mends: JoinSet::new(), mending: BTreeSet::new() })
    }

    pub(super) fn receiver(&self) -> &Receiver {
        &self.shared.receiver
    }

    pub(super) fn on_notice(&mut self, releases: Vec<Release>, floor: u32) {
        while let Some(Ok(parcel)) = self.mends.try_join_next() {
            self.mending.remove(&parcel);
        }
        for release in releases {
            if self.receiver().missing(release.parcel).is_none() && !self.receiver().is_taken(release.parcel)
            {
                self.shared.give_up(&release);
            } else if self.mending.insert(release.parcel) {
                self.mends.spawn(self.shared.clone().mend(release));
            }
        }
        self.receiver().set_floor(self.mending.first().map_or(floor, |&first| floor.min(first)));
    }
}

impl Shared {
    async fn mend(self: Arc<Self>, release: Release) -> u32 {
        let (parcel, session, turn) = (release.parcel, &self.session, self.turns.acquire().await);
        if let Some(shards) = self.receiver.missing(parcel) {
            let bytes = shards.len() as u64 * SHARD_BYTES;
            let question = Question::Mend(MendWanted { parcel, shards: shards.clone() });
            let answer =
                session.fetcher.call(&self.link, &session.share.name, question, Class::Normal, bytes).await;
            drop(turn);
            if let Ok((Answer::Shards(mended), _)) = answer
                && let Some(arrival) = self.receiver.mend(parcel, &shards, &mended)
            {
                session.spawn(self.clone().store(arrival, mended.len() as u64));
            }
        }
        while self.receiver.is_taken(parcel) {
            tokio::time::sleep(STORING_CHECK).await;
        }
        self.give_up(&release);
        parcel
    }

    fn give_up(&self, release: &Release) {
        self.receiver.close(release.parcel);
        self.session.fetcher.settle_wishes(self.session.neighbourhood.id, &release.wishes);
    }

    /// A parcel that makes no sense brings nothing, and its wishes are then settled like any that it has not met.
    async fn store(self: Arc<Self>, arrival: Arrival, mended_bytes: u64) {
        let (parcel, own) = (arrival.parcel, self.clone());
        let work = move || {
            let (parcel, session) = (arrival.decode(), &own.session);
            let (wire_bytes, chunks) = (parcel.len() as u64, unpack(parcel.into())?);
            let (keys, stored): (Vec<i64>, Vec<u64>) =
                chunks.iter().map(|it| store_cast(session, it)).unzip();
            let (stored, all) =
                (stored.iter().sum::<u64>(), chunks.iter().map(|it| it.len() as u64).sum::<u64>());
            let tally = &session.share.tally;
            tally.fetched_bytes.fetch_add(stored, Relaxed);
            tally
                .cast_bytes
                .fetch_add(stored * wire_bytes.saturating_sub(mended_bytes) / wire_bytes, Relaxed);
            tally.wire_bytes.fetch_add(wire_bytes * stored / all.max(1), Relaxed);
            if session.neighbourhood.bearings.borrow().guidance.upstream == Some(own.link.peer()) {
                tally.intake_bytes.fetch_add(stored, Relaxed);
            }
            Ok((keys, stored))
        };
        let Session { fetcher, neighbourhood, .. } = &*self.session;
        if let Ok((keys, stored)) = fetcher.workers.run(Class::Normal, work).await {
            fetcher.on_cast(neighbourhood.id, self.link.peer(), &keys, stored);
        }
        self.receiver.close(parcel);
    }
}
