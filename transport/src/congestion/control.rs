//! The controller: a ramp to find the path's rate, then a cruise to follow it.

use std::time::Duration;

use super::beat::Beat;
use super::cruise::{Cruise, STALL_COVER};
use super::ramp::{FIRST_WINDOW, Ramp};
use super::round::{Round, Rounds};
use super::{Bytes, Estimate, MIN_WINDOW, PACKET, Rate, Seconds};

const MAX_WINDOW: Bytes = 512e6;
/// A silence of this many round trips, and at least this long, is an outage.
const OUTAGE_ROUNDS: f64 = 3.0;
const MIN_OUTAGE: Seconds = 0.25;
/// The reported loss is an average over about this much, and at least four rounds.
const LOSS_MEMORY: Bytes = 100.0 * PACKET;
/// A remembered rate is used only if the round trip is no longer than this times what it was.
const SAME_PATH: f64 = 1.25;

/// The first packet after a rest this long meets no queue of ours.
const MIN_REST: Seconds = 0.5;
/// If it takes this many base round trips, and this much for a late acknowledgement, the path is taken for new.
const OTHER_PATH: (f64, Seconds) = (3.0, 0.05);

#[derive(Clone, Debug)]
pub(super) struct Control {
    beat: Beat,
    known: Option<Estimate>,
    rounds: Rounds,
    /// While there is a ramp, it sets the window.
    ramp: Option<Ramp>,
    /// `None` until the first acknowledgement.
    cruise: Option<Cruise>,
    window: Bytes,
    recent_loss: f64,
    last_heard: Seconds,
    last_acked: Seconds,
    idle: bool,
}

impl Control {
    /// `known` is what an earlier connection found on this path.
    pub(super) fn new(beat: Beat, known: Option<Estimate>) -> Self {
        Self {
            beat,
            known,
            rounds: Rounds::default(),
            ramp: None,
            cruise: None,
            window: FIRST_WINDOW,
            recent_loss: known.map_or(0.0, |path| path.loss),
            last_heard: 0.0,
            last_acked: 0.0,
            idle: true,
        }
    }

    pub(super) fn window(&self) -> Bytes {
        self.window
    }

    /// The least rate at which to send what the window allows.
    pub(super) fn pace(&self) -> Rate {
        match (&self.cruise, &self.ramp) {
            (None, _) => 0.0,
            (Some(cruise), Some(ramp)) => ramp.pace(cruise.base_rtt() + STALL_COVER),
            (Some(cruise), None) => cruise.pace(),
        }
    }

    /// Whether the sender had nothing to send at the last acknowledgement.
    pub(super) fn is_idle(&self) -> bool {
        self.idle
    }

    pub(super) fn is_cruising(&self) -> bool {
        self.cruise.is_some() && self.ramp.is_none()
    }

    /// `None` until the first acknowledgement.
    pub(super) fn estimate(&self) -> Option<Estimate> {
        let cruise = self.cruise.as_ref()?;
        Some(Estimate {
            min_rtt: Duration::try_from_secs_f64(cruise.least_rtt()).ok()?,
            loss: self.recent_loss,
            is_full_rate: self.ramp.is_none(),
            bytes_per_second: cruise.delivery_rate().max(self.ramp.as_ref().map_or(0.0, Ramp::best)) as u64,
        })
    }

    /// A packet leaves while none is in flight.
    pub(super) fn on_first_sent(&mut self, now: Seconds) {
        if self.idle {
            self.rounds.on_idle(now);
            self.last_heard = now;
        }
    }

    pub(super) fn on_acked(&mut self, now: Seconds, sent: Seconds, bytes: Bytes) {
        let is_other = |cruise: &Cruise| now - sent > OTHER_PATH.0 * cruise.base_rtt() + OTHER_PATH.1;
        let rest = sent - std::mem::replace(&mut self.last_acked, now);
        if self.idle && rest > MIN_REST && self.cruise.as_ref().is_some_and(is_other) {
            // A cruise would take the few bytes of a first reply for a collapse of the rate.
            (self.cruise, self.known) = (None, None);
        }
        let cruise = self.cruise.get_or_insert_with(|| {
            let rtt = now - sent;
            let known = self.known.filter(|path| rtt < SAME_PATH * path.min_rtt.as_secs_f64() + STALL_COVER);
            self.ramp = Some(Ramp::new(now, known.map_or(0.0, |path| path.bytes_per_second as Rate)));
            Cruise::new(self.beat, rtt)
        });
        cruise.on_acked(now, sent, bytes);
        self.rounds.on_acked(now, sent, bytes);
        if let Some(ramp) = &mut self.ramp {
            ramp.on_acked(now, sent, bytes);
        }
    }

    /// `sent` is when the newest of the lost packets left.
    pub(super) fn on_lost(&mut self, sent: Seconds, bytes: Bytes) {
        self.rounds.on_lost(bytes);
        if let Some(ramp) = &mut self.ramp {
            ramp.on_lost(sent, bytes);
        }
        if let Some(cruise) = &mut self.cruise {
            cruise.on_lost(sent, bytes);
        }
    }

    /// A router has set the ECN mark.
    pub(super) fn on_marked(&mut self) {
        self.rounds.on_marked();
    }

    /// Follows the packets of one acknowledgement. `idle`: the sender has nothing to send.
    pub(super) fn on_acks_end(&mut self, now: Seconds, idle: bool) {
        let Some(cruise) = &mut self.cruise else { return };
        let silence = now - std::mem::replace(&mut self.last_heard, now);
        let outage = !idle && silence > (OUTAGE_ROUNDS * cruise.rtt()).max(MIN_OUTAGE);
        self.idle = idle;
        if idle || outage {
            self.rounds.on_idle(now);
        }
        if outage {
            cruise.on_outage(now);
        }
        if let Some(ramp) = &mut self.ramp {
            ramp.on_acks_end(now, idle, cruise.base_rtt());
        }
        if let Some(round) = self.rounds.finish(now) {
            self.on_round(now, &round);
        }
        let Some(cruise) = &mut self.cruise else { return };
        let window = match &self.ramp {
            Some(ramp) => ramp.window(cruise.base_rtt() + STALL_COVER),
            None => cruise.on_acks_end(now, idle),
        };
        self.window = window.clamp(MIN_WINDOW, MAX_WINDOW);
    }

    fn on_round(&mut self, now: Seconds, round: &Round) {
        let Some(cruise) = &mut self.cruise else { return };
        let weight = (round.tally.total() / LOSS_MEMORY).min(0.25);
        self.recent_loss += weight * (round.tally.loss() - self.recent_loss);
        let Some(ramp) = &mut self.ramp else {
            self.ramp = cruise.on_round(now, round).map(|hint| Ramp::new(now, hint));
            return;
        };
        cruise.on_ramp_round(round);
        if ramp.on_round(now, round, cruise.base_rtt() + STALL_COVER) {
            cruise.take_over(now, round);
            self.ramp = None;
        }
    }
}
