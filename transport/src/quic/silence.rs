//! Notices within seconds that a QUIC peer has stopped answering. A pure state machine.
//!
//! Only a new acknowledgement shows that both directions work: a peer that cannot hear us goes on
//! sending, and repeats its old acknowledgements among its other frames. A new one is known by
//! moving the measured round trip, or by coming alone. An end that only receives is owed none, so
//! it asks for one.

use std::time::Duration;

use tokio::time::Instant;

const ASK_AFTER: Duration = Duration::from_secs(1);
/// How long the asking goes on before the peer counts as silent, unless the round trip is longer.
const ANSWER_TIME: Duration = Duration::from_secs(2);
const ANSWER_ROUND_TRIPS: u32 = 4;

/// A connection's round trip, and its running totals of frames.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sample {
    rtt: Duration,
    acknowledgements_received: u64,
    others_received: u64,
    pings_sent: u64,
    of_streams: u64,
}

impl From<quinn::ConnectionStats> for Sample {
    fn from(stats: quinn::ConnectionStats) -> Self {
        let (sent, received) = (stats.frame_tx, stats.frame_rx);
        Self {
            rtt: stats.path.rtt,
            acknowledgements_received: received.acks,
            others_received: received.stream + received.ping + received.immediate_ack + received.datagram,
            pings_sent: sent.ping + sent.immediate_ack,
            of_streams: sent.stream + received.stream,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Answering,
    /// Send something that must be acknowledged.
    Ask,
    Silent,
}

#[derive(Default)]
pub(crate) struct Silence {
    last: Sample,
    /// Since when there has been traffic that no acknowledgement has followed.
    owed: Option<Instant>,
}

impl Silence {
    pub(crate) fn on_sample(&mut self, now: Instant, sample: Sample) -> Verdict {
        let before = std::mem::replace(&mut self.last, sample);
        let is_new = sample.rtt != before.rtt || sample.others_received == before.others_received;
        let is_busy = sample.of_streams > before.of_streams;
        if sample.acknowledgements_received > before.acknowledgements_received && is_new {
            self.owed = is_busy.then_some(now);
        } else if is_busy || sample.pings_sent > before.pings_sent {
            self.owed.get_or_insert(now);
        }
        match self.owed.map(|since| now - since) {
            Some(wait) if wait >= ASK_AFTER + ANSWER_TIME.max(ANSWER_ROUND_TRIPS * sample.rtt) => {
                Verdict::Silent
            }
            Some(wait) if wait >= ASK_AFTER => Verdict::Ask,
            _ => Verdict::Answering,
        }
    }
}
