//! Casts in the simulation, and receivers that are sent what no sound sender would send.

use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::assembler::{Assembler, MAX_BYTES};
use super::packet::{Label, Seal};
use super::simulation::{Outcome, PARCEL_BYTES, Path, Scenario, caster, lossy, run};
use super::{Invitation, MAX_PARCEL_BYTES};

/// What headers alone make of a parcel.
const BARE_COPIES: f64 = 1400.0 / 1332.0;

/// Of the first members, who must have had everything by multicast.
#[track_caller]
fn seconds(outcome: &Outcome, members: usize, parcels: usize) -> f64 {
    let fates = &outcome.fates[..members];
    assert!(fates.iter().all(|fate| fate.parcels == parcels), "{outcome:?}");
    fates.iter().map(|fate| fate.seconds).fold(0.0, f64::max)
}

#[test]
fn parity_follows_the_loss() {
    for (loss, most) in [(0.0, 1.005), (0.02, 1.055), (0.1, 1.2)] {
        let outcome = run(&Scenario::new(16, vec![lossy(loss); 8]), 1);
        let at_full_rate = 16.0 * PARCEL_BYTES as f64 * outcome.copies / 2.5e6;
        assert!(seconds(&outcome, 8, 16) < at_full_rate + 1.0, "{loss}: {outcome:?}");
        assert!(outcome.copies < BARE_COPIES * most, "{loss}: {outcome:?}");
    }
}

#[test]
fn one_repair_serves_hundreds_who_have_lost_different_packets() {
    let outcome = run(&Scenario::new(4, vec![lossy(0.02); 200]), 2);
    seconds(&outcome, 200, 4);
    assert!(outcome.copies < BARE_COPIES * 1.09, "{}", outcome.copies);
    assert!(outcome.fates.iter().map(|fate| fate.mended_bytes).sum::<usize>() < PARCEL_BYTES / 10);
}

#[test]
fn bursts_are_spread_over_groups() {
    let outcome = run(&Scenario::new(16, vec![Path { burst: 16.0, ..lossy(0.02) }; 8]), 3);
    seconds(&outcome, 8, 16);
    assert!(outcome.copies < BARE_COPIES * 1.09, "{outcome:?}");
}

#[test]
fn stragglers_cost_the_others_nothing_and_keep_what_they_got() {
    let mut scenario = Scenario::new(16, vec![lossy(0.02); 8]);
    let alone = seconds(&run(&scenario, 4), 8, 16);
    let out = |outage| Path { outage, ..lossy(0.02) };
    scenario.paths.extend([lossy(0.2), out(0..u64::MAX), out(0..1200), out(3000..3500), out(4000..u64::MAX)]);
    let outcome = run(&scenario, 4);
    assert!(seconds(&outcome, 8, 16) < alone * 1.03, "{alone}: {outcome:?}");
    let [bad, deaf, late, interrupted, cut_off] = &outcome.fates[8..] else { unreachable!() };
    assert!(bad.parcels == 16 && bad.mended_bytes < 16 * PARCEL_BYTES / 5, "{bad:?}");
    assert!(deaf.was_deaf && cut_off.was_deaf && cut_off.parcels > 4, "{outcome:?}");
    assert!(late.parcels >= 13 && interrupted.parcels >= 15, "{outcome:?}");
}

#[test]
fn an_outage_for_all_is_repaired_and_soon_forgotten() {
    let outcome = run(&Scenario::new(16, vec![Path { outage: 1000..1300, ..lossy(0.02) }; 4]), 8);
    assert!(
        outcome.fates.iter().all(|fate| fate.parcels >= 15) && outcome.copies < BARE_COPIES * 1.14,
        "{outcome:?}"
    );
}

#[test]
fn a_member_that_falls_silent_does_not_stop_the_window() {
    let paths = vec![lossy(0.0), lossy(0.0), Path { dies: Some(500), ..lossy(0.0) }];
    let outcome = run(&Scenario { mbit: 200.0, ..Scenario::new(60, paths) }, 5);
    assert!(seconds(&outcome, 2, 60) < 3.3, "{outcome:?}");
}

#[test]
fn a_cast_that_is_too_fast_for_everybody_slows_down_to_the_link() {
    for uplink in [(18.0, 200.0), (10.0, 200.0), (10.0, 5.0), (4.0, 50.0)] {
        let outcome = run(&Scenario { uplink, ..Scenario::new(24, vec![lossy(0.01); 4]) }, 6);
        let floor = 24.0 * PARCEL_BYTES as f64 * BARE_COPIES / (uplink.0 * 125e3);
        let (taken, copies) = (seconds(&outcome, 4, 24) / floor, outcome.copies / BARE_COPIES);
        assert!(taken < 1.25 && copies < 1.12, "{uplink:?}: {taken} of the floor, {copies} copies");
    }
}

