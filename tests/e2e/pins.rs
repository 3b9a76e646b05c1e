//! The cache stays within its size, and an administrator decides what stays in it.

use std::os::unix::fs::MetadataExt;

use crate::harness::nfs::Nfs;
use crate::harness::{Folder, KIB, MIB, Pair, noise, until};

fn disk_bytes(folder: &Folder) -> u64 {
    let entries =
        walkdir::WalkDir::new(folder.root()).into_iter().filter_map(|entry| entry.ok()?.metadata().ok());
    entries.map(|entry| entry.blocks() * 512).sum()
}

#[test]
fn ten_times_its_size_passes_through_under_each_policy_and_pinned_files_stay() {
    for policy in ["lru", "lfu", "gds"] {
        let mut pair = Pair::new().caching(0, "");
        pair.branch.set("cache", format!("size = '8 MiB'\npath = '{}'\neviction = '{policy}'", pair.mirror));
        let mut pair = pair.listing(|source| {
            source.write("kept/manual", noise(0, 2 * MIB));
            source.write("huge", noise(1, 60 * MIB));
            (0..200).for_each(|n| source.write(format!("small/{n}"), noise(n + 2, 100 * KIB)));
        });
        pair.branch.job(&["fetch", "data/kept", "--pin"]).exits(0);
        pair.branch.kill();
        pair.branch.start();
        let mut nfs = Nfs::mount(&pair.branch);
        for path in (0..200).map(|n| format!("small/{n}")).chain(["huge".into()]) {
            assert!(nfs.cat(&path).unwrap() == pair.source.read(&path));
            assert!(
                disk_bytes(&pair.mirror) <= 8 * MIB,
                "{policy}: {} after {path}",
                disk_bytes(&pair.mirror)
            );
        }
        assert!(
            pair.branch.share().counters.fetched_bytes < 100 * MIB,
            "{policy}: {:?}",
            pair.branch.share().counters
        );
        assert_eq!(pair.branch.holding("kept/manual"), "held");
    }
}

#[test]
fn a_pin_follows_new_versions_and_files_until_it_is_taken_back() {
    let pair = Pair::new().caching(16 * MIB, "").listing(|source| {
        source.write("kept/a", noise(0, MIB));
        source.write("other", noise(1, MIB));
    });
    pair.branch.job(&["fetch", "data/kept", "--pin"]).exits(0);
    pair.branch.job(&["fetch", "data/other"]).exits(0);
    ["kept/a", "kept/b"]
        .into_iter()
        .zip(2..)
        .for_each(|(name, seed)| pair.source.write(name, noise(seed, MIB)));
    pair.relist();
    until("both are held", || ["kept/a", "kept/b"].iter().all(|path| pair.branch.holding(path) == "held"));
    pair.branch.run(&["ls", "data/kept"]).exits(0).prints("held, pinned");
    assert_eq!(pair.branch.status().pins, ["data/kept"]);
    pair.branch.run(&["evict", "data"]).exits(3).prints("evicted 1 file, 1.0 MiB; kept 2 files, pinned");
    pair.branch.run(&["unpin", "data/kept/a"]).exits(2).complains("a part of data/kept");
    pair.branch.run(&["unpin", "data"]).exits(0);
    pair.branch.run(&["evict", "data/kept/a"]).exits(0);
    assert_eq!(
        ["kept/a", "kept/b", "other"].map(|path| pair.branch.holding(path)),
        ["remote", "held", "remote"]
    );
}

#[test]
fn what_cannot_fit_or_does_not_exist_is_refused_with_the_reason() {
    let mut pair = Pair::new().caching(4 * MIB, "").listing(|source| {
        source.write("large", noise(0, 5 * MIB));
        source.write("small", noise(1, MIB));
    });
    pair.branch.job(&["fetch", "data/large", "--pin"]).exits(1).complains("raise `size` in [cache]");
    pair.branch.job(&["fetch", "data/large"]).exits(1).complains("raise `size` in [cache]");
    pair.branch.job(&["fetch", "data/absent"]).exits(1);
    pair.branch.run(&["ls", "data/absent"]).exits(1).complains("no such file");
    pair.hq.run(&["evict", "data"]).exits(2).complains("kept in a folder");
    assert!(pair.branch.status().pins.is_empty() && pair.branch.share().counters.fetched_bytes == 0);

    pair.branch.job(&["fetch", "data/small"]).exits(0);
    pair.branch.set("cache", format!("size = '4 MiB'\npath = '{}'\nreserve = '1000 TB'", pair.mirror));
    pair.branch.reconfigure();
    assert!(Nfs::mount(&pair.branch).cat("small").unwrap() == noise(1, MIB));
    assert_eq!(pair.branch.status().cache.used_bytes, 0);
}

#[test]
fn a_pin_that_outgrows_the_cache_displaces_no_other_and_what_is_amiss_is_named() {
    let pair = Pair::new().caching(16 * MIB, "").listing(|source| {
        source.write("a/note", "note");
        source.write("b/manual", noise(0, 8 * MIB));
        source.write("other", noise(1, 10 * MIB));
    });
    pair.branch.job(&["fetch", "data/absent", "--pin"]).exits(1).complains("no such path");
    ["data/a", "data/b"]
        .into_iter()
        .for_each(|path| drop(pair.branch.job(&["fetch", path, "--pin"]).exits(0)));
    assert_eq!(pair.branch.status().pins, ["data/a", "data/b"]);
    pair.branch.job(&["fetch", "data/other"]).exits(1).complains("these and the pinned files take");
    pair.source.write("a/new", noise(2, 10 * MIB));
    pair.relist();
    pair.branch.await_share("it says so", |share| share.reason_has("do not fit in the cache, such as a/new"));
    assert_eq!(pair.branch.holding("b/manual"), "held");
    pair.source.rename("a", "c");
    pair.relist();
    pair.branch.await_share("it says so", |share| share.reason_has("a is pinned, but"));
}

#[test]
fn a_pin_comes_at_the_rate_of_its_job() {
    let pair = Pair::new().caching(64 * MIB, "").listing(|source| source.write("image", noise(0, 32 * MIB)));
    pair.branch.run(&["fetch", "data/image", "--pin", "--rate", "4 Mbit/s", "--timeout", "2s"]).exits(1);
    assert!(pair.branch.share().counters.fetched_bytes < 16 * MIB);
}

#[test]
fn pinned_files_that_are_deleted_from_the_cache_are_missed_and_fetched_again() {
    let pair = Pair::new().caching(16 * MIB, "").listing(|source| source.write("manual", noise(0, 2 * MIB)));
    let cache = pair.world.place("mirror/longhaul-cache");
    pair.branch.job(&["fetch", "data", "--pin"]).exits(0);
    std::fs::remove_file(cache.path(cache.names().iter().find(|name| name.len() == 64).unwrap())).unwrap();
    pair.branch.job(&["fetch", "data", "--pin"]).exits(0);
    assert_eq!(pair.branch.share().counters.fetched_bytes, 4 * MIB);
    pair.link.cut();
    std::fs::rename(cache.root(), pair.world.path("gone")).unwrap();
    until("it is missed", || pair.branch.run(&["status"]).stdout.contains("2.0 MiB is not here yet"));
    pair.link.mend();
    until("it is back", || pair.branch.holding("manual") == "held");
}
