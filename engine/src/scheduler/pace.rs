//! How large a source's blocks should be, and how much to ask of it at once.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use crate::governor::Speed;
use crate::wire::MAX_BLOCK_BYTES;

const MIN_BLOCK_WIRE_BYTES: f64 = (4 << 10) as f64;
const MAX_BLOCK_WIRE_BYTES: f64 = (1 << 20) as f64;
/// However short the path, a block has an average chunk, or as much of one as comes in this many seconds. A sender
/// reads and hashes a whole chunk for each slice, and the more peers share its uplink, the smaller theirs would get.
const WORTHWHILE_WIRE_BYTES: f64 = (64 << 10) as f64;
const WORTHWHILE_TIME: f64 = 0.025;
/// Until the rate has stopped growing, it says nothing of the link.
const FIRST_BLOCK_WIRE_BYTES: f64 = (128 << 10) as f64;
/// The first requests must outlast the sender's first flights, which grow severalfold each round
/// trip. They are for a round trip at this rate, within bounds.
const FIRST_WINDOW_RATE: f64 = 100e6;
const FIRST_WINDOW_WIRE_BYTES: RangeInclusive<f64> = 2e6..=16e6;
const MIN_WINDOW_WIRE_BYTES: f64 = (128 << 10) as f64;
const MIN_WINDOW_BLOCKS: f64 = 4.0;
/// A block is done only when its last packet is. At 20% loss that takes five or six round trips,
/// during which the source must not run out of requests.
const WINDOW_ROUND_TRIPS: f64 = 8.0;
/// What the two ends add to a round trip by reading, hashing and writing, in seconds.
const HANDLING_TIME: f64 = 0.004;
/// A source whose reads take this many seconds is waiting for a slow disk or a service, and that counts instead.
const SLOW_READ_TIME: RangeInclusive<f64> = 0.01..=1.0;
const MIN_SAMPLE_TIME: Duration = Duration::from_millis(20);
/// The weight of a new sample in an average.
const GAIN: f64 = 0.25;
/// Start-up ends after this many samples in a row that are not a quarter above the best.
const FLAT_SAMPLES: u8 = 3;
/// The rate from which the time left is told is an average over about this many seconds.
const STEADY_TIME: f64 = 5.0;

/// Content that shrinks this much is asked for from seam to seam,
const SEAMED_EXPANSION: f64 = 1.25;
/// as far as a block then takes no more than this many seconds,
const MAX_SEAMED_BLOCK_TIME: f64 = 1.5;
/// and the window has room for this many of the largest.
const SEAMED_WINDOW_BLOCKS: u64 = 4;

#[derive(Clone, Debug)]
pub(super) struct Pace {
    /// Seconds.
    rtt: f64,
    /// What a relay adds to that by fetching on our behalf.
    beyond: f64,
    /// What one read takes there.
    read_time: f64,
    /// Wire bytes a second: the average, and the last sample.
    rate: f64,
    latest_rate: f64,
    /// A slower average, the seconds that it covers, and the highest that it has been.
    steady: (f64, f64),
    best_rate: f64,
    /// Content bytes for each wire byte.
    expansion: f64,
    startup: Option<Startup>,
    sample: Option<Sample>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Startup {
    wire_bytes: f64,
    best_rate: f64,
    flat_samples: u8,
}

#[derive(Clone, Copy, Debug)]
struct Sample {
    since: Instant,
    received: u64,
    /// We ran out of things to ask for, so the source could have sent more.
    starved: bool,
}

impl Pace {
    pub(super) fn new(rtt: Duration) -> Self {
        let startup = Some(Startup::default());
        Self {
            rtt: rtt.as_secs_f64(),
            beyond: 0.0,
            read_time: 0.0,
            rate: 0.0,
            latest_rate: 0.0,
            steady: (0.0, 0.0),
            best_rate: 0.0,
            expansion: 1.0,
            startup,
            sample: None,
        }
    }

    /// `received` counts all bytes of the connection: unlike finished blocks, it grows smoothly.
    pub(super) fn on_path(&mut self, now: Instant, rtt: Duration, received: u64) {
        let fresh = Sample { since: now, received, starved: false };
        let sample = *self.sample.get_or_insert(fresh);
        let elapsed = now - sample.since;
        if elapsed
            < (rtt + Duration::from_secs_f64(self.beyond + self.handling_time() - HANDLING_TIME))
                .max(MIN_SAMPLE_TIME)
        {
            return;
        }
        self.sample = Some(fresh);
        self.rtt += GAIN * (rtt.as_secs_f64() - self.rtt);
        let rate = received.saturating_sub(sample.received) as f64 / elapsed.as_secs_f64();
        if sample.starved && rate < self.rate {
            return;
        }
        self.latest_rate = rate;
        self.rate += GAIN * (rate - self.rate);
        let (before, seconds) =
            (if self.startup.is_some() { 0.0 } else { self.steady.1 }, elapsed.as_secs_f64());
        self.steady = (
            (self.steady.0 * before + rate * seconds) / (before + seconds),
            STEADY_TIME.min(before + seconds),
        );
        self.best_rate = self.best_rate.max(self.steady.0);
        if let Some(startup) = &mut self.startup {
            startup.flat_samples = if rate > 1.25 * startup.best_rate { 0 } else { startup.flat_samples + 1 };
            startup.best_rate = startup.best_rate.max(rate);
            self.rate = startup.best_rate;
            self.startup.take_if(|startup| startup.flat_samples >= FLAT_SAMPLES);
        }
    }

