//! Leases on single files and folders: waits for other sites' to be recalled, takes our own, and gives them back.

use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;
use std::time::Instant;

use longhaul_lar::{Journal, brood_of};
use tokio::time::timeout;

use super::Scribe;
use super::tenancy::TICK;
use crate::class::Class;
use crate::error::{Error, Result};
use crate::leases::{MAX_LEASES, Sight, Ticket};
use crate::status::WritingMode;

/// When a brood is recalled, a larger file of it is not flushed but gets a lease of its own.
const MAX_FLUSHED_MEMBER_BYTES: u64 = 256 << 10;

impl Scribe {
    /// What the catalog can be trusted for from now on. `None` if there is no lease to go by.
    pub(crate) async fn sight(&self) -> Option<Sight> {
        if !self.rules().has_writers || self.join().await != WritingMode::Connected {
            return None;
        }
        Some(self.catch_up().await)
    }

    async fn catch_up(&self) -> Sight {
        let sight = self.holder.borrow().sight();
        if let Some((cursor, _)) = sight.floor {
            self.while_connected(self.reach(cursor)).await;
        }
        sight
    }

    /// Waits until the catalog has all that another site has written to something so far.
    pub(crate) async fn recall(&self, number: u64) {
        if self.while_connected(self.obtain(number, false)).await.is_some() {
            self.catch_up().await;
        }
    }

    /// Write leases, which are kept for as long as the tickets are. `None` if the site is not connected after all.
    pub(crate) async fn lease(&self, mut objects: Vec<u64>) -> Option<Vec<Ticket>> {
        // In one order at all sites, so that no two wait for each other.
        objects.sort_unstable();
        let brood = objects.iter().copied().find(|object| brood_of(*object) == Some(*object));
        tokio::select! {
            biased;
            never = self.ask_ahead(brood) => match never {},
            tickets = self.lease_in_order(objects) => tickets,
        }
    }

    /// Saves a round trip. The lease is not kept from a recall, since it is taken out of turn.
    async fn ask_ahead(&self, brood: Option<u64>) -> Infallible {
        if let Some(ticket) = brood.and_then(|brood| self.want(brood, true)).filter(|it| !it.initialized()) {
            ticket.wait().await;
            self.put_back(vec![ticket]);
        }
        pending().await
    }

    async fn lease_in_order(&self, objects: Vec<u64>) -> Option<Vec<Ticket>> {
        let mut tickets = Vec::<Ticket>::new();
        for object in objects {
            if !tickets.iter().any(|ticket| self.holder.borrow().covers(ticket, object)) {
                tickets.push(self.while_connected(self.obtain(object, true)).await?);
            }
        }
        self.catch_up().await;
        Some(tickets)
    }

    /// Whether the leases that cover these are in force now.
    pub(crate) fn holds(&self, tickets: &[Ticket], numbers: &[u64]) -> bool {
        let holder = self.holder.borrow();
        let is_covered = |number: &u64| tickets.iter().any(|ticket| holder.covers(ticket, *number));
        holder.epoch(Instant::now()).is_some() && numbers.iter().all(is_covered)
    }

    pub(crate) fn is_contended(&self, number: u64) -> bool {
        self.holder.borrow().is_contended(Instant::now(), number)
    }

    pub(crate) fn mint(&self) -> u64 {
        self.change_holder(|holder| holder.mint())
    }

    fn want(&self, object: u64, is_write: bool) -> Option<Ticket> {
        let ticket = self.change_holder(|holder| holder.want(Instant::now(), object, is_write));
        if ticket.as_ref().is_none_or(|ticket| !ticket.initialized()) {
            self.tenancy.wake.notify_one();
        }
        ticket
    }

    async fn obtain(&self, object: u64, is_write: bool) -> Ticket {
        let mut changes = self.holder.subscribe();
        loop {
            if let Some(ticket) = self.want(object, is_write) {
                ticket.wait().await;
                return ticket;
            }
            let _ = timeout(TICK, changes.changed()).await;
        }
    }

    /// Lets a recall go on that has waited for them.
    pub(crate) fn put_back(&self, tickets: Vec<Ticket>) {
        drop(tickets);
        self.tenancy.wake.notify_one();
    }

    /// Marks a lease that has lain idle as ending, unless it covers something unsent.
    pub(super) async fn end_if_sent(self: &Arc<Self>, object: u64) {
        if self.is_sent(object).await {
            self.change_holder(|holder| holder.end(object));
        }
        self.tenancy.wake.notify_one();
    }

    /// Flushes what a lease covers, and gives it back.
    pub(super) async fn give_back(self: &Arc<Self>, object: u64) {
        let members = self.large_members(object).await;
        let has_room = members.is_ok_and(|it| it.len() + self.holder.borrow().lease_count() < MAX_LEASES / 2);
        let narrows = brood_of(object) == Some(object) && has_room;
        let max_bytes = if narrows { MAX_FLUSHED_MEMBER_BYTES } else { u64::MAX };
        let flush = self.flush(Some(object), max_bytes, Class::Interactive);
        let mut changes = self.holder.subscribe();
        let flushed = tokio::select! {
            flushed = flush => flushed,
            _ = async { changes.wait_for(|holder| !holder.is_being_given_back(object)).await.map(drop) } => return,
        };
        // What the origin refuses cannot be waited for.
        if flushed != Err(Error::Stopped) {
            let kept =
                if narrows { self.large_members(object).await.unwrap_or_default() } else { Vec::new() };
            self.holder.send_modify(|holder| holder.give_back(Instant::now(), object, kept));
            self.tenancy.wake.notify_one();
        }
    }

    /// The files of a brood that have too much unsent to be flushed for a recall.
    async fn large_members(self: &Arc<Self>, brood: u64) -> Result<Vec<u64>> {
        let is_large_member = move |&(number, bytes): &(u64, u64)| {
            number != brood && brood_of(number) == Some(brood) && bytes > MAX_FLUSHED_MEMBER_BYTES
        };
        let members = move |journal: &mut Journal| {
            Ok(journal.objects().filter(is_large_member).map(|(number, _)| number).collect())
        };
        self.with_journal(members).await
    }
}
