//! Divides what an agent may receive among its sources. A pure state machine.
//!
//! Only a sender can limit what a link carries, so each is granted a rate. The grants of the busy
//! sources and the traffic of the idle ones add up to the limit. What is taken from one source is
//! given to another only once the first has confirmed, so the limit also holds during a change.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use longhaul_transport::Rate;

use crate::class::Class;
use crate::wire::{Grant, Usage};

/// A source counts as busy for this long after its last answer,
const LINGER: Duration = Duration::from_millis(200);
/// and for this long after it has connected or has pressed on its grant unasked.
const LINGER_UNASKED: Duration = Duration::from_secs(1);
/// A sender may take this long to rise to a larger grant, so its usage says nothing until then.
const RAMP_TIME: Duration = Duration::from_millis(1500);
/// Usage over less than this is mostly chance.
const MIN_USAGE_MICROSECONDS: u64 = 100_000;
/// What the idle sources may begin to send together, and what the less urgent ones keep.
const IDLE_SHARE: f64 = 0.03;
/// A source that its path holds back is counted at this much of its usage, and granted that much.
const COUNTED_GAIN: f64 = 1.03;
const GRANTED_GAIN: f64 = 1.15;
/// How fast the grant of a source that wants more may grow at the others' expense.
const GROWTH_GAIN: f64 = 1.5;
/// A source that has less than this to send, more urgently than all others, waits for no confirmation.
const SMALL_BYTES: u64 = 128 << 10;

/// Rates are in bytes a second.
#[derive(Default)]
pub(super) struct Allotment {
    pub(super) total: Option<f64>,
    sources: BTreeMap<u64, Source>,
    /// While none is busy, the last that was keeps its grant.
    last_busy: Option<u64>,
}

pub(super) struct Source {
    pub(super) exempt: bool,
    /// A limit of its own.
    pub(super) ceiling: Option<f64>,
    /// It cannot hear a new grant, and is not using its old one.
    pub(super) silent: bool,
    asked_bytes: [u64; Class::ALL.len()],
    busy_until: Instant,
    /// What arrives, as seen from here.
    incoming: f64,
    /// What it sends and whether it wants more, as it last said.
    usage: Option<(f64, bool)>,
    report: Usage,
    raised: Instant,
    grant: Grant,
    /// The part of the total that its grant takes, and the most that any unconfirmed one took.
    counted: f64,
    committed: f64,
}

#[derive(Clone, Copy)]
struct Target {
    counted: f64,
    granted: f64,
    busy: bool,
}

impl Source {
    fn class(&self) -> Option<Class> {
        Class::ALL.into_iter().find(|class| self.asked_bytes[class.index()] > 0)
    }

    fn is_busy(&self, now: Instant) -> bool {
        !self.silent && (self.class().is_some() || now < self.busy_until)
    }

    fn granted(&self) -> f64 {
        self.grant.bits_per_second.map_or(f64::INFINITY, |bits| bits as f64 / 8.0)
    }

    fn demand(&self, total: f64) -> f64 {
        let demand = match self.usage {
            None => f64::INFINITY,
            Some((_, true)) => GROWTH_GAIN * self.granted() + IDLE_SHARE * total,
            Some((usage, false)) => COUNTED_GAIN * usage,
        };
        demand.min(self.ceiling.unwrap_or(f64::INFINITY))
    }

    /// Returns the grant, if it is new.
    fn aim(&mut self, now: Instant, target: Target) -> Option<Grant> {
        let (old, new) = (self.granted(), target.granted.max(Rate::MIN.bytes_per_second()));
        let tolerated = if target.busy { 0.995..=1.02 } else { 0.5..=2.0 };
        let stays =
            new == old || (tolerated.contains(&(new / old)) && self.ceiling.is_none_or(|most| old <= most));
        let confirmed = self.committed <= self.counted;
        self.counted = target.counted + if stays && target.busy && new != old { old - new } else { 0.0 };
        self.committed = if stays && confirmed { self.counted } else { self.committed.max(self.counted) };
        if stays {
            return None;
        }
        if new > 2.0 * old {
            (self.raised, self.usage) = (now, None);
        }
        let bits_per_second = new.is_finite().then_some((new * 8.0) as u64);
        self.grant = Grant { serial: self.grant.serial + 1, bits_per_second };
        Some(self.grant)
    }
}

