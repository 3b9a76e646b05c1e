//! `doctor` names what is wrong, and nothing else.

use serde_json::Value;

use crate::harness::{Agent, Firewall, Pair, Process, World, isolated, until, unused_address};

/// Each finding that is not `ok`, as its level, its check and its text.
#[track_caller]
fn faults(finished: crate::harness::Finished) -> Vec<String> {
    let findings = finished.json::<Value>()["findings"].take();
    let faults = findings.as_array().unwrap().iter().filter(|it| it["level"] != "ok");
    let faults = Vec::from_iter(
        faults.map(|it| format!("{} {}: {}", it["level"], it["check"], it["text"]).replace('"', "")),
    );
    finished.exits(faults.iter().any(|it| it.starts_with("problem")).into());
    faults
}

#[track_caller]
fn assert_only(agent: &Agent, peer: &str, start: &str, words: &str) {
    let faults = faults(agent.run(&["doctor", peer, "--json"]));
    assert!(matches!(&faults[..], [only] if only.starts_with(start) && only.contains(words)), "{faults:#?}");
}

/// Only headquarters runs.
fn half() -> Pair {
    let mut pair = Pair::new();
    pair.hq.start();
    pair.branch.write_configuration();
    pair
}

#[test]
fn a_sound_link_has_no_fault_from_either_end_with_or_without_an_agent() {
    let mut pair = half();
    assert_eq!(faults(pair.branch.run(&["doctor", "hq", "--json"])), [""; 0]);
    pair.branch.start();
    pair.converge();
    let report = pair.branch.run(&["doctor"]).exits(0);
    ["udp", "mtu", "key", "clock", "buffers", "watches", "disk"]
        .into_iter()
        .fold(report, |report, check| report.prints(check));
    until("its packets have grown", || faults(pair.hq.run(&["doctor", "branch", "--json"])).is_empty());
    assert_eq!(pair.branch.process().stderr().matches("connected to").count(), 1);
    pair.branch.run(&["doctor", "nobody"]).exits(2).complains("there is no peer");
}

#[test]
fn blocked_udp_a_small_mtu_and_a_dead_address_are_told_apart() {
    let mut pair = half();
    pair.link.filter(Firewall::NO_UDP);
    assert_only(&pair.branch, "hq", "warning udp", "by TCP alone");
    pair.link.filter(Firewall { mtu_bytes: Some(1300), ..Firewall::default() });
    assert_only(&pair.branch, "hq", "warning mtu", "1280 bytes");
    pair.branch.dial(&pair.hq, unused_address());
    pair.branch.write_configuration();
    assert_only(&pair.branch, "hq", "problem udp", "nothing answers");
}

#[test]
fn a_wrong_key_is_named_at_whichever_end_it_is() {
    let mut pair = half();
    let mut stranger = pair.world.agent("stranger");
    stranger.dial(&pair.hq, pair.hq.listen);
    stranger.write_configuration();
    assert_only(&stranger, "hq", "problem key", "refuses ours");
    pair.branch.dial(&stranger, pair.hq.listen);
    pair.branch.write_configuration();
    assert_only(&pair.branch, "stranger", "problem key", "not the expected");
}

#[test]
fn a_clock_that_is_off_is_named() {
    let mut pair = Pair::within(World::with_clock("clock"));
    pair.hq.start();
    pair.branch.write_configuration();
    let ahead = jiff::Timestamp::now() + jiff::SignedDuration::from_mins(150);
    std::fs::write(pair.world.path("clock"), ahead.to_string()).unwrap();
    let mut command = pair.world.command();
    command.env("LONGHAUL_CLOCK", "").arg("--home").arg(pair.branch.home.root()).args(["doctor", "hq"]);
    Process::spawn(&mut command).finish().exits(1).prints("PROBLEM  clock    it is 2h").prints("ahead of");
}

#[test]
#[ignore = "needs root"]
fn a_name_that_cannot_be_looked_up_is_named() {
    isolated(|| {
        let mut pair = Pair::new();
        pair.branch.dial(&pair.hq, "hq.invalid:4747");
        pair.branch.write_configuration();
        assert_only(&pair.branch, "hq", "problem name", "hq.invalid");
    });
}

#[test]
fn a_port_that_is_taken_and_a_folder_that_is_missing_are_found_on_this_host() {
    let pair = Pair::new();
    pair.hq.write_configuration();
    pair.world.place("").remove("source");
    let _taken = std::net::UdpSocket::bind(pair.hq.listen).unwrap();
    let faults = faults(pair.hq.run(&["doctor", "--json"])).join("\n");
    assert!(
        faults.contains("problem agent: it is not running, and cannot listen")
            && faults.contains("does not exist"),
        "{faults}"
    );
}