    pub(super) fn on_block(&mut self, content_bytes: u64, wire_bytes: u64) {
        // Averaging the inverse keeps a few blocks of zeros from inflating the ones after them.
        let shrinkage = wire_bytes as f64 / content_bytes.max(1) as f64;
        self.expansion =
            1.0 / (1.0 / self.expansion + GAIN * (shrinkage - 1.0 / self.expansion)).clamp(0.01, 1.0);
        if let Some(startup) = &mut self.startup {
            startup.wire_bytes += wire_bytes as f64;
        }
    }

    pub(super) fn on_read(&mut self, time: Duration) {
        if !time.is_zero() {
            self.read_time += GAIN * (time.as_secs_f64().min(*SLOW_READ_TIME.end()) - self.read_time);
        }
    }

    fn handling_time(&self) -> f64 {
        if SLOW_READ_TIME.contains(&self.read_time) { self.read_time } else { HANDLING_TIME }
    }

    pub(super) fn set_beyond(&mut self, rtt: Duration) {
        self.beyond = rtt.as_secs_f64();
    }

    pub(super) fn on_starved(&mut self, idle: bool) {
        self.sample = self.sample.filter(|_| !idle).map(|sample| Sample { starved: true, ..sample });
    }

    /// Whether so much content takes it longer than a steady window does.
    pub(super) fn is_backlog(&self, bytes: u64) -> bool {
        bytes > self.round_trips_bytes(WINDOW_ROUND_TRIPS)
    }

    pub(super) fn rate(&self) -> f64 {
        self.rate
    }

    pub(super) fn speed(&self) -> Speed {
        Speed { recent: self.steady.0, best: self.best_rate, expansion: self.expansion }
    }

    /// With few `streams`, blocks grow so that they still fill the window.
    pub(super) fn block_wire_bytes(&self, streams: Option<usize>) -> u64 {
        let least = if self.startup.is_some() { FIRST_BLOCK_WIRE_BYTES } else { MIN_BLOCK_WIRE_BYTES };
        let round_trips = streams.map_or(1.0, |streams| (WINDOW_ROUND_TRIPS / streams as f64).max(1.0));
        let bytes = self.rate * (self.rtt + self.handling_time()) * round_trips;
        bytes.max(self.worthwhile_wire_bytes()).clamp(least, MAX_BLOCK_WIRE_BYTES) as u64
    }

    fn worthwhile_wire_bytes(&self) -> f64 {
        WORTHWHILE_WIRE_BYTES.min(self.rate * WORTHWHILE_TIME)
    }

    pub(super) fn content_bytes(&self, block_wire_bytes: u64) -> u64 {
        ((block_wire_bytes as f64 * self.expansion) as u64).min(MAX_BLOCK_BYTES)
    }

    /// The most content in a block, if blocks are to end at [seams](super::seams).
    pub(super) fn seamed_block_bytes(&self) -> Option<u64> {
        (self.expansion > SEAMED_EXPANSION)
            .then(|| self.content_bytes((self.rate * MAX_SEAMED_BLOCK_TIME) as u64))
    }

    /// The content that comes in so many round trips.
    pub(super) fn round_trips_bytes(&self, round_trips: f64) -> u64 {
        (self.rate.max(self.latest_rate)
            * (self.rtt + self.beyond + self.handling_time())
            * round_trips
            * self.expansion) as u64
    }

    /// In content bytes.
    pub(super) fn window_bytes(&self) -> u64 {
        let rtt = self.rtt + self.beyond;
        let steady = self.round_trips_bytes(WINDOW_ROUND_TRIPS) as f64 / self.expansion;
        // The sender's ramp runs a round trip and a half ahead of what we can measure.
        let first =
            (FIRST_WINDOW_RATE * rtt).clamp(*FIRST_WINDOW_WIRE_BYTES.start(), *FIRST_WINDOW_WIRE_BYTES.end());
        let ramp = self.startup.map_or(0.0, |startup| first + 3.0 * startup.wire_bytes);
        let ramp = if self.rate > 0.0 { ramp.min(first + 2.0 * steady) } else { ramp };
        let least = MIN_WINDOW_WIRE_BYTES.max(MIN_WINDOW_BLOCKS * self.worthwhile_wire_bytes());
        let window = (steady.max(ramp).max(least) * self.expansion) as u64;
        window.max(SEAMED_WINDOW_BLOCKS * self.seamed_block_bytes().unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_path_has_blocks_that_are_worth_a_request_and_room_for_several() {
        let sizes = |rtt_ms, rate: u64| {
            let (rtt, start) = (Duration::from_millis(rtt_ms), Instant::now());
            let mut pace = Pace::new(rtt);
            (0..20).for_each(|second| pace.on_path(start + Duration::from_secs(second), rtt, second * rate));
            (pace.block_wire_bytes(None) / 1000, pace.window_bytes() / pace.block_wire_bytes(None))
        };
        assert_eq!([sizes(1, 800_100), sizes(1, 4_000_000)], [(20, 6), (65, 4)]);
        assert_eq!(sizes(196, 2_000_100).0, 400);
    }
}
