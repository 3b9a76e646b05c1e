//! Several flows on one link.

use std::sync::Arc;

use quinn::congestion::{BbrConfig, CubicConfig};

use super::{MAX_OVERFLOW, for_each_seed};
use crate::congestion::sim::{Fetch, Link, Sim};

/// The link of the WAN lab's `polite` race.
const DEEP: Link = Link { queue_ms: 200.0, ..Link::new(50.0, 40.0, 0.0) };

/// Enough outstanding to fill the queue too.
fn greedy(link: &Link) -> Fetch {
    Fetch::endless(&Link { rtt_ms: link.rtt_ms + link.queue_ms / 3.0, ..*link })
}

#[test]
fn cubic_joins_and_leaves() {
    for_each_seed(|seed, checks| {
        for (name, link) in [("deep", DEEP), ("one round trip", Link::new(50.0, 40.0, 0.0))] {
            let mut sim = Sim::new(link, seed);
            let ours = sim.start(greedy(&link));
            sim.run(2.0);
            checks.within(format!("{name}, queue alone"), sim.run(4.0).median_queue_ms, ..9.0);
            let cubic = sim.start_rival(Arc::new(CubicConfig::default()), greedy(&link));
            for _ in 0..2 {
                let both = sim.run(15.0);
                checks.within(format!("{name}, CUBIC's share"), both.shares[cubic], 0.55..);
                checks.within(format!("{name}, our share beside CUBIC"), both.shares[ours], 0.25..);
            }
            sim.stop(cubic);
            sim.run(3.0);
            let after = sim.run(3.0);
            checks.within(format!("{name}, share after CUBIC"), after.shares[ours], 0.95..);
            checks.within(format!("{name}, queue after CUBIC"), after.median_queue_ms, ..10.0);
        }
    });
}

#[test]
fn cubic_was_there_first() {
    for_each_seed(|seed, checks| {
        let mut sim = Sim::new(DEEP, seed);
        let cubic = sim.start_rival(Arc::new(CubicConfig::default()), greedy(&DEEP));
        sim.run(5.0);
        let ours = sim.start(greedy(&DEEP));
        sim.run(4.0);
        let both = sim.run(25.0);
        checks.within("share of an earlier CUBIC", both.shares[cubic], 0.45..);
        checks.within("our share after CUBIC's start", both.shares[ours], 0.22..);
        sim.stop(cubic);
        sim.run(14.0);
        checks.within("queue once the earlier CUBIC is gone", sim.run(3.0).median_queue_ms, ..10.0);
    });
}

#[test]
fn bbr_joins() {
    for_each_seed(|seed, checks| {
        let mut sim = Sim::new(DEEP, seed);
        let ours = sim.start(greedy(&DEEP));
        sim.run(3.0);
        let bbr = sim.start_rival(Arc::new(BbrConfig::default()), greedy(&DEEP));
        let both = sim.run(20.0);
        checks.within("BBR's share", both.shares[bbr], 0.35..);
        checks.within("our share beside BBR", both.shares[ours], 0.25..);
    });
}

/// Flows that start two seconds apart, each with its own extra round trip, come to share the link.
fn share_evenly(name: &str, link: Link, extra_rtts_ms: &[f64], min_evenness: f64, max_queue_ms: f64) {
    for_each_seed(|seed, checks| {
        let mut sim = Sim::new(link, seed);
        for &extra in extra_rtts_ms {
            let flow = sim.start(greedy(&Link { rtt_ms: link.rtt_ms + extra, ..link }));
            sim.lengthen(flow, extra);
            sim.run(2.0);
        }
        sim.run(6.0);
        let all = sim.run(12.0);
        let least = all.shares.iter().copied().fold(1.0, f64::min) * all.shares.len() as f64;
        checks.within(format!("{name}, least share over an even one"), least, min_evenness..);
        checks.within(format!("{name}, all shares"), all.shares.iter().sum(), 0.93..);
        checks.within(format!("{name}, queue in ms"), all.median_queue_ms, ..max_queue_ms);
        checks.within(format!("{name}, overflow"), all.overflow, ..MAX_OVERFLOW);
    });
}

#[test]
fn two_longhauls() {
    share_evenly("two", DEEP, &[0.0; 2], 0.7, 13.0);
    share_evenly("two, long and lossy", Link::new(50.0, 150.0, 0.01), &[0.0; 2], 0.7, 20.0);
    share_evenly("two, near and far", DEEP, &[0.0, 120.0], 0.35, 20.0);
    share_evenly("two, shallow", Link { queue_ms: 5.0, ..DEEP }, &[0.0; 2], 0.5, 6.0);
}

#[test]
fn eight_longhauls() {
    share_evenly("eight", DEEP, &[0.0; 8], 0.5, 35.0);
}

#[test]
fn traffic_in_both_directions() {
    for_each_seed(|seed, checks| {
        for return_mbit in [50.0, 10.0] {
            let (link, back) = (Link::new(50.0, 60.0, 0.002), Link::new(return_mbit, 60.0, 0.002));
            let mut sim = Sim::new(link, seed);
            sim.set_return_link(back);
            let flow = sim.start(Fetch::endless(&link));
            sim.fetch_back(flow, Fetch::endless(&back));
            sim.run(3.0);
            let both = sim.run(10.0);
            checks.within(format!("share against {return_mbit} Mbit/s"), both.shares[flow], 0.75..);
            checks.within(format!("share of those {return_mbit} Mbit/s"), both.return_share, 0.65..);
        }
    });
}
