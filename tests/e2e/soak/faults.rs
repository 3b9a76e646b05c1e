//! Kills agents, cuts their links, fills their disks and flips their bytes. Several sites suffer at once.
//!
//! No byte is flipped at the origin or in a journal, which have the only copy.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::time::{Duration, Instant};

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use walkdir::WalkDir;

use super::press;
use super::sites::{CACHES, DIALS, MIRRORS, SITES, Sites, WRITERS};
use super::tally::{Event, Tally};
use crate::harness::{Folder, KIB, Link, MIB};

const KINDS: [Event; 6] = [
    Event::Kill,
    Event::Partition,
    Event::FullHome,
    Event::FullFolder,
    Event::FlipInMirror,
    Event::FlipInCache,
];
const MAX_AT_ONCE: usize = 3;
const FLIPS_AT_ONCE: usize = 3;
const INTERVAL: Duration = Duration::from_millis(400);
/// Between one deck and the next, so that work gets done too.
const CALM: Duration = Duration::from_secs(2);
/// The longer ones outlast a lease, and the time that it takes to notice a dead link.
const MILLISECONDS: std::ops::Range<u64> = 200..4500;

enum Fault {
    Killed,
    CutOff,
    /// A file with no name, which has all the room.
    Full {
        _ballast: File,
    },
}

pub(super) struct Faults<'a> {
    sites: &'a mut Sites,
    survivor: &'static str,
    /// With when each ends.
    current: BTreeMap<&'static str, (Fault, Instant)>,
    /// Every kind comes once before any comes again.
    deck: Vec<Event>,
    next_at: Instant,
    dice: StdRng,
    tally: &'a Tally,
}

impl<'a> Faults<'a> {
    pub(super) fn new(sites: &'a mut Sites, survivor: &'static str, dice: StdRng, tally: &'a Tally) -> Self {
        let next_at = Instant::now() + CALM;
        Self { sites, survivor, current: BTreeMap::new(), deck: Vec::new(), next_at, dice, tally }
    }

    pub(super) fn step(&mut self) {
        let now = Instant::now();
        self.heal(|end| now >= end);
        self.collect_damage();
        if self.deck.is_empty() && !self.current.is_empty() {
            self.next_at = now + CALM;
        } else if now >= self.next_at && self.current.len() < MAX_AT_ONCE {
            self.inflict();
            self.next_at = now + INTERVAL;
        }
    }

    pub(super) fn end(mut self) {
        self.heal(|_| true);
    }

    fn heal(&mut self, is_over: impl Fn(Instant) -> bool) {
        for (site, (fault, _)) in Vec::from_iter(self.current.extract_if(.., |_, it| is_over(it.1))) {
            if matches!(fault, Fault::Killed) {
                self.sites[site].start();
            }
        }
        self.set_links();
    }

    /// What a mirror finds damaged it moves aside, where it would fill the disk in the end.
    fn collect_damage(&self) {
        let asides = MIRRORS.iter().flat_map(|site| WalkDir::new(self.sites.folder(site).aside().root()));
        for found in asides.flatten().filter(|it| it.file_type().is_file()) {
            fs::remove_file(found.path()).unwrap();
            self.tally.note(Event::DamageFound);
        }
        let (found, done) = (self.tally.count(Event::DamageFound), self.tally.count(Event::FlipInMirror));
        assert!(found <= done, "sound files have been moved aside");
    }

    fn set_links(&self) {
        let is_cut_off = |site| matches!(self.current.get(site), Some((Fault::CutOff, _)));
        for &(dialler, target) in DIALS {
            let set = if is_cut_off(dialler) || is_cut_off(target) { Link::cut } else { Link::mend };
            set(self.sites.link(dialler, target));
        }
    }

    fn inflict(&mut self) {
        if self.deck.is_empty() {
            self.deck = KINDS.into();
            self.deck.shuffle(&mut self.dice);
        }
        let kind = self.deck.pop().unwrap();
        // A writer may be waiting out another fault. So they take long turns, until one has felt it.
        let is_unfelt = kind == Event::FullHome && self.tally.count(Event::NoSpace) == 0;
        let mut sites = match kind {
            Event::FlipInMirror => MIRRORS.to_vec(),
            Event::FlipInCache => CACHES.to_vec(),
            _ if is_unfelt => vec![WRITERS[self.tally.count(kind) as usize % WRITERS.len()]],
            _ => SITES.to_vec(),
        };
        sites
            .retain(|site| !self.current.contains_key(site) && (kind, *site) != (Event::Kill, self.survivor));
        let Some(&site) = sites.choose(&mut self.dice) else { return };
        let fault = match kind {
            Event::Kill => {
                self.sites[site].kill();
                Fault::Killed
            }
            Event::Partition => Fault::CutOff,
            Event::FullHome => fill(&self.sites[site].home),
            Event::FullFolder => fill(self.sites.folder(site)),
            _ => return self.flip(site, kind),
        };
        let length = if is_unfelt { MILLISECONDS.end } else { self.dice.random_range(MILLISECONDS) };
        let length = Duration::from_millis(length);
        println!("{:.3} {kind:?} at {site} for {length:?}", jiff::Timestamp::now());
        self.current.insert(site, (fault, Instant::now() + length));
        self.set_links();
        self.tally.note(kind);
    }

    fn flip(&mut self, site: &'static str, kind: Event) {
        let (folder, dice, tally) =
            (Folder::at(self.sites.folder(site).root().into()), &mut self.dice, self.tally);
        self.sites[site].paused(|| {
            let mut names = folder.names();
            names.retain(|name| match kind {
                Event::FlipInMirror => press::FOLDERS.iter().any(|it| name.starts_with(it)),
                _ => !name.contains('.'),
            });
            names.retain(|name| folder.stat(name).len() > 0);
            // The newest are the least likely to be served from memory.
            names.sort_by_cached_key(|name| folder.stat(name).modified().unwrap());
            for name in names.iter().rev().take(FLIPS_AT_ONCE) {
                folder.flip_unseen(name, dice.random_range(0..folder.stat(name).len()));
                tally.note(kind);
            }
        });
    }
}

fn fill(disk: &Folder) -> Fault {
    let (ballast, mut size) = (tempfile::tempfile_in(disk.root()).unwrap(), 0);
    for step in [MIB, 4 * KIB] {
        while rustix::fs::fallocate(&ballast, rustix::fs::FallocateFlags::empty(), size, step).is_ok() {
            size += step;
        }
    }
    assert!(size > 0, "{disk} was full already");
    Fault::Full { _ballast: ballast }
}
