//! One direction of a path. It follows the WAN lab's emulator, and adds what that lacks: a policer,
//! ECN marks, reordering and bunching.

use std::collections::BTreeMap;

use bytes::BytesMut;
use quinn_proto::EcnCodepoint;
use rand::Rng;
use rand::rngs::StdRng;

use crate::congestion::Seconds;

/// IPv4 and UDP.
const HEADER_BYTES: usize = 28;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    /// Counting IP headers.
    pub(crate) mbit: f64,
    /// Each direction adds half.
    pub(crate) rtt_ms: f64,
    pub(crate) queue_ms: f64,
    /// Strikes after the queue, so a lost packet has used the link.
    pub(crate) loss: f64,
    /// The mean run of lost packets.
    pub(crate) burst: f64,
    /// Extra delay of up to this much, which keeps packets in order.
    pub(crate) jitter_ms: f64,
    /// One packet in twenty comes this much later, behind its successors.
    pub(crate) reorder_ms: f64,
    /// Packets are held and released together this often.
    pub(crate) bunch_ms: f64,
    /// Instead of a queue, a token bucket that holds this long a burst.
    pub(crate) policer_ms: Option<f64>,
    /// Packets that queue for longer than this get the ECN mark.
    pub(crate) mark_ms: f64,
    /// The queue drops ever more often while it stays above 5 ms (RFC 8289).
    pub(crate) codel: bool,
    /// Larger packets vanish.
    pub(crate) mtu: usize,
}

impl Link {
    pub(crate) const fn new(mbit: f64, rtt_ms: f64, loss: f64) -> Self {
        Self {
            mbit,
            rtt_ms,
            queue_ms: rtt_ms.max(20.0),
            loss,
            burst: 1.0,
            jitter_ms: 0.0,
            reorder_ms: 0.0,
            bunch_ms: 0.0,
            policer_ms: None,
            mark_ms: f64::INFINITY,
            codel: false,
            mtu: 1500,
        }
    }

    pub(crate) fn bytes_per_second(&self) -> f64 {
        self.mbit * 125e3
    }
}

pub(super) struct Packet {
    pub(super) flow: usize,
    pub(super) ecn: Option<EcnCodepoint>,
    pub(super) payload: BytesMut,
}

pub(super) struct Pipe {
    pub(super) link: Link,
    /// IP bytes.
    pub(super) offered: u64,
    pub(super) overflowed: u64,
    free_at: Seconds,
    codel: Codel,
    in_burst: bool,
    last_arrival: Seconds,
    /// By arrival in nanoseconds, then by `offered`.
    in_flight: BTreeMap<(u64, u64), Packet>,
}

impl Pipe {
    pub(super) fn new(link: Link) -> Self {
        let in_flight = BTreeMap::new();
        Self {
            link,
            codel: Codel::default(),
            offered: 0,
            overflowed: 0,
            free_at: 0.0,
            in_burst: false,
            last_arrival: 0.0,
            in_flight,
        }
    }

    /// How long a packet that came now would queue.
    pub(super) fn queue(&self, now: Seconds) -> Seconds {
        if self.link.policer_ms.is_some() { 0.0 } else { (self.free_at - now).max(0.0) }
    }

    /// `detour` is delay that only this packet's flow has.
    pub(super) fn send(&mut self, now: Seconds, mut packet: Packet, detour: Seconds, dice: &mut StdRng) {
        let (link, size) = (self.link, packet.payload.len() + HEADER_BYTES);
        self.offered += size as u64;
        if size > link.mtu {
            return;
        }
        let full = self.free_at - now > link.policer_ms.unwrap_or(link.queue_ms) / 1e3;
        if full || (link.codel && self.codel.drops(now, self.queue(now))) {
            self.overflowed += size as u64;
            return;
        }
        if self.queue(now) > link.mark_ms / 1e3 {
            packet.ecn = packet.ecn.and(Some(EcnCodepoint::Ce));
        }
        self.free_at = self.free_at.max(now) + size as f64 / link.bytes_per_second();
        let chance = match (link.burst > 1.0 && link.loss < 1.0, self.in_burst) {
            (false, _) => link.loss,
            (true, true) => 1.0 - 1.0 / link.burst,
            (true, false) => link.loss / (link.burst * (1.0 - link.loss)),
        };
        self.in_burst = dice.random::<f64>() < chance;
        if self.in_burst {
            return;
        }
        let delay = (link.rtt_ms / 2.0 + dice.random::<f64>() * link.jitter_ms) / 1e3;
        self.last_arrival = self.last_arrival.max(now + self.queue(now) + delay);
        let mut arrival = self.last_arrival + detour;
        if link.reorder_ms > 0.0 && dice.random_ratio(1, 20) {
            arrival += link.reorder_ms / 1e3;
        }
        if link.bunch_ms > 0.0 {
            arrival = (arrival * 1e3 / link.bunch_ms).ceil() * link.bunch_ms / 1e3;
        }
        self.in_flight.insert(((arrival * 1e9) as u64, self.offered), packet);
    }

    pub(super) fn receive(&mut self, now: Seconds) -> Option<Packet> {
        let next = self.in_flight.first_entry()?;
        (next.key().0 <= (now * 1e9) as u64).then(|| next.remove())
    }
}

#[derive(Default)]
struct Codel {
    next_drop: Option<Seconds>,
    last_drop: Seconds,
    drops: f64,
}

impl Codel {
    const TARGET: Seconds = 0.005;
    const INTERVAL: Seconds = 0.1;

    fn drops(&mut self, now: Seconds, queue: Seconds) -> bool {
        if queue < Self::TARGET {
            self.next_drop = None;
            return false;
        }
        if now < *self.next_drop.get_or_insert(now + Self::INTERVAL) {
            return false;
        }
        self.drops = if now - self.last_drop < 16.0 * Self::INTERVAL { self.drops + 1.0 } else { 1.0 };
        (self.last_drop, self.next_drop) = (now, Some(now + Self::INTERVAL / self.drops.sqrt()));
        true
    }
}
