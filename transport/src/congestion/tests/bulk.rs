//! The WAN lab's `bulk:` races, from the dial to the last byte.

use super::for_each_seed;
use crate::congestion::sim::{Fetch, Link, MIB, Sim};

/// Left for the rest of the product, beside one round trip.
const MARGIN_SECONDS: f64 = 0.15;

fn race(name: &str, link: Link, target: f64, max_sent: f64) {
    for_each_seed(|seed, checks| {
        let bytes = (link.mbit * 2.5 * (1.0 - link.loss)).round() as u64 * MIB;
        let floor = bytes as f64 / (link.bytes_per_second() * (1.0 - link.loss));
        let mut sim = Sim::new(link, seed);
        let flow = sim.start(Fetch::over(&link, bytes));
        let seconds = sim.finish(flow) + MARGIN_SECONDS + link.rtt_ms / 1e3;
        checks.within(format!("{name}, time with margin over floor"), seconds / floor, ..target);
        checks.within(
            format!("{name}, bytes sent per byte"),
            sim.wire_bytes() as f64 / bytes as f64,
            ..max_sent,
        );
        assert_eq!(sim.server_stats(flow).path.current_mtu, 1472, "{name}, seed {seed}");
    });
}

#[test]
fn metro() {
    race("metro", Link::new(300.0, 10.0, 0.0), 1.07, 1.06);
}

#[test]
fn country() {
    race("country", Link::new(200.0, 60.0, 0.001), 1.09, 1.07);
}

#[test]
fn ocean() {
    race("ocean", Link::new(200.0, 150.0, 0.01), 1.12, 1.09);
}

#[test]
fn bad() {
    race("bad", Link::new(100.0, 200.0, 0.05), 1.20, 1.15);
}

#[test]
fn satellite() {
    race("satellite", Link::new(50.0, 600.0, 0.02), 1.30, 1.12);
}

#[test]
fn awful() {
    race("awful", Link::new(50.0, 300.0, 0.2), 1.35, 1.42);
}

#[test]
fn shallow() {
    race("shallow", Link { queue_ms: 5.0, ..Link::new(100.0, 100.0, 0.0) }, 1.15, 1.10);
}

#[test]
fn a_remembered_path_starts_faster() {
    for_each_seed(|seed, checks| {
        let link = Link::new(400.0, 200.0, 0.0);
        let small = Fetch { manifest_bytes: 500, ..Fetch::over(&link, 8 * MIB) };
        let mut sim = Sim::new(link, seed);
        let cold = sim.start(small);
        let cold = sim.finish(cold);
        let long = sim.start(Fetch::over(&link, 100 * MIB));
        sim.finish(long);
        let warm = sim.start_again(long, small);
        checks.within("round trips saved by memory", (cold - sim.finish(warm)) / 0.2, 0.7..);
    });
}

#[test]
fn heavy_random_loss_does_not_end_the_ramp() {
    for_each_seed(|seed, checks| {
        let link = Link::new(50.0, 300.0, 0.2);
        let starts = (0..12).map(|start| {
            let mut sim = Sim::new(link, 12 * seed + start);
            sim.start(Fetch::endless(&link));
            while sim.run(0.1).shares[0] == 0.0 {
                assert!(sim.now < 30.0, "no content came");
            }
            sim.run(2.4);
            sim.run(1.5).shares[0]
        });
        checks.within(
            "worst share 8 round trips after the first content",
            starts.fold(1.0, f64::min),
            0.45..,
        );
    });
}

#[test]
fn one_seed_gives_one_result() {
    let run = || {
        let link = Link::new(20.0, 100.0, 0.1);
        let mut sim = Sim::new(link, 1);
        let flow = sim.start(Fetch::over(&link, 4 * MIB));
        (sim.finish(flow), sim.wire_bytes())
    };
    assert_eq!(run(), run());
}
