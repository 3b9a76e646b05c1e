//! One transmission serves many branches, and a branch that it does not serve still gets its files.

use crate::harness::{Cast, Dial, KIB, MIB, Network, SHARE, State, isolated, noise, prose, until};

const STAR: &[Dial] = &[("east", "hq"), ("north", "hq"), ("south", "hq")];
const BRANCHES: [&str; 3] = ["east", "north", "south"];
const GROUP: &str = "group = '239.47.47.1:4748'";
const FAST: &str = "group = '239.47.47.1:4748'\nrate = '100 Mbit/s'";
const SLOW: &str = "group = '239.47.47.1:4748'\nrate = '16 Mbit/s'";

/// Running and up to date. `hq` begins to cast only then.
fn star(multicast: &str, prepare: impl FnOnce(&mut Network)) -> Network {
    let mut net = Network::new(STAR);
    prepare(&mut net);
    net.start(&["hq", "east", "north", "south"]);
    net.converge(&BRANCHES);
    net["hq"].set("multicast", multicast);
    net["hq"].reconfigure();
    // An answer from `hq` comes after its new terms.
    net.converge(&BRANCHES);
    net
}

fn on_request(net: &mut Network) {
    BRANCHES.into_iter().for_each(|name| net.subscribe(name, "automatic = false"));
}

fn cast_bytes(net: &Network, name: &str) -> u64 {
    net[name].share().counters.cast_bytes
}

fn await_cast_bytes(net: &Network, name: &str, bytes: u64) {
    net[name].await_share("the cast is under way", |share| share.counters.cast_bytes >= bytes);
}

fn states(cast: &Cast) -> Vec<(&str, &str)> {
    cast.receivers.iter().map(|it| (&it.name[..], &it.state[..])).collect()
}

#[test]
fn cast_needs_a_group_and_a_path_that_exists() {
    let mut net = star("interface = 'nowhere0'", |_| {});
    net["hq"].run(&["cast", SHARE]).exits(2).complains("[multicast]");
    net["hq"].set("multicast", format!("{FAST}\ninterface = 'nowhere0'"));
    net["hq"].reconfigure();
    net["hq"].run(&["cast", "other"]).exits(2).complains("no share");
    net["hq"].run(&["cast", "data/no/such"]).exits(1).complains("has no no/such");
}

#[test]
fn a_sender_that_cannot_cast_says_why_and_reports_on_each_receiver() {
    let mut net = star(&format!("{FAST}\ninterface = 'nowhere0'"), on_request);
    net["south"].stop();
    net["east"].unset("subscribe.data");
    net["east"].reconfigure();
    net.release("image", 2 * MIB);
    let cast: Cast = net["hq"].job(&["cast", "data/image"]).exits(3).json();
    assert_eq!(states(&cast), [("east", "not_subscribed"), ("north", "complete"), ("south", "unreachable")]);
    assert_eq!((cast.multicast_bytes, cast.receivers[1].unicast_bytes), (0, 2 * MIB));
    net.folder("north").assert_copy_of(net.source());
    assert!(net["hq"].share().multicast.sending_problem.unwrap().contains("no interface \"nowhere0\""));
    net["hq"].run(&["cast", SHARE]).exits(3).prints("complete at 1 of 2 receivers");
}

#[test]
#[ignore = "needs root"]
fn what_all_branches_want_is_sent_once_over_either_protocol() {
    isolated(|| {
        for group in [GROUP, "group = '[ff15::4747]:4748'\npacket_size = 1280\nttl = 1"] {
            let net = star(&format!("{group}\nrate = '100 Mbit/s'\ninterface = 'air'"), |net| {
                BRANCHES.into_iter().for_each(|name| net[name].set("multicast", "interface = '198.18.0.1'"));
            });
            let sent = net.sent_by_origin(|| {
                net.release("image", 12 * MIB);
                net.await_copies(&BRANCHES);
            });
            assert_eq!((sent, BRANCHES.map(|name| cast_bytes(&net, name))), (12 * MIB, [12 * MIB; 3]));
            assert!(net["hq"].share().counters.multicast_bytes < 14 * MIB);
        }
    });
}

#[test]
#[ignore = "needs root"]
fn cast_brings_a_path_packed_and_compressed_and_leaves_out_what_all_hold() {
    isolated(|| {
        let net = star(FAST, on_request);
        (0..600).for_each(|n| net.source().write(format!("letters/{n}"), prose(n, 8 * KIB)));
        net.release("image", 8 * MIB);
        let cast: Cast = net["hq"].job(&["cast", "data/letters"]).exits(0).json();
        assert!(cast.receivers.iter().all(|it| (it.files, it.cast_bytes) == (600, 4800 * KIB)), "{cast:?}");
        assert!(cast.multicast_bytes < 2 * MIB && !net.folder("east").has("image"), "{cast:?}");
        net["hq"].job(&["cast", SHARE]).exits(0);
        net.source().write("longer", [noise(1, 2 * MIB), net.source().read("image")].concat());
        let cast: Cast = net["hq"].job(&["cast", SHARE]).exits(0).json();
        assert!((MIB..3 * MIB).contains(&cast.multicast_bytes), "{cast:?}");
        BRANCHES.into_iter().for_each(|name| net.folder(name).assert_copy_of(net.source()));
    });
}

