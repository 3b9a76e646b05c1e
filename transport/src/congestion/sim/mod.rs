//! Flows that share one link, in virtual time. One seed decides everything.

mod host;
mod link;
mod workload;

use std::time::{Duration, Instant};

use quinn_proto::ConnectionStats;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use self::host::{Clock, Host};
pub(super) use self::host::{Rival, Stalls};
pub(super) use self::link::Link;
use self::link::{Packet, Pipe};
use self::workload::Workload;
pub(super) use self::workload::{Fetch, MIB};
use super::beat::CYCLE_START;
use super::{Estimate, Seconds, adapter};

/// The bytes that a full packet takes on the link for each byte of content.
pub(super) const HEADERS: f64 = 1.045;

impl Fetch {
    /// Fetches `bytes` over `link` in blocks like the engine's, six round trips' worth at a time.
    pub(super) fn over(link: &Link, bytes: u64) -> Self {
        let pipe = link.bytes_per_second() * (link.rtt_ms + link.jitter_ms + link.bunch_ms).max(20.0) / 1e3;
        let block_bytes = (pipe as u64).clamp(4096, MIB);
        let blocks_outstanding = (6.0 * pipe / block_bytes as f64).ceil().max(6.0) as usize;
        let manifest_bytes = (bytes / 2048).clamp(64, 64 << 10);
        Self { bytes, manifest_bytes, block_bytes, blocks_outstanding, limit: |_| f64::MAX }
    }

    /// More than any test waits for.
    pub(super) fn endless(link: &Link) -> Self {
        Self::over(link, u64::MAX)
    }
}

struct Flow {
    server: Host,
    client: Host,
    detour: Seconds,
}

/// What happened during a stretch of time, in the direction from the servers to the clients.
#[derive(Debug)]
pub(super) struct Stretch {
    /// For each flow, its content as a share of the most that the link could carry.
    pub(super) shares: Vec<f64>,
    /// The same for what the servers fetched.
    pub(super) return_share: f64,
    pub(super) median_queue_ms: f64,
    /// The share of bytes that the queue or the policer dropped.
    pub(super) overflow: f64,
}

pub(super) struct Sim {
    pub(super) now: Seconds,
    /// Packets move in batches this far apart.
    pub(super) tick: Seconds,
    pub(super) stalls: Stalls,
    /// Pauses of the link itself, as of an emulator on a busy machine.
    pub(super) link_stalls: Stalls,
    link_clock: Clock,
    /// Sent during such a pause: whether by a server, and the packet.
    held: Vec<(bool, Packet)>,
    down: Pipe,
    up: Pipe,
    flows: Vec<Flow>,
    epoch: Instant,
    dice: StdRng,
}

impl Sim {
    pub(super) fn new(link: Link, seed: u64) -> Self {
        let mut dice = StdRng::seed_from_u64(seed);
        Self {
            now: 0.0,
            tick: 0.0002,
            stalls: Stalls { per_second: 4.0, max_ms: 6.0 },
            link_stalls: Stalls { per_second: 1.0, max_ms: 4.0 },
            link_clock: Clock::default(),
            held: Vec::new(),
            down: Pipe::new(link),
            up: Pipe::new(link),
            flows: Vec::new(),
            epoch: *CYCLE_START + Duration::from_millis(dice.random_range(0..64_000)),
            dice,
        }
    }

    pub(super) fn set_link(&mut self, link: Link) {
        (self.down.link, self.up.link) = (link, link);
    }

    pub(super) fn set_return_link(&mut self, link: Link) {
        self.up.link = link;
    }

    /// A new client dials a new server. Returns the flow's number.
    pub(super) fn start(&mut self, fetch: Fetch) -> usize {
        let server = Host::new(self.epoch, Workload::new(None), &mut self.dice);
        let mut client = Host::new(self.epoch, Workload::new(Some(fetch)), &mut self.dice);
        client.dial(self.now, server.id);
        self.flows.push(Flow { server, client, detour: 0.0 });
        self.flows.len() - 1
    }

