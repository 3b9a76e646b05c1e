//! Joins the controller to quinn, which asks only for a window and derives its pace from that.
//!
//! A rate limit works through the window too: it is shut while the connection's budget is spent.
//! That holds back retransmissions like any other data, and no packet waits after quinn has timed it.

use std::any::Any;
use std::cell::Cell;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory};
use quinn_proto::RttEstimator;

use super::beat::Beat;
use super::control::Control;
use super::echo::Echo;
use super::pacer::{Pacer, QUINN_BATCH};
use super::{Bytes, Estimate, PathMemory, Seconds};
use crate::bandwidth::Valve;
use crate::socket::udp_header_bytes;

/// quinn divides by the window.
const SHUT_WINDOW: u64 = 1;

thread_local! {
    /// quinn also asks for the window to report it, which must not count as a wish to send.
    static JUST_LOOKING: Cell<bool> = const { Cell::new(false) };
}

const NOTE_INTERVAL: Duration = Duration::from_millis(500);

/// Builds the controller of one connection.
pub(crate) struct Factory {
    pub(crate) memory: PathMemory,
    pub(crate) peer: IpAddr,
    pub(crate) valve: Arc<Valve>,
}

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let known = self.memory.recall(self.peer, now);
        Box::new(Adapter {
            control: Control::new(Beat::at(now), known),
            echo: Echo::default(),
            pacer: Pacer::default(),
            factory: self,
            born: now,
            noted: now,
            smoothed_rtt: 0.0,
            mtu,
            in_flight: 0.0,
        })
    }
}

/// The estimate of a controller, if it is ours.
pub(super) fn estimate(controller: Box<dyn Controller>) -> Option<Estimate> {
    controller.into_any().downcast::<Adapter>().ok()?.control.estimate()
}

/// The valve that a connection's controller obeys.
pub(crate) fn valve(connection: &quinn::Connection) -> Arc<Valve> {
    let adapter = connection.congestion_state().into_any().downcast::<Adapter>();
    adapter.map(|adapter| adapter.factory.valve.clone()).unwrap_or_default()
}

/// Use this in place of quinn's own call.
pub(crate) fn stats(connection: &quinn::Connection) -> quinn::ConnectionStats {
    JUST_LOOKING.set(true);
    let stats = connection.stats();
    JUST_LOOKING.set(false);
    stats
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
    mtu: u16,
    /// Exact after each acknowledgement. Until the next, it also counts packets that need none.
    in_flight: Bytes,
}

impl Adapter {
    fn clock(&self, moment: Instant) -> Seconds {
        moment.saturating_duration_since(self.born).as_secs_f64()
    }

    /// How many copies should follow the `bytes` that leave now.
    fn copies(&mut self, now: Seconds, bytes: Bytes) -> u8 {
        let valve = &self.factory.valve;
        let precious = valve.take_precious(bytes as u64);
        // Before the first acknowledgement the peer's address may be forged, and gets no copies.
        let Some(path) = self.control.estimate() else { return 0 };
        if precious {
            let rate = valve.rate().unwrap_or(f64::MAX).min(path.bytes_per_second as f64);
            if let Some(copies) = self.echo.copies_of_awaited(now, bytes, rate, &path) {
                return copies;
            }
        }
        if valve.is_held() {
            self.echo.on_sent_alone(now);
            return 0;
        }
        let idle = self.control.is_idle() || self.in_flight < self.control.window() / 2.0;
        self.echo.copies(now, bytes, idle.then_some(self.in_flight), &path)
    }
}

impl Controller for Adapter {
    fn on_sent(&mut self, now: Instant, bytes: u64, _last_packet_number: u64) {
        if self.in_flight == 0.0 {
            self.control.on_first_sent(self.clock(now));
        }
        self.in_flight += bytes as Bytes;
        self.pacer.advance(self.clock(now), bytes as Bytes, self.control.pace());
        let copies = self.copies(self.clock(now), bytes as Bytes);
        let headers = bytes.div_ceil(self.mtu.into()) * udp_header_bytes(self.factory.peer);
        self.factory.valve.on_sent((bytes + headers) * (1 + u64::from(copies)));
        if copies > 0 {
            self.factory.memory.order_copies(self.factory.peer, now, bytes as usize, copies);
        }
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, _idle: bool, rtt: &RttEstimator) {
        self.control.on_acked(self.clock(now), self.clock(sent), bytes as Bytes);
        self.factory.valve.on_delivered(bytes + udp_header_bytes(self.factory.peer));
        // quinn updates its own figure only after this call, and begins with a guess.
        let first = self.smoothed_rtt == 0.0;
        self.smoothed_rtt = if first { now.saturating_duration_since(sent) } else { rtt.get() }.as_secs_f64();
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, _largest: Option<u64>) {
        self.in_flight = in_flight as Bytes;
        // Under a limit, as when there is nothing to send, the path may be faster than it looks.
        self.control.on_acks_end(self.clock(now), idle || self.factory.valve.is_held());
        self.pacer.advance(self.clock(now), 0.0, self.control.pace());
        if now.saturating_duration_since(self.noted) >= NOTE_INTERVAL
            && self.control.is_cruising()
            && let Some(estimate) = self.control.estimate()
        {
            self.noted = now;
            self.factory.memory.note(self.factory.peer, now, estimate);
        }
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, _persistent: bool, lost: u64) {
        if lost == 0 {
            return self.control.on_marked();
        }
        self.in_flight = (self.in_flight - lost as Bytes).max(0.0);
        self.control.on_lost(self.clock(sent), lost as Bytes);
        self.echo.on_lost(self.clock(now), lost as Bytes, self.control.is_idle());
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
    }

    fn window(&self) -> u64 {
        let window = self.pacer.shown_window(self.control.window(), self.in_flight, self.smoothed_rtt);
        if JUST_LOOKING.get() {
            return window as u64;
        }
        match self.factory.valve.pass().map(|bytes| bytes as Bytes) {
            None => SHUT_WINDOW,
            Some(pass) if pass < QUINN_BATCH => window.min(self.in_flight + pass) as u64,
            Some(_) => window as u64,
        }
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
