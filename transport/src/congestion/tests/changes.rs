//! Links and senders that change in mid-transfer.

use super::{MAX_OVERFLOW, for_each_seed};
use crate::congestion::sim::{Fetch, Link, Sim};

const PLAIN: Link = Link::new(50.0, 60.0, 0.002);

/// Within `seconds` of the change, the flow fills the new link and its queue is short.
fn follows(name: &str, before: Link, after: Link, seconds: f64) {
    for_each_seed(|seed, checks| {
        let mut sim = Sim::new(before, seed);
        let widest = Link::new(before.mbit.max(after.mbit), before.rtt_ms.max(after.rtt_ms), 0.0);
        sim.start(Fetch::endless(&widest));
        sim.run(4.0 + 0.13 * seed as f64 % 2.0);
        sim.set_link(after);
        sim.run(seconds);
        let steady = sim.run(5.0);
        checks.within(format!("{name}, share"), steady.shares[0], 0.92..);
        checks.within(format!("{name}, queue in ms"), steady.median_queue_ms, ..20.0);
        checks.within(format!("{name}, overflow"), steady.overflow, ..MAX_OVERFLOW);
    });
}

#[test]
fn the_rate_changes_tenfold() {
    let (slow, fast) = (Link { mbit: 10.0, ..PLAIN }, Link { mbit: 100.0, ..PLAIN });
    follows("faster", slow, fast, 1.5);
    follows("slower", fast, slow, 1.5);
    follows("slower, deep queue", fast, Link { queue_ms: 1000.0, ..slow }, 3.0);
    follows("slower, shallow queue", fast, Link { queue_ms: 10.0, ..slow }, 2.0);
    follows("policed", fast, Link { policer_ms: Some(50.0), ..slow }, 2.0);
}

#[test]
fn the_round_trip_changes_tenfold() {
    let (short, long) = (Link::new(50.0, 20.0, 0.002), Link::new(50.0, 200.0, 0.002));
    follows("longer", short, long, 2.5);
    follows("a little longer", short, Link { rtt_ms: 30.0, ..short }, 2.5);
    follows("shorter", long, short, 2.0);
    follows("shorter, deep queue", long, Link { queue_ms: 400.0, ..short }, 6.0);
}

#[test]
fn loss_comes_and_goes() {
    follows("loss comes", PLAIN, Link { loss: 0.2, ..PLAIN }, 1.5);
    follows("loss goes", Link { loss: 0.2, ..PLAIN }, Link { queue_ms: 5.0, ..PLAIN }, 5.0);
}

#[test]
fn large_packets_begin_to_vanish() {
    follows("black hole", PLAIN, Link { mtu: 1280, ..PLAIN }, 2.0);
}

#[test]
fn an_outage_is_soon_forgotten() {
    for_each_seed(|seed, checks| {
        for seconds in [0.1, 1.0, 8.0] {
            let mut sim = Sim::new(PLAIN, seed);
            sim.start(Fetch::endless(&PLAIN));
            sim.run(3.0);
            sim.set_link(Link { loss: 1.0, ..PLAIN });
            sim.run(seconds);
            sim.set_link(PLAIN);
            // quinn doubles the wait between its probes.
            sim.run(seconds + 0.5);
            checks.within(format!("share after {seconds} s of outage"), sim.run(2.0).shares[0], 0.92..);
        }
    });
}

#[test]
fn a_limited_sender_wastes_little_and_can_speed_up_at_once() {
    for_each_seed(|seed, checks| {
        let link = Link::new(100.0, 80.0, 0.02);
        let mut sim = Sim::new(link, seed);
        let limit = |now| if now < 10.0 { now * 1.25e6 } else { f64::MAX };
        sim.start(Fetch { limit, block_bytes: 64 << 10, blocks_outstanding: 100, ..Fetch::endless(&link) });
        sim.run(10.0);
        checks.within("limited, bytes sent per byte", sim.wire_bytes() as f64 / 12.5e6, 1.0..1.1);
        sim.run(0.4);
        checks.within("share once the limit is gone", sim.run(2.0).shares[0], 0.95..);
    });
}

#[test]
fn a_sender_that_pauses_resumes_at_full_speed() {
    for_each_seed(|seed, checks| {
        let mut sim = Sim::new(PLAIN, seed);
        // A second's worth every three seconds.
        sim.start(Fetch { limit: |now| (now / 3.0).ceil() * 6e6, ..Fetch::endless(&PLAIN) });
        sim.run(3.1);
        for _ in 0..3 {
            let burst = sim.run(0.8);
            checks.within("share after a pause", burst.shares[0], 0.85..);
            checks.within("overflow after a pause", burst.overflow, ..0.01);
            sim.run(2.2);
        }
    });
}

#[test]
fn a_route_that_grew_long_during_a_rest_is_as_good_as_a_new_one_for_short_replies() {
    for_each_seed(|seed, checks| {
        let (short, long) = (Link::new(200.0, 1.0, 0.0), Link::new(50.0, 150.0, 0.0));
        let mut sim = Sim::new(short, seed);
        // One block at a time: for a second, and then from the fourth second on.
        let limit = |now| if now < 4.0 { 20e6 } else { f64::MAX };
        sim.start(Fetch { limit, block_bytes: 64 << 10, blocks_outstanding: 1, ..Fetch::endless(&short) });
        sim.run(3.9);
        sim.set_link(long);
        let blocks = sim.run(1.6).shares[0] * 1.6 * long.bytes_per_second() / 65536.0;
        checks.within("blocks in ten round trips", blocks, 7.0..);
    });
}
