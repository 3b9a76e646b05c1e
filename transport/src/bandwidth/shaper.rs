//! Decides which sender may go next when several draw on limited budgets. A pure state machine.
//!
//! A sender gets a pass while all its budgets are in credit, and pays afterwards for what it really
//! sent. Credit does not gather beyond a few milliseconds, so idleness earns no burst. Among senders
//! that share a budget the more urgent goes first, and equals get equal bytes.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::Rate;

/// How much unused time can be made up: enough for a timer that fires late.
const MAX_CREDIT_TIME: f64 = 0.015;
/// Acknowledgements cannot be held back. What they overdraw past this is forgiven, or the peer
/// would take the wait for silence.
const MAX_DEBT_TIME: f64 = 1.0;
/// A pass is for about this long at the rate of its tightest budget,
const PASS_TIME: f64 = 0.02;
/// or less, so that all who wait have had a turn within this.
const ROUND_TIME: f64 = 0.2;
pub(super) const PACKET_BYTES: f64 = 1500.0;
/// A sender that is shut out by more urgent ones still has acknowledgements and requests to send.
/// It gets single packets, no more often than this, and all such senders this share of the rate.
const MIN_TRICKLE_INTERVAL: f64 = 0.025;
const MAX_TRICKLE_INTERVAL: f64 = 1.0;
const TRICKLE_SHARE: f64 = 0.1;
/// A sender may run this far ahead of an equal one, which spares waking them by turns.
const LEAD_TIME: f64 = 0.002;
/// One that was woken and has not asked by then has nothing to send after all.
const WAKE_PATIENCE: Duration = Duration::from_millis(10);
/// For this long after a refusal, the budget and not the path is what sets a sender's rate.
const HELD_TIME: Duration = Duration::from_millis(100);

pub(super) type Id = u64;

struct Bucket {
    /// Bytes a second.
    rate: f64,
    credit: f64,
    at: Instant,
    /// When it was last overdrawn.
    spent: Option<Instant>,
}

impl Bucket {
    fn credit(&self, now: Instant) -> f64 {
        let earned = now.saturating_duration_since(self.at).as_secs_f64() * self.rate;
        (self.credit + earned).min(MAX_CREDIT_TIME * self.rate)
    }

    fn spend(&mut self, now: Instant, bytes: f64) {
        let debt_limit = MAX_DEBT_TIME * self.rate;
        (self.credit, self.at) = ((self.credit(now) - bytes).max(-debt_limit), self.at.max(now));
        if self.credit < 0.0 {
            self.spent = Some(now);
        }
    }
}

#[derive(Default)]
struct Sender {
    budgets: Vec<Id>,
    urgency: u8,
    /// Bytes sent, counted so that time spent idle earns nothing.
    served: f64,
    wait: Option<Wait>,
    refused: Option<Instant>,
    /// It sends in bursts much shorter than a pass, and stays in line between them.
    keeps_place: bool,
}

#[derive(Clone, Copy)]
struct Wait {
    since: Instant,
    woken: Option<Instant>,
    starved: bool,
}

impl Sender {
    /// The least goes first.
    fn rank(&self) -> (u8, f64) {
        if self.wait.is_some_and(|wait| wait.starved) { (0, 0.0) } else { (self.urgency + 1, self.served) }
    }
}

/// Every pass looks at every sender that waits. The keys are our own numbers, so the maps can have the cheapest hash.
#[derive(Default)]
pub(super) struct Shaper {
    /// Only the budgets that have a limit.
    buckets: FxHashMap<Id, Bucket>,
    senders: FxHashMap<Id, Sender>,
    waiting: BTreeSet<Id>,
    /// By urgency, what the sender that was last given a pass had been served.
    served: FxHashMap<u8, f64>,
}

