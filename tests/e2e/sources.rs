//! One file from several holders: all at once, as they come and fail, and as costs and policies allow.

use rustix::process::Signal;

use crate::harness::{Dial, MIB, Network, SHARE, Shape, World, eventually, until};

const IMAGE_BYTES: u64 = 12 * MIB;
const HOLDERS: [&str; 3] = ["hq", "east", "west"];
const DIALS: &[Dial] =
    &[("east", "hq"), ("west", "hq"), ("branch", "hq"), ("branch", "east"), ("branch", "west")];

/// Three sites hold the image, and the branch has not started.
fn holders(world: World) -> Network {
    let mut net = Network::within(world, DIALS);
    net.start(&HOLDERS);
    net.release("image", IMAGE_BYTES);
    net.converge(&["east", "west"]);
    net
}

fn shape_all(net: &Network, shape: Shape) {
    HOLDERS.iter().for_each(|holder| net.link("branch", holder).shape(shape));
}

/// The branch has had something from `east`, and is far from done.
fn midway() -> Network {
    let mut net = holders(World::new());
    shape_all(&net, Shape::CRAWLING);
    net.start(&["branch"]);
    until("east supplies something", || net.supplied("east", "branch") > 0);
    net
}

/// Starts the branch, and has it fetch nothing until it has met all its sources.
fn start_informed(net: &mut Network) {
    net.subscribe("branch", "automatic = false");
    net.start(&["branch"]);
    net.await_connections("branch");
    net["branch"].await_share("the catalog has come", |share| share.pending_bytes > IMAGE_BYTES);
}

#[track_caller]
fn assert_little_came_twice(net: &Network) {
    let share = net["branch"].share();
    assert!(share.counters.fetched_bytes < share.bytes * 3 / 2, "{share:#?}");
}

#[test]
fn every_holder_supplies_a_part_of_one_file() {
    let mut net = holders(World::new());
    shape_all(&net, Shape::at_mbit(16));
    net.start(&["branch"]);
    net.converge(&["branch"]);
    let parts = HOLDERS.map(|holder| net.supplied(holder, "branch"));
    assert!(parts.iter().all(|&bytes| bytes > IMAGE_BYTES / 12), "{parts:?}");
    assert_little_came_twice(&net);
    net["branch"].run(&["status"]).exits(0).prints("supplied ");
}

#[test]
fn a_source_that_appears_midway_joins_in() {
    let mut net = holders(World::new());
    net["east"].stop();
    net["west"].stop();
    net.link("branch", "hq").shape(Shape::CRAWLING);
    net.start(&["branch"]);
    until("the origin supplies something", || net.supplied("hq", "branch") > 0);
    net.start(&["east"]);
    net.converge(&["branch"]);
    assert!(net.supplied("east", "branch") > MIB);
    assert_little_came_twice(&net);
}

#[test]
fn a_source_that_is_killed_midway_costs_only_its_blocks() {
    let mut net = midway();
    net["east"].kill();
    shape_all(&net, Shape::STEADY);
    net.converge(&["branch"]);
    assert_little_came_twice(&net);
}

#[test]
fn a_source_that_freezes_midway_is_named_and_is_used_again_once_it_thaws() {
    let mut net = midway();
    net["east"].process().pause();
    eventually("status blames east", || {
        let peer = net["branch"].peer("east");
        peer.source_problem.clone().ok_or_else(|| format!("{peer:#?}"))
    });
    shape_all(&net, Shape::STEADY);
    net.converge(&["branch"]);
    assert_little_came_twice(&net);

    net["east"].process().signal(Signal::CONT);
    net["west"].stop();
    net.regard("branch", "hq", "source = 'never'");
    net["branch"].reconfigure();
    let before = net.supplied("east", "branch");
    net.release("later", MIB);
    net.converge(&["branch"]);
    assert!(net.supplied("east", "branch") >= before + MIB);
    until("east is forgiven", || net["branch"].peer("east").source_problem.is_none());
}

#[test]
fn a_flipped_byte_at_a_source_is_never_served_and_the_source_repairs_itself() {
    let mut net = holders(World::in_memory());
    net["west"].stop();
    net.folder("east").flip_unseen("image", IMAGE_BYTES / 2);
    // So that it is east which is asked for the damaged chunk.
    net.regard("branch", "hq", "source = 'fallback'");
    net.subscribe("branch", "automatic = false");
    net.start(&["branch"]);
    net.await_upstream("branch", "east");
    net.converge(&["branch"]);
    assert_little_came_twice(&net);
    net.await_copies(&["east"]);
}

#[test]
fn the_cheapest_source_supplies_everything() {
    let mut net = holders(World::new());
    net.regard("branch", "hq", "cost = 10");
    net.regard("branch", "east", "cost = 5");
    net.regard("branch", "west", "cost = 1");
    start_informed(&mut net);
    net.await_upstream("branch", "west");
    net.converge(&["branch"]);
    assert_eq!(["hq", "east"].map(|holder| net.supplied(holder, "branch")), [0, 0]);
}

#[test]
fn a_dearer_source_helps_when_the_cheap_one_would_take_very_long() {
    let mut net = holders(World::new());
    net["west"].stop();
    net.regard("branch", "hq", "cost = 10");
    net.link("branch", "east").shape(Shape::at_mbit(1));
    net.subscribe("branch", "automatic = false");
    net.start(&["branch"]);
    net.await_upstream("branch", "east");
    let _sync = net["branch"].spawn(&["sync", SHARE]);
    until("the origin helps", || net.supplied("hq", "branch") > MIB);
}

#[test]
fn a_fallback_is_used_only_once_the_others_are_gone() {
    let mut net = holders(World::new());
    net.regard("branch", "hq", "source = 'fallback'");
    start_informed(&mut net);
    net["branch"]
        .await_share("a relay is followed", |share| share.upstream.as_ref().is_some_and(|it| it != "hq"));
    net.converge(&["branch"]);
    assert_eq!(net.supplied("hq", "branch"), 0);

    net["east"].stop();
    net["west"].stop();
    net.release("later", MIB);
    net.converge(&["branch"]);
    assert_eq!(net.supplied("hq", "branch"), MIB);
}

#[test]
fn a_forbidden_source_is_not_used_even_when_it_is_the_only_one() {
    let mut net = holders(World::new());
    net["west"].stop();
    net.regard("branch", "hq", "source = 'never'");
    net.start(&["branch"]);
    net.converge(&["branch"]);

    net["east"].stop();
    net.release("later", MIB);
    net["branch"].run(&["sync", SHARE, "--timeout", "2s"]).exits(1);
    assert!(net["branch"].peer("hq").connected && !net.folder("branch").has("later"));
    assert_eq!(net.supplied("hq", "branch"), 0);

    net.regard("branch", "hq", "source = 'auto'");
    net["branch"].reconfigure();
    net.await_copies(&["branch"]);
}
