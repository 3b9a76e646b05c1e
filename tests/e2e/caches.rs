//! A relay with no mirror, which fetches for its branches within a size limit.

use crate::harness::{KIB, MIB, Network, SHARE, Shape, meanwhile, until};

const IMAGE_BYTES: u64 = 12 * MIB;
/// For folders, and for files being rounded up to the file system's blocks.
const SLACK_BYTES: u64 = 256 * KIB;

#[test]
fn a_cache_fetches_once_for_two_branches() {
    let mut net = Network::new(Network::FORK);
    net.only_cache("regional", 64 * MIB);
    net.link("regional", "hq").shape(Shape::at_mbit(80));
    net.start(&["hq", "regional", "north", "south"]);
    net.release("image", IMAGE_BYTES);
    net.await_copies(&["north", "south"]);
    let origin = net["hq"].share();
    assert!(origin.counters.served_bytes < origin.bytes + MIB, "{origin:#?}");
    let cache = net["regional"].status().cache;
    assert!(cache.size_bytes == 64 * MIB && cache.used_bytes >= IMAGE_BYTES, "{cache:?}");
    net["regional"].run(&["status"]).exits(0).prints("used of 64.0 MiB");
}

#[test]
fn a_later_branch_is_served_from_the_cache_small_files_and_all() {
    let mut net = Network::new(Network::FORK);
    net.only_cache("regional", 64 * MIB);
    net.source().write_many("notes", 200);
    net.start(&["hq", "regional", "north"]);
    net.converge(&["north"]);
    let sent = net["hq"].share().counters.served_bytes;
    net.start(&["south"]);
    net.converge(&["south"]);
    assert_eq!(net["hq"].share().counters.served_bytes, sent);
}

fn assert_streams_through(size_bytes: u64) {
    let mut net = Network::new(Network::FORK);
    net.only_cache("regional", size_bytes);
    net.start(&["hq", "regional", "north", "south"]);
    let (cache, home) = (net.folder("regional"), &net["regional"].home);
    let stays_bounded = || {
        let (used, state) = (cache.disk_bytes(), home.disk_bytes());
        assert!(used <= size_bytes + SLACK_BYTES, "the cache takes {used} bytes");
        assert!(state < IMAGE_BYTES / 2, "the home takes {state} bytes");
    };
    meanwhile(stays_bounded, || {
        net.release("image", IMAGE_BYTES);
        net.converge(&["north", "south"]);
    });
    assert!(net["regional"].status().cache.used_bytes <= size_bytes);
}

#[test]
fn a_file_larger_than_the_cache_streams_through_it() {
    assert_streams_through(2 * MIB);
}

#[test]
fn a_cache_of_no_size_passes_everything_on() {
    assert_streams_through(0);
}

#[test]
fn a_cache_shrinks_on_reload() {
    let mut net = Network::new(Network::LINE);
    net.only_cache("regional", 64 * MIB);
    net.start(&["hq", "regional", "branch"]);
    net.release("image", IMAGE_BYTES);
    net.converge(&["branch"]);
    net.only_cache("regional", 2 * MIB);
    net["regional"].reconfigure();
    until("room is given back", || net.folder("regional").disk_bytes() <= 2 * MIB + SLACK_BYTES);
    net.release("later", MIB);
    net.converge(&["branch"]);
}

#[test]
fn a_cache_follows_the_catalog_and_fetches_nothing_for_itself() {
    let mut net = Network::new(Network::LINE);
    net.only_cache("regional", 64 * MIB);
    net.start(&["hq", "regional"]);
    net.release("later", MIB);
    let (origin, share) = (net["hq"].share(), net["regional"].sync());
    assert_eq!((share.role.as_str(), share.version, share.files), ("cache", origin.version, 17));
    net["regional"].job(&["fetch", "data/later", "--refresh"]).exits(2).complains("has no `mirror`");
    net["regional"].run(&["sync", SHARE]).exits(0).prints("the catalog is up to date");
    net["regional"].job(&["verify", SHARE]).exits(0);
    assert_eq!(net["hq"].share().counters.served_bytes, 0);
}

#[test]
fn a_cache_can_become_a_mirror_and_a_cache_again() {
    let mut net = Network::new(Network::LINE);
    let only_cached = "from = 'hq'";
    net["regional"].set("subscribe.data", only_cached);
    net.start(&["hq", "regional", "branch"]);
    net.converge(&["branch"]);
    net.subscribe("regional", "");
    net["regional"].reconfigure();
    net.converge(&["regional"]);
    let left = net.folder("regional").snapshot();

    net["regional"].set("subscribe.data", only_cached);
    net["regional"].reconfigure();
    net.release("later", MIB);
    net.converge(&["branch"]);
    net.folder("regional").snapshot().assert_copy_of(&left);
}
