//! How changes at the origin are found, with and without `sync`.

use std::fs;

use crate::harness::{Folder, KIB, Pair, State, noise};

const ONLY_EVENTS: &str = "rescan = '24h'";

#[test]
fn a_mirror_follows_its_origin_with_no_sync_at_either_end() {
    let mut pair = Pair::new().publishing(ONLY_EVENTS);
    pair.source.write_sample();
    pair.start();
    let Pair { source, mirror, .. } = &pair;
    mirror.await_copy_of(source);

    source.write("new/deep/er/file", "in folders that nothing watched yet");
    source.append("readme.txt", "And then this.\n");
    source.remove("photos/3");
    source.chmod("video.bin", 0o600);
    source.rename("docs", "papers");
    mirror.await_copy_of(source);

    source.write("new/deep/er/file", "edited in a new folder");
    source.write("papers/tools/run.sh", "edited in a renamed folder");
    mirror.await_copy_of(source);
    pair.branch.await_share("the mirror is current", |share| share.state == State::Current);
}

#[test]
fn an_edit_through_one_hard_link_reaches_the_other_name_with_no_sync() {
    let pair = Pair::new().publishing(ONLY_EVENTS).mirroring(|source| {
        source.write("here/file", "old");
        source.hard_link("there/file", "here/file");
    });
    pair.source.append("here/file", " and new");
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
fn an_edit_through_a_hard_link_whose_folder_is_then_removed_is_noticed_with_no_sync() {
    let mut pair = Pair::new().publishing(ONLY_EVENTS).mirroring(|source| {
        source.write("kept", "old");
        source.hard_link("doomed/deep/link", "kept");
    });
    pair.hq.paused(|| {
        pair.source.append("doomed/deep/link", " and new");
        pair.source.remove("doomed");
    });
    pair.mirror.await_copy_of(&pair.source);
}

fn edit_keeping_size_and_mtime(source: &Folder) {
    source.keeping_mtime("readme.txt", || source.write_at("readme.txt", 0, "SKIP"));
    source.keeping_mtime("video.bin", || source.write_at("video.bin", 900 * KIB, "edited"));
    source.keeping_mtime("photos/0", || {
        source.write("photos/replacement", noise(1, 4 * KIB));
        source.rename("photos/replacement", "photos/0");
    });
}

#[test]
fn an_edit_that_keeps_size_and_mtime_is_noticed_by_the_watcher() {
    let pair = Pair::new().publishing(ONLY_EVENTS).mirroring(Folder::write_sample);
    edit_keeping_size_and_mtime(&pair.source);
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
fn an_edit_that_keeps_size_and_mtime_is_noticed_though_the_agent_was_stopped() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    pair.hq.stop();
    edit_keeping_size_and_mtime(&pair.source);
    pair.hq.start();
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
fn an_edit_first_met_while_serving_causes_a_rehash() {
    let mut pair = Pair::new().publishing("watch = false\nrescan = '24h'");
    pair.source.write_sample();
    pair.hq.start();
    pair.hq.sync();
    edit_keeping_size_and_mtime(&pair.source);
    pair.branch.start();
    let current = |name| fs::read(pair.mirror.path(name)).is_ok_and(|held| held == pair.source.read(name));
    let share = pair.branch.await_share("the edited files arrive", |share| {
        share.state == State::Current && ["readme.txt", "video.bin", "photos/0"].into_iter().all(current)
    });
    assert!(share.counters.fetched_bytes < 3 * share.bytes, "it kept retrying: {share:#?}");
}

#[test]
fn more_changes_than_inotify_can_queue_cause_one_logged_rescan() {
    let limit = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let mut pair = Pair::new().publishing(ONLY_EVENTS).mirroring(Folder::write_sample);
    pair.hq.paused(|| {
        // The kernel merges equal events that are adjacent, so two files take turns.
        for event in 0..=limit.trim().parse::<u64>().unwrap() {
            pair.source.chmod(format!("photos/{}", event % 2), 0o640);
        }
        pair.source.write("docs/tools/unannounced", "its event was dropped");
        pair.source.remove("readme.txt");
    });
    pair.mirror.await_copy_of(&pair.source);

    pair.source.write("docs/tools/later", "events work again");
    pair.mirror.await_copy_of(&pair.source);
    let log = pair.hq.process().stderr();
    assert_eq!(log.lines().filter(|line| line.contains("overflow") && line.contains("rescan")).count(), 1);
}

#[test]
fn a_source_that_sends_no_events_is_scanned_periodically() {
    let pair = Pair::new().publishing("watch = false\nrescan = '1s'").mirroring(Folder::write_sample);
    pair.source.write("docs/new", "found by a scan");
    pair.source.remove("photos/0");
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
fn a_watched_source_is_scanned_periodically_too() {
    let pair = Pair::new().publishing("rescan = '1s'").mirroring(|source| {
        source.write("file", "old");
        source.hard_link("../back-door", "file");
    });
    // Only the folder that a file was opened through hears of a write.
    pair.source.append("../back-door", " and new");
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
fn an_unchanged_folder_is_neither_hashed_again_nor_written_to() {
    let mut pair = Pair::new();
    pair.source.write_sample();
    let untouched = pair.source.snapshot();
    pair.start();
    pair.converge();
    let before = pair.hq.sync();
    let after = pair.hq.sync();
    assert!(before.counters.hashed_bytes >= before.bytes, "{before:#?}");
    assert_eq!((after.version, after.counters.hashed_bytes), (before.version, before.counters.hashed_bytes));
    pair.source.snapshot().assert_copy_of(&untouched);
    assert!(!pair.source.has(".longhaul"));
}