impl Shaper {
    pub(super) fn set_rate(&mut self, budget: Id, rate: Option<Rate>, now: Instant) {
        if rate.map(Rate::bytes_per_second) == self.buckets.get(&budget).map(|bucket| bucket.rate) {
            return;
        }
        let former = self.buckets.remove(&budget);
        let Some(rate) = rate.map(Rate::bytes_per_second) else { return };
        let mut bucket =
            Bucket { rate, credit: former.map_or(0.0, |former| former.credit(now)), at: now, spent: None };
        bucket.spend(now, 0.0);
        self.buckets.insert(budget, bucket);
    }

    pub(super) fn bind(&mut self, sender: Id, budgets: Vec<Id>) {
        self.senders.entry(sender).or_default().budgets = budgets;
    }

    pub(super) fn keep_place(&mut self, sender: Id) {
        self.senders.entry(sender).or_default().keeps_place = true;
    }

    pub(super) fn remove(&mut self, sender: Id) {
        self.senders.remove(&sender);
        self.waiting.remove(&sender);
    }

    /// 0 is the most urgent.
    pub(super) fn set_urgency(&mut self, sender: Id, urgency: u8) {
        if let Some(sender) = self.senders.get_mut(&sender).filter(|sender| sender.urgency != urgency) {
            (sender.urgency, sender.served) = (urgency, self.served.get(&urgency).copied().unwrap_or(0.0));
        }
    }

    pub(super) fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(super) fn is_held(&self, sender: Id, now: Instant) -> bool {
        self.senders.get(&sender).is_some_and(|sender| {
            sender.wait.is_some() || sender.refused.is_some_and(|then| now < then + HELD_TIME)
        })
    }

    /// Whether a budget has lately been used up.
    pub(super) fn is_binding(&self, budget: Id, now: Instant) -> bool {
        self.buckets.get(&budget).is_some_and(|bucket| {
            bucket.credit(now) < 0.0 || bucket.spent.is_some_and(|then| now < then + HELD_TIME)
        })
    }

    /// The rate of the sender's tightest budget, in bytes a second.
    pub(super) fn rate(&self, sender: Id) -> Option<f64> {
        self.buckets_of(self.senders.get(&sender)?).map(|(_, bucket)| bucket.rate).reduce(f64::min)
    }

    /// How many bytes the sender may send now. After a refusal it is woken by [`poll`](Self::poll).
    pub(super) fn ask(&mut self, id: Id, now: Instant) -> Option<f64> {
        let Some(rate) = self.rate(id) else {
            self.stop_waiting(id);
            return Some(f64::INFINITY);
        };
        let sender = self.senders.get_mut(&id)?;
        let served = self.served.entry(sender.urgency).or_default();
        sender.served = sender.served.max(*served - LEAD_TIME * rate - PACKET_BYTES);
        let sender = &self.senders[&id];
        let (urgency, served) = sender.rank();
        let goes_first = |other: &Sender| {
            other.rank() < (urgency, served - LEAD_TIME * rate)
                && self.opens_in(other, now) == 0.0
                && self.buckets_of(other).any(|(budget, _)| sender.budgets.contains(&budget))
        };
        let refused = self.opens_in(sender, now) > 0.0
            || self.waiting.iter().any(|other| *other != id && goes_first(&self.senders[other]));
        let sender = self.senders.get_mut(&id)?;
        if refused {
            sender.wait.get_or_insert(Wait { since: now, woken: None, starved: false }).woken = None;
            sender.refused = Some(now);
            self.waiting.insert(id);
            return None;
        }
        let starved = sender.wait.is_some_and(|wait| wait.starved);
        self.served.entry(sender.urgency).and_modify(|served| *served = served.max(sender.served));
        if sender.keeps_place {
            sender.wait = Some(Wait { since: now, woken: Some(now), starved: false });
            self.waiting.insert(id);
        } else {
            self.stop_waiting(id);
        }
        let time = PASS_TIME.min(ROUND_TIME / (self.waiting.len() + 1) as f64);
        Some(if starved { PACKET_BYTES } else { (time * rate).max(PACKET_BYTES) })
    }

