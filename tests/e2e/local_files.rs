//! What a mirror finds in its folder is used if it can be, and never destroyed.

use std::process::Command;

use crate::harness::{Folder, KIB, MIB, Pair, Share, State, noise};

#[track_caller]
fn assert_reported(share: &Share, paths: &[&str]) {
    for path in paths {
        assert!(share.noticed_paths().contains(path), "{path} is not reported: {share:#?}");
    }
}

/// A pair whose mirror was filled by `cp` with this option, and then changed.
fn seeded(cp_option: &str, change: impl FnOnce(&Pair)) -> Pair {
    let mut pair = Pair::new();
    pair.source.write_sample();
    let copied = Command::new("cp").arg(cp_option).args([pair.source.root(), pair.mirror.root()]).status();
    assert!(copied.unwrap().success());
    change(&pair);
    pair.start();
    pair
}

#[track_caller]
fn converge_seeded(pair: &Pair) -> Share {
    pair.hq.sync();
    let share = pair.branch.sync();
    pair.mirror.snapshot().below_top().assert_copy_of(&pair.source.snapshot().below_top());
    share
}

#[test]
fn a_mirror_seeded_from_a_disk_fetches_only_what_it_lacks() {
    let pair = seeded("--archive", |pair| pair.source.write("newer", noise(1, 10 * KIB)));
    let share = converge_seeded(&pair);
    assert_eq!(share.counters.fetched_bytes, 10 * KIB);
    assert_eq!(share.noticed_paths(), [""; 0]);
    assert!(pair.link.down_bytes() < MIB / 4);
    pair.mirror.assert_tidy();

    // What was adopted follows the origin from now on.
    pair.source.remove("video.bin");
    pair.source.write("readme.txt", "rewritten");
    converge_seeded(&pair);
    pair.mirror.assert_tidy();
}

#[test]
fn a_seed_that_lost_its_times_and_modes_is_still_reused() {
    let pair = seeded("--recursive", |pair| pair.mirror.chmod("video.bin", 0o600));
    assert_eq!(converge_seeded(&pair).counters.fetched_bytes, 0);
    pair.mirror.assert_tidy();
}

#[test]
fn a_seeded_file_that_only_looks_right_is_replaced_and_kept_aside() {
    let mut damaged = Vec::new();
    let pair = seeded("--archive", |pair| {
        pair.mirror.keeping_mtime("video.bin", || pair.mirror.write_at("video.bin", MIB, "damage"));
        damaged = pair.mirror.read("video.bin");
    });
    assert_reported(&converge_seeded(&pair), &["video.bin"]);
    pair.mirror.assert_set_aside("video.bin", damaged);
}

#[test]
fn foreign_files_are_left_alone_and_reported() {
    let pair = Pair::new().mirroring(Folder::write_sample);
    pair.mirror.write("docs/mine.txt", "mine");
    pair.mirror.write("my-folder/file", "also mine");
    pair.source.write("docs/theirs.txt", "theirs");
    let share = pair.converge_except(&["docs/mine.txt", "my-folder"]);
    assert_reported(&share, &["docs/mine.txt"]);
    assert!(share.noticed_paths().iter().any(|path| path.starts_with("my-folder")), "{share:#?}");
    pair.mirror.assert_holds("docs/mine.txt", "mine");
    pair.mirror.assert_holds("my-folder/file", "also mine");
}

#[test]
fn foreign_files_in_the_way_are_moved_aside_and_reported() {
    let pair = Pair::new().mirroring(Folder::write_sample);
    pair.mirror.write("file", "a file where a file comes");
    pair.mirror.write("folder", "a file where a folder comes");
    pair.mirror.write("link", "a file where a link comes");
    pair.mirror.write("tree/leaf", "a folder where a file comes");
    pair.mirror.write("renamed", "a file where a rename lands");
    pair.source.write("file", "published");
    pair.source.write("folder/inner", "published");
    pair.source.symlink("link", "file");
    pair.source.write("tree", "published");
    pair.source.rename("readme.txt", "renamed");
    assert_reported(&pair.converge(), &["file", "folder", "link", "renamed", "tree/leaf"]);
    pair.mirror.assert_set_aside("file", "a file where a file comes");
    pair.mirror.assert_set_aside("folder", "a file where a folder comes");
    pair.mirror.assert_set_aside("link", "a file where a link comes");
    pair.mirror.assert_set_aside("leaf", "a folder where a file comes");
    pair.mirror.assert_set_aside("renamed", "a file where a rename lands");
}

