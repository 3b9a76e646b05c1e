//! The steady state: the window is the path's rate times its base round trip, plus a short queue.
//!
//! On a full link the measured rate does not depend on the window, so the queue settles at its
//! allowance within a round. On a link with room, the allowance raises the rate every round. Loss by
//! itself changes nothing: only loss that a dip makes go away counts as congestion.

mod delay;
mod dip;
mod loss;
mod rate;
mod room;
mod verdict;

pub(super) use self::delay::STALL_COVER;
use self::delay::{Delay, allowance};
use self::dip::{Dip, Reason};
use self::loss::{HEAVY_LOSS, LossWatch};
use self::rate::Rates;
use self::room::Room;
use super::beat::Beat;
use super::round::Round;
use super::{Bytes, MIN_WINDOW, Rate, Seconds};

/// Queues are measured in allowances. Under this, the link may have room.
const EMPTY_QUEUE: f64 = 0.35;
/// Flows like this one keep the queue under this between them.
const SHORT_QUEUE: f64 = 1.75;
/// Over this, the path has changed or others are filling it.
const LONG_QUEUE: f64 = 3.0;
/// The claim is not pursued into a queue longer than this.
const MAX_CONTESTED_QUEUE: Seconds = 1.0;
/// Delay wants explaining once it has kept the rate under this share of the capacity for so long.
const YIELDED_SHARE: f64 = 0.88;
const YIELDING_ROUNDS: u32 = 3;
/// The pace leaves room to make up for a pause. Otherwise acknowledgements set it.
const PACING_GAIN: f64 = 1.1;
/// In allowances below the window that just fills the path.
const ROUTINE_DIP_DEPTH: f64 = 0.3;
/// After so many routine dips have left a queue, the next is a deep one.
const MAX_DOUBT: u32 = 2;
/// What is left of the window after a round with ECN marks.
const MARK_FACTOR: f64 = 0.95;
/// A new ramp takes half its hint on trust, and so starts where the growth left off.
const RAMP_HINT_GAIN: f64 = 3.0;

#[derive(Clone, Debug)]
pub(super) struct Cruise {
    delay: Delay,
    rates: Rates,
    loss: LossWatch,
    room: Room,
    dip: Option<Dip>,
    beat: Beat,
    next_beat: Seconds,
    window: Bytes,
    /// The window under which the packets that are now being acknowledged were sent.
    previous_window: Bytes,
    /// Packets sent before this met a ramp, a dip or an outage.
    settled: Seconds,
    /// The rate of the latest round, if there has been a settled one since the last dip.
    latest_rate: Option<Rate>,
    latest_delivery: Rate,
    yielding_rounds: u32,
    /// A dip has found the cause of the present delay.
    delay_explained: bool,
    /// How many routine dips in a row have left a queue.
    doubt: u32,
    /// The base before it was raised, until the next beat has checked that.
    former_base: Option<Seconds>,
}

impl Cruise {
    pub(super) fn new(beat: Beat, first_rtt: Seconds) -> Self {
        Self {
            delay: Delay::new(first_rtt),
            rates: Rates::new(0.0),
            loss: LossWatch::default(),
            room: Room::default(),
            dip: None,
            beat,
            next_beat: 0.0,
            window: MIN_WINDOW,
            previous_window: MIN_WINDOW,
            settled: 0.0,
            latest_rate: None,
            latest_delivery: 0.0,
            yielding_rounds: 0,
            delay_explained: false,
            doubt: 0,
            former_base: None,
        }
    }

    pub(super) fn least_rtt(&self) -> Seconds {
        self.delay.least
    }

    pub(super) fn base_rtt(&self) -> Seconds {
        self.delay.base
    }

    pub(super) fn rtt(&self) -> Seconds {
        self.delay.latest
    }

    pub(super) fn delivery_rate(&self) -> Rate {
        self.rates.current() * (1.0 - self.loss.background())
    }

    pub(super) fn pace(&self) -> Rate {
        // Just after a queue has drained, the latest round trip is too long to go by.
        let rate = (self.window / self.delay.latest).max(self.rates.current());
        PACING_GAIN * rate.min(self.window / self.delay.base)
    }

    pub(super) fn on_acked(&mut self, now: Seconds, sent: Seconds, bytes: Bytes) {
        self.delay.least = self.delay.least.min(now - sent);
        if let Some(dip) = &mut self.dip {
            dip.on_acked(now, sent, bytes);
        }
    }

    pub(super) fn on_lost(&mut self, sent: Seconds, bytes: Bytes) {
        if let Some(dip) = &mut self.dip {
            dip.on_lost(sent, bytes);
        }
    }

    /// A silence is no measure of the path.
    pub(super) fn on_outage(&mut self, now: Seconds) {
        (self.settled, self.dip) = (now, None);
    }

    pub(super) fn on_ramp_round(&mut self, round: &Round) {
        self.delay.lower_base(round.tally.rtt());
        self.delay.observe(round.tally.rtt());
    }

    /// Follows a ramp, whose last round this was.
    pub(super) fn take_over(&mut self, now: Seconds, round: &Round) {
        self.rates = Rates::new(round.delivery_rate());
        self.rates.observe(round);
        self.rates.excuse(self.loss.background());
        (self.settled, self.latest_rate) = (now, None);
    }

    /// Returns the window.
    pub(super) fn on_acks_end(&mut self, now: Seconds, idle: bool) -> Bytes {
        if let Some(dip) = self.dip.take_if(|dip| dip.is_finished()) {
            self.conclude(now, &dip);
        }
        if now >= self.next_beat {
            let on_time = now - self.next_beat < self.delay.latest;
            self.next_beat = self.beat.next(now, self.delay.latest);
            if on_time && !idle && !self.room.is_growing() {
                self.dip_on_the_beat(now);
            }
        }
        self.window = self.choose_window().max(MIN_WINDOW);
        self.window
    }

