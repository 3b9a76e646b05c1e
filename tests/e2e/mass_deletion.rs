//! A source that seems to have lost its files deletes nothing anywhere until someone confirms it.

use std::fs;

use crate::harness::{Agent, Folder, Pair, SHARE, State};

const CONFIRM: &str = "--confirm-deletions";

/// Demands that `agent` refuses to go on, and says how to make it.
#[track_caller]
pub(crate) fn assert_holds_deletions(agent: &Agent) {
    agent.try_sync().fails_at_once().complains(CONFIRM);
    let share = agent.await_share("the deletion is held", |share| share.state == State::Held);
    assert!(share.reason_has(&format!("sync {SHARE} {CONFIRM}")), "{share:#?}");
}

/// Demands that the mirror, however hard it looks, is unchanged by `loss`, and that `recovery` costs no
/// content. `loss` also checks what the origin says.
#[track_caller]
pub(crate) fn assert_survives(pair: &mut Pair, loss: impl FnOnce(&mut Pair), recovery: impl FnOnce(&Folder)) {
    let before = pair.mirror.snapshot();
    loss(pair);
    pair.branch.sync();
    pair.mirror.snapshot().assert_copy_of(&before);
    pair.converge_without_fetching(recovery);
    assert_eq!(pair.hq.share().state, State::Current);
}

fn move_away(source: &Folder) {
    fs::rename(source.root(), source.root().with_extension("away")).unwrap();
}

fn put_back(source: &Folder) {
    fs::rename(source.root().with_extension("away"), source.root()).unwrap();
}

fn remove_photos(pair: &mut Pair, count: u64) {
    pair.hq.paused(|| (0..count).for_each(|number| pair.source.remove(format!("photos/{number}"))));
}

#[test]
fn a_missing_folder_deletes_nothing_and_costs_nothing_to_put_back() {
    let loss = |pair: &mut Pair| {
        move_away(&pair.source);
        pair.hq.try_sync().fails_at_once();
        let share = pair.hq.await_share("the share fails", |share| share.state == State::Failed);
        assert!(share.reason_has(&pair.source.to_string()), "{share:#?}");
    };
    assert_survives(&mut Pair::new().mirroring(Folder::write_sample), loss, put_back);
}

#[test]
fn a_folder_replaced_by_an_empty_one_deletes_nothing_however_few_its_files() {
    let loss = |pair: &mut Pair| {
        move_away(&pair.source);
        pair.source.make_folder("");
        assert_holds_deletions(&pair.hq);
    };
    assert_survives(&mut Pair::new().mirroring(|source| source.write_many("few", 2)), loss, put_back);
}

#[test]
fn a_folder_found_empty_at_start_deletes_nothing() {
    let loss = |pair: &mut Pair| {
        pair.hq.stop();
        move_away(&pair.source);
        pair.source.make_folder("");
        pair.hq.start();
        assert_holds_deletions(&pair.hq);
    };
    assert_survives(&mut Pair::new().mirroring(Folder::write_sample), loss, put_back);
}

#[test]
fn a_folder_that_is_mostly_gone_is_held_unasked_and_across_a_restart() {
    let loss = |pair: &mut Pair| {
        pair.source.rename("photos", "../photos");
        pair.hq.await_share("the watcher holds the deletion", |share| share.state == State::Held);
        pair.hq.run(&["status"]).exits(0).prints(CONFIRM);
        pair.hq.kill();
        pair.hq.start();
        assert_holds_deletions(&pair.hq);
    };
    let recovery = |source: &Folder| source.rename("../photos", "photos");
    assert_survives(&mut Pair::new().mirroring(Folder::write_sample), loss, recovery);
}

#[test]
fn files_restored_from_a_backup_after_a_mass_deletion_are_not_sent_again() {
    let loss = |pair: &mut Pair| {
        remove_photos(pair, 12);
        assert_holds_deletions(&pair.hq);
    };
    let recovery = |source: &Folder| source.write_many("photos", 12);
    assert_survives(&mut Pair::new().mirroring(Folder::write_sample), loss, recovery);
}

#[test]
fn a_confirmation_lets_one_mass_deletion_through_and_not_the_next() {
    let mut pair = Pair::new().mirroring(|source| {
        source.write_many("photos", 30);
        source.write_many("scans", 12);
        source.write("kept", "kept");
    });
    remove_photos(&mut pair, 30);
    assert_holds_deletions(&pair.hq);
    pair.hq.job(&["sync", SHARE, CONFIRM]).exits(0);
    assert_eq!(pair.converge().files, 13);

    pair.source.rename("scans", "../scans");
    assert_holds_deletions(&pair.hq);
}

#[test]
fn deleting_fewer_than_ten_files_or_no_more_than_half_needs_no_confirmation() {
    for (total, deleted) in [(10, 9), (24, 12)] {
        let mut pair = Pair::new().mirroring(|source| source.write_many("photos", total));
        remove_photos(&mut pair, deleted);
        assert_eq!(pair.converge().files, total - deleted);
    }
}

#[test]
fn max_deletion_moves_the_threshold() {
    let mut strict = Pair::new().publishing("max_deletion = '10%'").mirroring(|s| s.write_many("photos", 50));
    remove_photos(&mut strict, 10);
    assert_holds_deletions(&strict.hq);

    let mut lax = Pair::new().publishing("max_deletion = '100%'").mirroring(Folder::write_sample);
    remove_photos(&mut lax, 12);
    assert_eq!(lax.converge().files, 4);
}

#[test]
fn renaming_everything_is_not_a_deletion() {
    let mut pair = Pair::new().mirroring(|source| source.write_many("old", 200));
    pair.converge_without_fetching(|source| source.rename("old", "archive/new"));
    pair.converge_without_fetching(|source| {
        (0..200).for_each(|number| source.rename(format!("archive/new/{number}"), format!("{number}.jpg")));
    });
}

#[test]
fn copying_everything_and_deleting_the_originals_needs_confirming_but_moves_no_content() {
    let mut pair = Pair::new().mirroring(|source| source.write_many("old", 40));
    let (source, fetched) = (&pair.source, pair.branch.share().counters.fetched_bytes);
    pair.hq.paused(|| {
        (0..40)
            .for_each(|number| source.write(format!("new/{number}"), source.read(format!("old/{number}"))));
        source.remove("old");
    });
    assert_holds_deletions(&pair.hq);
    pair.hq.job(&["sync", SHARE, CONFIRM]).exits(0);
    assert_eq!(pair.converge().counters.fetched_bytes, fetched);
}

#[test]
fn a_mirror_holds_a_mass_deletion_by_an_origin_that_has_lost_its_state() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    let names = pair.mirror.names();
    pair.hq.stop();
    pair.hq.lose_index();
    pair.source.remove("photos");
    pair.hq.start();
    pair.hq.sync();
    assert_holds_deletions(&pair.branch);
    pair.branch.kill();
    pair.branch.start();
    assert_holds_deletions(&pair.branch);
    assert_eq!(pair.mirror.names(), names);

    pair.branch.job(&["sync", SHARE, CONFIRM]).exits(0);
    pair.mirror.assert_copy_of(&pair.source);
}
