//! A chunk that an agent holds anywhere is not fetched again.

use std::os::unix::fs::{FileExt, MetadataExt};

use rand::Rng;
use rand::seq::IndexedRandom;

use crate::harness::{Churn, Folder, KIB, MIB, Network, Outcome, Pair, Shape, World, noise, seed, until};

/// What a seam between known and new bytes may cost: the two chunks around it.
const SEAM: u64 = 512 * KIB;

/// The content that crosses the link for `changes`, which the origin sees as one.
#[track_caller]
fn fetched(pair: &mut Pair, changes: impl FnOnce(&Folder)) -> u64 {
    let before = pair.branch.share().counters.fetched_bytes;
    pair.hq.paused(|| changes(&pair.source));
    pair.converge().counters.fetched_bytes - before
}

#[test]
fn a_file_made_of_parts_of_others_costs_only_its_seams_after_a_restart_too() {
    let [a, b] = [1, 2].map(|seed| noise(seed, 8 * MIB));
    let mut pair = Pair::new().mirroring(|source| {
        source.write("a", &a);
        source.write("b", &b);
    });
    let cost = fetched(&mut pair, |source| source.write("c", [&b[3_000_000..], &a[..5_000_000]].concat()));
    assert!(cost < 2 * SEAM, "{cost}");
    pair.branch.kill();
    pair.branch.start();
    let cost = fetched(&mut pair, |source| source.write("d", [&a[4_000_000..], &b[..4_000_000]].concat()));
    assert!(cost < 2 * SEAM, "{cost}");
}

#[test]
fn a_file_that_is_renamed_and_edited_at_once_costs_what_changed() {
    let mut pair = Pair::new().mirroring(|source| {
        source.write_sample();
        source.write("release-1.img", noise(1, 16 * MIB));
    });
    let cost = fetched(&mut pair, |source| {
        source.rename("release-1.img", "new/release-2.img");
        (1..=10).for_each(|n| source.write_at("new/release-2.img", n * MIB, "edited"));
    });
    assert!(cost < 100 * KIB, "{cost}");
    pair.mirror.assert_tidy();
}

#[test]
fn files_that_trade_halves_take_them_from_each_others_old_versions() {
    let halves = [1, 2, 3, 4].map(|seed| noise(seed, 6 * MIB));
    let join = |a: usize, b: usize| [&halves[a][..], &halves[b]].concat();
    let mut pair = Pair::new().mirroring(|source| {
        source.write("left", join(0, 1));
        source.write("right", join(2, 3));
    });
    let cost = fetched(&mut pair, |source| {
        source.write("left", join(0, 3));
        source.write("right", join(2, 1));
    });
    assert!(cost < 2 * SEAM, "{cost}");
    pair.mirror.assert_tidy();
}

#[test]
fn what_new_files_have_in_common_or_one_has_many_times_is_fetched_once() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    pair.link.shape(Shape::STEADY);
    let common = noise(1, 8 * MIB);
    let cost = fetched(&mut pair, |source| {
        (0..4)
            .for_each(|n| source.write(format!("{n}.img"), [&noise(10 + n, 1000 + n), &common[..]].concat()));
    });
    assert!(cost < 8 * MIB + 4 * SEAM, "{cost}");
    let cost = fetched(&mut pair, |source| source.write("repeats", noise(2, 2 * MIB).repeat(12)));
    assert!(cost < 2 * MIB + 2 * SEAM, "{cost}");
}

#[test]
fn a_rename_or_a_change_of_attributes_does_not_rewrite_the_file() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    let inodes = |pair: &Pair, names: [&str; 3]| names.map(|name| pair.mirror.stat(name).ino());
    let before = inodes(&pair, ["video.bin", "photos/1", "readme.txt"]);
    pair.converge_without_fetching(|source| {
        source.rename("video.bin", "docs/film.bin");
        source.rename("photos", "docs/pictures");
        source.chmod("readme.txt", 0o600);
        source.set_mtime("readme.txt", 1_000_000, 0);
    });
    assert_eq!(inodes(&pair, ["docs/film.bin", "docs/pictures/1", "readme.txt"]), before);
}

