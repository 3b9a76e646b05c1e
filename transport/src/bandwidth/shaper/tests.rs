//! The shaper with senders that always have more, woken by a timer that is up to 2 ms late.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

const BATCH_BYTES: f64 = 10.0 * PACKET_BYTES;
const ALL: Id = 1000;

struct Bench {
    shaper: Shaper,
    now: Instant,
    dice: StdRng,
    /// Each transmission: when, by whom, and its size.
    sent: Vec<(Instant, Id, f64)>,
}

fn mbit(rate: f64) -> Option<Rate> {
    Some(Rate::from_bits_per_second((rate * 1e6) as u64))
}

impl Bench {
    /// Sender `n` draws on the common budget and on budget `n`.
    fn new(total_mbit: f64, senders: u64) -> Self {
        let (mut shaper, now) = (Shaper::default(), Instant::now());
        shaper.set_rate(ALL, mbit(total_mbit), now);
        (0..senders).for_each(|id| shaper.bind(id, vec![ALL, id]));
        Self { shaper, now, dice: StdRng::seed_from_u64(1), sent: Vec::new() }
    }

    /// Returns each busy sender's rate in Mbit/s.
    fn run(&mut self, seconds: u64, busy: &[Id]) -> Vec<f64> {
        let (end, mut due) = (self.now + Duration::from_secs(seconds), busy.to_vec());
        self.sent.clear();
        while self.now < end {
            for id in due.into_iter().filter(|id| busy.contains(id)) {
                while let Some(pass) = self.shaper.ask(id, self.now) {
                    self.shaper.on_sent(id, pass.min(BATCH_BYTES), self.now);
                    self.sent.push((self.now, id, pass.min(BATCH_BYTES)));
                }
            }
            let next;
            (due, next) = self.shaper.poll(self.now);
            if due.is_empty() {
                self.now = next.unwrap() + Duration::from_micros(self.dice.random_range(1..2000));
            }
        }
        let bytes = |id| self.sent.iter().filter(|sent| sent.1 == id).map(|sent| sent.2).sum::<f64>();
        busy.iter().map(|&id| bytes(id) * 8e-6 / seconds as f64).collect()
    }

    fn worst_second_mbit(&self) -> f64 {
        let second = |from: usize| {
            let end = self.sent[from].0 + Duration::from_secs(1);
            self.sent[from..].iter().take_while(|sent| sent.0 < end).map(|sent| sent.2).sum::<f64>()
        };
        (0..self.sent.len()).step_by(7).map(second).fold(0.0, f64::max) * 8e-6
    }
}

#[track_caller]
fn assert_near(rates: &[f64], expected: &[f64], tolerance: f64) {
    let near = rates.iter().zip(expected).all(|(rate, expected)| (rate / expected - 1.0).abs() <= tolerance);
    assert!(near, "{rates:?}, not {expected:?}");
}

#[test]
fn any_rate_is_met_and_a_long_idleness_earns_no_burst() {
    for rate in [0.512, 2.0, 20.0, 300.0] {
        let mut bench = Bench::new(rate, 1);
        bench.now += Duration::from_secs(3600);
        assert_near(&bench.run(4, &[0]), &[rate], 0.015);
        assert!(bench.worst_second_mbit() < 1.045 * rate, "{} at {rate}", bench.worst_second_mbit());
    }
}

#[test]
fn senders_get_equal_parts_of_what_those_with_limits_of_their_own_leave() {
    let mut bench = Bench::new(20.0, 4);
    bench.shaper.set_rate(0, mbit(2.0), bench.now);
    assert_near(&bench.run(5, &[0, 1]), &[2.0, 18.0], 0.03);
    assert_near(&bench.run(5, &[0, 1, 2, 3]), &[2.0, 6.0, 6.0, 6.0], 0.03);
}

#[test]
fn two_hundred_senders_that_start_together_stay_under_the_limit() {
    let mut bench = Bench::new(20.0, 200);
    assert_near(&bench.run(4, &Vec::from_iter(0..200)), &[0.1; 200], 1.0);
    assert!(bench.worst_second_mbit() < 20.6);
    let last_start = (0..200).map(|id| bench.sent.iter().find(|sent| sent.1 == id).unwrap().0).max().unwrap();
    assert!(last_start - bench.sent[0].0 < Duration::from_millis(600));
}

#[test]
fn a_less_urgent_sender_gets_only_a_trickle_and_no_debt_to_it_remains() {
    let mut bench = Bench::new(20.0, 2);
    bench.shaper.set_urgency(1, 3);
    let rates = bench.run(5, &[0, 1]);
    assert!(rates[0] > 19.0 && rates[1] > 0.2, "{rates:?}");
    bench.shaper.set_urgency(0, 3);
    assert_near(&bench.run(2, &[0, 1]), &[10.0, 10.0], 0.03);
}

#[test]
fn a_new_rate_holds_at_once_and_lifting_it_wakes_the_sender() {
    let mut bench = Bench::new(300.0, 1);
    bench.run(1, &[0]);
    bench.shaper.set_rate(ALL, mbit(2.0), bench.now);
    assert_near(&bench.run(1, &[0]), &[2.0], 0.08);
    while let Some(pass) = bench.shaper.ask(0, bench.now) {
        bench.shaper.on_sent(0, pass, bench.now);
    }
    bench.shaper.set_rate(ALL, None, bench.now);
    assert_eq!(bench.shaper.poll(bench.now).0, [0]);
    assert_eq!(bench.shaper.ask(0, bench.now), Some(f64::INFINITY));
}

#[test]
fn nobody_less_urgent_slips_in_between_the_bursts_of_one_that_keeps_its_place() {
    let (mut shaper, now) = (Shaper::default(), Instant::now());
    shaper.set_rate(9, Some(Rate::from_bits_per_second(8_000_000)), now);
    [1, 2].into_iter().for_each(|sender| shaper.bind(sender, vec![9]));
    shaper.keep_place(1);
    shaper.set_urgency(2, 4);
    assert!(shaper.ask(1, now).is_some() && shaper.ask(2, now).is_none());
    assert_eq!(shaper.poll(now + WAKE_PATIENCE).0, [2]);
}
