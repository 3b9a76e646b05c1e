//! Relays and origins that die, come back and change places, while branches go on.

use crate::harness::{KIB, MIB, Network, Shape, State, World, until};

const IMAGE_BYTES: u64 = 12 * MIB;

/// Everything is current, and both branches follow the regional office.
fn region() -> Network {
    let mut net = Network::new(Network::REGION);
    net.start(&["hq", "regional", "north", "south"]);
    net.converge(&["regional", "north", "south"]);
    net.await_upstream("north", "regional");
    net.await_upstream("south", "regional");
    net
}

#[track_caller]
fn await_more(net: &Network, source: &str, name: &str) {
    let before = net.supplied(source, name);
    until(&format!("{source} supplies more"), || net.supplied(source, name) > before + 512 * KIB);
}

#[test]
fn branches_go_round_a_relay_that_dies_midway_and_come_back_to_it() {
    let mut net = region();
    net.link("regional", "hq").shape(Shape::CRAWLING);
    net.release("image", IMAGE_BYTES);
    await_more(&net, "regional", "north");
    net["regional"].kill();
    net.await_copies(&["north", "south"]);
    net.await_upstream("north", "hq");

    net.link("regional", "hq").shape(Shape::at_mbit(80));
    net.start(&["regional"]);
    net.converge(&["regional"]);
    net.await_upstream("north", "regional");
    net.await_upstream("south", "regional");
    let sent = net.sent_by_origin(|| {
        net.release("later", IMAGE_BYTES);
        net.await_copies(&["north", "south", "regional"]);
    });
    assert!(sent < IMAGE_BYTES * 3 / 2, "the origin sent {sent} bytes");
}

#[test]
fn a_branch_that_moves_between_the_origin_and_a_relay_midway_keeps_what_it_has() {
    let mut net = Network::new(&[("regional", "hq"), ("branch", "regional"), ("branch", "hq")]);
    net.start(&["hq", "regional"]);
    net.release("image", IMAGE_BYTES);
    net.converge(&["regional"]);
    let links = [("branch", "hq"), ("branch", "regional")];
    links.iter().for_each(|&(from, to)| net.link(from, to).shape(Shape::CRAWLING));
    net.start(&["branch"]);
    for (chosen, other) in [("hq", "regional"), ("regional", "hq"), ("hq", "regional")] {
        net.regard("branch", chosen, "");
        net.regard("branch", other, "source = 'never'");
        net["branch"].reconfigure();
        net.await_upstream("branch", chosen);
        await_more(&net, chosen, "branch");
    }
    assert!(!net.folder("branch").has("image"), "the transfer ended too soon");
    links.iter().for_each(|&(from, to)| net.link(from, to).shape(Shape::STEADY));
    net.converge(&["branch"]);
    let share = net["branch"].share();
    assert!(share.counters.fetched_bytes < share.bytes + MIB, "{share:#?}");
    net.folder("branch").assert_tidy();
}

#[test]
fn a_cycle_notices_that_the_origin_has_gone_and_follows_it_again_when_it_returns() {
    let cycle = ["a", "b", "c"];
    let mut net = Network::new(&[("a", "hq"), ("b", "a"), ("c", "b"), ("a", "c")]);
    net.start(&["hq", "a", "b", "c"]);
    net.converge(&cycle);
    cycle.iter().for_each(|name| net.await_connections(name));
    net["hq"].stop();
    // None may take another's word that there is still a way.
    for name in cycle {
        net[name]
            .await_share("it waits", |share| share.state == State::Waiting && share.stale_seconds.is_some());
    }
    net.start(&["hq"]);
    let sent = net.sent_by_origin(|| {
        net.release("later", 4 * MIB);
        net.await_copies(&cycle);
    });
    assert!(sent < 5 * MIB, "the origin sent {sent} bytes");
    net.converge(&cycle);
    net.await_upstream("a", "hq");
}