impl Allotment {
    pub(super) fn add(&mut self, id: u64, now: Instant) {
        let source = Source {
            exempt: false,
            ceiling: None,
            silent: false,
            asked_bytes: [0; _],
            busy_until: now + LINGER_UNASKED,
            incoming: 0.0,
            usage: None,
            report: Usage::default(),
            raised: now,
            grant: Grant::default(),
            counted: 0.0,
            committed: 0.0,
        };
        self.sources.insert(id, source);
    }

    pub(super) fn remove(&mut self, id: u64) {
        self.sources.remove(&id);
    }

    pub(super) fn source(&mut self, id: u64) -> Option<&mut Source> {
        self.sources.get_mut(&id)
    }

    pub(super) fn is_busy(&self, id: u64, now: Instant) -> bool {
        self.sources.get(&id).is_some_and(|source| source.is_busy(now))
    }

    /// Returns whether the grants should be worked out again before the request is sent.
    pub(super) fn on_asked(&mut self, id: u64, now: Instant, class: Class, bytes: u64) -> bool {
        let Some(source) = self.sources.get_mut(&id) else { return false };
        let is_news = source.class().is_none_or(|best| class < best);
        if !source.is_busy(now) {
            (source.raised, source.usage) = (now, None);
        }
        source.asked_bytes[class.index()] += bytes;
        is_news && self.total.is_some()
    }

    pub(super) fn on_answered(&mut self, id: u64, now: Instant, class: Class, bytes: u64) {
        if let Some(source) = self.sources.get_mut(&id) {
            source.asked_bytes[class.index()] -= bytes;
            source.busy_until = source.busy_until.max(now + LINGER);
        }
    }

    pub(super) fn on_incoming(&mut self, id: u64, now: Instant, rate: f64) {
        let Some(source) = self.sources.get_mut(&id) else { return };
        source.incoming = source.incoming.midpoint(rate);
        if source.class().is_none() && source.incoming > source.granted() / 2.0 {
            source.usage = source.usage.filter(|_| source.is_busy(now));
            source.busy_until = now + LINGER_UNASKED;
        }
    }

    /// The source has answered a request that carried the grant with this `serial`. Returns whether
    /// that has freed some of the total.
    pub(super) fn on_usage(&mut self, id: u64, now: Instant, serial: u64, report: Usage) -> bool {
        let Some(source) = self.sources.get_mut(&id) else { return false };
        let frees = serial == source.grant.serial && source.committed > source.counted;
        if frees {
            source.committed = source.counted;
        }
        let microseconds = report.microseconds.saturating_sub(source.report.microseconds);
        if microseconds < MIN_USAGE_MICROSECONDS {
            return frees;
        }
        let before = std::mem::replace(&mut source.report, report);
        let rate =
            report.sent_link_bytes.saturating_sub(before.sent_link_bytes) as f64 * 1e6 / microseconds as f64;
        if now >= source.raised + RAMP_TIME {
            let former = source.usage.map_or(rate, |(usage, _)| usage);
            source.usage = Some((rate.max(rate.midpoint(former)), report.wants_more));
        }
        frees
    }

    /// The sources whose usage is worth asking for: those that compete.
    pub(super) fn competitors(&self, now: Instant) -> Vec<u64> {
        let busy = self.sources.iter().filter(|(_, source)| !source.exempt && source.is_busy(now));
        let busy: Vec<u64> = busy.map(|(id, _)| *id).collect();
        if self.total.is_some() && busy.len() > 1 { busy } else { Vec::new() }
    }

    /// The grants that have changed.
    pub(super) fn update(&mut self, now: Instant) -> Vec<(u64, Grant)> {
        let mut targets = self.total.map(|total| self.targets(now, total)).unwrap_or_default();
        if let Some(total) = self.total {
            self.hold_back_raises(total, &mut targets);
        }
        let aim = |(id, source): (&u64, &mut Source)| {
            let granted = source.ceiling.unwrap_or(f64::INFINITY);
            let target = targets.get(id).copied().unwrap_or(Target { counted: 0.0, granted, busy: true });
            Some((*id, source.aim(now, Target { granted: target.granted.min(granted), ..target })?))
        };
        self.sources.iter_mut().filter_map(aim).collect()
    }

