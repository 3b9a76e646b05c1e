//! One flow on links of every kind.

use super::{MAX_OVERFLOW, for_each_seed};
use crate::congestion::PACKET;
use crate::congestion::sim::{Fetch, Link, Sim, Stalls};

const PLAIN: Link = Link::new(50.0, 60.0, 0.0);

/// After a short start, the flow fills at least `min_share` of the link without flooding it.
fn fills_with(name: &str, link: Link, min_share: f64, max_queue_ms: f64, prepare: impl Fn(&mut Sim)) {
    for_each_seed(|seed, checks| {
        let mut sim = Sim::new(link, seed);
        prepare(&mut sim);
        sim.start(Fetch::endless(&link));
        // Long enough for many packets, yet not for too many.
        let seconds = (600.0 / link.mbit).clamp(0.5, 30.0);
        sim.run(seconds / 4.0 + 0.012 * link.rtt_ms);
        let steady = sim.run(seconds);
        checks.within(format!("{name}, share"), steady.shares[0], min_share..);
        checks.within(format!("{name}, queue in ms"), steady.median_queue_ms, ..max_queue_ms);
        // quinn's bursts of ten packets overflow a queue or a path of about that size at any rate.
        let is_tiny = link.queue_ms.min(link.rtt_ms) * link.bytes_per_second() / 1e3 < 20.0 * PACKET;
        let max_overflow = if is_tiny { 2.0 * MAX_OVERFLOW } else { MAX_OVERFLOW };
        checks.within(format!("{name}, overflow"), steady.overflow, ..max_overflow);
    });
}

fn fills(name: &str, link: Link, min_share: f64, max_queue_ms: f64) {
    fills_with(name, link, min_share, max_queue_ms, |_| {});
}

#[test]
fn slow_links() {
    fills("256 kbit/s", Link { queue_ms: 2000.0, ..Link::new(0.256, 100.0, 0.0) }, 0.9, 200.0);
    fills("256 kbit/s, short queue", Link::new(0.256, 300.0, 0.01), 0.88, 200.0);
    fills("2 Mbit/s", Link { queue_ms: 500.0, ..Link::new(2.0, 40.0, 0.01) }, 0.93, 35.0);
}

#[test]
fn several_gigabits() {
    fills("4 Gbit/s", Link::new(4000.0, 20.0, 0.0001), 0.9, 10.0);
}

#[test]
fn a_lost_packet_of_the_manifest_does_not_end_the_ramp() {
    fills("300 Mbit/s and 400 ms", Link { queue_ms: 300.0, ..Link::new(300.0, 400.0, 0.02) }, 0.9, 40.0);
}

#[test]
fn loopback_with_a_busy_cpu() {
    fills_with("loopback", Link::new(3000.0, 0.04, 0.0), 0.85, 10.0, |sim| {
        sim.tick = 0.00002;
        sim.stalls = Stalls { per_second: 50.0, max_ms: 4.0 };
    });
}

#[test]
fn a_machine_that_stalls() {
    let busy = |sim: &mut Sim| {
        sim.stalls = Stalls { per_second: 15.0, max_ms: 12.0 };
        sim.link_stalls = Stalls { per_second: 8.0, max_ms: 12.0 };
    };
    fills_with("stalls, short path", Link::new(100.0, 10.0, 0.0), 0.95, 15.0, busy);
    fills_with("stalls, long path", Link::new(100.0, 150.0, 0.01), 0.97, 25.0, busy);
    fills_with(
        "stalls, shallow queue",
        Link { queue_ms: 5.0, ..Link::new(100.0, 100.0, 0.0) },
        0.75,
        5.0,
        busy,
    );
}

#[test]
fn bursty_loss() {
    // A burst can take every acknowledgement of so small a window, and that costs a timeout.
    fills("3% in bursts of 10", Link { loss: 0.03, burst: 10.0, ..PLAIN }, 0.7, 15.0);
    fills("20% in bursts of 5", Link { loss: 0.2, burst: 5.0, ..PLAIN }, 0.75, 20.0);
    fills("2% in bursts of 30", Link { burst: 30.0, ..Link::new(150.0, 200.0, 0.02) }, 0.9, 15.0);
}

