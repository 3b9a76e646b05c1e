//! Decides which datagrams to send more than once.
//!
//! While there is more to send, a loss costs only its own bytes. Once the sender is idle it costs a
//! round trip or a timeout, and the link has room for copies. They come out of a small budget, so
//! that a sender which is always idle wastes little.

use super::{Bytes, Estimate, PACKET, Rate, Seconds};

/// The most that counts as a small reply, or as the end of a large one.
const SMALL_FLIGHT: Bytes = 80.0 * 1024.0;
/// Anything smaller is a bare acknowledgement or a keep-alive.
const MIN_MESSAGE: Bytes = 44.0;
/// The budget that needs no loss to justify it, per squared second of round trip: on a longer path
/// a loss is both likelier and dearer. It comes to 6 KB at 150 ms and 90 KB at 600 ms.
const GRANT_PER_SQUARED_SECOND: Bytes = 256e3;
const MAX_GRANT: Bytes = 128e3;
const GRANT_RENEWAL: Seconds = 30.0;
/// Each lost byte pays for this many bytes of copies.
const EARNED_PER_LOST_BYTE: f64 = 0.25;
const MAX_EARNED: Bytes = 2e6;
/// From this share of lost packets, one copy is too often lost as well.
const HEAVY_LOSS: f64 = 0.04;

/// When a burst swallows a whole flight, only probes and their acknowledgements still travel, and
/// quinn doubles its wait each time that they are lost too. Both are lone packets after a silence.
const PROBE_COPIES: f64 = 7.0;
const MIN_SILENCE: Seconds = 0.01;
/// Keep-alives are further apart.
const MAX_SILENCE: Seconds = 3.0;
const SAVED_PER_SENT_BYTE: f64 = 0.05;
const MAX_SAVED: Bytes = 64e3;

/// Copies of what somebody waits for may take this share of the link's time, and so much at once.
const AWAITED_SHARE: f64 = 0.05;
const MAX_AWAITED: Bytes = 512e3;
/// Copies hide loss, so a path that has lost a packet is taken to lose this much, for this long.
const PRESUMED_LOSS: (f64, Seconds) = (0.005, 300.0);

#[derive(Clone, Debug, Default)]
pub(super) struct Echo {
    grant_spent: Bytes,
    granted_at: Seconds,
    earned: Bytes,
    /// Lost while the sender was idle, and so the next thing that it sends.
    to_resend: Bytes,
    last_sent: Seconds,
    saved_for_probes: Bytes,
    last_loss: Option<Seconds>,
    /// What has been spent on awaited bytes and not been earned back, and as of when.
    awaited: (Bytes, Seconds),
}

impl Echo {
    pub(super) fn on_lost(&mut self, now: Seconds, bytes: Bytes, idle: bool) {
        self.last_loss = Some(now);
        self.earned = (self.earned + EARNED_PER_LOST_BYTE * bytes).min(MAX_EARNED);
        self.to_resend = if idle { self.to_resend + bytes } else { 0.0 };
    }

    /// Something has left that may not be copied.
    pub(super) fn on_sent_alone(&mut self, now: Seconds) {
        (self.last_sent, self.to_resend) = (now, 0.0);
    }

    /// The copies of bytes that somebody waits for, when the connection may send at `rate`. A copy delays what follows
    /// by its own time, and may save a round trip.
    pub(super) fn copies_of_awaited(
        &mut self,
        now: Seconds,
        bytes: Bytes,
        rate: Rate,
        path: &Estimate,
    ) -> Option<u8> {
        let is_lossy = self.last_loss.is_some_and(|then| now - then < PRESUMED_LOSS.1);
        let loss = if is_lossy { path.loss.max(PRESUMED_LOSS.0) } else { path.loss };
        let copies = copies_for(path);
        let spent = (self.awaited.0 - AWAITED_SHARE * rate * (now - self.awaited.1)).max(0.0)
            + f64::from(copies) * bytes;
        (PACKET < rate * loss * path.min_rtt.as_secs_f64() && spent <= MAX_AWAITED).then(|| {
            (self.awaited, self.last_sent) = ((spent, now), now);
            copies
        })
    }

    /// How many copies should follow the `bytes` that leave now. `idle_with` is the bytes in flight,
    /// if the sender has run out of data.
    pub(super) fn copies(
        &mut self,
        now: Seconds,
        bytes: Bytes,
        idle_with: Option<Bytes>,
        path: &Estimate,
    ) -> u8 {
        let silence = now - std::mem::replace(&mut self.last_sent, now);
        self.saved_for_probes = (self.saved_for_probes + SAVED_PER_SENT_BYTE * bytes).min(MAX_SAVED);
        let probing =
            (path.min_rtt.as_secs_f64() + MIN_SILENCE..MAX_SILENCE).contains(&silence) && bytes <= PACKET;
        if probing && self.saved_for_probes >= PROBE_COPIES * bytes {
            self.saved_for_probes -= PROBE_COPIES * bytes;
            return PROBE_COPIES as u8;
        }
        idle_with.map_or(0, |in_flight| self.copies_when_idle(now, bytes, in_flight, path))
    }

    fn copies_when_idle(&mut self, now: Seconds, bytes: Bytes, in_flight: Bytes, path: &Estimate) -> u8 {
        let resending = self.to_resend > 0.0;
        self.to_resend = (self.to_resend - bytes).max(0.0);
        if bytes < MIN_MESSAGE || (!resending && in_flight > SMALL_FLIGHT) {
            return 0;
        }
        if now - self.granted_at > GRANT_RENEWAL {
            (self.granted_at, self.grant_spent) = (now, 0.0);
        }
        let grant = (GRANT_PER_SQUARED_SECOND * path.min_rtt.as_secs_f64().powi(2)).min(MAX_GRANT);
        let budget = self.earned + (grant - self.grant_spent).max(0.0);
        let copies = f64::from(copies_for(path)).min((budget / bytes).floor());
        let from_earnings = self.earned.min(copies * bytes);
        self.earned -= from_earnings;
        self.grant_spent += copies * bytes - from_earnings;
        copies as u8
    }
}

fn copies_for(path: &Estimate) -> u8 {
    if path.loss >= HEAVY_LOSS { 2 } else { 1 }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn what_is_awaited_is_copied_only_after_a_loss_on_a_long_fast_path_and_within_its_share() {
        let path = Estimate {
            min_rtt: Duration::from_millis(150),
            loss: 0.0,
            is_full_rate: true,
            bytes_per_second: 0,
        };
        let copied = |echo: &mut Echo, now, rate| {
            (0..100).filter_map(|_| echo.copies_of_awaited(now, 10e3, rate, &path)).count()
        };
        let echo = &mut Echo::default();
        assert_eq!(copied(echo, 1.0, 4e6), 0);
        echo.on_lost(1.0, PACKET, true);
        let counts =
            [(2.0, 1e5), (2.0, 4e6), (3.0, 4e6), (400.0, 4e6)].map(|(now, rate)| copied(echo, now, rate));
        assert_eq!(counts, [0, 51, 20, 0]);
    }
}
