//! A mirror loses power while it follows its origin, which has moved on by the time it is back.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::disk::Disk;
use super::recorder::{Disks, Luck};
use super::stepper::Stepper;
use crate::harness::{Folder, KIB, Network, Outcome, SHARE, World, noise};

const USUAL_CUTS: usize = 5;
const LOCAL_WORK: &str = "written at the branch, and nowhere else";

type Contents = BTreeMap<PathBuf, blake3::Hash>;

const ROUNDS: [fn(&Folder); 3] = [
    // Few enough files to be synced one by one.
    |source| {
        source.write("new", noise(10, 20 * KIB));
        source.write("fresh/brief", noise(11, 20 * KIB));
        source.write("replaced", noise(12, 20 * KIB));
        source.write_at("large", 300 * KIB, noise(13, 100 * KIB));
        source.write("occupied", "the origin's");
    },
    |source| {
        source.rename("renamed", "folder/renamed");
        source.swap("left", "right");
        source.rename("moved", "folder/moved");
        source.remove("deleted");
        source.remove("fresh");
        source.write("new", noise(14, 20 * KIB));
        source.symlink("link", "large");
    },
    // Enough for the whole disk to be synced.
    |source| {
        source.write_many("many", 10);
        source.write("replaced", noise(15, 20 * KIB));
    },
];

fn contents(folder: &Folder) -> Contents {
    folder.snapshot().contents().map(|(path, digest)| (path.to_owned(), digest)).collect()
}

/// `versions` are the last that the mirror has acknowledged, and the one after it, if any.
fn assert_whole(mirror: &Folder, versions: &[Contents]) {
    let mut found = contents(mirror);
    if mirror.has("occupied") && mirror.read("occupied") == LOCAL_WORK.as_bytes() {
        assert!(!versions[0].contains_key(&PathBuf::from("occupied")), "the local file is back");
        found.remove(&PathBuf::from("occupied"));
    } else {
        mirror.assert_set_aside("occupied", LOCAL_WORK);
    }
    for (path, digest) in &found {
        assert!(
            versions.iter().any(|it| it.get(path) == Some(digest)),
            "{path:?} holds no version of itself"
        );
    }
    // One of two files that change places is parked for a moment.
    let stays = |path: &&PathBuf| versions.iter().all(|it| it.contains_key(*path));
    let missing = Vec::from_iter(versions[0].keys().filter(stays).filter(|path| !found.contains_key(*path)));
    let is_swapping = |path: &PathBuf| {
        versions.last().is_some_and(|next| {
            next[path] != versions[0][path] && next.values().any(|it| *it == versions[0][path])
        })
    };
    assert!(missing.iter().all(|path| is_swapping(path)), "{missing:?} went missing");
}

fn survive(luck: Luck) {
    let world = World::in_memory();
    let mut disks =
        Disks { homes: vec![Disk::new(&world, "branch.home")], folder: Disk::new(&world, "branch.mirror") };
    let mut net = Network::within(world, &[("branch", "hq")]);
    let (source, mirror) = (net.world.place("source"), net.world.place("branch.mirror"));
    net["hq"].publish(SHARE, &source, &["*"], "watch = false");
    source.entries().iter().for_each(|name| source.remove(name));
    let names = ["replaced", "renamed", "left", "right", "deleted", "moved/inner", "folder/kept"];
    (0..).zip(names).for_each(|(seed, name)| source.write(name, noise(seed, 20 * KIB)));
    source.write("large", noise(9, 700 * KIB));
    net.start(&["hq", "branch"]);
    net.converge(&["branch"]);
    mirror.write("occupied", LOCAL_WORK);

    let mut versions = vec![contents(&source)];
    let steppers = vec![Stepper::attach(&mut net["branch"], luck.keeps_writes())];
    let cuts = disks.record(luck, steppers, |recorder| {
        for change in ROUNDS {
            change(&source);
            versions.push(contents(&source));
            net["hq"].sync();
            net["branch"].sync();
            recorder.acknowledge();
        }
    });
    net["branch"].kill();
    assert!(cuts.len() > 2 * ROUNDS.len(), "the agent was not stopped at its steps");

    disks.replay(&cuts, USUAL_CUTS, |cut| {
        assert_whole(&mirror, &versions[cut.acknowledged..versions.len().min(cut.acknowledged + 2)]);
        net["branch"].start();
        net["branch"].sync();
        mirror.assert_copy_of(&source);
        // A record that was ahead of the disk would make a file of the mirror's own look like a stranger's.
        assert_eq!(mirror.aside().names().len(), 1, "{:?}", mirror.aside().names());
        mirror.assert_set_aside("occupied", LOCAL_WORK);
        let verified: Outcome = net["branch"].job(&["verify", SHARE]).exits(0).json();
        assert_eq!(verified.mismatched, [""; 0]);
        net["branch"].kill();
    });
}

#[test]
#[ignore = "needs root and strace; run tests/privileged.sh"]
fn a_mirror_shows_only_whole_files_after_a_power_cut_and_ends_equal() {
    Luck::try_each(survive);
}