#[test]
fn shallow_queues() {
    fills("3 ms of queue", Link { queue_ms: 3.0, ..PLAIN }, 0.8, 4.0);
    fills("5 ms of queue and 5% loss", Link { queue_ms: 5.0, loss: 0.05, ..PLAIN }, 0.9, 6.0);
    fills("3 ms of queue, short path", Link { queue_ms: 3.0, ..Link::new(100.0, 8.0, 0.0) }, 0.85, 4.0);
}

#[test]
fn policers() {
    fills("policer of 10 ms", Link { policer_ms: Some(10.0), ..PLAIN }, 0.9, 1.0);
    fills("policer of 200 ms", Link { policer_ms: Some(200.0), ..PLAIN }, 0.9, 1.0);
    fills("slow policer", Link { policer_ms: Some(100.0), ..Link::new(10.0, 20.0, 0.0) }, 0.9, 1.0);
}

#[test]
fn active_queue_management() {
    fills("CoDel", Link { codel: true, queue_ms: 200.0, ..Link::new(20.0, 40.0, 0.0) }, 0.93, 12.0);
}

#[test]
fn ecn_marks_shorten_the_queue() {
    fills("marks from 4 ms", Link { mark_ms: 4.0, queue_ms: 200.0, ..PLAIN }, 0.75, 3.0);
}

#[test]
fn jitter() {
    fills("5 ms of jitter", Link { jitter_ms: 5.0, ..PLAIN }, 0.93, 15.0);
    fills("30 ms of jitter", Link { jitter_ms: 30.0, loss: 0.01, ..PLAIN }, 0.85, 30.0);
    fills("jitter on a short path", Link { jitter_ms: 10.0, rtt_ms: 10.0, ..PLAIN }, 0.9, 20.0);
}

#[test]
fn reordering() {
    fills("5 ms of reordering", Link { reorder_ms: 5.0, ..PLAIN }, 0.95, 12.0);
    fills("20 ms of reordering", Link { reorder_ms: 20.0, ..PLAIN }, 0.88, 15.0);
}

#[test]
fn bunched_acknowledgements() {
    for bunch_ms in [8.0, 40.0] {
        let bunched = Link { bunch_ms, ..PLAIN };
        fills_with(&format!("bunches of {bunch_ms} ms"), bunched, 0.88, 40.0, |sim| {
            sim.set_link(PLAIN);
            sim.set_return_link(bunched);
        });
    }
}

#[test]
fn a_thin_return_path() {
    let link = Link { loss: 0.01, ..PLAIN };
    fills_with("return path of 1%", link, 0.93, 12.0, |sim| sim.set_return_link(Link { mbit: 0.5, ..link }));
}

#[test]
fn a_small_mtu() {
    fills("MTU of 1,280", Link { mtu: 1280, ..PLAIN }, 0.96, 10.0);
    fills("MTU of 1,420", Link { mtu: 1420, ..PLAIN }, 0.97, 10.0);
}

#[test]
fn the_estimate_describes_the_link() {
    for_each_seed(|seed, checks| {
        let link = Link { loss: 0.05, ..PLAIN };
        let mut sim = Sim::new(link, seed);
        let flow = sim.start(Fetch::endless(&link));
        sim.run(4.0);
        let estimate = sim.server_estimate(flow);
        checks.within("estimated Mbit/s", estimate.bytes_per_second as f64 / 125e3, 43.0..52.0);
        checks.within("estimated loss", estimate.loss, 0.03..0.07);
        checks.within("estimated RTT", estimate.min_rtt.as_secs_f64(), 0.06..0.065);
    });
}

#[test]
#[ignore = "a wide sweep, which takes a while"]
fn a_grid_of_rates_round_trips_losses_and_queues() {
    for mbit in [5.0, 40.0, 300.0] {
        for rtt_ms in [5.0, 80.0, 400.0] {
            for loss in [0.0, 0.02, 0.15] {
                for queue_ms in [30.0, 300.0] {
                    let name = format!("{mbit} Mbit/s, {rtt_ms} ms, loss of {loss}, {queue_ms} ms of queue");
                    fills(&name, Link { queue_ms, ..Link::new(mbit, rtt_ms, loss) }, 0.85, 40.0);
                }
            }
        }
    }
}
