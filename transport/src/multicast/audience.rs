//! What is known of a cast's members: who hears it, how much each loses, and who lags behind the rest.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::messages::Report;

/// A member is deaf if it has heard none of this many packets, for this long and two round trips.
const DEAF_PACKETS: u64 = 8;
const DEAF_TIME: Duration = Duration::from_millis(1500);
/// Loss is averaged over about this many packets. What the caller expects counts as that many.
const LOSS_MEMORY_PACKETS: f64 = 2000.0;
const PRIOR_PACKETS: f64 = 100.0;
/// After a spell of heavy loss, parity is for no more than twice the loss of about this many packets, and this much.
const RECENT_PACKETS: f64 = 200.0;
const RECENT_MARGIN: f64 = 0.02;
/// A laggard loses more than this many times what three quarters of the members stay under, and this much more.
const LAG_FACTOR: f64 = 2.0;
const LAG_MARGIN: f64 = 0.03;
/// Past this loss, which parity does not cover, it is compared with half of the members instead.
pub(super) const MAX_COVERED_LOSS: f64 = 0.35;

/// The caller's name for a receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Member(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hearing {
    #[default]
    NotYet,
    Hears,
    Deaf,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    KeepsUp,
    /// It has just reported far more loss than the others, who may be about to report the same.
    Doubtful,
    /// Parity for it would cost the others too much.
    Lags,
}

/// What a report adds to the one before.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sample {
    /// It is about the packets after this one.
    pub(super) after: u64,
    pub(super) expected: u64,
    pub(super) lost: u64,
    pub(super) queue: Duration,
    /// The time over which they left, and came.
    pub(super) spans: [Duration; 2],
}

struct Record {
    rtt: Duration,
    heard: u64,
    totals: (u64, u64),
    clocks: [u32; 2],
    /// When it last heard something new, and the packets that had been sent by then.
    advanced: (Instant, u64),
    /// Fading sums.
    expected: f64,
    lost: f64,
    recent_loss: f64,
    /// Before its last report.
    former_loss: f64,
}

impl Record {
    fn loss(&self) -> f64 {
        self.lost / self.expected
    }
}

#[derive(Default)]
pub(super) struct Audience {
    members: BTreeMap<Member, Record>,
    tolerated_loss: f64,
}

impl Audience {
    pub(super) fn join(&mut self, now: Instant, sent: u64, member: Member, rtt: Duration, loss: f64) {
        let (expected, lost) = (PRIOR_PACKETS, loss * PRIOR_PACKETS);
        self.members.insert(
            member,
            Record {
                rtt,
                heard: 0,
                totals: (0, 0),
                clocks: [0; 2],
                advanced: (now, sent),
                expected,
                lost,
                recent_loss: loss,
                former_loss: loss,
            },
        );
    }

    pub(super) fn leave(&mut self, member: Member) {
        self.members.remove(&member);
    }

    pub(super) fn contains(&self, member: Member) -> bool {
        self.members.contains_key(&member)
    }

    pub(super) fn hearers(&self) -> usize {
        self.members.values().filter(|it| it.heard > 0).count()
    }

    pub(super) fn has_newcomers(&self) -> bool {
        self.members.values().any(|it| it.heard == 0)
    }

    /// `sent` is the number of the last packet.
    pub(super) fn on_report(
        &mut self,
        now: Instant,
        sent: u64,
        member: Member,
        report: &Report,
    ) -> (Hearing, Sample) {
        let Some(own) = self.members.get_mut(&member) else { return (Hearing::Deaf, Sample::default()) };
        if report.heard <= own.heard || report.heard > sent {
            let is_deaf =
                now - own.advanced.0 > DEAF_TIME + 2 * own.rtt && sent >= own.advanced.1 + DEAF_PACKETS;
            let otherwise = if own.heard > 0 { Hearing::Hears } else { Hearing::NotYet };
            return (if is_deaf { Hearing::Deaf } else { otherwise }, Sample::default());
        }
        let expected = report.expected.saturating_sub(own.totals.0).min(report.heard - own.heard);
        let lost = expected.saturating_sub(report.received.saturating_sub(own.totals.1));
        let queue = Duration::from_micros(report.queue_microseconds.into());
        let before = std::mem::replace(&mut own.clocks, [report.left, report.came]);
        let spans = [0, 1].map(|end| Duration::from_micros(own.clocks[end].wrapping_sub(before[end]).into()));
        let sample = Sample { after: own.heard, expected, lost, queue, spans };
        own.former_loss = own.loss();
        let kept = (-(expected as f64) / LOSS_MEMORY_PACKETS).exp();
        (own.expected, own.lost) = (kept * own.expected + expected as f64, kept * own.lost + lost as f64);
        let weight = 1.0 - (-(expected as f64) / RECENT_PACKETS).exp();
        own.recent_loss += weight * (lost as f64 / expected.max(1) as f64 - own.recent_loss);
        (own.heard, own.totals, own.advanced) =
            (report.heard, (report.expected, report.received), (now, sent));
        let mut losses = Vec::from_iter(self.members.values().filter(|it| it.heard > 0).map(Record::loss));
        let [beside_half, beside_most] = [2, 3].map(|quarters| {
            let rank = (losses.len() - 1) * quarters / 4;
            LAG_FACTOR * *losses.select_nth_unstable_by(rank, f64::total_cmp).1 + LAG_MARGIN
        });
        self.tolerated_loss = beside_most.min(beside_half.max(MAX_COVERED_LOSS));
        (Hearing::Hears, sample)
    }

    pub(super) fn standing(&self, member: Member) -> Standing {
        match self.members.get(&member) {
            Some(own) if own.loss() <= self.tolerated_loss => Standing::KeepsUp,
            Some(own) if own.former_loss <= self.tolerated_loss => Standing::Doubtful,
            _ => Standing::Lags,
        }
    }

    /// The highest among those who do not lag.
    pub(super) fn loss_of(&self, members: impl IntoIterator<Item = Member>) -> f64 {
        let records = members.into_iter().filter_map(|member| self.members.get(&member));
        let losses = records
            .filter(|it| it.loss() <= self.tolerated_loss)
            .map(|it| it.loss().min(2.0 * it.recent_loss + RECENT_MARGIN));
        losses.fold(0.0, f64::max)
    }

    pub(super) fn longest_rtt(&self) -> Duration {
        self.members.values().map(|it| it.rtt).max().unwrap_or_default()
    }
}
