//! A cast over model links in virtual time, with real packets. One seed decides every loss.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};

use super::assembler::{Arrival, Assembler};
use super::caster::{Caster, Verdict};
use super::{Channel, Hearing, Member, Report};

const DELAY_MS: u64 = 50;
const REPORT_MS: u64 = 100;
const LIMIT_MS: u64 = 120_000;
pub(super) const PARCEL_BYTES: usize = 1 << 20;

pub(super) fn caster(now: Instant) -> Caster {
    let channel = Channel { group: ([239, 0, 0, 1], 1).into(), ttl: 1, packet_bytes: 1400 };
    Caster::new(channel, 1, [7; 32], now)
}

/// The way to one member.
#[derive(Clone, Default)]
pub(super) struct Path {
    pub(super) loss: f64,
    /// The mean run of lost packets, if they come in runs.
    pub(super) burst: f64,
    /// When it hears nothing, in milliseconds.
    pub(super) outage: Range<u64>,
    /// When it stops reporting, for good.
    pub(super) dies: Option<u64>,
}

pub(super) fn lossy(loss: f64) -> Path {
    Path { loss, ..Path::default() }
}

#[derive(Clone)]
pub(super) struct Scenario {
    pub(super) parcels: usize,
    pub(super) mbit: f64,
    /// The rate and the queue of a link that all packets cross.
    pub(super) uplink: (f64, f64),
    pub(super) paths: Vec<Path>,
}

impl Scenario {
    pub(super) fn new(parcels: usize, paths: Vec<Path>) -> Self {
        Self { parcels, mbit: 20.0, uplink: (1000.0, 100.0), paths }
    }
}

/// How it went for one member.
#[derive(Clone, Debug, Default)]
pub(super) struct Fate {
    /// When the last parcel was settled.
    pub(super) seconds: f64,
    pub(super) parcels: usize,
    pub(super) mended_bytes: usize,
    pub(super) was_deaf: bool,
}

#[derive(Debug)]
pub(super) struct Outcome {
    /// What was cast, over the size of the parcels.
    pub(super) copies: f64,
    pub(super) fates: Vec<Fate>,
}

enum Message {
    Report(Report),
    Verdict(Verdict),
}

struct Site {
    path: Path,
    assembler: Assembler,
    in_burst: bool,
    /// Its one message on the way, and when that arrives.
    message: Option<(u64, Message)>,
    settled: BTreeSet<u32>,
    is_gone: bool,
    fate: Fate,
}

impl Site {
    fn loses(&mut self, ms: u64, dice: &mut SmallRng) -> bool {
        let Path { loss, burst, .. } = self.path;
        self.in_burst = dice.random_bool(match self.in_burst {
            _ if burst <= 1.0 => loss,
            true => 1.0 - 1.0 / burst,
            false => loss / (burst * (1.0 - loss)),
        });
        self.in_burst || self.is_gone || self.path.outage.contains(&ms)
    }

    fn store(&mut self, arrival: Option<Arrival>, parcels: &[Vec<u8>]) {
        let Some(arrival) = arrival else { return };
        let id = arrival.parcel;
        assert!(arrival.decode() == parcels[id as usize], "parcel {id} is wrong");
        self.assembler.close(id);
        self.fate.parcels += 1;
    }

    fn on_verdict(&mut self, ms: u64, verdict: Verdict, caster: &Caster, parcels: &[Vec<u8>]) {
        for &id in &verdict.released {
            let numbers = self.assembler.missing(id).unwrap_or_default();
            let shards = caster.shards(id, &numbers).unwrap_or_default();
            self.fate.mended_bytes += shards.len();
            let arrival = self.assembler.mend(id, &numbers, &shards);
            self.store(arrival, parcels);
            self.assembler.close(id);
        }
        for id in [verdict.closed, verdict.released].concat() {
            assert!(self.settled.insert(id), "parcel {id} is settled twice");
            self.fate.seconds = ms as f64 / 1e3;
        }
        self.assembler.set_floor(verdict.floor);
        self.fate.was_deaf |= verdict.hearing == Hearing::Deaf;
    }
}

pub(super) fn run(scenario: &Scenario, seed: u64) -> Outcome {
    let (start, mut dice) = (Instant::now(), SmallRng::seed_from_u64(seed));
    let (mut caster, members) = (caster(start), Vec::from_iter((0..scenario.paths.len() as u64).map(Member)));
    members.iter().for_each(|&member| caster.join(start, member, Duration::from_millis(2 * DELAY_MS), 0.0));
    let mut parcels = vec![vec![0; PARCEL_BYTES]; scenario.parcels];
    parcels.iter_mut().for_each(|parcel| dice.fill_bytes(parcel));
    let site = |path: &Path| Site {
        path: path.clone(),
        assembler: Assembler::new(&caster.invitation, start).unwrap(),
        in_burst: false,
        message: None,
        settled: BTreeSet::new(),
        is_gone: false,
        fate: Fate::default(),
    };
    let mut sites = Vec::from_iter(scenario.paths.iter().map(site));
    let (mut pushed, mut allowed, mut free_at, mut flying) = (0, 0.0, 0.0, VecDeque::new());
    for ms in 0.. {
        assert!(ms < LIMIT_MS, "the cast does not end");
        let now = start + Duration::from_millis(ms);
        if pushed < parcels.len() && ms > 4 * DELAY_MS && caster.make_room() {
            caster.push(parcels[pushed].clone(), &members, pushed + 1 == parcels.len());
            pushed += 1;
        }
        let rate = caster.review(now, 0).unwrap_or(f64::MAX).min(scenario.mbit * 125e3);
        allowed = f64::min(allowed, caster.sent_bytes as f64) + rate / 1e3;
        while (caster.sent_bytes as f64) < allowed
            && let Some(packet) = caster.poll(now)
        {
            if free_at < ms as f64 + scenario.uplink.1 {
                free_at =
                    f64::max(free_at, ms as f64) + (packet.len() + 28) as f64 / (scenario.uplink.0 * 125.0);
                flying.push_back((free_at as u64 + DELAY_MS, packet));
            }
        }
        while let Some((_, packet)) = flying.pop_front_if(|(due, _)| *due <= ms) {
            for site in &mut sites {
                if !site.loses(ms, &mut dice) {
                    let arrival = site.assembler.on_packet(now, &mut packet.clone());
                    site.store(arrival, &parcels);
                }
            }
        }
        for (site, &member) in sites.iter_mut().zip(&members).filter(|(site, _)| !site.is_gone) {
            match site.message.take_if(|(due, _)| *due <= ms) {
                Some((_, Message::Report(report))) => {
                    site.message =
                        Some((ms + DELAY_MS - 1, Message::Verdict(caster.on_report(now, member, &report))));
                }
                Some((_, Message::Verdict(verdict))) => site.on_verdict(ms, verdict, &caster, &parcels),
                None if ms % REPORT_MS == member.0 % REPORT_MS => {
                    site.message = Some((ms + DELAY_MS, Message::Report(site.assembler.report())));
                }
                None => {}
            }
            site.is_gone = site.fate.was_deaf || site.path.dies == Some(ms);
            if site.fate.was_deaf {
                caster.leave(member);
            }
        }
        if sites.iter().all(|site| site.is_gone || site.settled.len() == parcels.len()) {
            break;
        }
    }
    Outcome {
        copies: caster.sent_bytes as f64 / (parcels.len() * PARCEL_BYTES) as f64,
        fates: sites.into_iter().map(|site| site.fate).collect(),
    }
}
