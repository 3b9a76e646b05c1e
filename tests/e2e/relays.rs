//! Catalogs and content pass through sites that subscribe, and cross the origin's link once.

use crate::harness::{KIB, MIB, Network, Shape, State, noise, until};

const IMAGE_BYTES: u64 = 8 * MIB;

#[test]
fn every_kind_of_change_reaches_the_end_of_a_chain_of_three_relays() {
    let mut net = Network::new(&[("one", "hq"), ("two", "one"), ("three", "two"), ("branch", "three")]);
    net.source().write_many("notes", 200);
    net.start(&["hq", "one", "two", "three", "branch"]);
    net.converge(&["branch"]);
    assert!(!net["branch"].peer("hq").connected);
    assert_eq!(net["branch"].share().upstream.as_deref(), Some("three"));

    // One `sync` at the end must see what the origin had when it began.
    for round in 0..3 {
        net.source().write("readme.txt", noise(round, KIB));
        net.source().write_at("video.bin", MIB, noise(round, 100));
        net.source().remove(format!("photos/{round}"));
        net.converge(&["branch"]);
    }

    let (fetched, source) = (net["branch"].share().counters.fetched_bytes, net.world.place("source"));
    net["hq"].paused(|| {
        source.rename("notes", "archive/notes");
        source.rename("video.bin", "archive/video.bin");
        source.remove("docs");
    });
    net.await_copies(&["branch", "three", "two", "one"]);
    assert_eq!(net["branch"].sync().counters.fetched_bytes, fetched, "a rename was fetched");
}

#[test]
fn a_relay_passes_on_a_file_of_which_it_has_only_a_part() {
    let mut net = Network::new(Network::LINE);
    net.start(&["hq", "regional", "branch"]);
    net.converge(&["branch"]);
    let (trunk, before) = (net.link("regional", "hq"), net.supplied("regional", "branch"));
    trunk.shape(Shape::at_mbit(40));
    trunk.cut_after(IMAGE_BYTES * 3 / 4);
    net.release("image", IMAGE_BYTES);
    trunk.await_cut();
    until("the branch has some of it", || net.supplied("regional", "branch") > before + MIB);
    assert!(!net.folder("regional").has("image") && !net.folder("branch").has("image"));
    trunk.mend();
    net.await_copies(&["branch", "regional"]);
}

#[test]
fn branches_choose_their_regional_office_with_no_costs_given() {
    let mut net = Network::new(Network::REGION);
    net.link("regional", "hq").shape(Shape::at_mbit(80));
    net.start(&["hq", "regional", "north", "south"]);
    net.converge(&["regional", "north", "south"]);
    net.await_upstream("north", "regional");
    net.await_upstream("south", "regional");
    net["north"].run(&["status"]).exits(0).prints("via regional");
    assert_eq!(net["regional"].share().upstream.as_deref(), Some("hq"));

    let sent = net.sent_by_origin(|| {
        net.release("image", IMAGE_BYTES);
        net.await_copies(&["north", "south", "regional"]);
    });
    assert!(sent < IMAGE_BYTES * 3 / 2, "the origin sent {sent} bytes");
}

#[test]
fn meshed_branches_share_what_a_limited_origin_sends() {
    let branches = ["a", "b", "c", "d"];
    let dials = branches.iter().flat_map(|&one| ["hq", "a", "b", "c", "d"].map(|other| (one, other)));
    let mut net = Network::new(&Vec::from_iter(dials.filter(|(one, other)| one != other)));
    net["hq"].set("bandwidth", "up = '32 Mbit/s'");
    net.start(&["hq", "a", "b", "c", "d"]);
    net.converge(&branches);
    branches.iter().for_each(|branch| net.await_connections(branch));
    let sent = net.sent_by_origin(|| {
        net.release("image", IMAGE_BYTES);
        net.await_copies(&branches);
    });
    assert!(sent < IMAGE_BYTES * 3 / 2, "the origin sent {sent} bytes");
}

#[test]
fn a_relay_supplies_what_its_own_patterns_leave_out() {
    let mut net = Network::new(Network::LINE);
    net.subscribe("regional", "include = '/docs/'");
    net.start(&["hq", "regional", "branch"]);
    net.converge(&["branch"]);
    net["regional"].sync();
    assert_eq!(net.folder("regional").names(), ["docs/report.txt", "docs/tools/run.sh"]);
    net.source().rename("photos", "pictures");
    net.release("later", MIB);
    net.await_copies(&["branch"]);
}

#[test]
fn a_relay_supplies_what_it_has_deferred_for_itself() {
    let mut net = Network::new(Network::LINE);
    net.subscribe("regional", "automatic = false");
    net.start(&["hq", "regional", "branch"]);
    net.converge(&["branch"]);
    net["regional"].await_share("its own fetching is deferred", |share| share.state == State::Deferred);
    assert!(!net.folder("regional").has("video.bin"));
    net.converge(&["regional"]);
}

#[test]
fn a_relay_may_be_the_one_that_dials_its_branch() {
    let mut net = Network::new(&[("hq", "regional"), ("regional", "branch")]);
    net.start(&["branch", "regional", "hq"]);
    net.await_copies(&["branch"]);
    net.release("later", KIB);
    net.converge(&["branch"]);
}
