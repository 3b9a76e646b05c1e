//! Files that change while they are read or sent.

use std::fs;
use std::io::Write;

use crate::harness::{Agent, Folder, MIB, Outcome, Pair, Shape, eventually, meanwhile, noise, until};

/// Tries more than once, since a writer that the machine holds up for a moment is not busy.
#[track_caller]
fn await_busy(agents: &[&Agent], name: &str) {
    eventually("every sync names the busy file", || {
        agents.iter().try_for_each(|agent| {
            let sync = agent.try_sync();
            let named = sync.code == Some(3) && sync.json::<Outcome>().share.outstanding_paths() == [name];
            if named { Ok(()) } else { Err(sync) }
        })
    });
}

#[test]
fn a_file_that_changes_while_it_is_sent_is_only_ever_seen_whole() {
    let versions = [noise(1, MIB), noise(2, 12 * MIB), noise(3, 12 * MIB)];
    let mut pair = Pair::new().publishing("watch = false").mirroring(|s| s.write("image", &versions[0]));
    let path = pair.mirror.path("image");
    let look = || assert!(versions.contains(&fs::read(&path).unwrap()), "the mirror shows a mixture");
    meanwhile(look, || {
        pair.interrupt_after(6 * MIB, |pair| {
            pair.source.write("image", &versions[1]);
            pair.source.write_many("others", 20);
            pair.hq.sync();
        });
        pair.source.write_at("image", 0, &versions[2]);
        pair.link.mend();
        pair.mirror.await_copy_of(&pair.source);
    });
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
fn a_file_that_keeps_growing_is_named_at_both_ends_while_the_others_finish() {
    let pair = Pair::new().mirroring(|source| source.write("log", "a line\n"));
    meanwhile(
        || pair.source.append("log", "a line\n"),
        || {
            pair.source.write_sample();
            await_busy(&[&pair.hq, &pair.branch], "log");
            pair.mirror.snapshot_except(&["log"]).assert_copy_of(&pair.source.snapshot_except(&["log"]));
            assert!(pair.mirror.read("log").chunks(7).all(|line| line == b"a line\n"));
        },
    );
    pair.mirror.await_copy_of(&pair.source);
    pair.converge();
}

#[test]
fn a_busy_file_does_not_keep_the_watcher_from_other_changes() {
    let pair = Pair::new().publishing("rescan = '24h'").mirroring(Folder::write_sample);
    pair.source.write("log", "");
    meanwhile(
        || pair.source.append("log", "a line\n"),
        || {
            pair.source.write("docs/new", "quiet");
            until("the quiet file arrives", || pair.mirror.has("docs/new"));
            for agent in [&pair.hq, &pair.branch] {
                agent.await_share("status names the busy file", |share| share.outstanding_paths() == ["log"]);
            }
        },
    );
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
fn a_file_that_keeps_being_rewritten_is_never_mirrored_as_a_mixture() {
    let versions = [1, 2, 3].map(|seed| noise(seed, MIB));
    let pair = Pair::new().mirroring(|source| source.write("database", &versions[0]));
    let mut next = versions.iter().cycle();
    let rewrite_and_look = || {
        pair.source.write_at("database", 0, next.next().unwrap());
        assert!(versions.contains(&pair.mirror.read("database")), "the mirror shows a mixture");
    };
    meanwhile(rewrite_and_look, || (0..3).for_each(|_| await_busy(&[&pair.hq, &pair.branch], "database")));
    pair.converge();
}

#[test]
fn a_file_deleted_while_it_is_sent_leaves_nothing_behind() {
    let mut pair = Pair::new().publishing("watch = false").mirroring(|source| source.write("kept", "kept"));
    pair.interrupt_after(6 * MIB, |pair| {
        pair.source.write("image", noise(1, 12 * MIB));
        pair.hq.sync();
    });
    pair.source.remove("image");
    pair.link.mend();
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
fn a_file_that_is_overtaken_by_its_next_version_keeps_its_progress_and_is_named() {
    let mut pair = Pair::new().mirroring(|source| source.write("kept", "kept"));
    pair.link.shape(Shape { bits_per_second: Some(8_000_000), ..Shape::STEADY });
    pair.source.write("log", noise(1, 16 * MIB));
    for version in 0..4 {
        pair.source.append("log", "a line\n");
        pair.hq.sync();
        let (size, before) = (16 * MIB + 7 * (version + 1), pair.branch.share().counters.fetched_bytes);
        pair.branch.await_share("this version is under way", |share| {
            share.transfers.iter().any(|it| it.bytes == size && it.done_bytes > before)
        });
    }
    assert_eq!(pair.branch.sync_except(&["log"]).transfers.len(), 1);
    assert_eq!(pair.mirror.staging().names().len(), 1);
    pair.link.shape(Shape::STEADY);
    pair.mirror.await_copy_of(&pair.source);
    pair.converge_without_fetching(|_| ());
    assert!(pair.branch.share().counters.fetched_bytes < 17 * MIB);
}

#[test]
fn a_file_whose_writer_has_only_paused_is_not_published_until_it_is_closed() {
    let pair = Pair::new().mirroring(|source| source.write("dump", "the old dump"));
    let mut writer = fs::File::create(pair.source.path("dump")).unwrap();
    writer.write_all(b"header ").unwrap();
    for _ in 0..3 {
        pair.branch.sync_except(&["dump"]);
        pair.mirror.assert_holds("dump", "the old dump");
    }
    writer.write_all(b"and the rest").unwrap();
    drop(writer);
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
fn a_file_renamed_while_it_is_written_keeps_its_last_whole_version() {
    let pair = Pair::new().mirroring(|source| source.write("log", "a line\n"));
    let mut writer = fs::File::options().append(true).open(pair.source.path("log")).unwrap();
    writer.write_all(b"half a ").unwrap();
    pair.source.rename("log", "log.1");
    until("the mirror follows the rename", || pair.mirror.has("log.1"));
    assert!(pair.mirror.read("log.1").starts_with(b"a line\n"));
    assert_eq!(pair.branch.share().counters.fetched_bytes, 7);
}
