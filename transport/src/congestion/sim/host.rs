//! One end of a flow: a real quinn endpoint with the product's settings, driven as tokio drives it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::ControllerFactory;
use quinn_proto::{Connection, ConnectionHandle, DatagramEvent, Endpoint, EndpointConfig, TransportConfig};
use rand::Rng;
use rand::rngs::StdRng;

use super::link::Packet;
use super::workload::Workload;
use crate::congestion::Seconds;
use crate::quic::Settings;
use crate::{Identity, PeerId};

const GSO_SEGMENTS: usize = 10;
/// tokio rounds a deadline up to this, and its sleep in the kernel can add as much again.
const TIMER_GRAIN: Seconds = 0.001;

/// Pauses in which a host gets no CPU.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stalls {
    pub(crate) per_second: f64,
    pub(crate) max_ms: f64,
}

#[derive(Default)]
pub(super) struct Clock {
    stalled_until: Seconds,
    next_stall: Seconds,
}

impl Clock {
    pub(super) fn runs(&mut self, now: Seconds, stalls: Stalls, dice: &mut StdRng) -> bool {
        if now >= self.next_stall {
            self.stalled_until = now + dice.random::<f64>() * stalls.max_ms / 1e3;
            self.next_stall = self.stalled_until - dice.random::<f64>().ln() / stalls.per_second;
        }
        now >= self.stalled_until
    }
}

pub(crate) type Rival = Arc<dyn ControllerFactory + Send + Sync>;

pub(super) struct Host {
    pub(super) settings: Arc<Settings>,
    pub(super) connection: Option<(ConnectionHandle, Connection)>,
    pub(super) workload: Workload,
    pub(super) inbox: Vec<Packet>,
    /// Another controller in place of ours, with quinn's own settings.
    pub(super) rival: Option<Rival>,
    pub(super) id: PeerId,
    endpoint: Endpoint,
    peer: SocketAddr,
    epoch: Instant,
    wake_at: Seconds,
    clock: Clock,
}

impl Host {
    pub(super) fn new(epoch: Instant, workload: Workload, dice: &mut StdRng) -> Self {
        let identity = Identity::from_seed([7; 32]);
        let settings = Arc::new(Settings::new(&identity));
        let listening = Some(Arc::new(settings.listening()));
        Self {
            endpoint: Endpoint::new(
                Arc::new(EndpointConfig::default()),
                listening,
                true,
                Some(dice.random()),
            ),
            settings,
            connection: None,
            workload,
            inbox: Vec::new(),
            rival: None,
            id: identity.id(),
            peer: SocketAddr::from(([192, 0, 2, 1], 4747)),
            epoch,
            wake_at: 0.0,
            clock: Clock::default(),
        }
    }

    pub(super) fn dial(&mut self, now: Seconds, expected: PeerId) {
        let (config, _) = self.settings.dialling(self.peer.ip(), expected);
        let now = self.epoch + Duration::from_secs_f64(now);
        self.connection = Some(self.endpoint.connect(now, config, self.peer, "peer").unwrap());
    }

    /// Does whatever is due, and returns the datagrams to send.
    pub(super) fn run(
        &mut self,
        now: Seconds,
        flow: usize,
        stalls: Stalls,
        dice: &mut StdRng,
    ) -> Vec<Packet> {
        if !self.clock.runs(now, stalls, dice) || (self.inbox.is_empty() && now < self.wake_at) {
            return Vec::new();
        }
        let instant = self.epoch + Duration::from_secs_f64(now);
        for packet in std::mem::take(&mut self.inbox) {
            self.receive(instant, packet);
        }
        let Some((handle, connection)) = &mut self.connection else { return Vec::new() };
        connection.handle_timeout(instant);
        while let Some(event) = connection.poll_endpoint_events() {
            if let Some(event) = self.endpoint.handle_event(*handle, event) {
                connection.handle_event(event);
            }
        }
        self.workload.run(now, connection);

        let (mut packets, mut buffer) = (Vec::new(), Vec::new());
        while let Some(transmit) = connection.poll_transmit(instant, GSO_SEGMENTS, &mut buffer) {
            for _ in 0..=self.settings.memory().take_copies(self.peer.ip(), transmit.size) {
                let datagrams =
                    buffer[..transmit.size].chunks(transmit.segment_size.unwrap_or(transmit.size));
                packets.extend(datagrams.map(|bytes| Packet {
                    flow,
                    ecn: transmit.ecn,
                    payload: bytes.into(),
                }));
            }
            buffer.clear();
        }
        // The workload has a clock of its own.
        let deadline = connection.poll_timeout().map_or(f64::MAX, |at| (at - self.epoch).as_secs_f64());
        let deadline = deadline.min(now + 0.01);
        self.wake_at = ((deadline / TIMER_GRAIN).ceil() + dice.random::<f64>()) * TIMER_GRAIN;
        packets
    }

    fn receive(&mut self, now: Instant, packet: Packet) {
        let mut reply = Vec::new();
        match self.endpoint.handle(now, self.peer, None, packet.ecn, packet.payload, &mut reply) {
            Some(DatagramEvent::ConnectionEvent(_, event)) => {
                self.connection.as_mut().unwrap().1.handle_event(event)
            }
            Some(DatagramEvent::NewConnection(incoming)) if self.connection.is_some() => {
                self.endpoint.ignore(incoming)
            }
            Some(DatagramEvent::NewConnection(incoming)) => {
                let mut config = self.settings.accepting(self.peer.ip());
                if let Some(rival) = self.rival.clone() {
                    let mut transport = TransportConfig::default();
                    transport.congestion_controller_factory(rival).send_window(u64::MAX);
                    transport.max_concurrent_bidi_streams(1024u32.into());
                    config.transport_config(Arc::new(transport));
                }
                let accepted = self.endpoint.accept(incoming, now, &mut reply, Some(Arc::new(config)));
                self.connection = Some(accepted.unwrap());
            }
            Some(DatagramEvent::Response(_)) | None => {}
        }
    }
}
