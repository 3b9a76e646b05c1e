//! Pings over TCP: they keep a connection alive, time its round trip, and show when the peer is
//! gone. A pure state machine.

use std::time::Duration;

use tokio::time::Instant;

use super::frame::Frame;
use crate::Error;

const BUSY_PING_INTERVAL: Duration = Duration::from_millis(500);
/// The dialler is the end behind a NAT, so it does the pinging.
const DIALLER_KEEP_ALIVE: Duration = Duration::from_secs(10);
/// The listener pings only a dialler that has missed its turn.
const LISTENER_KEEP_ALIVE: Duration = Duration::from_secs(12);
/// Longer than for QUIC, since one segment that is lost several times holds up all behind it.
const SILENT_AFTER: Duration = Duration::from_secs(6);
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Pulse {
    keep_alive: Duration,
    heard: Instant,
    /// Streams have carried something since the last ping.
    busy: bool,
    pings: u64,
    pinged: Instant,
    ping_due: bool,
    unanswered: bool,
    /// Only the latest ping is answered, so that a flood of them takes no memory.
    pong_due: Option<u64>,
    pub(super) rtt: Duration,
    pub(super) min_rtt: Duration,
}

impl Pulse {
    /// `rtt` stands until the first ping is answered.
    pub(super) fn new(now: Instant, dialled: bool, rtt: Duration) -> Self {
        Self {
            keep_alive: if dialled { DIALLER_KEEP_ALIVE } else { LISTENER_KEEP_ALIVE },
            heard: now,
            busy: false,
            pings: 1,
            pinged: now,
            ping_due: true,
            unanswered: true,
            pong_due: None,
            rtt,
            min_rtt: rtt,
        }
    }

    pub(super) fn on_received(&mut self, now: Instant, frame: &Frame) {
        self.heard = now;
        match *frame {
            Frame::Ping(number) => self.pong_due = Some(number),
            Frame::Pong(number) if self.unanswered && number == self.pings => {
                let sample = now - self.pinged;
                self.unanswered = false;
                self.rtt = if number == 1 { sample } else { (self.rtt * 3 + sample) / 4 };
                self.min_rtt = self.min_rtt.min(sample);
            }
            _ => self.busy = true,
        }
    }

    pub(super) fn on_sent_for_streams(&mut self) {
        self.busy = true;
    }

    pub(super) fn on_tick(&mut self, now: Instant) -> Result<(), Error> {
        if now - self.heard >= IDLE_TIMEOUT {
            return Err(Error::TimedOut);
        }
        let due = if self.busy { self.pinged + BUSY_PING_INTERVAL } else { self.heard + self.keep_alive };
        if !self.unanswered && now >= due {
            self.pings += 1;
            (self.pinged, self.ping_due, self.unanswered, self.busy) = (now, true, true, false);
        }
        Ok(())
    }

    pub(super) fn is_silent(&self, now: Instant) -> bool {
        self.unanswered && now - self.heard.max(self.pinged) >= SILENT_AFTER.max(4 * self.rtt)
    }

    pub(super) fn has_frames(&self) -> bool {
        self.ping_due || self.pong_due.is_some()
    }

    pub(super) fn poll_frame(&mut self) -> Option<Frame> {
        let pong = self.pong_due.take().map(Frame::Pong);
        pong.or_else(|| std::mem::take(&mut self.ping_due).then_some(Frame::Ping(self.pings)))
    }
}
