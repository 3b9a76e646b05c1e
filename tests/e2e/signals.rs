//! SIGHUP reloads and SIGTERM stops.

use rustix::process::Signal;

use crate::harness::{Folder, MIB, Pair, SHARE, noise, until};

#[test]
fn sighup_adds_and_removes_shares() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    let (extra, extra_mirror) = (pair.world.folder("extra"), pair.world.place("extra-mirror"));
    extra.write("file", "in a new share");
    pair.hq.publish("extra", &extra, &["branch"], "");
    pair.hq.reload();
    until("the origin has both shares", || pair.hq.status().shares.len() == 2);
    pair.branch.subscribe("extra", &pair.hq, &extra_mirror, "");
    pair.branch.unset(&format!("subscribe.{SHARE}"));
    pair.branch.reload();
    extra_mirror.await_copy_of(&extra);
    until("the old share is gone", || pair.branch.status().shares.iter().all(|share| share.name == "extra"));
    pair.mirror.assert_copy_of(&pair.source);
}

#[test]
fn sighup_with_a_broken_file_keeps_the_old_configuration_and_says_so() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    pair.hq.home.write("longhaul.toml", "name = 'hq'\n\nlisen = '127.0.0.1:0'\n");
    pair.hq.process().signal(Signal::HUP);
    until("the error is logged", || pair.hq.process().stderr().contains("lisen"));
    pair.source.write("later", "still published");
    pair.converge();
}

#[test]
fn sighup_drops_no_transfer() {
    let mut pair = Pair::new();
    pair.source.write("image", noise(1, 12 * MIB));
    pair.interrupt_after(6 * MIB, Pair::start);
    let bystander = pair.world.agent("bystander");
    for agent in [&mut pair.hq, &mut pair.branch] {
        agent.know(&bystander);
        agent.reload();
        until("the reload takes effect", || agent.status().peers.len() == 2);
    }
    pair.link.mend();
    assert_eq!(pair.converge().counters.fetched_bytes, 12 * MIB);
}

#[test]
fn sigterm_stops_an_agent_cleanly_and_its_restart_repeats_no_work() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    let before = pair.hq.share();
    pair.branch.stop();
    until("the origin hears of it", || !pair.hq.peer("branch").connected);
    pair.hq.stop();
    pair.hq.run(&["status"]).exits(1);
    pair.start();
    for share in [pair.converge(), pair.hq.share()] {
        assert_eq!((share.counters.hashed_bytes, share.counters.fetched_bytes), (0, 0));
        assert_eq!(share.generation, before.generation);
    }
}

#[test]
fn a_second_agent_on_one_home_refuses_and_names_the_first() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    let pid = pair.hq.process().pid().to_string();
    // On another port, so that only the home is in dispute.
    pair.hq.listen.set_port(0);
    pair.hq.write_configuration();
    pair.hq.run(&["run"]).exits(1).complains(&pid).complains(&pair.hq.home.to_string());
    pair.source.write("later", "the first agent is unharmed");
    pair.converge();
}