    fn choose_window(&self) -> Bytes {
        if let Some(dip) = &self.dip {
            // An overloaded path is not pressed again before the result is in.
            let overloaded = matches!(dip.reason, Reason::Loss(_)) || self.has_collapsed(dip.rate);
            if dip.is_sending() || overloaded {
                return dip.window();
            }
        }
        let rate = self.rates.current();
        let claimed = self.rates.claim() * self.delay.latest.min(self.delay.base + MAX_CONTESTED_QUEUE);
        self.room.fit(rate * self.delay.cycle() + allowance(rate)).max(claimed)
    }

    /// Returns a hint for a new ramp, if the path has become so much faster that it takes one.
    pub(super) fn on_round(&mut self, now: Seconds, round: &Round) -> Option<Rate> {
        let window = std::mem::replace(&mut self.previous_window, self.window);
        // Sparse packets meet less jitter than a full window does, so they would set too low a base.
        if !round.idle {
            self.lower_base(round.tally.rtt());
        }
        if self.queue(round.tally.rtt()) > LONG_QUEUE && self.has_collapsed(round.gross_rate()) {
            // A routine dip was planned for a path that is gone.
            self.dip.take_if(|dip| matches!(dip.reason, Reason::Routine { .. }));
        }
        if self.dip.is_some() {
            return None;
        }
        self.delay.observe(round.tally.rtt());
        let queue = self.queue(self.delay.latest);
        let settled = round.first_sent >= self.settled;
        let held_back = !settled || (round.idle && queue < 1.0);
        self.rates.excuse(self.loss.excused(self.has_room()));
        if !held_back || round.gross_rate() > self.rates.current() {
            self.rates.observe(round);
        }
        if !held_back && queue < SHORT_QUEUE {
            self.rates.age(round.duration);
        }
        if !settled {
            return None;
        }
        if !round.idle {
            self.delay.learn_slack(round, window);
        }
        self.respond(now, round, queue).then(|| RAMP_HINT_GAIN * self.rates.current())
    }

    /// Acts on the signs of congestion in a settled round. Returns whether to ramp.
    fn respond(&mut self, now: Seconds, round: &Round, queue: f64) -> bool {
        let rate = round.gross_rate().min(self.rates.current());
        self.latest_rate = Some(rate);
        let delivered = round.delivery_rate();
        let before = std::mem::replace(&mut self.latest_delivery, delivered);
        let tolerated = self.loss.tolerated(self.has_room());
        let alarm = self.loss.observe(&round.tally, tolerated + self.room.answered_excess());
        if round.marked {
            self.room.on_overload(MARK_FACTOR * self.window);
            self.rates.cut_claim();
        }
        let excess = round.tally.loss() - self.loss.background();
        let pressed = !round.idle || round.tally.loss() > tolerated;
        let ramp = pressed && self.room.on_round(queue < EMPTY_QUEUE && !round.idle, excess);
        let yielded =
            queue > 1.0 && !round.idle && self.rates.current() < YIELDED_SHARE * self.rates.capacity();
        self.yielding_rounds = if yielded { self.yielding_rounds + 1 } else { 0 };
        let yielding = self.yielding_rounds >= YIELDING_ROUNDS;

        if let Some(losses) = alarm {
            let delivered = if round.tally.loss() > HEAVY_LOSS { delivered } else { delivered.max(before) };
            self.begin_dip(now, Reason::Loss(losses), delivered);
        } else if (queue > LONG_QUEUE && self.has_collapsed(rate)) || (yielding && !self.delay_explained) {
            self.begin_dip(now, Reason::Delay, rate);
        } else if yielding && self.doubt > 0 {
            self.doubt = MAX_DOUBT;
        }
        ramp && self.dip.is_none()
    }

    fn dip_on_the_beat(&mut self, now: Seconds) {
        let Some(rate) = self.latest_rate else { return };
        let contested = self.queue(self.delay.latest) >= SHORT_QUEUE && self.yielding_rounds > 0;
        if let Some(former) = self.former_base.take() {
            self.begin_dip(now, Reason::Delay, rate * (former / self.delay.base).clamp(0.4, 1.0));
        } else if contested || self.doubt >= MAX_DOUBT {
            self.begin_dip(now, Reason::Delay, rate);
        } else {
            // Whatever is lost may be overflow, so only the rate that was delivered is sure to fit.
            self.begin_dip(now, Reason::Routine { depth: ROUTINE_DIP_DEPTH }, self.rates.just_delivered());
        }
    }

    fn begin_dip(&mut self, now: Seconds, reason: Reason, rate: Rate) {
        self.dip = Some(Dip::new(now, reason, rate, self.window, &self.delay));
        self.latest_rate = None;
        self.room.stop_growing();
    }

    /// How far a round trip exceeds the base, in allowances.
    fn queue(&self, rtt: Seconds) -> f64 {
        let rate = self.rates.current();
        (rtt - self.delay.base) * rate / allowance(rate)
    }

    /// A queue that drains on demand, and has been much longer than it is now, is not overflowing.
    fn has_room(&self) -> bool {
        let deepest = self.queue(self.delay.base + self.delay.deepest);
        self.doubt == 0 && deepest > self.queue(self.delay.latest).max(1.0) + 1.0
    }

    /// Others can push the rate down to the claim, but only a change of path far below it.
    fn has_collapsed(&self, rate: Rate) -> bool {
        rate < self.rates.claim() / 2.0
    }

    fn lower_base(&mut self, rtt: Seconds) {
        self.delay_explained &= self.queue(rtt) > -0.5;
        self.delay.lower_base(rtt);
    }
}