/// What a second share costs, whose files the branch has in a share that it mirrors and in one that it publishes.
fn cost_of_a_second_share(keys: &str) -> u64 {
    let [mirrored, published] = [1, 2].map(|seed| noise(seed, 4 * MIB));
    let mut pair = Pair::new().subscribing(keys);
    let [own, second] = ["own", "second"].map(|name| pair.world.folder(name));
    own.write("scan", &published);
    pair.branch.publish("own", &own, &["*"], keys);
    let mut pair = pair.mirroring(|source| {
        source.write("image", &mirrored);
        source.write_many("small", 250);
    });
    pair.branch.job(&["sync", "own"]).exits(0);
    second.write("both", [mirrored, published].concat());
    second.write_many("small", 250);
    pair.hq.publish("second", &second, &["*"], "");
    pair.hq.reconfigure();
    let mirror = pair.world.place("second.mirror");
    pair.branch.subscribe("second", &pair.hq, &mirror, "");
    pair.branch.reconfigure();
    let share = pair.branch.job(&["sync", "second"]).exits(0).json::<Outcome>().share;
    mirror.assert_copy_of(&second);
    assert_eq!(share.counters.fetched_bytes + share.counters.reused_bytes, share.bytes);
    share.counters.fetched_bytes
}

#[test]
fn a_share_takes_content_from_the_others_unless_they_do_not_lend() {
    let cost = cost_of_a_second_share("");
    assert!(cost < 2 * SEAM, "{cost}");
    assert_eq!(cost_of_a_second_share("lend = false"), 8 * MIB + 250 * 4 * KIB);
}

#[test]
fn a_cache_fetches_only_what_is_new_in_a_version_for_a_branch_that_has_none() {
    let mut net = Network::new(Network::FORK);
    net.only_cache("regional", 64 * MIB);
    net.start(&["hq", "regional", "north"]);
    net.release("image", 12 * MIB);
    net.converge(&["north"]);
    net["north"].stop();
    net.source().write_at("image", 5 * MIB, "edited");
    net.start(&["south"]);
    let sent = net.sent_by_origin(|| net.converge(&["south"]));
    assert!(sent < 2 * SEAM, "{sent}");
}

#[test]
fn a_local_file_that_is_no_longer_what_the_index_says_is_not_believed() {
    let image = noise(1, 8 * MIB);
    let mut pair = Pair::within(World::in_memory()).mirroring(|it| it.write("image", &image));
    pair.mirror.flip_unseen("image", 3 * MIB);
    let longer = [&image[..], b"more"].concat();
    pair.hq.paused(|| pair.source.write("longer", &longer));
    let counters = pair.converge_except(&["image"]).counters;
    pair.mirror.assert_holds("longer", longer);
    assert!(counters.reused_bytes > 7 * MIB, "{counters:?}");
}

#[test]
fn appending_to_a_huge_file_costs_the_tail_and_a_little_of_the_manifest() {
    let mut pair = Pair::new().mirroring(|source| source.write("log", noise(1, 256 * MIB)));
    let carried = |pair: &Pair| pair.link.up_bytes() + pair.link.down_bytes();
    let before = carried(&pair);
    fetched(&mut pair, |source| source.append("log", noise(2, 10 * KIB)));
    // The whole manifest has 120 KiB.
    assert!(carried(&pair) - before < 45 * KIB, "{}", carried(&pair) - before);
}

#[test]
fn a_removed_file_is_kept_out_of_sight_only_until_the_files_on_their_way_have_come() {
    let mut pair = Pair::new().mirroring(|source| {
        source.write_sample();
        source.write("old", noise(1, 4 * MIB));
    });
    pair.interrupt_after(2 * MIB, |pair| {
        pair.hq.paused(|| {
            pair.source.write("new", [noise(2, 19 * MIB), noise(1, 4 * MIB)].concat());
            pair.source.remove("old");
        });
        pair.hq.sync();
    });
    until("the old file has gone", || !pair.mirror.has("old"));
    pair.branch.kill();
    pair.link.mend();
    pair.branch.start();
    let counters = pair.converge().counters;
    assert!(counters.fetched_bytes < 19 * MIB + SEAM, "{counters:?}");
    pair.mirror.assert_tidy();
}

