//! Sites that run the real router, scheduler and tables over model links, in virtual time. One seed
//! decides the network and every fault; then the faults stop, and every site must get everything.

mod site;
mod tiers;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use longhaul_lar::{Content, Hash};
use longhaul_transport::PeerId;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use site::{Message, Site};

const STEP: Duration = Duration::from_millis(25);
const CHUNK: u64 = 64 << 10;
const FILE_CHUNKS: u64 = 48;
const ORIGIN: usize = 0;
const SEEDS: u64 = 24;

fn id(site: usize) -> PeerId {
    let mut key = [0; 32];
    key[..2].copy_from_slice(&(site as u16).to_be_bytes());
    PeerId::from_bytes(key)
}

fn number(id: PeerId) -> usize {
    u16::from_be_bytes([id.as_bytes()[0], id.as_bytes()[1]]).into()
}

/// Each version of the catalog adds one file.
fn file(version: u64) -> Content {
    Content { hash: Hash::of(&version.to_le_bytes()), size: FILE_CHUNKS * CHUNK }
}

/// One direction of a link.
struct Wire {
    rtt: Duration,
    bytes_per_second: f64,
    cost: u32,
    is_cut: bool,
    is_connected: bool,
    corrupts: bool,
    /// Blocks queue for the wire, and other messages overtake them.
    free_at: Instant,
    messages: [VecDeque<(Instant, Message)>; 2],
}

struct World {
    dice: StdRng,
    now: Instant,
    sites: Vec<Site>,
    wires: BTreeMap<(usize, usize), Wire>,
    messages_sent: u64,
    origin_bytes: u64,
    corrupt_blocks: u64,
}

impl World {
    fn new(seed: u64, sites: usize) -> Self {
        let (mut dice, now) = (StdRng::seed_from_u64(seed), Instant::now());
        let sites = (0..sites).map(|site| Site::new(site, dice.random())).collect();
        Self {
            dice,
            now,
            sites,
            wires: BTreeMap::new(),
            messages_sent: 0,
            origin_bytes: 0,
            corrupt_blocks: 0,
        }
    }

    /// A tree, so that all are connected, and further links that close cycles.
    fn random(seed: u64) -> Self {
        let mut world = Self::new(seed, 4 + seed as usize % 6);
        for site in 1..world.sites.len() {
            let parent = world.dice.random_range(0..site);
            for other in 0..site {
                if other == parent || world.dice.random_ratio(1, 3) {
                    let (rtt_ms, mbit) =
                        (world.dice.random_range(5..300), world.dice.random_range(5.0..60.0));
                    let cost = world.dice.random_range(0..6u32).saturating_sub(3);
                    world.link(site, other, rtt_ms, mbit, cost);
                }
            }
        }
        world
    }

    fn link(&mut self, a: usize, b: usize, rtt_ms: u64, mbit: f64, cost: u32) {
        for ends in [(a, b), (b, a)] {
            let wire = Wire {
                rtt: Duration::from_millis(rtt_ms),
                bytes_per_second: mbit * 125e3,
                cost,
                is_cut: false,
                is_connected: false,
                corrupts: false,
                free_at: self.now,
                messages: Default::default(),
            };
            self.wires.insert(ends, wire);
        }
    }

    fn inflict_fault(&mut self) {
        let site = self.dice.random_range(0..self.sites.len());
        let (a, b) = *self.wires.keys().nth(self.dice.random_range(0..self.wires.len())).unwrap();
        match self.dice.random_range(0..6) {
            0 => {
                let side: Vec<bool> = self.sites.iter().map(|_| self.dice.random()).collect();
                self.wires.iter_mut().for_each(|(&(a, b), wire)| wire.is_cut = side[a] != side[b]);
            }
            1 => self.wires.values_mut().for_each(|wire| wire.is_cut = false),
            2 => self.wires.get_mut(&(a, b)).unwrap().corrupts ^= true,
            3 => self.sites[site].is_frozen ^= true,
            4 if self.sites[site].is_up => self.sites[site].crash(&mut self.dice),
            _ => self.sites.iter_mut().for_each(|site| site.is_up = true),
        }
    }

    fn heal(&mut self) {
        self.wires.values_mut().for_each(|wire| (wire.is_cut, wire.corrupts) = (false, false));
        self.sites.iter_mut().for_each(|site| (site.is_up, site.is_frozen) = (true, false));
    }

