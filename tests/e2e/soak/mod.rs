//! Five agents under faults of every kind, while the source changes and clients read and write.
//!
//! No wrong byte may be served, no acknowledged write may be lost, all have to agree in the end, and neither memory
//! nor descriptors may grow. `LONGHAUL_SOAK_SECONDS` says for how long. The seed decides what is done, and which agent
//! is never killed, but not how the threads meet.

mod client;
mod editions;
mod faults;
mod footprint;
mod press;
mod reader;
mod sites;
mod tally;
mod wire;
mod writer;

use std::collections::BTreeMap;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::harness::nfs::Nfs;
use crate::harness::{Outcome, SHARE, Writing, eventually, seed};
use client::Client;
use faults::Faults;
use footprint::Footprint;
use press::Press;
use reader::Reader;
use sites::{MIRRORS, SITES, Sites, WRITERS};
use tally::{Event, Tally};
use writer::Writer;

const USUAL_SECONDS: u64 = 20;
/// The run goes on for at most this much longer, until everything has happened at least once.
const OVERTIME: Duration = Duration::from_secs(60);
const FAULT_PACE: Duration = Duration::from_millis(100);
const PRESS_PACE: Duration = Duration::from_millis(200);
const CLIENT_PACE: Duration = Duration::from_millis(40);

/// Repeats `step` on another thread, until what this returns is dropped.
fn keep_doing<'scope>(
    scope: &'scope Scope<'scope, '_>,
    pace: Duration,
    mut step: impl FnMut() + Send + 'scope,
) -> (mpsc::Sender<()>, thread::ScopedJoinHandle<'scope, ()>) {
    let (running, ended) = mpsc::channel();
    let repeat = move || {
        while ended.recv_timeout(pace) == Err(RecvTimeoutError::Timeout) {
            step();
        }
    };
    (running, scope.spawn(repeat))
}

#[test]
#[ignore = "needs root, to mount small disks; run tests/privileged.sh"]
fn five_agents_serve_no_wrong_byte_lose_no_write_converge_and_do_not_grow() {
    let seconds =
        std::env::var("LONGHAUL_SOAK_SECONDS").map_or(USUAL_SECONDS, |it| it.parse().expect("a number"));
    let (length, mut dice, tally) =
        (Duration::from_secs(seconds), StdRng::seed_from_u64(seed(21)), Tally::default());
    let survivor = SITES[dice.random_range(0..SITES.len())];
    let mut sites = Sites::new();
    let mut press = Press::open(sites.world.place("source"), StdRng::from_rng(&mut dice), &tally);
    sites.open();
    let mut writers =
        WRITERS.map(|site| Writer::open(site, &sites[site], StdRng::from_rng(&mut dice), &tally));
    let mut readers =
        SITES.map(|site| Reader::new(Client::of(&sites[site]), StdRng::from_rng(&mut dice), &tally));
    let mut footprint = Footprint::new(survivor, sites[survivor].process().pid());

    thread::scope(|scope| {
        let mut actors = vec![keep_doing(scope, PRESS_PACE, || press.step())];
        actors.extend(writers.iter_mut().map(|it| keep_doing(scope, CLIENT_PACE, || it.step())));
        actors.extend(readers.iter_mut().map(|it| keep_doing(scope, CLIENT_PACE, || it.step())));
        let (started, mut faults) = (Instant::now(), Faults::new(&mut sites, survivor, dice, &tally));
        while started.elapsed() < length
            || (!tally.lacking().is_empty() && started.elapsed() < length + OVERTIME)
        {
            assert!(actors.iter().all(|(_, actor)| !actor.is_finished()), "a check has failed; see above");
            faults.step();
            footprint.sample();
            thread::sleep(FAULT_PACE);
        }
        faults.end();
        println!("after {:.0?}:", started.elapsed());
    });
    println!("{tally}");
    assert_eq!(tally.lacking(), [], "these never happened");

    let calm = Instant::now();
    // What a full disk has refused would otherwise wait for half a minute.
    for site in ["hq"].iter().chain(&WRITERS).chain(&SITES) {
        eventually("the site has recovered", || {
            let sync = sites[site].try_sync();
            if sync.code == Some(0) { Ok(()) } else { Err(sync) }
        });
    }
    println!("all are current after {:.1?}", calm.elapsed());
    press.assert_intact();
    writers.iter().for_each(|writer| writer.assert_kept(sites.source()));
    assert_agreement(&sites, &tally);
    println!("all are checked after {:.1?}", calm.elapsed());
    footprint.assert_flat();
    SITES.into_iter().for_each(|site| footprint::assert_modest(site, sites[site].process().pid()));
}

fn assert_agreement(sites: &Sites, tally: &Tally) {
    // Damage that nobody has asked for is still there.
    for site in MIRRORS {
        let verified = sites[site].job(&["verify", SHARE]);
        assert!(verified.json::<Outcome>().mismatched.len() as u64 <= tally.count(Event::FlipInMirror));
    }
    sites.converge(&MIRRORS);
    let source = sites.source();
    let files = BTreeMap::from_iter(source.names().into_iter().map(|path| (path.clone(), source.read(path))));
    let check = |site: &str| {
        assert_eq!(sites[site].sync().files, files.len() as u64, "at {site}");
        let Writing { unsent_changes, conflicts, .. } = sites[site].writing();
        assert_eq!((unsent_changes, conflicts), (0, 0), "at {site}, though no file has had two writers");
        let mut nfs = Nfs::mount(&sites[site]);
        for (path, bytes) in &files {
            assert!(nfs.cat(path).unwrap() == *bytes, "{site} serves another {path} than the origin has");
        }
    };
    thread::scope(|scope| SITES.into_iter().for_each(|site| drop(scope.spawn(move || check(site)))));
}
