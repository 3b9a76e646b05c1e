//! What has been asked of one source, how it has behaved, and whether it may be asked for more.

use std::cmp::Reverse;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::flow::Flow;
use super::pace::Pace;
use super::seams::MIN_SEAMED_BYTES;
use crate::class::Class;
use crate::settings::SourcePolicy;

/// Well under the streams that a peer lets us open, to leave some for more urgent blocks, catalogs
/// and manifests.
const MAX_BLOCKS_IN_FLIGHT: usize = 512;
const URGENT_HEADROOM_BLOCKS: usize = 128;

/// A source has stalled if it sends next to nothing for this long,
const PATIENCE: Duration = Duration::from_secs(5);
/// or for this long if it has to wait for content itself, or is under a limit.
const LONG_PATIENCE: Duration = Duration::from_secs(30);
/// How long others are asked in its place. It doubles each time, up to the longest.
const STALL_BENCH: Duration = Duration::from_secs(5);
const CORRUPTION_BENCH: Duration = Duration::from_secs(60);
const LONGEST_BENCH: Duration = Duration::from_secs(900);
/// How long a lesser trouble is reported.
const REMARK_TIME: Duration = Duration::from_secs(60);
/// What a source that has not been measured is hoped to do, in bytes a second, after some round trips.
const HOPED_RATE: f64 = 1e6;
const RAMP_ROUND_TRIPS: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Trouble {
    #[error("it has stopped sending what it was asked for")]
    Stalled,
    #[error("its connection was lost in the middle of a transfer")]
    Lost,
    #[error("it has sent content that does not match its hash")]
    Corrupt,
    #[error("it is much slower than the others, which have taken its blocks over")]
    Slow,
    #[error("it could not supply content that it holds, so its copy may be damaged")]
    Lacking,
}

impl Trouble {
    /// Whether a source is passed over for it. For the rest it only loses the blocks concerned.
    pub(crate) fn is_grave(self) -> bool {
        matches!(self, Self::Stalled | Self::Corrupt)
    }
}

/// From the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Sound,
    /// A pause is no failure, and so no reason to use a fallback.
    Paused,
    Fallback,
    Benched,
}

/// What the settings, the schedules of the two ends and the connection say of a source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Restrictions {
    pub(crate) cost: u32,
    pub(crate) policy: SourcePolicy,
    pub(crate) silent: bool,
    pub(crate) paused: bool,
    /// Whether it casts, and we listen.
    pub(crate) casts: bool,
    /// Our own limit on what comes from it, in bytes a second.
    pub(crate) cap: Option<u64>,
    /// Whether its own limits may keep a request waiting.
    pub(crate) rationed: bool,
    pub(crate) own_streams: Option<usize>,
    /// For all sources that have it, together.
    pub(crate) shared_streams: Option<usize>,
}

impl Restrictions {
    pub(super) fn streams(&self) -> Option<usize> {
        self.own_streams.into_iter().chain(self.shared_streams).min()
    }
}

/// Blocks in flight and their content bytes, by class.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load([(usize, u64); Class::ALL.len()]);

impl Load {
    /// Of this class and the more urgent ones.
    pub(super) fn blocks(&self, class: Class) -> usize {
        self.0[..=class.index()].iter().map(|(blocks, _)| blocks).sum()
    }

    pub(super) fn bytes(&self, class: Class) -> u64 {
        self.0[..=class.index()].iter().map(|(_, bytes)| bytes).sum()
    }

    fn remove(&mut self, class: Class, bytes: u64) {
        let own = &mut self.0[class.index()];
        *own = (own.0 - 1, own.1 - bytes);
    }
}

impl std::iter::Sum for Load {
    fn sum<I: Iterator<Item = Self>>(loads: I) -> Self {
        let add =
            |a: Self, b: Self| Self(std::array::from_fn(|i| (a.0[i].0 + b.0[i].0, a.0[i].1 + b.0[i].1)));
        loads.fold(Self::default(), add)
    }
}

pub(super) struct Source {
    pub(super) up: bool,
    pub(super) rtt: Duration,
    pub(super) pace: Pace,
    pub(super) flow: Flow,
    pub(super) load: Load,
    /// What is in flight that it has to fetch itself.
    awaited_bytes: u64,
    pub(super) restrictions: Restrictions,
    /// It has room, and there is nothing to ask of it.
    pub(super) starved: bool,
    /// The number of the last block that it was asked for.
    last_asked: u64,
    was_lost: bool,
    /// Each until when it holds.
    bench: Option<(Trouble, Instant)>,
    remark: Option<(Trouble, Instant)>,
    /// The end and the length of its last time on the bench.
    last_bench: Option<(Instant, Duration)>,
}

