//! Trees that change shape are equal after one pass, and nothing is touched through a link.

use crate::harness::{Churn, Folder, MIB, Pair, noise, seed};

#[test]
fn a_file_becomes_a_folder_and_a_folder_a_file() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    pair.hq.paused(|| {
        pair.source.remove("readme.txt");
        pair.source.write("readme.txt/inner/file", "now a folder");
        pair.source.remove("docs");
        pair.source.write("docs", "now a file");
    });
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
fn a_folder_becomes_a_symlink_to_its_sibling_and_back() {
    let mut pair = Pair::new().mirroring(|source| {
        source.write("current/same-name", "old");
        source.write("current/deep/same-name", "old and deep");
        source.write("v2/same-name", "must survive");
        source.write("v2/deep/same-name", "must survive too");
    });
    pair.converge_without_fetching(|source| {
        source.remove("current");
        source.symlink("current", "v2");
    });
    pair.hq.paused(|| {
        pair.source.remove("current");
        pair.source.write("current/same-name", "must not land in v2");
        pair.source.write("current/deep/new", "nor this");
    });
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
fn nothing_outside_the_mirror_is_written_or_deleted_through_a_published_link() {
    let pair = Pair::new();
    let outside = pair.world.folder("outside");
    outside.write("file", "not longhaul's");
    let untouched = outside.snapshot();
    let mut pair = pair.mirroring(|source| {
        source.write("was-folder/file", "published");
        source.symlink("was-link", outside.root());
        source.symlink("was-file-link", outside.path("file"));
    });
    pair.hq.paused(|| {
        ["was-folder", "was-link", "was-file-link"].iter().for_each(|name| pair.source.remove(name));
        pair.source.symlink("was-folder", outside.root());
        pair.source.write("was-link/file", "published too");
        pair.source.write("was-file-link", "and this");
    });
    pair.converge();
    outside.snapshot().assert_copy_of(&untouched);
}

#[test]
fn swaps_rotations_and_copies_move_no_content() {
    let mut pair = Pair::new().mirroring(|source| {
        (1..)
            .zip(["a", "b", "c", "outer/inner/d"])
            .for_each(|(seed, name)| source.write(name, noise(seed, MIB)));
    });
    pair.converge_without_fetching(|source| source.swap("a", "b"));
    pair.converge_without_fetching(|source| {
        source.swap("a", "b");
        source.swap("b", "c");
    });
    pair.converge_without_fetching(|source| {
        source.rename("outer/inner", "inner");
        source.rename("outer", "inner/outer");
        source.rename("inner", "outer");
    });
    pair.converge_without_fetching(|source| source.swap("a", "outer"));
    pair.converge_without_fetching(|source| source.write("copy", source.read("c")));
    pair.mirror.assert_tidy();
}

#[test]
fn an_insertion_into_a_large_file_fetches_only_the_chunks_around_it() {
    let old = noise(1, 8 * MIB);
    let mut pair = Pair::new().mirroring(|source| source.write("image", &old));
    let before = pair.link.down_bytes();
    let (head, tail) = old.split_at(3_000_000);
    pair.hq.paused(|| pair.source.write("image", [head, b"inserted", tail].concat()));
    let share = pair.converge();
    assert!(share.counters.reused_bytes > 7 * MIB, "{share:#?}");
    assert!(pair.link.down_bytes() - before < MIB);
}

const ROUNDS: usize = 12;
const CHANGES_PER_ROUND: usize = 25;

fn churned_pair(keys: &str, churn: &mut Churn) -> Pair {
    Pair::new().publishing(&format!("max_deletion = '100%'\n{keys}")).mirroring(|s| churn.change(s, 60))
}

#[test]
fn random_changes_leave_an_equal_mirror_after_each_sync() {
    let mut churn = Churn::new(seed(1));
    let pair = churned_pair("watch = false", &mut churn);
    for _ in 0..ROUNDS {
        churn.change(&pair.source, CHANGES_PER_ROUND);
        assert_eq!(pair.converge().noticed_paths(), [""; 0]);
        pair.mirror.assert_tidy();
    }
}

#[test]
fn random_changes_leave_an_equal_mirror_though_it_missed_several_versions() {
    let mut churn = Churn::new(seed(2));
    let mut pair = churned_pair("", &mut churn);
    for _ in 0..ROUNDS / 3 {
        pair.branch.stop();
        for _ in 0..3 {
            churn.change(&pair.source, CHANGES_PER_ROUND);
            pair.hq.sync();
        }
        pair.branch.start();
        pair.converge();
        pair.mirror.assert_tidy();
    }
}

#[test]
fn random_changes_leave_an_equal_mirror_by_events_alone() {
    let mut churn = Churn::new(seed(3));
    let pair = churned_pair("rescan = '24h'", &mut churn);
    for _ in 0..ROUNDS / 2 {
        churn.change(&pair.source, CHANGES_PER_ROUND);
        pair.mirror.await_copy_of(&pair.source);
    }
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
fn many_hard_links_are_read_once_and_renaming_them_all_is_no_deletion() {
    let mut pair = Pair::new().mirroring(|source| {
        source.write("old/0", noise(1, MIB));
        (1..60).for_each(|n| source.hard_link(format!("old/{n}"), "old/0"));
    });
    pair.converge_without_fetching(|source| {
        source.make_folder("new");
        (0..60).for_each(|n| source.rename(format!("old/{n}"), format!("new/{n}")));
    });
    pair.source.append("new/0", "more");
    assert!(pair.converge().counters.hashed_bytes < 12 * MIB);
    assert!(pair.hq.share().counters.hashed_bytes < 12 * MIB);
}

#[test]
fn a_file_that_was_finished_and_then_renamed_over_another_never_shows_unfinished_in_its_place() {
    for (unfinished, is_connected) in [("", false), ("the first half", false), ("the first half", true)] {
        let mut pair = Pair::new().mirroring(|source| {
            source.write("report", "the old one");
            source.write("saving", unfinished);
        });
        pair.link.cut_after(MIB);
        if !is_connected {
            pair.branch.stop();
            // So that the origin sees a change, and then a plain rename.
            pair.source.write("saving", noise(1, 4 * MIB));
            pair.hq.sync();
        }
        pair.hq.paused(|| {
            if is_connected {
                pair.source.write("saving", noise(1, 4 * MIB));
            }
            pair.source.rename("saving", "report");
        });
        pair.hq.sync();
        if !is_connected {
            pair.branch.start();
        }
        pair.link.await_cut();
        pair.mirror.assert_holds("report", "the old one");
        pair.link.mend();
        pair.converge();
        pair.mirror.assert_tidy();
    }
}