#[test]
fn groups_whose_parity_an_overload_or_an_outage_has_used_up_are_cast_again() {
    let overloaded = Scenario { mbit: 80.0, uplink: (20.0, 100.0), ..Scenario::new(8, vec![lossy(0.02); 8]) };
    let interrupted = Scenario::new(8, vec![Path { outage: 600..1700, ..lossy(0.02) }; 8]);
    for scenario in [overloaded, interrupted] {
        let outcome = run(&scenario, 10);
        seconds(&outcome, 8, 8);
        assert!(outcome.fates.iter().all(|fate| fate.mended_bytes < PARCEL_BYTES / 20), "{outcome:?}");
    }
}

#[test]
fn a_large_minority_that_loses_most_packets_costs_the_others_little() {
    let outcome = run(&Scenario::new(8, [vec![lossy(0.02); 5], vec![lossy(0.7); 3]].concat()), 11);
    seconds(&outcome, 5, 8);
    assert!(outcome.copies < BARE_COPIES * 1.15, "{outcome:?}");
}

#[test]
fn members_who_all_lose_half_at_any_rate_are_sent_away_before_the_cast_crawls() {
    assert!(run(&Scenario::new(16, vec![lossy(0.5); 3]), 9).fates.iter().all(|fate| fate.was_deaf));
}

#[test]
fn every_parcel_is_settled_once_whatever_the_paths() {
    for seed in 0..12 {
        let mut dice = SmallRng::seed_from_u64(seed);
        let path = |_| {
            let start = dice.random_range(0..2000);
            let outage = start..start + dice.random_range(0..1000);
            Path {
                loss: dice.random_range(0.0..0.45),
                burst: dice.random_range(0.0..30.0),
                outage,
                dies: None,
            }
        };
        let outcome = run(&Scenario::new(3, (0..1 + seed % 5).map(path).collect()), seed);
        assert!(outcome.fates.iter().all(|fate| fate.was_deaf || fate.seconds > 0.0), "{seed}: {outcome:?}");
    }
}

#[test]
fn nonsense_under_the_right_key_takes_bounded_memory() {
    let (now, mut dice) = (Instant::now(), SmallRng::seed_from_u64(7));
    let (mut assembler, seal) =
        (Assembler::new(&caster(now).invitation, now).unwrap(), Seal::new(1, &[7; 32]));
    for number in 1..20_000 {
        let length = [1, 1332, 5 * 1332, 1500 * 1332, MAX_PARCEL_BYTES + 1][dice.random_range(0..5)];
        let parcel = if number % 2 == 0 { dice.random_range(0..50) } else { dice.random() };
        let label = Label {
            microseconds: dice.random(),
            parcel,
            length,
            group: dice.random_range(0..2),
            index: dice.random(),
        };
        let shard = &[0; 1332][..[0, 1, 1332][dice.random_range(0..3)]];
        if let Some(arrival) = assembler.on_packet(now, &mut seal.close(number, label, shard)) {
            assembler.close(arrival.parcel);
            assert_eq!(arrival.decode().len(), length);
        }
        assert!(assembler.memory_bytes <= MAX_BYTES + 1332);
    }
    let report = assembler.report();
    assert!(report.open.len() + report.closed.len() <= 4096);
}

#[test]
fn parcels_that_are_released_without_having_been_sent_take_bounded_memory() {
    let now = Instant::now();
    let mut assembler = Assembler::new(&caster(now).invitation, now).unwrap();
    (0..10_000).for_each(|parcel| assembler.close(parcel));
    assert_eq!(assembler.report().closed.len(), 4096);
}

#[test]
fn an_invitation_that_makes_no_sense_is_refused() {
    let (now, good) = (Instant::now(), caster(Instant::now()).invitation);
    let bad = [
        Invitation { format: 2, ..good.clone() },
        Invitation { key: vec![0; 16], ..good.clone() },
        Invitation { max_shard_bytes: 0, ..good.clone() },
    ];
    assert!(bad.iter().all(|invitation| Assembler::new(invitation, now).is_err()));
    assert_eq!(Invitation { group: "127.0.0.1:22".into(), ..good }.group(), None);
}