impl Source {
    pub(super) fn new(rtt: Duration) -> Self {
        Self {
            up: true,
            rtt,
            pace: Pace::new(rtt),
            flow: Flow::default(),
            load: Load::default(),
            awaited_bytes: 0,
            restrictions: Restrictions::default(),
            starved: false,
            last_asked: 0,
            was_lost: false,
            bench: None,
            remark: None,
            last_bench: None,
        }
    }

    pub(super) fn reconnect(&mut self, rtt: Duration) {
        (self.up, self.was_lost, self.rtt, self.pace, self.flow) =
            (true, false, rtt, Pace::new(rtt), Flow::default());
        self.bench.take_if(|(trouble, _)| *trouble == Trouble::Stalled);
    }

    pub(super) fn disconnect(&mut self) {
        self.was_lost |= std::mem::take(&mut self.up) && self.is_busy();
    }

    pub(super) fn is_busy(&self) -> bool {
        self.load.blocks(Class::Low) > 0
    }

    /// `None` if it may not be asked at all.
    pub(super) fn standing(&self) -> Option<Standing> {
        let Restrictions { policy, silent, paused, .. } = self.restrictions;
        match policy {
            _ if !self.up => None,
            SourcePolicy::Never => None,
            _ if silent || self.bench.is_some() => Some(Standing::Benched),
            SourcePolicy::Fallback => Some(Standing::Fallback),
            SourcePolicy::Auto => Some(if paused { Standing::Paused } else { Standing::Sound }),
        }
    }

    pub(super) fn trouble(&self, now: Instant) -> Option<Trouble> {
        let [benched, remark] = [self.bench, self.remark].map(|it| it.filter(|it| now < it.1).map(|it| it.0));
        let silent = self.up && self.restrictions.silent && self.last_asked > 0;
        benched.or(self.was_lost.then_some(Trouble::Lost)).or(silent.then_some(Trouble::Stalled)).or(remark)
    }

    pub(super) fn remark(&mut self, trouble: Trouble, now: Instant) {
        self.remark = Some((trouble, now + REMARK_TIME));
    }

    /// Returns whether that is news.
    pub(super) fn send_to_bench(&mut self, trouble: Trouble, now: Instant) -> bool {
        if self.bench.is_some_and(|(own, _)| own == trouble || own == Trouble::Corrupt) {
            return false;
        }
        let least = if trouble == Trouble::Corrupt { CORRUPTION_BENCH } else { STALL_BENCH };
        let last = self.last_bench.filter(|(end, _)| now < *end + LONGEST_BENCH);
        let time = last.map_or(least, |(_, time)| (2 * time).clamp(least, LONGEST_BENCH));
        (self.bench, self.last_bench) = (Some((trouble, now + time)), Some((now + time, time)));
        true
    }

    /// Returns whether it has just come off the bench.
    pub(super) fn pardon(&mut self, now: Instant) -> bool {
        self.bench.take_if(|(_, until)| *until <= now).is_some()
    }

    pub(super) fn has_stalled(&self, now: Instant) -> bool {
        let may_wait =
            self.awaited_bytes > 0 || self.restrictions.rationed || self.restrictions.cap.is_some();
        self.flow.quiet_time(now) > if may_wait { LONG_PATIENCE } else { PATIENCE } + 4 * self.rtt
    }

    /// The seconds until it begins to deliver, and the content bytes that it then brings in each.
    pub(super) fn prospect(&self, now: Instant) -> (f64, f64) {
        let (rtt, expansion) = (self.rtt.as_secs_f64(), self.pace.speed().expansion);
        match self.flow.rate(now) {
            Some(rate) => (rtt, (rate * expansion).max(1.0)),
            None => (RAMP_ROUND_TRIPS * rtt, self.pace.rate().max(HOPED_RATE) * expansion),
        }
    }

    /// In how many seconds it would have delivered `bytes` more in a class.
    pub(super) fn seconds_for(&self, now: Instant, class: Class, bytes: u64) -> f64 {
        let (delay, rate) = self.prospect(now);
        delay + (self.load.bytes(class) + bytes) as f64 / rate
    }

    /// Of the sources with room, the least is asked. Scarce streams go to them by turns.
    pub(super) fn rank(&self) -> (u64, u32, Reverse<u64>, Duration) {
        let turn = if self.restrictions.shared_streams.is_some() { self.last_asked } else { 0 };
        (turn, self.restrictions.cost, Reverse(self.pace.rate() as u64), self.rtt)
    }

