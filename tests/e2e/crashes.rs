//! `kill -9`, on either side and at any moment.

use std::collections::HashSet;
use std::thread::sleep;
use std::time::Duration;

use rand::Rng;

use crate::harness::{Churn, Folder, MIB, Pair, SHARE, TIMEOUT, noise, seed};

const IMAGE_BYTES: u64 = 24 * MIB;
const CUT_BYTES: u64 = 16 * MIB;
/// What may have been received and not yet written when the agent dies.
const UNWRITTEN_BYTES: u64 = 2 * MIB;

/// A pair whose link has been cut two thirds into what `fill` wrote, and the bytes that had arrived.
fn interrupted(fill: impl FnOnce(&Folder)) -> (Pair, u64) {
    let mut pair = Pair::new();
    fill(&pair.source);
    let fetched = pair.interrupt_after(CUT_BYTES, Pair::start).counters.fetched_bytes;
    (pair, fetched)
}

fn write_image(source: &Folder) {
    source.write("image", noise(1, IMAGE_BYTES));
}

#[track_caller]
fn assert_mirror_resumes(mut pair: Pair, fetched_before: u64) {
    pair.link.mend();
    pair.branch.start();
    let share = pair.converge();
    let limit = IMAGE_BYTES - fetched_before + UNWRITTEN_BYTES;
    assert!(share.counters.fetched_bytes <= limit, "{fetched_before} bytes were already here: {share:#?}");
    pair.mirror.assert_tidy();
}

#[test]
fn a_mirror_killed_within_a_large_file_fetches_only_the_rest() {
    let (mut pair, fetched) = interrupted(write_image);
    pair.branch.kill();
    assert!(!pair.mirror.has("image"), "a partial file is showing");
    assert_ne!(pair.mirror.staging().names(), [""; 0]);
    assert_mirror_resumes(pair, fetched);
}

#[test]
fn a_mirror_killed_among_small_files_fetches_only_the_rest() {
    let (mut pair, fetched) = interrupted(|source| {
        (0..512)
            .for_each(|seed| source.write(format!("{}/{seed}", seed % 8), noise(seed, IMAGE_BYTES / 512)));
    });
    pair.branch.kill();
    assert_mirror_resumes(pair, fetched);
}

#[test]
fn a_mirror_stopped_within_a_large_file_fetches_only_the_rest() {
    let (mut pair, fetched) = interrupted(write_image);
    pair.branch.stop();
    assert_mirror_resumes(pair, fetched);
}

#[test]
fn a_partial_download_damaged_while_the_mirror_was_down_is_not_trusted() {
    let (mut pair, fetched) = interrupted(write_image);
    pair.branch.kill();
    let staging = pair.mirror.staging();
    let largest = staging.names().into_iter().max_by_key(|name| staging.stat(name).len()).unwrap();
    staging.keeping_mtime(&largest, || staging.write_at(&largest, MIB, "damage"));
    assert_mirror_resumes(pair, fetched - MIB);
}

#[test]
fn an_origin_killed_within_a_large_file_neither_hashes_nor_sends_it_again() {
    let (mut pair, fetched) = interrupted(write_image);
    pair.hq.kill();
    pair.link.mend();
    pair.hq.start();
    pair.mirror.await_copy_of(&pair.source);
    let counters = pair.hq.sync().counters;
    assert_eq!(counters.hashed_bytes, 0);
    assert!(counters.served_bytes <= IMAGE_BYTES - fetched + UNWRITTEN_BYTES, "{counters:?} after {fetched}");
}

#[test]
fn killing_both_agents_when_all_is_done_costs_no_work() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    let generation = pair.hq.share().generation;
    pair.hq.kill();
    pair.branch.kill();
    pair.start();
    let share = pair.converge();
    assert_eq!((share.counters.fetched_bytes, share.counters.hashed_bytes), (0, 0));
    assert_eq!(share.generation, generation);
    assert_eq!(pair.hq.share().counters.hashed_bytes, 0);
}

#[test]
fn a_sync_whose_agent_is_killed_fails_and_does_not_hang() {
    let (mut pair, _) = interrupted(write_image);
    let sync = pair.branch.spawn(&["sync", SHARE, "--timeout", TIMEOUT]);
    pair.branch.status();
    pair.branch.kill();
    sync.finish().fails_at_once();
}

const KILLS: usize = 20;

/// Calls `kill_and_restart` after each of many rounds of changes. Every file in the mirror must be a
/// whole version whenever `kill_and_restart` looks, and the mirror must end equal.
fn survive_kills(seed: u64, kill_and_restart: impl Fn(&mut Pair, &mut Churn, &dyn Fn(&Folder))) {
    let mut churn = Churn::new(seed);
    let pair = Pair::new().publishing("watch = false\nmax_deletion = '100%'");
    let mut pair = pair.mirroring(|source| churn.change(source, 80));
    let mut versions: HashSet<_> = pair.source.snapshot().contents().map(|(_, digest)| digest).collect();
    for kill in 1..=KILLS {
        churn.change(&pair.source, 30);
        versions.extend(pair.source.snapshot().contents().map(|(_, digest)| digest));
        kill_and_restart(&mut pair, &mut churn, &|mirror| {
            for (name, digest) in mirror.snapshot().contents() {
                assert!(versions.contains(&digest), "after kill {kill}, {name:?} is no version of any file");
            }
        });
        // In between, the next changes come on top of whatever was left half done.
        if kill % 2 == 0 {
            let notices = pair.converge().notices;
            assert!(notices.is_empty(), "after kill {kill}: {notices:?}");
            pair.mirror.assert_tidy();
        }
    }
}

#[test]
fn a_mirror_killed_at_random_moments_shows_only_whole_files_and_ends_equal() {
    survive_kills(seed(11), |pair, churn, assert_whole| {
        pair.branch.paused(|| drop(pair.hq.sync()));
        // Spread evenly over orders of magnitude, to fall within the work on fast and slow machines alike.
        sleep(Duration::from_secs_f64(0.001 * 100_f64.powf(churn.dice.random())));
        pair.branch.kill();
        assert_whole(&pair.mirror);
        pair.branch.start();
    });
}

#[test]
fn an_origin_killed_at_random_moments_leaves_only_whole_files_and_ends_equal() {
    survive_kills(seed(12), |pair, churn, assert_whole| {
        let scan = pair.hq.spawn(&["sync", SHARE]);
        sleep(Duration::from_millis(churn.dice.random_range(0..300)));
        pair.hq.kill();
        scan.finish();
        pair.branch.paused(|| assert_whole(&pair.mirror));
        pair.hq.start();
        pair.hq.sync();
    });
}
