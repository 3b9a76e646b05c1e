//! Flipped bytes in held files, and state that is damaged, lost, old or too new.

use crate::harness::{Agent, Folder, KIB, MIB, Outcome, Pair, SHARE, State, World, noise};

fn pair_in_memory() -> Pair {
    Pair::within(World::in_memory()).publishing("watch = false")
}

#[track_caller]
fn verify(agent: &Agent) -> Vec<String> {
    let mut mismatched = agent.job(&["verify", SHARE]).exits(0).json::<Outcome>().mismatched;
    mismatched.sort();
    mismatched
}

#[test]
fn verify_finds_a_flipped_byte_at_a_mirror_and_repairs_it() {
    let pair = pair_in_memory().mirroring(Folder::write_sample);
    assert_eq!(verify(&pair.branch), [""; 0]);
    pair.mirror.flip_unseen("video.bin", MIB);
    pair.mirror.flip_unseen("photos/7", 0);
    let damaged = pair.mirror.read("video.bin");
    assert_eq!(verify(&pair.branch), ["photos/7", "video.bin"]);
    pair.mirror.assert_copy_of(&pair.source);
    pair.mirror.assert_set_aside("video.bin", damaged);
    assert_eq!(verify(&pair.branch), [""; 0]);
}

#[test]
fn a_damaged_file_that_the_origin_moves_or_removes_before_its_repair_does_not_keep_its_name() {
    let damaged = ["moved", "removed", "album/last"];
    let mut pair = pair_in_memory().mirroring(|source| {
        let names = damaged.iter().chain(&["edited", "kept"]);
        (0..).zip(names).for_each(|(number, name)| source.write(name, noise(number, KIB)));
    });
    pair.branch.stop();
    for name in damaged.iter().chain(&["edited"]) {
        pair.mirror.flip_unseen(name, 0);
        // It is read again at the start, since its inode has changed.
        pair.mirror.chmod(name, 0o640);
    }
    let bytes = damaged.map(|name| pair.mirror.read(name));
    pair.hq.stop();
    pair.branch.start();
    pair.branch.await_share("the damage is found", |share| share.pending_bytes == 4 * KIB);
    pair.branch.stop();
    pair.mirror.write_at("edited", 0, "mine");

    pair.source.rename("moved", "elsewhere");
    ["removed", "album", "edited"].into_iter().for_each(|name| pair.source.remove(name));
    pair.hq.start();
    pair.branch.start();
    pair.converge_except(&["edited"]);
    damaged.into_iter().zip(bytes).for_each(|(name, bytes)| pair.mirror.assert_set_aside(name, bytes));
    assert!(pair.mirror.read("edited").starts_with(b"mine"));
}

#[test]
fn a_flipped_byte_at_a_mirror_does_not_spread_to_files_that_share_its_content() {
    let pair = pair_in_memory().mirroring(Folder::write_sample);
    pair.mirror.flip_unseen("video.bin", MIB);
    pair.mirror.flip_unseen("photos/7", 0);
    pair.source.write("copy", pair.source.read("video.bin"));
    pair.source.write("longer", [pair.source.read("video.bin"), noise(1, KIB)].concat());
    pair.source.write("small-copy", pair.source.read("photos/7"));
    pair.converge_except(&["video.bin", "photos/7"]);
}

#[test]
fn a_flipped_byte_met_while_serving_causes_a_rehash_and_mirrors_keep_their_old_copy() {
    let mut pair = pair_in_memory();
    let (mut latecomer, late_mirror) = pair.add_branch("latecomer");
    let pair = pair.mirroring(Folder::write_sample);
    let old = pair.source.read("video.bin");
    pair.source.flip_unseen("video.bin", MIB);
    latecomer.start();
    late_mirror.await_copy_of(&pair.source);
    let share = latecomer.sync();
    assert!(share.counters.fetched_bytes < 3 * share.bytes, "it kept retrying: {share:#?}");
    pair.converge();
    pair.mirror.assert_set_aside("video.bin", old);
}

#[test]
fn verify_finds_a_flipped_byte_at_the_origin_and_mirrors_keep_their_old_copy() {
    let pair = pair_in_memory().mirroring(Folder::write_sample);
    let old = pair.source.read("photos/7");
    pair.source.flip_unseen("photos/7", 100);
    assert_eq!(verify(&pair.hq), ["photos/7"]);
    pair.converge();
    pair.mirror.assert_set_aside("photos/7", old);
}

