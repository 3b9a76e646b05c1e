//! The allotment against senders that obey their grants, in virtual time.

use super::*;

const STEP: Duration = Duration::from_millis(10);
const TOTAL: f64 = 2.5e6;

struct Sender {
    capacity: f64,
    /// In steps.
    rtt: usize,
    busy: bool,
    granted: f64,
    sent: f64,
}

/// Everything is timed as the receiver sees it: a grant shows one round trip after it is made.
struct Bench {
    allotment: Allotment,
    senders: Vec<Sender>,
    start: Instant,
    step: usize,
    /// Grants on their way: when they show, and to whom.
    flying: Vec<(usize, u64, Grant)>,
    rates: Vec<f64>,
    grants_made: usize,
}

impl Bench {
    /// Each sender's capacity as a share of the total, and its round trip in milliseconds.
    fn new(senders: &[(f64, usize)]) -> Self {
        let (mut allotment, start) =
            (Allotment { total: Some(TOTAL), ..Allotment::default() }, Instant::now());
        (0..senders.len() as u64).for_each(|id| allotment.add(id, start));
        let sender = |&(share, ms): &(f64, usize)| Sender {
            capacity: share * TOTAL,
            rtt: ms / 10,
            busy: false,
            granted: 0.0,
            sent: 0.0,
        };
        let senders = senders.iter().map(sender).collect();
        let mut bench = Self {
            allotment,
            senders,
            start,
            step: 0,
            flying: Vec::new(),
            rates: Vec::new(),
            grants_made: 0,
        };
        bench.run(3);
        bench
    }

    fn now(&self) -> Instant {
        self.start + STEP * self.step as u32
    }

    fn begin(&mut self, id: u64, class: Class, bytes: u64) {
        self.senders[id as usize].busy = true;
        assert!(self.allotment.on_asked(id, self.now(), class, bytes));
        self.update();
    }

    fn update(&mut self) {
        for (id, grant) in self.allotment.update(self.now()) {
            self.grants_made += 1;
            self.flying.push((self.step + self.senders[id as usize].rtt, id, grant));
        }
    }

    /// Returns each sender's share of the total at the end.
    fn run(&mut self, seconds: usize) -> Vec<f64> {
        let rate = |sender: &Sender| if sender.busy { sender.capacity.min(sender.granted) } else { 0.0 };
        for _ in 0..seconds * 100 {
            self.step += 1;
            let (step, now) = (self.step, self.now());
            for (_, id, grant) in self.flying.extract_if(.., |it| it.0 <= step).collect::<Vec<_>>() {
                let sender = &mut self.senders[id as usize];
                sender.granted = grant.bits_per_second.unwrap() as f64 / 8.0;
                let (sent_link_bytes, wants_more) =
                    (sender.sent as u64, sender.busy && sender.granted < sender.capacity);
                let usage = Usage { sent_link_bytes, microseconds: step as u64 * 10_000, wants_more };
                if self.allotment.on_usage(id, now, grant.serial, usage) {
                    self.update();
                }
            }
            self.senders.iter_mut().for_each(|sender| sender.sent += rate(sender) / 100.0);
            self.rates.push(self.senders.iter().map(rate).sum());
            if step % 20 == 0 {
                (0..).zip(&self.senders).for_each(|(id, it)| self.allotment.on_incoming(id, now, rate(it)));
                self.update();
                for id in self.allotment.competitors(now) {
                    self.flying.push((
                        step + self.senders[id as usize].rtt,
                        id,
                        self.allotment.sources[&id].grant,
                    ));
                }
            }
        }
        self.senders.iter().map(|sender| rate(sender) / TOTAL).collect()
    }

    fn worst_second(&self) -> f64 {
        self.rates.windows(100).map(|second| second.iter().sum::<f64>() / 100.0 / TOTAL).fold(0.0, f64::max)
    }
}

#[track_caller]
fn assert_near(shares: &[f64], expected: &[f64]) {
    assert!(shares.iter().zip(expected).all(|(a, b)| (a - b).abs() < 0.035), "{shares:?}, not {expected:?}");
}

#[test]
fn sources_that_join_and_leave_share_the_limit_and_never_pass_it() {
    let mut bench = Bench::new(&[(5.0, 600), (5.0, 20), (5.0, 150)]);
    bench.begin(0, Class::Normal, 1 << 30);
    assert_near(&bench.run(3), &[1.0, 0.0, 0.0]);
    bench.begin(1, Class::Normal, 1 << 30);
    bench.begin(2, Class::Normal, 1 << 30);
    assert_near(&bench.run(4), &[0.333; 3]);
    bench.senders[1].busy = false;
    bench.allotment.on_answered(1, bench.now(), Class::Normal, 1 << 30);
    assert_near(&bench.run(4), &[0.5, 0.0, 0.5]);
    assert!(bench.worst_second() < 1.02, "{}", bench.worst_second());
}

#[test]
fn what_a_slow_path_leaves_goes_to_the_others_until_it_recovers() {
    let mut bench = Bench::new(&[(0.1, 300), (5.0, 40), (0.25, 150)]);
    (0..3).for_each(|id| bench.begin(id, Class::Normal, 1 << 30));
    assert_near(&bench.run(5), &[0.1, 0.65, 0.25]);
    bench.senders[0].capacity = TOTAL;
    assert_near(&bench.run(8), &[0.375, 0.375, 0.25]);
    assert!(bench.worst_second() < 1.04, "{}", bench.worst_second());
}

#[test]
fn a_small_urgent_request_is_granted_at_once_and_urgent_bulk_takes_over() {
    let mut bench = Bench::new(&[(5.0, 600), (5.0, 20)]);
    bench.begin(0, Class::Normal, 1 << 30);
    bench.run(3);
    bench.begin(1, Class::High, 64 << 10);
    assert!(bench.allotment.sources[&1].granted() > 0.9 * TOTAL);
    bench.allotment.on_asked(1, bench.now(), Class::High, 1 << 30);
    assert_near(&bench.run(4), &[0.0, 1.0]);
}

#[test]
fn idle_sources_are_sent_nothing_and_limits_of_their_own_hold() {
    let mut bench = Bench::new(&[(5.0, 50); 3]);
    let before = bench.grants_made;
    bench.run(60);
    assert_eq!(bench.grants_made, before);
    bench.allotment.source(0).unwrap().ceiling = Some(0.2 * TOTAL);
    let exempt = bench.allotment.source(2).unwrap();
    (exempt.exempt, exempt.ceiling) = (true, Some(3.0 * TOTAL));
    (0..3).for_each(|id| bench.begin(id, Class::Normal, 1 << 30));
    assert_near(&bench.run(4), &[0.2, 0.8, 3.0]);
}
