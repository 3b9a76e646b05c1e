//! Old and lost state, seen from behind a relay: a branch says how stale it is, and never goes back.

use crate::harness::{Agent, KIB, Network, SHARE, State, meanwhile, noise, until};

#[test]
fn a_branch_whose_relay_is_cut_off_says_how_stale_it_is() {
    let net = Network::current_line();
    assert_eq!(net["branch"].share().stale_seconds, None);
    net.link("regional", "hq").cut();
    net.release("later", KIB);
    let first = net["branch"].await_share("it waits, and says why", |share| {
        share.state == State::Waiting && share.reason.is_some() && share.stale_seconds.is_some()
    });
    net["branch"].await_share("it grows staler", |share| share.stale_seconds > first.stale_seconds);
    net["branch"].run(&["status"]).exits(0).prints("may be stale");
    net["branch"].run(&["sync", SHARE, "--timeout", "1s"]).exits(1).complains("timed out");

    net.link("regional", "hq").mend();
    net.await_copies(&["branch"]);
    net["branch"]
        .await_share("it is current", |share| share.state == State::Current && share.stale_seconds.is_none());
}

#[test]
fn a_branch_whose_relay_is_cut_off_finds_the_newer_version_elsewhere() {
    let mut net = Network::new(Network::REGION);
    net.start(&["hq", "regional", "north", "south"]);
    net.converge(&["regional", "north", "south"]);
    net.await_upstream("north", "regional");
    net.link("regional", "hq").cut();
    net.release("later", 512 * KIB);
    net.converge(&["north", "south"]);
    // The branches are now the regional office's way to the origin.
    net.await_copies(&["regional"]);
}

#[test]
fn a_relay_that_returns_with_old_state_takes_no_branch_back() {
    let mut net = Network::current_line();
    net["regional"].stop();
    let (home, mirror) = (net.world.place("home.backup"), net.world.place("mirror.backup"));
    home.replace_with(&net["regional"].home);
    mirror.replace_with(net.folder("regional"));
    net.start(&["regional"]);
    net.source().write("readme.txt", "The new edition.\n");
    net.source().remove("photos/3");
    net.release("later", KIB);
    net.converge(&["branch"]);
    let version = net["branch"].share().version;

    net["hq"].stop();
    net["regional"].stop();
    until("the branch is alone", || !net["branch"].peer("regional").connected);
    net["regional"].home.replace_with(&home);
    net.folder("regional").replace_with(&mirror);
    let copy = net.world.place("branch.mirror");
    let stays_new = || {
        copy.assert_holds("readme.txt", "The new edition.\n");
        assert!(copy.has("later") && !copy.has("photos/3"));
    };
    meanwhile(stays_new, || {
        net.start(&["regional"]);
        net.await_connections("branch");
        net["branch"].run(&["sync", SHARE, "--timeout", "1s"]).exits(1);
        assert_eq!(net["branch"].share().version, version);
        net.start(&["hq"]);
        net.release("latest", KIB);
        net.converge(&["branch", "regional"]);
    });
    net.folder("branch").assert_tidy();
}

#[test]
fn an_origin_that_lost_its_state_is_followed_from_behind_a_relay_with_the_files_reused() {
    let mut net = Network::current_line();
    let before = net["branch"].share();
    net["hq"].stop();
    net["hq"].lose_index();
    net.source().remove("readme.txt");
    net.source().write("new", noise(1, KIB));
    net.start(&["hq"]);
    net.await_copies(&["branch", "regional"]);
    let after = net["branch"].sync();
    assert_ne!(after.generation, before.generation);
    assert_eq!(after.counters.fetched_bytes, before.counters.fetched_bytes + KIB);
}

#[test]
fn an_origin_restored_from_a_backup_neither_wipes_nor_strands_a_branch_behind_a_relay() {
    let mut net = Network::current_line();
    net["hq"].stop();
    let backup = net["hq"].home.read(Agent::index_path());
    net.start(&["hq"]);
    for name in ["first", "second", "third"] {
        net.source().write(name, name);
        net.converge(&["branch"]);
    }
    let fetched = net["branch"].share().counters.fetched_bytes;
    net["hq"].stop();
    net["hq"].lose_index();
    net["hq"].home.write(Agent::index_path(), backup);
    net.source().remove("second");
    net.source().write("fourth", noise(1, KIB));
    net.start(&["hq"]);
    net.await_copies(&["branch", "regional"]);
    assert_eq!(net["branch"].sync().counters.fetched_bytes, fetched + KIB);
    // The origin has forgotten it, and so cannot vouch that it was deleted on purpose.
    net.folder("branch").assert_set_aside("second", "second");
    net.release("fifth", KIB);
    net.converge(&["branch"]);
}

#[test]
fn a_branch_that_was_away_while_the_origin_lost_its_state_catches_up_through_a_relay() {
    let mut net = Network::current_line();
    net["branch"].stop();
    net["hq"].stop();
    net["hq"].lose_index();
    net.start(&["hq"]);
    net.release("new", KIB);
    net.converge(&["regional"]);
    net.start(&["branch"]);
    net.converge(&["branch"]);
    assert_eq!(net["branch"].share().counters.fetched_bytes, KIB);
}