#[test]
fn a_foreign_file_outlives_the_deletion_of_its_folder() {
    let pair = Pair::new().mirroring(Folder::write_sample);
    pair.mirror.write("docs/tools/mine.txt", "mine");
    pair.source.remove("docs");
    let share = pair.converge_except(&["docs"]);
    assert!(share.noticed_paths().iter().any(|path| path.starts_with("docs")), "{share:#?}");
    assert!(!pair.mirror.has("docs/report.txt") && !pair.mirror.has("docs/tools/run.sh"));
    if pair.mirror.has("docs/tools/mine.txt") {
        pair.mirror.assert_holds("docs/tools/mine.txt", "mine");
    } else {
        pair.mirror.assert_set_aside("mine.txt", "mine");
    }
}

#[test]
fn every_edit_at_the_mirror_is_kept_aside_and_the_file_restored() {
    let pair = Pair::new().mirroring(|source| source.write("docs/plan", "theirs"));
    for edit in ["a longer edit", "sneaky"] {
        pair.mirror.keeping_mtime("docs/plan", || pair.mirror.write("docs/plan", edit));
        assert_reported(&pair.converge(), &["docs/plan"]);
    }
    pair.mirror.assert_set_aside("plan", "a longer edit");
    pair.mirror.assert_set_aside("plan", "sneaky");
}

#[test]
fn an_edit_at_the_mirror_survives_an_update_a_deletion_or_a_rename_that_nobody_synced() {
    const NAMES: [&str; 4] = ["updated", "deleted", "renamed", "chmodded"];
    let pair =
        Pair::new().subscribing("rescan = '24h'").mirroring(|s| NAMES.iter().for_each(|n| s.write(n, n)));
    NAMES.iter().for_each(|name| pair.mirror.write(name, format!("my {name}")));
    pair.source.write("updated", "a new version");
    pair.source.remove("deleted");
    pair.source.rename("renamed", "moved");
    pair.source.chmod("chmodded", 0o600);
    let version = pair.hq.sync().version;
    pair.branch
        .await_share("the changes arrive", |share| share.version >= version && share.state == State::Current);
    pair.converge_except(&["deleted", "renamed"]);
    let kept = [&pair.mirror, &pair.mirror.aside()]
        .map(|folder| folder.names().iter().map(|name| folder.read(name)).collect::<Vec<_>>())
        .concat();
    for name in NAMES {
        assert!(kept.contains(&format!("my {name}").into_bytes()), "the edit of {name} is lost");
    }
}

#[test]
fn what_is_deleted_or_chmodded_at_the_mirror_is_put_right_by_sync() {
    let pair = Pair::new().mirroring(Folder::write_sample);
    ["docs", "latest", "photos/1"].iter().for_each(|name| pair.mirror.remove(name));
    pair.mirror.chmod("video.bin", 0o600);
    pair.mirror.chmod("photos", 0o700);
    pair.mirror.set_mtime("readme.txt", 1, 1);
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
fn a_mirror_checks_itself_periodically() {
    let pair = Pair::new().subscribing("rescan = '1s'").mirroring(Folder::write_sample);
    pair.mirror.remove("video.bin");
    pair.mirror.append("readme.txt", "Mine.\n");
    pair.mirror.await_copy_of(&pair.source);
    pair.mirror.assert_set_aside("readme.txt", "Read me first.\nMine.\n");
}

#[test]
fn a_mirror_that_is_deleted_whole_is_filled_again() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    pair.branch.paused(|| pair.mirror.remove(""));
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
fn a_symlink_planted_in_the_mirror_is_not_followed() {
    let pair = Pair::new().mirroring(Folder::write_sample);
    let outside = pair.world.folder("outside");
    outside.write("report.txt", "not longhaul's");
    outside.write("tools/run.sh", "nor this");
    let untouched = outside.snapshot();
    pair.mirror.remove("docs");
    pair.mirror.symlink("docs", outside.root());
    pair.source.write("docs/report.txt", "a new version");
    pair.source.remove("docs/tools");
    pair.source.write("docs/new", "new");
    pair.mirror.await_copy_of(&pair.source);
    outside.snapshot().assert_copy_of(&untouched);
}

#[test]
fn a_seed_made_of_hard_links_is_used_without_changing_the_files_that_it_is_linked_to() {
    let pair = Pair::new();
    let elsewhere = pair.world.folder("elsewhere");
    elsewhere.write("image", noise(1, MIB));
    elsewhere.chmod("image", 0o600);
    let pair = pair.mirroring(|_| ());
    std::fs::hard_link(elsewhere.path("image"), pair.mirror.path("image")).unwrap();
    pair.source.write("image", noise(1, MIB));
    pair.converge();
    assert_eq!((elsewhere.mode("image"), pair.branch.share().counters.fetched_bytes), (0o600, 0));
    pair.mirror.assert_tidy();
}
