//! Joins the controller to quinn, which asks only for a window and derives its pace from that.

use std::any::Any;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory};
use quinn_proto::RttEstimator;

use super::beat::Beat;
use super::control::Control;
use super::echo::Echo;
use super::pacer::Pacer;
use super::{Bytes, Estimate, PathMemory, Seconds};

const NOTE_INTERVAL: Duration = Duration::from_millis(500);

/// Builds the controller of one connection.
pub(crate) struct Factory {
    pub(crate) memory: PathMemory,
    pub(crate) peer: IpAddr,
}

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, _mtu: u16) -> Box<dyn Controller> {
        let known = self.memory.recall(self.peer, now);
        Box::new(Adapter {
            control: Control::new(Beat::at(now), known),
            echo: Echo::default(),
            pacer: Pacer::default(),
            factory: self,
            born: now,
            noted: now,
            smoothed_rtt: 0.0,
            in_flight: 0.0,
        })
    }
}

/// The estimate of a controller, if it is ours.
pub(super) fn estimate(controller: Box<dyn Controller>) -> Option<Estimate> {
    controller.into_any().downcast::<Adapter>().ok()?.control.estimate()
}

#[derive(Clone)]
struct Adapter {
    control: Control,
    echo: Echo,
    pacer: Pacer,
    factory: Arc<Factory>,
    born: Instant,
    noted: Instant,
    smoothed_rtt: Seconds,
    /// Exact after each acknowledgement. Until the next, it also counts packets that need none.
    in_flight: Bytes,
}

impl Adapter {
    fn clock(&self, moment: Instant) -> Seconds {
        moment.saturating_duration_since(self.born).as_secs_f64()
    }
}

impl Controller for Adapter {
    fn on_sent(&mut self, now: Instant, bytes: u64, _last_packet_number: u64) {
        if self.in_flight == 0.0 {
            self.control.on_first_sent(self.clock(now));
        }
        self.in_flight += bytes as Bytes;
        self.pacer.advance(self.clock(now), bytes as Bytes, self.control.pace());
        // Before the first acknowledgement the peer's address may be forged, and gets no copies.
        let Some(path) = self.control.estimate() else { return };
        let in_flight = (self.control.is_idle() || self.in_flight < self.control.window() / 2.0)
            .then_some(self.in_flight);
        let copies = self.echo.copies(self.clock(now), bytes as Bytes, in_flight, &path);
        if copies > 0 {
            self.factory.memory.order_copies(self.factory.peer, now, bytes as usize, copies);
        }
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, _idle: bool, rtt: &RttEstimator) {
        self.control.on_acked(self.clock(now), self.clock(sent), bytes as Bytes);
        // quinn updates its own figure only after this call, and begins with a guess.
        let first = self.smoothed_rtt == 0.0;
        self.smoothed_rtt = if first { now.saturating_duration_since(sent) } else { rtt.get() }.as_secs_f64();
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, _largest: Option<u64>) {
        self.in_flight = in_flight as Bytes;
        self.control.on_acks_end(self.clock(now), idle);
        self.pacer.advance(self.clock(now), 0.0, self.control.pace());
        if now.saturating_duration_since(self.noted) >= NOTE_INTERVAL
            && self.control.is_cruising()
            && let Some(estimate) = self.control.estimate()
        {
            self.noted = now;
            self.factory.memory.note(self.factory.peer, now, estimate);
        }
    }

    fn on_congestion_event(&mut self, _now: Instant, sent: Instant, _persistent: bool, lost: u64) {
        if lost == 0 {
            return self.control.on_marked();
        }
        self.in_flight = (self.in_flight - lost as Bytes).max(0.0);
        self.control.on_lost(self.clock(sent), lost as Bytes);
        self.echo.on_lost(lost as Bytes, self.control.is_idle());
    }

    fn on_mtu_update(&mut self, _mtu: u16) {}

    fn window(&self) -> u64 {
        self.pacer.shown_window(self.control.window(), self.in_flight, self.smoothed_rtt) as u64
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        super::ramp::FIRST_WINDOW as u64
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
