//! Firewalls, NATs, tunnels and outages.

use std::time::Duration;

use crate::harness::{Firewall, Folder, Link, MIB, Pair, Shape, noise, until};

const IMAGE_BYTES: u64 = 24 * MIB;
/// So slow that a transfer outlasts whatever a test waits for.
const CRAWL: Shape = Shape { delay: Duration::from_millis(5), bits_per_second: Some(4_000_000), loss: 0.0 };
const TUNNEL: Firewall = Firewall { blocks_up: false, blocks_down: false, mtu_bytes: Some(1280) };

/// Sets off a transfer, and returns with it under way.
fn under_way(mut pair: Pair) -> Pair {
    pair.source.write("image", noise(1, IMAGE_BYTES));
    pair.link.shape(CRAWL);
    pair.start();
    await_progress(&pair);
    pair
}

#[track_caller]
fn await_progress(pair: &Pair) {
    let before = pair.branch.share().counters.fetched_bytes;
    pair.branch.await_share("more arrives", |share| share.counters.fetched_bytes > before);
}

#[track_caller]
fn await_transport(pair: &Pair, name: &str) {
    until(&format!("both ends are on {name}"), || {
        [pair.branch.peer("hq"), pair.hq.peer("branch")]
            .iter()
            .all(|peer| peer.transport.as_deref() == Some(name))
    });
}

/// The transfer completes, and none of it was fetched twice.
#[track_caller]
fn finish(pair: &Pair) {
    pair.link.shape(Shape::STEADY);
    assert_eq!(pair.converge().counters.fetched_bytes, IMAGE_BYTES);
}

#[test]
fn a_folder_crosses_over_tcp_where_udp_is_blocked_from_the_start() {
    let pair = Pair::new();
    pair.link.filter(Firewall::NO_UDP);
    let pair = pair.mirroring(Folder::write_sample);
    await_transport(&pair, "tcp");
    pair.branch.run(&["status"]).exits(0).prints(", TCP,");
    pair.source.write("later", "pushed over TCP");
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
fn a_stranger_is_told_over_tcp_why_it_is_refused() {
    let mut pair = Pair::new();
    pair.link.filter(Firewall::NO_UDP);
    pair.hq.unset("peers.branch");
    pair.start();
    pair.branch.try_sync().exits(1).complains("is not among its peers");
}

fn goes_over_to_tcp_and_back(pair: Pair, firewall: Firewall) {
    let mut pair = under_way(pair);
    await_transport(&pair, "quic");
    pair.link.filter(firewall);
    await_transport(&pair, "tcp");
    await_progress(&pair);
    pair.link.filter(Firewall::default());
    await_transport(&pair, "quic");
    finish(&pair);
    for agent in [&mut pair.hq, &mut pair.branch] {
        let log = agent.process().stderr();
        let counts =
            ["going on over TCP", "back on QUIC", "no connection"].map(|line| log.matches(line).count());
        assert_eq!(counts, [1, 1, 0], "{log}");
    }
}

#[test]
fn a_transfer_goes_over_to_tcp_when_udp_is_blocked_and_comes_back() {
    goes_over_to_tcp_and_back(Pair::new(), Firewall::NO_UDP);
}

#[test]
fn a_transfer_goes_over_to_tcp_when_only_the_dialler_cannot_be_heard() {
    goes_over_to_tcp_and_back(Pair::new(), Firewall { blocks_up: true, ..Firewall::default() });
}

#[test]
fn a_transfer_from_the_end_that_dials_goes_over_to_tcp_too() {
    let mut pair = Pair::new();
    pair.link = Link::to(pair.branch.listen);
    pair.branch.know(&pair.hq);
    pair.hq.dial(&pair.branch, pair.link.address());
    goes_over_to_tcp_and_back(pair, Firewall { blocks_down: true, ..Firewall::default() });
}

#[test]
fn a_transfer_follows_a_nat_that_changes_its_mapping() {
    let mut pair = under_way(Pair::new());
    let before = pair.hq.peer("branch").address;
    pair.link.remap();
    until("the origin sees the new port", || pair.hq.peer("branch").address != before);
    finish(&pair);
    assert!(!pair.branch.process().stderr().contains("TCP"));
}

#[test]
fn a_folder_crosses_a_tunnel_that_drops_large_packets() {
    let pair = Pair::new();
    pair.link.filter(TUNNEL);
    await_transport(&pair.mirroring(Folder::write_sample), "quic");
}

#[test]
fn a_transfer_survives_a_tunnel_that_begins_to_drop_large_packets() {
    let pair = under_way(Pair::new());
    pair.link.filter(TUNNEL);
    finish(&pair);
    await_transport(&pair, "quic");
}

#[test]
fn an_outage_is_sat_out_on_quic_with_a_quiet_log() {
    let mut pair = under_way(Pair::new());
    let lines = |pair: &mut Pair| {
        [&mut pair.hq, &mut pair.branch].map(|agent| agent.process().stderr().lines().count())
    };
    let before = lines(&mut pair);
    pair.link.cut();
    until("the branch tries TCP", || pair.link.tcp_dials() > 0);
    pair.link.mend();
    await_progress(&pair);
    assert_eq!(lines(&mut pair), before, "{}", pair.branch.process().stderr());
    finish(&pair);
    await_transport(&pair, "quic");
}