#[test]
fn random_trees_whose_files_borrow_from_each_other_give_an_equal_mirror_while_it_is_meddled_with() {
    let (mut churn, net) = (Churn::new(seed(61)), Network::current_line());
    // The patchwork is out of its reach, since a mirror keeps an edited file that the origin has removed.
    let tree = net.world.folder("source/tree");
    tree.write_sample();
    for round in 0..8 {
        churn.change(&tree, 12);
        let is_file = |name: &String| net.source().stat(name).is_file();
        let names = Vec::from_iter(net.source().names().into_iter().filter(is_file));
        for number in 0..4 {
            let mut bytes = Vec::new();
            for _ in 0..churn.dice.random_range(1..6) {
                let lender = net.source().read(names.choose(&mut churn.dice).unwrap());
                bytes.extend(&lender[churn.dice.random_range(0..=lender.len()) / 2..]);
                bytes.extend(noise(churn.dice.random(), churn.dice.random_range(0..2 * KIB)));
            }
            bytes.truncate(3 << 20);
            net.source().write(format!("patchwork/{}", (round + number) % 6), bytes);
        }
        net["hq"].sync();
        // Old versions change while signatures and copies are being made of them.
        for name in (0..6).map(|number| net.folder("branch").path(format!("patchwork/{number}"))) {
            let file = std::fs::File::options().write(true).open(name);
            let at = churn.dice.random_range(0..MIB);
            file.iter().for_each(|file| file.write_all_at(b"meddled", at).unwrap());
        }
        net["branch"].job(&["verify", "data"]);
        net.converge(&["branch", "regional"]);
    }
}

#[test]
fn no_source_is_sent_signatures_of_a_file_in_another_share() {
    let private = noise(1, 4 * MIB);
    let mut pair = Pair::new();
    let own = pair.world.folder("own");
    own.write("private", &private);
    pair.branch.publish("own", &own, &["*"], "");
    let mut pair = pair.mirroring(Folder::write_sample);
    pair.branch.job(&["sync", "own"]).exits(0);
    // A delta would make this cost a few KiB.
    let mut edited = private;
    edited.iter_mut().skip(2 << 20).step_by(32 << 10).for_each(|byte| *byte ^= 1);
    let cost = fetched(&mut pair, |source| source.write("edited", edited));
    assert!((2 * MIB..2 * MIB + SEAM).contains(&cost), "{cost}");
}

#[test]
fn no_spare_is_kept_for_a_copy_that_nobody_has_asked_for() {
    let mut pair = Pair::new().subscribing("automatic = false");
    pair.source.write("report", noise(1, MIB));
    pair.start();
    pair.converge();
    pair.hq.paused(|| pair.source.write("unclaimed", noise(1, MIB)));
    pair.hq.paused(|| pair.source.write("report", noise(2, MIB)));
    pair.hq.sync();
    pair.branch.job(&["fetch", "data/report"]).exits(0);
    until("staging is empty", || pair.mirror.staging().names().is_empty());
}

#[test]
fn a_file_that_is_moved_to_another_share_is_not_fetched_again() {
    let mut pair = Pair::new();
    let (second, mirror) = (pair.world.folder("second"), pair.world.place("second.mirror"));
    pair.hq.publish("second", &second, &["*"], "watch = false");
    pair.branch.subscribe("second", &pair.hq, &mirror, "");
    let pair = pair.mirroring(Folder::write_sample);
    pair.branch.job(&["sync", "second"]).exits(0);
    ["video.bin", "readme.txt"].iter().for_each(|name| pair.source.rename(name, second.path(name)));
    pair.converge();
    pair.hq.job(&["sync", "second"]).exits(0);
    let share = pair.branch.job(&["sync", "second"]).exits(0).json::<Outcome>().share;
    mirror.assert_copy_of(&second);
    assert_eq!((share.files, share.counters.fetched_bytes), (2, 0));
}
