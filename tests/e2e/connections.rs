//! Who dials whom, at what kind of address, and over what kind of link.

use std::time::Duration;

use crate::harness::{Folder, KIB, Link, MIB, Pair, SHARE, Shape, State, noise, until};

#[test]
fn a_mirror_fetches_over_a_connection_that_the_origin_dialled() {
    let mut pair = Pair::new();
    pair.branch.know(&pair.hq);
    pair.hq.dial(&pair.branch, pair.branch.listen);
    pair.source.write_sample();
    pair.branch.start();
    pair.hq.start();
    pair.converge();
    pair.source.write("later", "pushed without being asked for");
    pair.mirror.await_copy_of(&pair.source);
    assert_eq!(pair.link.up_bytes(), 0);
}

#[test]
fn two_agents_that_dial_each_other_at_once_send_everything_once() {
    let mut pair = Pair::new();
    let back = Link::to(pair.branch.listen);
    pair.hq.dial(&pair.branch, back.address());
    pair.source.write_sample();
    // Long enough for both agents to be running before the first packet of either arrives.
    for link in [&pair.link, &back] {
        link.shape(Shape { delay: Duration::from_millis(150), ..Shape::default() });
    }
    pair.start();
    until("both dials are answered", || pair.link.down_bytes() > 0 && back.down_bytes() > 0);
    [&pair.link, &back].iter().for_each(|link| link.shape(Shape::default()));
    let share = pair.converge();
    assert!(share.counters.fetched_bytes <= share.bytes, "{share:#?}");
    pair.source.write("later", "still connected");
    pair.mirror.await_copy_of(&pair.source);
    assert!(pair.hq.peer("branch").connected && pair.branch.peer("hq").connected);
}

#[test]
fn one_connection_carries_shares_in_both_directions() {
    let mut pair = Pair::new();
    let (scans, scans_mirror) = (pair.world.folder("scans"), pair.world.place("scans-mirror"));
    scans.write("scan.tiff", noise(1, 3 * MIB));
    pair.branch.publish("scans", &scans, &["hq"], "");
    pair.hq.subscribe("scans", &pair.branch, &scans_mirror, "");
    let pair = pair.mirroring(Folder::write_sample);
    scans_mirror.await_copy_of(&scans);
    assert!(pair.link.up_bytes() > 3 * MIB && pair.link.down_bytes() > 2 * MIB);
}

#[test]
fn several_branches_follow_one_origin() {
    let mut pair = Pair::new();
    let mut others = ["haifa", "lisbon", "osaka"].map(|name| pair.add_branch(name));
    let pair = pair.mirroring(Folder::write_sample);
    others.iter_mut().for_each(|(agent, _)| agent.start());
    pair.source.write("later", noise(1, MIB));
    pair.mirror.await_copy_of(&pair.source);
    others.iter().for_each(|(_, mirror)| mirror.await_copy_of(&pair.source));
}

/// Mirrors a folder from an origin that listens on `listen` and is dialled as `host`.
fn mirror_by_way_of(listen: &str, host: &str) -> Pair {
    let mut pair = Pair::new();
    pair.source.write_sample();
    pair.hq.listen = listen.parse().unwrap();
    pair.branch.listen = pair.hq.listen;
    pair.hq.start();
    pair.branch.dial(&pair.hq, format!("{host}:{}", pair.hq.listen.port()));
    pair.branch.start();
    pair.converge();
    pair
}

#[test]
fn agents_connect_over_ipv6() {
    let pair = mirror_by_way_of("[::1]:0", "[::1]");
    assert!(pair.hq.peer("branch").address.unwrap().is_ipv6());
}

#[test]
fn a_peer_is_dialled_by_host_name() {
    let pair = mirror_by_way_of("127.0.0.1:0", "localhost");
    assert_eq!(pair.branch.peer("hq").address, Some(pair.hq.listen));
}

#[test]
fn a_mirror_that_starts_first_waits_for_its_origin() {
    let mut pair = Pair::new();
    pair.source.write_sample();
    pair.branch.start();
    pair.branch.await_share("the mirror waits", |share| share.state == State::Waiting);
    assert!(!pair.branch.peer("hq").connected);
    pair.hq.start();
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
fn a_mirror_reconnects_unaided_when_its_origin_comes_back() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    pair.hq.stop();
    until("the mirror sees its origin go", || !pair.branch.peer("hq").connected);
    pair.mirror.assert_copy_of(&pair.source);
    pair.source.write("meanwhile", "written while the origin was down");
    pair.hq.start();
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
fn an_origin_that_dials_reconnects_unaided_to_a_mirror_that_was_killed() {
    let mut pair = Pair::new();
    pair.branch.know(&pair.hq);
    pair.hq.dial(&pair.branch, pair.branch.listen);
    let mut pair = pair.mirroring(Folder::write_sample);
    pair.branch.kill();
    pair.branch.start();
    pair.source.write("later", "later");
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
fn a_transfer_shows_in_status_and_goes_on_after_the_link_was_cut() {
    let mut pair = Pair::new();
    pair.source.write("image", noise(1, 12 * MIB));
    pair.interrupt_after(6 * MIB, Pair::start);
    let share = pair.branch.await_share("status shows the transfer", |share| {
        share.transfers.first().is_some_and(|transfer| transfer.done_bytes > 0)
    });
    let transfer = &share.transfers[0];
    assert_eq!((share.state, transfer.path.as_str(), transfer.bytes), (State::Fetching, "image", 12 * MIB));
    assert!(transfer.done_bytes <= 6 * MIB && share.pending_bytes >= 6 * MIB, "{share:#?}");

    pair.branch.run(&["sync", SHARE, "--timeout", "1s"]).exits(1).complains("timed out");
    pair.link.mend();
    assert!(pair.converge().counters.fetched_bytes < 14 * MIB);
}

#[test]
fn sync_does_not_call_a_mirror_current_while_its_origin_is_out_of_reach() {
    let pair = Pair::new().mirroring(Folder::write_sample);
    pair.link.cut();
    pair.branch.run(&["sync", SHARE, "--timeout", "0.5s"]).exits(1).complains("timed out");
}

#[test]
fn a_folder_crosses_a_slow_long_and_lossy_link() {
    let pair = Pair::new();
    pair.link.shape(Shape {
        delay: Duration::from_millis(40),
        bits_per_second: Some(20_000_000),
        loss: 0.05,
    });
    let pair = pair.mirroring(Folder::write_sample);
    assert!(pair.branch.peer("hq").rtt_ms.unwrap() >= 80.0);
}

#[test]
fn content_that_compresses_crosses_the_link_compressed() {
    let text: String = (0..200_000).map(|number| format!("line {number} of the same old story\n")).collect();
    let pair = Pair::new();
    // On loopback, only the fastest level keeps up.
    pair.link.shape(Shape { delay: Duration::from_millis(20), ..Shape::at_mbit(50) });
    let pair = pair.mirroring(|source| source.write("story.txt", &text));
    let counters = pair.branch.share().counters;
    assert_eq!(counters.fetched_bytes, text.len() as u64);
    assert!(counters.wire_bytes < counters.fetched_bytes / 5, "{counters:?}");
    assert!(pair.link.down_bytes() < counters.fetched_bytes / 5 + 100 * KIB);
}