    /// The same, from a server that remembers what the server of an earlier flow learned.
    pub(super) fn start_again(&mut self, earlier: usize, fetch: Fetch) -> usize {
        let flow = self.start(fetch);
        self.flows[flow].server.settings = self.flows[earlier].server.settings.clone();
        flow
    }

    /// The same, from a server with another controller.
    pub(super) fn start_rival(&mut self, rival: Rival, fetch: Fetch) -> usize {
        let flow = self.start(fetch);
        self.flows[flow].server.rival = Some(rival);
        flow
    }

    /// Makes a new flow's server fetch too.
    pub(super) fn fetch_back(&mut self, flow: usize, fetch: Fetch) {
        self.flows[flow].server.workload = Workload::new(Some(fetch));
    }

    pub(super) fn lengthen(&mut self, flow: usize, extra_rtt_ms: f64) {
        self.flows[flow].detour = extra_rtt_ms / 2e3;
    }

    /// The flow asks for nothing more.
    pub(super) fn stop(&mut self, flow: usize) {
        self.flows[flow].client.workload.fetch = None;
    }

    /// Runs until the flow has all that it wants, and returns how long that took.
    pub(super) fn finish(&mut self, flow: usize) -> Seconds {
        let start = self.now;
        while self.flows[flow].client.workload.finished.is_none() {
            assert!(self.now < start + 300.0, "the transfer is stuck");
            self.step();
        }
        self.now - start
    }

    pub(super) fn run(&mut self, duration: Seconds) -> Stretch {
        let returned = |sim: &Self| sim.flows.iter().map(|flow| flow.server.workload.received).sum::<u64>();
        let before: Vec<u64> = self.flows.iter().map(|flow| flow.client.workload.received).collect();
        let (returned_before, offered, overflowed) =
            (returned(self), self.down.offered, self.down.overflowed);
        let (end, mut queues) = (self.now + duration, Vec::new());
        while self.now < end {
            queues.push(self.down.queue(self.now));
            self.step();
        }
        queues.sort_by(f64::total_cmp);
        let share = |bytes: u64, link: &Link| {
            bytes as f64 * HEADERS / (link.bytes_per_second() * (1.0 - link.loss) * duration)
        };
        let gained =
            self.flows.iter().zip(before).map(|(flow, before)| flow.client.workload.received - before);
        Stretch {
            shares: gained.map(|bytes| share(bytes, &self.down.link)).collect(),
            return_share: share(returned(self) - returned_before, &self.up.link),
            median_queue_ms: queues[queues.len() / 2] * 1e3,
            overflow: (self.down.overflowed - overflowed) as f64
                / (self.down.offered - offered).max(1) as f64,
        }
    }

    /// IP bytes sent so far, both ways.
    pub(super) fn wire_bytes(&self) -> u64 {
        self.down.offered + self.up.offered
    }

    pub(super) fn server_stats(&self, flow: usize) -> ConnectionStats {
        self.flows[flow].server.connection.as_ref().unwrap().1.stats()
    }

    pub(super) fn server_estimate(&self, flow: usize) -> Estimate {
        let (_, connection) = self.flows[flow].server.connection.as_ref().unwrap();
        adapter::estimate(connection.congestion_state().clone_box()).unwrap()
    }

    fn step(&mut self) {
        let (now, dice) = (self.now, &mut self.dice);
        let link_runs = self.link_clock.runs(now, self.link_stalls, dice);
        while link_runs && let Some(packet) = self.down.receive(now) {
            self.flows[packet.flow].client.inbox.push(packet);
        }
        while link_runs && let Some(packet) = self.up.receive(now) {
            self.flows[packet.flow].server.inbox.push(packet);
        }
        for (number, flow) in self.flows.iter_mut().enumerate() {
            for (host, is_server) in [(&mut flow.server, true), (&mut flow.client, false)] {
                let sent = host.run(now, number, self.stalls, dice);
                self.held.extend(sent.into_iter().map(|packet| (is_server, packet)));
            }
        }
        if link_runs {
            for (from_server, packet) in self.held.drain(..) {
                let (pipe, detour) =
                    (if from_server { &mut self.down } else { &mut self.up }, self.flows[packet.flow].detour);
                pipe.send(now, packet, detour, dice);
            }
        }
        self.now += self.tick;
    }
}