    pub(super) fn block_wire_bytes(&self) -> u64 {
        self.pace.block_wire_bytes(self.restrictions.streams())
    }

    pub(super) fn block_bytes(&self) -> u64 {
        self.pace.content_bytes(self.block_wire_bytes())
    }

    /// The content at which a block may end if there is a seam, and at which it must.
    pub(super) fn block_sizes(&self) -> RangeInclusive<u64> {
        let usual = self.block_bytes();
        match self.pace.seamed_block_bytes() {
            Some(most) if self.restrictions.streams().is_some() => {
                usual.max(MIN_SEAMED_BYTES)..=usual.max(most)
            }
            Some(most) => MIN_SEAMED_BYTES..=usual.max(most),
            None => usual..=usual,
        }
    }

    /// With nothing in flight it needs no budget, so that the others cannot shut it out.
    pub(super) fn has_room(&self, class: Class, budget_left: u64, shared: &Load) -> bool {
        let Restrictions { own_streams, shared_streams, .. } = self.restrictions;
        let (blocks, size) = (self.load.blocks(class), *self.block_sizes().end());
        let has_stream = blocks < own_streams.unwrap_or(usize::MAX).min(MAX_BLOCKS_IN_FLIGHT)
            && self.load.blocks(Class::Low) < MAX_BLOCKS_IN_FLIGHT + URGENT_HEADROOM_BLOCKS
            && shared_streams.is_none_or(|streams| shared.blocks(class) < streams);
        let fits = size <= budget_left && self.load.bytes(class) + size <= self.pace.window_bytes();
        has_stream && (blocks == 0 || fits)
    }

    /// Whether enough waits for it to fetch that it can go on, at a rate that may double.
    pub(super) fn is_well_supplied(&self) -> bool {
        self.awaited_bytes > self.pace.round_trips_bytes(2.0)
    }

    /// `beyond` is the round trip to where it has to fetch the block from, if it lacks it.
    pub(super) fn on_asked(&mut self, class: Class, bytes: u64, number: u64, beyond: Option<Duration>) {
        let own = &mut self.load.0[class.index()];
        (*own, self.last_asked, self.starved) = ((own.0 + 1, own.1 + bytes), number, false);
        self.awaited_bytes += beyond.map_or(0, |_| bytes);
        if let Some(beyond) = beyond.or((self.awaited_bytes == 0).then_some(Duration::ZERO)) {
            self.pace.set_beyond(beyond);
        }
    }

    pub(super) fn on_landed(&mut self, class: Class, bytes: u64, awaited: bool) {
        self.load.remove(class, bytes);
        self.awaited_bytes -= if awaited { bytes } else { 0 };
    }

    /// Returns whether that has ended a stall.
    pub(super) fn on_block(&mut self, content_bytes: u64, delivery: &super::Delivery) -> bool {
        self.pace.on_block(content_bytes, delivery.wire_bytes);
        self.pace.on_read(delivery.read_time);
        self.flow.on_block();
        self.bench.take_if(|(trouble, _)| *trouble == Trouble::Stalled).is_some()
    }

    pub(super) fn on_starved(&mut self) {
        self.starved = true;
        // With a backlog it sends all that it can. A pace that took no note of that would keep its first window, and
        // the followers of a busy relay would all ask it for the same, and have nothing to share.
        if !self.pace.is_backlog(self.load.bytes(Class::Low) - self.awaited_bytes) {
            self.pace.on_starved(!self.is_busy());
        }
        if !self.is_busy() {
            self.flow.on_idle();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_that_has_been_asked_for_all_that_it_holds_is_measured_only_if_it_has_a_backlog() {
        let window_mb = |asked_bytes, beyond| {
            let (rtt, start) = (Duration::from_millis(200), Instant::now());
            let mut source = Source::new(rtt);
            source.on_asked(Class::Normal, asked_bytes, 1, beyond);
            // A megabyte in the first second, and half of that in the others.
            for (second, halves) in (0..).zip([0].into_iter().chain(2..20)) {
                source.pace.on_path(start + Duration::from_secs(second), rtt, halves * 500_000);
                source.on_starved();
            }
            source.pace.window_bytes() / 1_000_000
        };
        assert_eq!(window_mb(8_000_000, None), 0);
        assert_eq!([window_mb(100_000, None), window_mb(8_000_000, Some(Duration::ZERO))], [16, 16]);
    }
}