#[test]
#[ignore = "needs root"]
fn a_branch_that_hears_nothing_or_may_not_go_so_fast_uses_unicast_and_says_why() {
    isolated(|| {
        for (table, keys, words) in [
            ("multicast", "interface = 'void'", "no multicast"),
            ("bandwidth", "rate = '30 Mbit/s'", "limits"),
        ] {
            let net = star(FAST, |net| net["south"].set(table, keys));
            net.release("image", 16 * MIB);
            net.await_copies(&BRANCHES);
            assert_eq!([cast_bytes(&net, "east"), cast_bytes(&net, "north")], [16 * MIB; 2]);
            assert!(cast_bytes(&net, "south") < 4 * MIB);
            assert!(net["south"].share().multicast.receiving_problem.unwrap().contains(words));
        }
    });
}

#[test]
#[ignore = "needs root"]
fn a_branch_that_is_killed_keeps_what_it_got_and_so_do_all_when_the_sender_is() {
    isolated(|| {
        let mut net = star(SLOW, |_| {});
        let before = net["east"].share().counters.fetched_bytes;
        net.release("image", 20 * MIB);
        await_cast_bytes(&net, "south", 4 * MIB);
        net["south"].kill();
        net["south"].start();
        await_cast_bytes(&net, "east", 10 * MIB);
        net["hq"].kill();
        net["hq"].start();
        net.await_copies(&BRANCHES);
        assert!(net["south"].share().counters.fetched_bytes <= 16 * MIB);
        assert!(net["east"].share().counters.fetched_bytes - before < 21 * MIB);
    });
}

#[test]
#[ignore = "needs root"]
fn a_pause_stops_a_cast_and_the_rest_is_cast_afterwards() {
    isolated(|| {
        let net = star(SLOW, |_| {});
        net.release("image", 12 * MIB);
        await_cast_bytes(&net, "east", MIB);
        net["hq"].run(&["pause"]).exits(0);
        for name in BRANCHES {
            net[name].await_share("it has left the cast", |it| {
                it.state == State::Paused && it.multicast.from.is_none()
            });
        }
        net["hq"].await_share("the cast has ended", |share| share.multicast.receivers.is_empty());
        assert!(!net.folder("east").has("image"));
        net["hq"].run(&["resume"]).exits(0);
        net.await_copies(&BRANCHES);
        assert!(BRANCHES.iter().all(|name| cast_bytes(&net, name) > 9 * MIB));
    });
}

#[test]
#[ignore = "needs root"]
fn a_branch_that_loses_its_right_to_read_gets_no_more_of_the_cast() {
    isolated(|| {
        let mut net = star(SLOW, |_| {});
        net.release("image", 16 * MIB);
        until("all hear the cast", || net["hq"].share().multicast.receivers == BRANCHES);
        net.publish_to(&["east", "north"]);
        net["hq"].reconfigure();
        net.await_copies(&["east", "north"]);
        assert!(cast_bytes(&net, "south") < 8 * MIB && !net.folder("south").has("image"));
        assert!(cast_bytes(&net, "east") > 8 * MIB);
    });
}

#[test]
#[ignore = "needs root"]
fn a_regional_office_casts_what_it_is_still_fetching() {
    isolated(|| {
        let mut net = Network::new(Network::FORK);
        net["regional"].set("multicast", FAST);
        net.start(&["hq", "regional", "north", "south"]);
        net.converge(&["north", "south"]);
        let before = cast_bytes(&net, "north");
        net.release("image", 12 * MIB);
        net.await_copies(&["regional", "north", "south"]);
        assert_eq!(cast_bytes(&net, "north") - before, 12 * MIB);
    });
}

#[test]
#[ignore = "needs root"]
fn a_cast_that_is_given_up_or_switched_off_sends_no_backlog() {
    isolated(|| {
        for is_switched_off in [false, true] {
            let mut net = star(&format!("{GROUP}\nrate = '2 Mbit/s'"), on_request);
            net.release("image", 16 * MIB);
            let mut cast = net["hq"].spawn(&["cast", SHARE]);
            await_cast_bytes(&net, "east", 1);
            let sent = |net: &Network| net["hq"].share().counters.multicast_bytes;
            let before = sent(&net);
            if is_switched_off {
                net["hq"].unset("multicast");
                net["hq"].reconfigure();
            } else {
                cast.signal(rustix::process::Signal::INT);
            }
            net["east"].await_share("it has left the cast", |share| share.multicast.from.is_none());
            assert!(sent(&net) - before < 400 * KIB, "{} bytes", sent(&net) - before);
        }
    });
}

#[test]
#[ignore = "needs root"]
fn a_limited_branch_that_fetches_another_share_does_not_slow_the_cast() {
    isolated(|| {
        let net = star(FAST, |net| {
            let (other, mirror) = (net.world.folder("other"), net.world.place("other.mirror"));
            net["hq"].publish("other", &other, &["*"], "");
            net["south"].set("subscribe.other", format!("from = 'hq'\nmirror = '{mirror}'"));
            net["south"].set("bandwidth", "rate = '8 Mbit/s'");
        });
        (0..8).for_each(|n| net.world.place("other").write(n.to_string(), noise(n, MIB)));
        let other = || net["hq"].status().shares.into_iter().find(|share| share.name == "other").unwrap();
        until("south has a seat", || other().multicast.receivers == ["south"]);
        net.release("image", 32 * MIB);
        net.await_copies(&["east", "north"]);
        assert_eq!((cast_bytes(&net, "east"), other().multicast.receivers.len()), (32 * MIB, 0));
    });
}
