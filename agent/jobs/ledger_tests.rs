//! Drives the ledger in virtual time.

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use longhaul_engine::{Class, JobProgress};

use super::ledger::*;
use super::{Definition, JobState, Order, When};

fn minute(count: i64) -> Timestamp {
    Timestamp::UNIX_EPOCH + SignedDuration::from_mins(count)
}

fn hourly() -> When {
    When::cron("0 * * * *", TimeZone::UTC).unwrap()
}

fn job(when: When, depth: u32) -> Vec<Definition> {
    vec![Definition { name: "j".into(), order: Order { depth: Some(depth), ..Order::default() }, when }]
}

fn configured(when: When) -> Ledger {
    let mut ledger = Ledger::default();
    ledger.configure(job(when, 1), minute(1));
    ledger
}

fn restarted(ledger: &Ledger, when: When, now: i64) -> Ledger {
    let mut ledger: Ledger = serde_json::from_slice(&crate::saved::encode(ledger).unwrap()).unwrap();
    ledger.configure(job(when, 1), minute(now));
    ledger
}

fn attempt(ledger: &mut Ledger, now: i64) -> Option<u64> {
    ledger.advance(minute(now));
    ledger.jobs()[0].attempt()
}

/// Ends every run that is due, and counts them.
fn runs(ledger: &mut Ledger, now: i64) -> usize {
    let run = || {
        let attempt = attempt(ledger, now)?;
        ledger.end(attempt, Ok(JobProgress::default()), minute(now)).map(drop)
    };
    std::iter::from_fn(run).take(10).count()
}

#[test]
fn missed_runs_and_an_interrupted_one_make_one_run() {
    let mut ledger = configured(hourly());
    assert_eq!([59, 60, 61, 600].map(|now| runs(&mut ledger, now)), [0, 1, 0, 1]);
    assert_eq!(runs(&mut restarted(&ledger, hourly(), 601), 601), 0);
    assert_eq!(runs(&mut restarted(&ledger, hourly(), 6000), 6000), 1);
    attempt(&mut ledger, 660).unwrap();
    assert_eq!([661, 6000].map(|now| runs(&mut restarted(&ledger, hourly(), now), now)), [1, 1]);
}

#[test]
fn a_job_that_falls_due_while_it_runs_goes_once_more_afterwards_unless_cancelled() {
    let mut ledger = configured(hourly());
    let first = attempt(&mut ledger, 60);
    assert_eq!(attempt(&mut ledger, 300), first);
    assert_eq!(runs(&mut ledger.clone(), 301), 2);
    ledger.instruct("j", Instruction::Cancel, minute(301)).unwrap();
    assert!(ledger.end(first.unwrap(), Ok(JobProgress::default()), minute(301)).is_none());
    assert_eq!([301, 360].map(|now| runs(&mut ledger, now)), [0, 1]);
}

#[test]
fn a_clock_that_slips_repeats_nothing_and_one_that_is_corrected_loses_nothing() {
    let mut ledger = configured(hourly());
    assert_eq!([6000, 5990, 6000, 70, 120].map(|now| runs(&mut ledger, now)), [1, 0, 0, 0, 1]);
}

#[test]
fn a_single_run_comes_again_only_with_a_new_definition() {
    for (when, again) in [(When::Configured, 1), (When::At(minute(5)), 0)] {
        let mut ledger = configured(when.clone());
        assert_eq!(runs(&mut ledger, 9), 1);
        let mut ledger = restarted(&ledger, when.clone(), 10);
        assert_eq!(runs(&mut ledger, 10), 0);
        ledger.configure(job(when, 2), minute(11));
        assert_eq!(runs(&mut ledger, 11), again);
    }
}

#[test]
fn a_reload_disturbs_only_a_run_whose_order_has_changed() {
    let mut ledger = configured(hourly());
    let first = attempt(&mut ledger, 60);
    ledger.instruct("j", Instruction::Priority(Class::Low), minute(60)).unwrap();
    ledger.configure(job(hourly(), 1), minute(61));
    assert_eq!((attempt(&mut ledger, 61), ledger.jobs()[0].priority), (first, Class::Low));
    ledger.configure(job(hourly(), 2), minute(62));
    assert!(attempt(&mut ledger, 62) > first);
}

#[test]
fn failures_are_retried_ever_later_and_then_given_up() {
    let (mut ledger, mut now, mut delays) = (configured(When::Configured), minute(1), Vec::new());
    ledger.advance(now);
    while let Some(attempt) = ledger.jobs()[0].attempt() {
        ledger.end(attempt, Err(Failure::Passing("no".into())), now);
        ledger.advance(now);
        let Some(retry) = ledger.jobs()[0].status(None).next_run else { break };
        delays.push(retry.duration_since(now).as_secs());
        now = retry;
        ledger.advance(now);
    }
    assert_eq!((&delays[..3], delays.last()), (&[10, 20, 40][..], Some(&3600)));
    assert_eq!((delays.len() as u32 + 1, ledger.jobs()[0].state()), (MAX_ATTEMPTS, JobState::Failed));
}

#[test]
fn running_waiting_and_finished_fetches_are_bounded_and_an_urgent_one_does_not_wait() {
    let (mut ledger, now) = (Ledger::default(), minute(0));
    let ids: Vec<_> = std::iter::from_fn(|| ledger.submit(Order::default(), now).ok()).collect();
    assert_eq!(ids.len(), MAX_UNFINISHED_FETCHES);
    ledger.advance(now);
    ledger.instruct("500", Instruction::Priority(Class::Urgent), now).unwrap();
    ledger.advance(now);
    assert_eq!(ledger.jobs().iter().filter_map(|job| job.attempt()).count(), MAX_RUNNING + 1);
    ids.iter().for_each(|id| ledger.instruct(id, Instruction::Cancel, now).unwrap());
    ledger.submit(Order::default(), now).unwrap();
    assert_eq!(ledger.jobs().len(), MAX_FINISHED_FETCHES);
}