    /// Counts bytes, with or without a pass.
    pub(super) fn on_sent(&mut self, id: Id, bytes: f64, now: Instant) {
        let Some(sender) = self.senders.get_mut(&id) else { return };
        for budget in &sender.budgets {
            self.buckets.entry(*budget).and_modify(|bucket| bucket.spend(now, bytes));
        }
        if sender.budgets.iter().any(|budget| self.buckets.contains_key(budget)) {
            sender.served += bytes;
        }
    }

    /// The senders that should ask again now, and when to poll next if nothing else happens.
    pub(super) fn poll(&mut self, now: Instant) -> (Vec<Id>, Option<Instant>) {
        let (mut woken, mut claimed, mut delay) = (Vec::new(), Vec::new(), f64::INFINITY);
        for id in self.review_waiting(now) {
            let sender = &self.senders[&id];
            let opens_in = self.opens_in(sender, now);
            if opens_in > 0.0 {
                delay = delay.min(opens_in);
                continue;
            }
            delay = delay.min(WAKE_PATIENCE.as_secs_f64());
            if self.buckets_of(sender).any(|(budget, _)| claimed.contains(&budget)) {
                continue;
            }
            claimed.extend(self.buckets_of(sender).map(|(budget, _)| budget));
            if let Some(wait) = self.senders.get_mut(&id).and_then(|sender| sender.wait.as_mut())
                && wait.woken.is_none()
            {
                wait.woken = Some(now);
                woken.push(id);
            }
        }
        (woken, Duration::try_from_secs_f64(delay).ok().map(|delay| now + delay))
    }

    /// Drops those who no longer wait and marks the starved. Returns the rest, in their order.
    fn review_waiting(&mut self, now: Instant) -> Vec<Id> {
        let best = self.waiting.iter().map(|id| self.senders[id].urgency).min();
        let trickle = self.waiting.len() as f64 * PACKET_BYTES / TRICKLE_SHARE;
        let (mut order, mut gone) = (Vec::with_capacity(self.waiting.len()), Vec::new());
        for &id in &self.waiting {
            let rate = (Some(self.senders[&id].urgency) > best).then(|| self.rate(id));
            let Some(sender) = self.senders.get_mut(&id) else { continue };
            let Some(wait) = &mut sender.wait else { continue };
            if let Some(rate) = rate {
                let interval = rate.map_or(0.0, |rate| trickle / rate);
                wait.starved |= (now - wait.since).as_secs_f64()
                    > interval.clamp(MIN_TRICKLE_INTERVAL, MAX_TRICKLE_INTERVAL);
            }
            if wait.woken.is_some_and(|then| now >= then + WAKE_PATIENCE) {
                gone.push(id);
            } else {
                order.push((sender.rank(), id));
            }
        }
        gone.into_iter().for_each(|id| self.stop_waiting(id));
        order.sort_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        order.into_iter().map(|(_, id)| id).collect()
    }

    fn stop_waiting(&mut self, id: Id) {
        if self.waiting.remove(&id) {
            self.senders.entry(id).and_modify(|sender| sender.wait = None);
        }
    }

    fn buckets_of<'a>(&'a self, sender: &'a Sender) -> impl Iterator<Item = (Id, &'a Bucket)> {
        sender.budgets.iter().filter_map(|id| Some((*id, self.buckets.get(id)?)))
    }

    /// Seconds until all of a sender's budgets are in credit. Less than a byte is no debt.
    fn opens_in(&self, sender: &Sender, now: Instant) -> f64 {
        let debts = self.buckets_of(sender).map(|(_, bucket)| (-bucket.credit(now), bucket.rate));
        debts.filter(|(debt, _)| *debt >= 1.0).map(|(debt, rate)| debt / rate).fold(0.0, f64::max)
    }
}

#[cfg(test)]
mod tests;