    fn step(&mut self) {
        self.now += STEP;
        let now = self.now;
        for (&(from, to), wire) in &mut self.wires {
            let is_connected = !wire.is_cut && self.sites[from].is_up && self.sites[to].is_up;
            if std::mem::replace(&mut wire.is_connected, is_connected) != is_connected {
                (wire.messages, wire.free_at) = (Default::default(), now);
                self.sites[to].on_link(now, from, is_connected.then_some((wire.rtt, wire.cost)));
            }
        }
        for (&(from, to), wire) in &mut self.wires {
            for queue in &mut wire.messages {
                while let Some((_, message)) = queue.pop_front_if(|(time, _)| *time <= now) {
                    self.sites[to].receive(now, from, message);
                }
            }
        }
        for (from, site) in self.sites.iter_mut().enumerate().filter(|(_, site)| site.is_up) {
            for (to, mut message) in site.work(now) {
                let (wire, bytes) = (self.wires.get_mut(&(from, to)).unwrap(), message.content_bytes());
                if let Message::Block { is_corrupt, .. } = &mut message {
                    *is_corrupt = wire.corrupts && self.dice.random_ratio(1, 3);
                    self.corrupt_blocks += u64::from(*is_corrupt);
                }
                wire.free_at =
                    wire.free_at.max(now) + Duration::from_secs_f64(bytes as f64 / wire.bytes_per_second);
                let leaves = if bytes > 0 { wire.free_at } else { now };
                wire.messages[usize::from(bytes > 0)].push_back((leaves + wire.rtt / 2, message));
                self.messages_sent += 1;
                self.origin_bytes += if from == ORIGIN { bytes } else { 0 };
            }
        }
    }

    fn run(&mut self, seconds: u32) {
        (0..seconds * 1000 / STEP.as_millis() as u32).for_each(|_| self.step());
    }

    /// Returns the seconds that it took.
    fn converge(&mut self, limit_seconds: u32) -> Option<u32> {
        let version = self.sites[ORIGIN].version;
        (1..=limit_seconds).find(|_| {
            self.run(1);
            self.sites.iter().all(|site| site.has_all_of(version))
        })
    }

    fn leads_to_origin(&self, site: usize) -> bool {
        let way = std::iter::successors(Some(site), |&site| self.sites[site].upstream);
        way.take(self.sites.len()).any(|site| site == ORIGIN)
    }
}

fn with_faults(seed: u64) -> World {
    let mut world = World::random(seed);
    for second in 0..20 {
        if second % 4 == 0 {
            world.sites[ORIGIN].release();
        }
        world.inflict_fault();
        world.run(1);
    }
    world.heal();
    world
}

#[test]
fn every_site_gets_everything_once_partitions_crashes_and_corruption_stop_and_then_all_fall_silent() {
    let mut corrupt_blocks = 0;
    for seed in 0..SEEDS {
        let mut world = with_faults(seed);
        assert!(world.converge(90).is_some(), "seed {seed} does not converge");
        // Long enough for every source to come off the bench.
        world.now += Duration::from_secs(1000);
        world.run(8);
        assert!((0..world.sites.len()).all(|site| world.leads_to_origin(site)), "seed {seed} has a loop");
        let sent = world.messages_sent;
        world.run(3);
        assert_eq!(world.messages_sent, sent, "seed {seed} does not come to rest");
        corrupt_blocks += world.corrupt_blocks;
    }
    assert!(corrupt_blocks > 0);
}

#[test]
fn one_seed_gives_one_history() {
    let [first, second] = [5, 5].map(with_faults);
    assert_eq!((first.messages_sent, first.origin_bytes), (second.messages_sent, second.origin_bytes));
}

#[test]
fn each_region_gets_one_copy_from_the_origin_though_every_site_can_reach_every_other() {
    let mut world = World::new(0, 13);
    for site in 1..13 {
        world.link(site, ORIGIN, 150 + site as u64, 20.0, 0);
        for other in 1..site {
            world.link(site, other, if site % 3 == other % 3 { 12 } else { 260 }, 50.0, 0);
        }
    }
    world.run(3);
    (0..4).for_each(|_| world.sites[ORIGIN].release());
    assert!(world.converge(20).is_some());
    assert!(world.origin_bytes <= 3 * 4 * file(0).size, "{} bytes", world.origin_bytes);
}