    fn targets(&mut self, now: Instant, total: f64) -> BTreeMap<u64, Target> {
        let shared: Vec<_> = self.sources.iter().filter(|(_, source)| !source.exempt).collect();
        let latest = shared.iter().filter(|(_, source)| source.is_busy(now)).max_by_key(|it| it.1.busy_until);
        let keeper = self.last_busy.filter(|_| latest.is_none());
        self.last_busy = latest.map(|(id, _)| **id).or(keeper);
        let trickle = IDLE_SHARE * total / shared.len().max(1) as f64;
        let (mut busy, idle): (Vec<_>, Vec<_>) =
            shared.into_iter().partition(|(id, source)| source.is_busy(now) || keeper == Some(**id));

        let mut targets = BTreeMap::new();
        for (id, source) in idle {
            let granted = trickle.max(3.0 * source.incoming).min(total);
            targets.insert(*id, Target { counted: source.incoming, granted, busy: false });
        }
        let taken: f64 = targets.values().map(|target| target.counted).sum();
        let mut left = (total - taken).max(IDLE_SHARE * total) - trickle * busy.len() as f64;

        // What comes unasked is control traffic, which no class may starve.
        let best = busy.iter().filter_map(|(_, source)| source.class()).min();
        let class = |source: &Source| source.class().or(best);
        busy.sort_by(|(_, a), (_, b)| {
            class(a).cmp(&class(b)).then(a.demand(total).total_cmp(&b.demand(total)))
        });
        for peers in busy.chunk_by(|(_, a), (_, b)| class(a) == class(b)) {
            for (served, (id, source)) in peers.iter().enumerate() {
                let more = (source.demand(total) - trickle)
                    .clamp(0.0, left.max(0.0) / (peers.len() - served) as f64);
                left -= more;
                let counted = trickle + more;
                let headroom = match source.usage {
                    Some((usage, false)) => (GRANTED_GAIN - COUNTED_GAIN) * usage.min(counted) + trickle,
                    _ => 0.0,
                };
                targets.insert(**id, Target { counted, granted: counted + headroom, busy: true });
            }
        }
        let wants_more = |source: &Source| source.usage.is_some_and(|(_, more)| more);
        if busy.iter().any(|(_, source)| wants_more(source)) {
            busy.retain(|(_, source)| wants_more(source));
        }
        let extra = left.max(0.0) / busy.len() as f64;
        for (id, _) in busy {
            targets.entry(*id).and_modify(|target| {
                target.counted += extra;
                target.granted = target.granted.max(target.counted);
            });
        }
        targets
    }

    /// Scales the raises down to what no unconfirmed grant may still be using.
    fn hold_back_raises(&self, total: f64, targets: &mut BTreeMap<u64, Target>) {
        // One that has no grant yet is not being raised, whatever it is given.
        let held = |source: &Source| match source.grant.bits_per_second {
            None if source.incoming > 0.0 => total,
            _ if source.silent => 0.0,
            _ => source.committed,
        };
        let free = total - targets.keys().map(|id| held(&self.sources[id])).sum::<f64>();
        let raise = |id: &u64, target: &Target| (target.counted - held(&self.sources[id])).max(0.0);
        let raises: f64 =
            targets.iter().filter(|(_, it)| it.busy).map(|(id, target)| raise(id, target)).sum();
        let withheld = if raises > 0.0 { 1.0 - (free / raises).clamp(0.0, 1.0) } else { 0.0 };
        for (id, target) in targets.iter_mut().filter(|(id, target)| target.busy && !self.may_overtake(**id))
        {
            let cut = withheld * raise(id, target);
            (target.counted, target.granted) = (target.counted - cut, target.granted - cut);
        }
    }

    fn may_overtake(&self, id: u64) -> bool {
        let source = &self.sources[&id];
        let Some(class) = source.class() else { return false };
        source.asked_bytes.iter().sum::<u64>() <= SMALL_BYTES
            && class < Class::Normal
            && self.sources.iter().all(|(other, it)| *other == id || it.class().is_none_or(|its| class < its))
    }
}

#[cfg(test)]
mod tests;
