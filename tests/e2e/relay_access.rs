//! A relay admits those whom the origin admits, and nobody if it is told not to relay.

use crate::harness::{KIB, Network, SHARE, State};

/// Both branches dial only the regional office, and the origin lets `north` read but not `south`.
fn restricted() -> Network {
    let mut net = Network::new(Network::FORK);
    net.know("hq", "north");
    net.know("hq", "south");
    net.publish_to(&["regional", "north"]);
    net
}

#[track_caller]
fn assert_refused(net: &Network, name: &str) {
    net[name]
        .await_share("status says why", |share| share.state == State::Waiting && share.reason_has("`to`"));
    net[name].run(&["sync", SHARE, "--timeout", "2s"]).exits(1).complains("`to`");
}

#[track_caller]
fn assert_has_nothing(net: &Network, name: &str) {
    assert_eq!(net.folder(name).names(), [""; 0]);
    assert_eq!((net[name].share().files, net.supplied("regional", name)), (0, 0));
}

#[test]
fn a_peer_outside_to_gets_nothing_from_a_relay_until_the_origin_lists_it() {
    let mut net = restricted();
    net.start(&["hq", "regional", "north", "south"]);
    net.converge(&["north"]);
    assert_refused(&net, "south");
    assert_has_nothing(&net, "south");
    net["south"].run(&["where", "data/video.bin"]).exits(1);

    net.publish_to(&["regional", "north", "south"]);
    net["hq"].reconfigure();
    net.await_copies(&["south"]);
}

#[test]
fn a_peer_taken_out_of_to_gets_nothing_more_from_a_relay_and_keeps_what_it_has() {
    let mut net = restricted();
    net.start(&["hq", "regional", "north"]);
    net.converge(&["north"]);
    let before = net.folder("north").snapshot();
    net.publish_to(&["regional"]);
    net["hq"].reconfigure();
    net.release("secret", KIB);
    net.converge(&["regional"]);
    assert_refused(&net, "north");
    net.folder("north").snapshot().assert_copy_of(&before);
    assert_eq!(net["north"].share().files, 16, "it has learnt the secret's name");
}

#[test]
fn a_relay_that_restarts_with_the_origin_down_remembers_who_may_read() {
    let mut net = restricted();
    net.start(&["hq", "regional"]);
    net.converge(&["regional"]);
    net["hq"].stop();
    net["regional"].kill();
    net.start(&["regional", "north", "south"]);
    net.await_copies(&["north"]);
    assert_refused(&net, "south");
    assert_has_nothing(&net, "south");
}

#[test]
fn a_site_that_does_not_relay_gives_nothing_until_it_does() {
    let mut net = Network::new(Network::LINE);
    net.subscribe("regional", "relay = false");
    net.start(&["hq", "regional", "branch"]);
    net.converge(&["regional"]);
    net.await_connections("branch");
    net["branch"].run(&["sync", SHARE, "--timeout", "2s"]).exits(1);
    net["branch"].await_share("it waits", |share| share.state == State::Waiting && share.reason.is_some());
    assert_has_nothing(&net, "branch");

    net.subscribe("regional", "relay = true");
    net["regional"].reconfigure();
    net.await_copies(&["branch"]);
}
