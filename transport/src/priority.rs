//! The order in which a QUIC connection's streams are sent.
//!
//! quinn sends the stream of the highest rank, a 32-bit number. Each priority owns an eighth of that
//! range and hands it out from the top down, so every stream ranks below those before it. When the
//! range is used up a new lap begins at the top. quinn cannot rerank data that it has queued, so the
//! new lap holds its writes back until the end of the old one is delivered: a pause of one round
//! trip in half a billion streams.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

/// How urgent a stream is, from 0 (the most) to 7. Larger numbers count as 7.
///
/// Within one priority, streams are sent in the order in which they were given it. A later stream is
/// sent only while all earlier ones have nothing ready, retransmissions included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Priority(pub u8);

impl Priority {
    pub(crate) fn level(self) -> usize {
        usize::from(self.0).min(PRIORITIES - 1)
    }
}

const PRIORITIES: usize = 8;
const RANKS_PER_PRIORITY: u64 = (1 << 32) / PRIORITIES as u64;
/// The top rank of each priority is kept for streams that outlive their lap.
const LAP_STREAMS: u64 = RANKS_PER_PRIORITY - 1;
/// How many streams at the end of a lap are waited for; far more than can be open at once.
const LAP_END_STREAMS: u64 = 1 << 16;
/// The longest wait for them, since one may be meant to stay open.
const LAP_END_WAIT: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(crate) struct SendOrder([Mutex<Line>; PRIORITIES]);

/// The streams of one priority.
#[derive(Debug, Default)]
struct Line {
    issued: u64,
    /// The latest lap that may write.
    lap: u64,
    /// Has a receiver for each undelivered stream at the end of a lap.
    lap_end: watch::Sender<()>,
}

/// One stream's place in the order.
#[derive(Debug)]
pub(crate) struct Place {
    priority: usize,
    number: u64,
    hold: Option<watch::Receiver<()>>,
}

impl Place {
    /// What keeps the next lap waiting, if this stream does. It should live until delivery.
    pub(crate) fn take_hold(&mut self) -> Option<watch::Receiver<()>> {
        self.hold.take()
    }
}

impl SendOrder {
    /// The place behind every stream that was given `priority` before.
    pub(crate) fn join(&self, priority: Priority) -> Place {
        let priority = priority.level();
        let mut line = self.0[priority].lock();
        let number = line.issued;
        line.issued += 1;
        let ends_lap = number % LAP_STREAMS >= LAP_STREAMS - LAP_END_STREAMS;
        Place { priority, number, hold: ends_lap.then(|| line.lap_end.subscribe()) }
    }

    /// The rank for quinn now. A stream whose lap has not begun goes last.
    pub(crate) fn rank(&self, place: &Place) -> i32 {
        let behind = match (place.number / LAP_STREAMS).cmp(&self.0[place.priority].lock().lap) {
            std::cmp::Ordering::Less => 0,
            std::cmp::Ordering::Equal => 1 + place.number % LAP_STREAMS,
            std::cmp::Ordering::Greater => LAP_STREAMS,
        };
        let from_top = place.priority as u64 * RANKS_PER_PRIORITY + behind;
        i32::MAX.wrapping_sub_unsigned(from_top as u32)
    }

    /// Returns once the lap of `place` has begun, which is nearly always at once.
    pub(crate) async fn wait_for_lap(&self, place: &Place) {
        let (line, lap) = (&self.0[place.priority], place.number / LAP_STREAMS);
        let lap_end = match &*line.lock() {
            line if line.lap >= lap => return,
            line => line.lap_end.clone(),
        };
        let _ = tokio::time::timeout(LAP_END_WAIT, lap_end.closed()).await;
        let mut line = line.lock();
        if line.lap < lap {
            (line.lap, line.lap_end) = (lap, watch::Sender::default());
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, timeout};

    use super::*;

    /// An order in which priority 3 has two places left in its tenth lap, past five billion streams.
    fn near_the_end_of_a_lap() -> SendOrder {
        let order = SendOrder::default();
        *order.0[3].lock() = Line { issued: 10 * LAP_STREAMS - 2, lap: 9, ..Line::default() };
        order
    }

    #[test]
    fn ranks_fall_with_priority_and_then_with_arrival() {
        let order = near_the_end_of_a_lap();
        let ranks = [0, 0, 2, 3, 3, 4, 7, 200].map(|priority| order.rank(&order.join(Priority(priority))));
        assert!(ranks.is_sorted_by(|earlier, later| earlier > later), "{ranks:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_lap_begins_when_the_old_one_is_delivered() {
        let order = near_the_end_of_a_lap();
        let [old, last, first, second] = [(); 4].map(|()| order.join(Priority(3)));
        drop(old);
        assert!(timeout(LAP_END_WAIT / 2, order.wait_for_lap(&first)).await.is_err());
        drop(last);
        timeout(Duration::from_millis(1), order.wait_for_lap(&second)).await.unwrap();
        assert!(order.rank(&first) > order.rank(&second));
    }

    #[tokio::test(start_paused = true)]
    async fn a_stream_that_stays_open_delays_the_next_lap_once_and_stays_ahead_of_it() {
        let order = near_the_end_of_a_lap();
        let [_, lasting, first, second] = [(); 4].map(|()| order.join(Priority(3)));
        let start = Instant::now();
        order.wait_for_lap(&first).await;
        order.wait_for_lap(&second).await;
        assert_eq!(start.elapsed(), LAP_END_WAIT);
        let ranks = [&order.join(Priority(2)), &lasting, &first, &second].map(|place| order.rank(place));
        assert!(ranks.is_sorted_by(|earlier, later| earlier > later), "{ranks:?}");
    }
}