#[test]
fn a_new_branch_is_filled_by_a_relay_while_the_origin_is_down() {
    let mut net = Network::new(Network::LINE);
    net.start(&["hq", "regional"]);
    net.converge(&["regional"]);
    net["hq"].stop();
    net.start(&["branch"]);
    net.await_copies(&["branch"]);
    net["branch"].await_share("it admits that it may be stale", |share| {
        share.state == State::Waiting && share.stale_seconds.is_some()
    });
}

#[test]
fn a_branch_whose_only_relay_has_flipped_bytes_gets_the_true_ones() {
    let mut net = Network::within(World::in_memory(), Network::LINE);
    net.start(&["hq", "regional"]);
    net.converge(&["regional"]);
    net.folder("regional").flip_unseen("video.bin", MIB);
    net.folder("regional").flip_unseen("photos/7", 0);
    net.start(&["branch"]);
    net.await_copies(&["branch", "regional"]);
}

#[test]
fn a_branch_resumes_when_its_only_relay_is_killed_midway_and_restarted() {
    let mut net = Network::new(Network::LINE);
    net.start(&["hq", "regional", "branch"]);
    net.converge(&["branch"]);
    net.link("regional", "hq").shape(Shape::CRAWLING);
    net.release("image", IMAGE_BYTES);
    await_more(&net, "regional", "branch");
    net["regional"].kill();
    net.link("regional", "hq").shape(Shape::STEADY);
    net.start(&["regional"]);
    net.await_copies(&["branch", "regional"]);
    let share = net["branch"].share();
    assert!(share.counters.fetched_bytes < share.bytes + MIB, "{share:#?}");
}

#[test]
fn a_branch_leaves_a_relay_whose_mirror_has_failed() {
    let mut net = Network::new(&[("east", "hq"), ("west", "hq"), ("branch", "east"), ("branch", "west")]);
    net.regard("branch", "west", "cost = 1");
    net.start(&["hq", "east", "west", "branch"]);
    net.converge(&["branch", "east"]);
    net.await_upstream("branch", "east");
    let world = net.world.place("");
    world.rename("east.mirror", "elsewhere");
    world.write("east.mirror", "a file is in the way");
    net.release("later", MIB);
    net.await_upstream("branch", "west");
    net.converge(&["branch"]);
}

#[test]
fn a_users_read_gets_through_a_relay_that_is_paused() {
    let mut net = Network::new(Network::LINE);
    net.subscribe("branch", "automatic = false");
    net.start(&["hq", "regional", "branch"]);
    net.converge(&["branch", "regional"]);
    net["regional"].run(&["pause"]).exits(0);
    // Too large for its whole manifest to come with the catalog.
    net.release("image", 2 * IMAGE_BYTES);
    net["branch"].job(&["fetch", "data/image", "--priority", "interactive"]).exits(0);
    net.folder("branch").assert_copy_of(net.source());
}

#[test]
fn a_pause_beyond_the_relay_shows_at_the_branch_and_is_no_reason_to_use_a_fallback() {
    let mut net = Network::new(&[("regional", "hq"), ("branch", "regional"), ("branch", "hq")]);
    net.regard("branch", "hq", "source = 'fallback'");
    net.start(&["hq", "regional"]);
    net.converge(&["regional"]);
    net.start(&["branch"]);
    net.converge(&["branch"]);
    net["regional"].run(&["pause", "--peer", "hq"]).exits(0);
    net.release("later", MIB);
    let share = net["branch"].await_share("it is paused", |share| share.state == State::Paused);
    assert!(share.reason_has("between regional and the origin"), "{share:#?}");
    net["regional"].run(&["resume", "--peer", "hq"]).exits(0);
    net.await_copies(&["branch"]);
    assert_eq!(net.supplied("hq", "branch"), 0);
}

#[test]
fn a_relay_whose_state_folder_is_removed_rebuilds_it_and_goes_on() {
    let net = Network::current_line();
    net["regional"].home.remove("state");
    net.release("later", MIB);
    net.await_copies(&["branch", "regional"]);
}