/// A way to spoil a stopped agent's index, and its name.
type Mishap = (&'static str, fn(&Agent));

const MISHAPS: [Mishap; 5] = [
    ("deleted", Agent::lose_index),
    ("emptied", |agent| agent.home.set_length(Agent::index_path(), 0)),
    ("cut short", |agent| agent.home.set_length(Agent::index_path(), 6 * KIB)),
    ("spoilt at its start", |agent| agent.home.write_at(Agent::index_path(), 0, noise(1, KIB))),
    ("spoilt in its second half", |agent| {
        let half = agent.home.stat(Agent::index_path()).len() / 2;
        agent.home.write_at(Agent::index_path(), half, noise(1, half));
    }),
];

fn assert_index_is_rebuilt(victim: fn(&mut Pair) -> &mut Agent) {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    for (number, (mishap, spoil)) in (0..).zip(MISHAPS) {
        println!("the index is {mishap}");
        victim(&mut pair).stop();
        spoil(victim(&mut pair));
        victim(&mut pair).start();
        pair.converge();
        let served = pair.hq.share().counters.served_bytes;

        pair.source.write("readme.txt", noise(number, KIB));
        pair.source.remove(format!("photos/{number}"));
        pair.converge();
        assert_eq!(pair.hq.share().counters.served_bytes, served + KIB);
        pair.mirror.assert_tidy();
    }
    assert!(pair.link.down_bytes() < 4 * MIB, "the video was sent again");
}

#[test]
fn a_mirror_rebuilds_a_damaged_or_deleted_index_from_its_files() {
    assert_index_is_rebuilt(|pair| &mut pair.branch);
}

#[test]
fn an_origin_rebuilds_a_damaged_or_deleted_index_and_its_mirrors_keep_their_files() {
    assert_index_is_rebuilt(|pair| &mut pair.hq);
}

#[test]
fn an_origin_that_lost_its_state_starts_a_generation_that_mirrors_follow_unasked() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    let before = pair.branch.share();
    pair.hq.stop();
    pair.hq.lose_index();
    pair.source.remove("readme.txt");
    pair.source.write("new", noise(1, KIB));
    pair.hq.start();
    pair.mirror.await_copy_of(&pair.source);
    let after = pair.branch.sync();
    assert_ne!(after.generation, before.generation);
    assert_eq!(after.counters.fetched_bytes, before.counters.fetched_bytes + KIB);
}

#[test]
fn an_origin_whose_state_is_restored_from_a_backup_neither_wipes_nor_strands_its_mirrors() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    pair.hq.stop();
    let backup = pair.hq.home.read(Agent::index_path());
    pair.hq.start();
    for name in ["first", "second", "third"] {
        pair.source.write(name, name);
        pair.converge();
    }
    let fetched = pair.branch.share().counters.fetched_bytes;
    pair.hq.stop();
    pair.hq.lose_index();
    pair.hq.home.write(Agent::index_path(), backup);
    pair.source.remove("second");
    pair.source.write("fourth", noise(1, KIB));
    pair.hq.start();
    assert_eq!(pair.converge().counters.fetched_bytes, fetched + KIB);
    // The origin has forgotten it, and so cannot vouch that it was deleted on purpose.
    pair.mirror.assert_set_aside("second", "second");
    assert_eq!(pair.mirror.aside().names().len(), 1);
}

#[test]
fn an_index_of_a_newer_format_is_refused_and_left_untouched() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    for agent in [&mut pair.branch, &mut pair.hq] {
        agent.stop();
        let index = rusqlite::Connection::open(agent.home.path(Agent::index_path())).unwrap();
        index.pragma_update(None, "user_version", 9999).unwrap();
        index.close().unwrap();
        let untouched = agent.home.read(Agent::index_path());
        agent.start();
        agent.try_sync().fails_at_once().complains("9999");
        agent
            .await_share("the share fails", |share| share.state == State::Failed && share.reason_has("9999"));
        agent.stop();
        agent.home.assert_holds(&Agent::index_path(), untouched);
    }
    pair.mirror.assert_copy_of(&pair.source);
}
