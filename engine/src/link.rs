//! A connection to a peer, with the limits that the two ends have put on it.

use std::num::NonZeroU32;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use longhaul_transport::{Budget, Connection, Limit, Rate};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::class::Class;
use crate::wire::{self, Grant, Question, Terms, Usage};

#[derive(Clone)]
pub(crate) struct Link(Arc<Shared>);

struct Shared {
    connection: Connection,
    born: Instant,
    /// What the peer has granted us, and the budget that holds us to it.
    their_grant: Mutex<Grant>,
    granted: Budget,
    /// What we have granted it.
    grant: Mutex<Option<Grant>>,
    limits: watch::Sender<Limits>,
    sending: Mutex<Option<Class>>,
}

/// All that binds a link now.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Limits {
    pub(crate) ours: OwnLimits,
    /// What the peer has told us, and when that was.
    pub(crate) theirs: Terms,
    pub(crate) heard: Timestamp,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct OwnLimits {
    /// The stricter of the agent's schedule and the peer's own, as the peer is told.
    pub(crate) terms: Terms,
    /// Whether the agent's schedule does not apply.
    pub(crate) exempt: bool,
    /// Whether we listen to casts.
    pub(crate) listens: bool,
    /// For this peer alone.
    pub(crate) streams: Option<NonZeroU32>,
    /// For all peers that are not exempt: blocks that we send, and blocks that we ask for.
    pub(crate) shared_streams_up: Option<NonZeroU32>,
    pub(crate) shared_streams_down: Option<NonZeroU32>,
}

impl Limits {
    pub(crate) fn sending_is_paused(&self) -> bool {
        self.ours.terms.up_bits_per_second == Some(0)
    }

    /// The stricter of what we send and what the peer takes.
    pub(crate) fn up(&self) -> Limit {
        let both = [self.ours.terms.up_bits_per_second, self.theirs.down_bits_per_second];
        both.map(Limit::from_bits_per_second).into_iter().fold(Limit::Unlimited, Limit::min)
    }

    /// The stricter of what we take and what the peer sends.
    pub(crate) fn down(&self) -> Limit {
        let [ours, theirs] = [self.ours.terms.down_bits_per_second, self.theirs.up_bits_per_second]
            .map(Limit::from_bits_per_second);
        ours.min(theirs)
    }
}

impl Link {
    pub(crate) fn new(connection: Connection, granted: Budget) -> Self {
        Self(Arc::new(Shared {
            connection,
            born: Instant::now(),
            their_grant: Mutex::default(),
            granted,
            grant: Mutex::default(),
            limits: watch::Sender::default(),
            sending: Mutex::default(),
        }))
    }

    pub(crate) fn limits(&self) -> watch::Ref<'_, Limits> {
        self.0.limits.borrow()
    }

    pub(crate) fn watch_limits(&self) -> watch::Receiver<Limits> {
        self.0.limits.subscribe()
    }

    pub(crate) fn set_own_limits(&self, ours: OwnLimits) {
        self.0.limits.send_if_modified(|limits| std::mem::replace(&mut limits.ours, ours.clone()) != ours);
    }

    pub(crate) fn on_terms(&self, terms: Terms, now: Timestamp) {
        self.0.limits.send_modify(|limits| (limits.theirs, limits.heard) = (terms, now));
    }

    pub(crate) fn granted(&self) -> &Budget {
        &self.0.granted
    }

    pub(crate) fn on_grant(&self, grant: Grant) {
        let mut known = self.0.their_grant.lock();
        if grant.serial > known.serial {
            *known = grant;
            self.granted().set_rate(grant.bits_per_second.map(Rate::from_bits_per_second));
        }
    }

    pub(crate) fn grant(&self) -> Option<Grant> {
        *self.0.grant.lock()
    }

    pub(crate) fn set_grant(&self, grant: Grant) {
        *self.0.grant.lock() = Some(grant);
    }

    pub(crate) fn usage(&self) -> Usage {
        Usage {
            sent_link_bytes: self.stats().sent_link_bytes,
            microseconds: self.0.born.elapsed().as_micros() as u64,
            wants_more: self.granted().is_binding(),
        }
    }

    /// The class of the most urgent block that is being sent.
    pub(crate) fn sending(&self) -> Option<Class> {
        *self.0.sending.lock()
    }

    pub(crate) fn set_sending(&self, class: Option<Class>) {
        *self.0.sending.lock() = class;
        self.set_urgency(class.map_or(wire::METADATA, wire::priority));
    }

    /// Tells the peer our terms whenever they change. It never returns.
    pub(crate) async fn keep_peer_informed(&self) {
        let (mut limits, mut told) = (self.watch_limits(), Terms::default());
        while let Ok(terms) =
            limits.wait_for(|it| it.ours.terms != told).await.map(|it| it.ours.terms.clone())
        {
            told = terms.clone();
            // Short of the link closing, only a peer that does not know the question fails it.
            let _ = wire::call(self, "", Question::Terms(terms)).await;
        }
    }
}

impl Deref for Link {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0.connection
    }
}
