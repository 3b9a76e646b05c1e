//! Sites and an origin in virtual time, over links that lose, repeat and reorder, with restarts of either.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use longhaul_lar::{Cursor, brood_of};
use longhaul_transport::PeerId;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{CheckIn, Grantor, Holder, Notice, Ticket};

const TERM: Duration = Duration::from_secs(4);
const STEP: Duration = Duration::from_millis(50);
const SITES: usize = 3;

struct Site {
    holder: Holder,
    /// What its user is waiting for or doing: an object, whether to write it, and the ticket.
    work: Option<(u64, bool, Option<Ticket>)>,
    done: u32,
    checked_in: Instant,
    is_cut: bool,
}

struct World {
    rng: StdRng,
    now: Instant,
    grantor: Grantor,
    sites: Vec<Site>,
    objects: Vec<u64>,
    /// On their way to the origin, waiting there, and on their way back. Each has its site and when it was sent.
    up: Vec<(usize, Instant, CheckIn)>,
    waiting: Vec<(usize, Instant, CheckIn)>,
    down: Vec<(usize, Instant, CheckIn, Notice)>,
    sessions: u64,
}

fn key(site: usize) -> PeerId {
    PeerId::from_bytes([site as u8; 32])
}

impl World {
    fn new(seed: u64) -> Self {
        let now = Instant::now();
        let site =
            |_| Site { holder: Holder::new(now, 1, []), work: None, done: 0, checked_in: now, is_cut: false };
        Self {
            rng: StdRng::seed_from_u64(seed),
            now,
            grantor: Grantor::new(now, TERM, BTreeSet::new(), TERM),
            sites: (0..SITES).map(site).collect(),
            objects: vec![2, 3],
            up: Vec::new(),
            waiting: Vec::new(),
            down: Vec::new(),
            sessions: 1,
        }
    }

    fn fault(&mut self) {
        let site = self.rng.random_range(0..SITES);
        match self.rng.random_range(0..400) {
            0..4 => self.sites[site].is_cut ^= true,
            4 => {
                self.sessions += 1;
                (self.sites[site].holder, self.sites[site].work) =
                    (Holder::new(self.now, self.sessions, [2]), None);
            }
            5 => {
                self.grantor = Grantor::new(self.now, TERM, self.grantor.sites(), TERM);
                self.waiting.clear();
            }
            6..40 if !self.up.is_empty() => drop(self.up.swap_remove(0)),
            40..70 if !self.down.is_empty() => drop(self.down.swap_remove(0)),
            70..90 => self.waiting.extend(self.waiting.first().cloned()),
            _ => {}
        }
    }

    fn step(&mut self) {
        self.now += STEP;
        let (now, rng) = (self.now, &mut self.rng);
        for (number, site) in self.sites.iter_mut().enumerate() {
            let (object, is_write, ticket) =
                site.work.take().unwrap_or_else(|| match rng.random_range(0..8) {
                    0 => {
                        let id = site.holder.mint();
                        self.objects.truncate(4);
                        self.objects.insert(2, id);
                        (brood_of(id).unwrap(), true, None)
                    }
                    _ => (self.objects[rng.random_range(0..self.objects.len())], rng.random(), None),
                });
            let ticket = ticket.or_else(|| site.holder.want(now, object, is_write));
            if ticket.as_ref().is_some_and(|it| it.initialized()) && rng.random() {
                site.done += 1;
            } else {
                site.work = Some((object, is_write, ticket));
            }
            for (object, _) in site.holder.take_due(now).into_iter().filter(|it| it.1) {
                let kept =
                    self.objects.iter().copied().filter(|it| *it != object && brood_of(*it) == Some(object));
                site.holder.give_back(now, object, kept.filter(|_| rng.random()));
            }
            if site.holder.has_news() || now >= site.checked_in + TERM / 4 {
                site.checked_in = now;
                self.up.push((number, now, site.holder.check_in()));
            }
        }
        self.up.retain(|it| !self.sites[it.0].is_cut);
        self.down.retain(|it| !self.sites[it.0].is_cut);
        for (site, sent, message) in Vec::from_iter(self.up.extract_if(.., |_| rng.random_bool(0.6))) {
            if self.grantor.on_check_in(now, key(site), true, &message, rng.random()) == Ok(true) {
                self.waiting.push((site, sent, message));
            }
        }
        self.grantor.review(now);
        let is_due = |it: &mut (usize, Instant, CheckIn)| {
            self.grantor.has_news(key(it.0), &it.2) || now >= it.1 + TERM / 4
        };
        for (site, sent, message) in Vec::from_iter(self.waiting.extract_if(.., is_due)) {
            let notice = self.grantor.notice(now, key(site), message.session, Cursor::default());
            self.down.extend(notice.map(|notice| (site, sent, message, notice)));
        }
        for (site, sent, message, notice) in self.down.extract_if(.., |_| rng.random_bool(0.6)) {
            if self.sites[site].holder.session() == message.session {
                self.sites[site].holder.on_notice(now, message.serial, sent, notice);
            }
        }
    }

    /// Whatever one site may write, no other may read without asking.
    fn check(&self, seed: u64) {
        let valid = || self.sites.iter().enumerate().filter(|it| it.1.holder.epoch(self.now).is_some());
        for ((writer, one), (reader, other)) in valid().flat_map(|one| valid().map(move |other| (one, other)))
        {
            for &object in self.objects.iter().filter(|it| writer != reader && one.holder.may_write(**it)) {
                assert!(
                    other.holder.sight().withholds(object),
                    "seed {seed}: {writer} writes {object}, {reader} reads it"
                );
                assert!(!other.holder.may_write(object), "seed {seed}: {writer} and {reader} write {object}");
            }
        }
    }
}

#[test]
fn no_site_reads_what_another_may_write_and_all_get_their_turn_once_faults_stop() {
    for seed in 0..40 {
        let mut world = World::new(seed);
        for _ in 0..3000 {
            world.fault();
            world.step();
            world.check(seed);
        }
        world.sites.iter_mut().for_each(|site| (site.is_cut, site.done) = (false, 0));
        for _ in 0..1000 {
            world.step();
            world.check(seed);
        }
        let done = Vec::from_iter(world.sites.iter().map(|site| site.done));
        assert!(done.iter().all(|&done| done > 30), "seed {seed}: {done:?}");
    }
}
