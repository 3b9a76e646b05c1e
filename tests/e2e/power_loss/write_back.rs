//! A branch and its origin lose power together, while the one journals and sends changes and the other applies them.

use std::collections::BTreeMap;

use nfs3_client::nfs3_types::nfs3::stable_how::{self, FILE_SYNC, UNSTABLE};

use super::disk::Disk;
use super::recorder::{Disks, Luck};
use super::stepper::Stepper;
use crate::harness::nfs::Nfs;
use crate::harness::{Folder, KIB, Offices, World, prose};

const USUAL_CUTS: usize = 3;
/// Hard links, which the origin rewrites in place and makes whole only when it is back.
const TWINS: [&str; 2] = ["linked", "twin"];

/// Each file's text.
type Tree = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug)]
enum Action {
    Create(&'static str),
    /// So many bytes, at an offset.
    Write(&'static str, u64, u64, stable_how),
    Commit(&'static str),
    Truncate(&'static str, u64),
    Mkdir(&'static str),
    Rename(&'static str, &'static str),
    Remove(&'static str),
    Send,
    /// Until then the branch is weak, and only its journal has what it acknowledges.
    Connect,
}

const ACTIONS: &[Action] = {
    use Action::*;
    &[
        Create("stable"),
        Write("stable", 0, 3000, FILE_SYNC),
        Create("large"),
        Write("large", 0, 200 * KIB, UNSTABLE),
        Write("large", 200 * KIB, 100 * KIB, UNSTABLE),
        Commit("large"),
        Write("edited", 100, 200, FILE_SYNC),
        Write("overwritten", 0, 9000, UNSTABLE),
        Commit("overwritten"),
        Write("linked", 8000, 500, FILE_SYNC),
        Mkdir("made"),
        Rename("renamed", "made/renamed"),
        Remove("removed"),
        Send,
        Connect,
        Create("draft"),
        Write("draft", 0, 5000, UNSTABLE),
        Commit("draft"),
        Rename("draft", "edited"),
        Truncate("large", 1000),
        Remove("stable"),
        Send,
    ]
};

fn text(seed: usize, bytes: u64) -> String {
    String::from_utf8(prose(seed as u64, bytes)).unwrap()
}

impl Action {
    fn perform(self, number: usize, offices: &mut Offices, nfs: &mut Nfs) {
        let result = match self {
            Self::Create(path) => nfs.create(path).map(drop),
            Self::Write(path, offset, bytes, how) => nfs
                .open(path)
                .and_then(|it| nfs.write_as(&it, offset, text(number, bytes).as_bytes(), how))
                .map(drop),
            Self::Commit(path) => nfs.open(path).and_then(|it| nfs.commit(&it)).map(drop),
            Self::Truncate(path, size) => nfs.open(path).and_then(|it| nfs.truncate(&it, size)),
            Self::Mkdir(path) => nfs.mkdir(path),
            Self::Rename(from, to) => nfs.rename(from, to),
            Self::Remove(path) => nfs.remove(path),
            Self::Send => return drop(offices["north"].sync()),
            Self::Connect => {
                offices.subscribe("north", "");
                offices["north"].reconfigure();
                return offices["north"].await_mode("connected");
            }
        };
        result.unwrap_or_else(|status| panic!("{self:?} gave {status:?}"));
    }

    fn model(self, number: usize, mut tree: Tree) -> Tree {
        match self {
            Self::Create(path) => drop(tree.insert(path.into(), String::new())),
            Self::Write(path, offset, bytes, _) => {
                for path in if TWINS.contains(&path) { TWINS.to_vec() } else { vec![path] } {
                    let old = tree.get_mut(path).unwrap();
                    let end = old.len().min((offset + bytes) as usize);
                    old.replace_range(offset as usize..end, &text(number, bytes));
                }
            }
            Self::Truncate(path, size) => tree.get_mut(path).unwrap().truncate(size as usize),
            Self::Rename(from, to) => {
                let moved = tree.remove(from).unwrap();
                tree.insert(to.into(), moved);
            }
            Self::Remove(path) => drop(tree.remove(path)),
            Self::Commit(_) | Self::Mkdir(_) | Self::Send | Self::Connect => {}
        }
        tree
    }
}

fn tree_of(folder: &Folder) -> Tree {
    let read = |name: String| (name.clone(), String::from_utf8_lossy(&folder.read(name)).into_owned());
    folder.names().into_iter().map(read).collect()
}

fn sizes(tree: &Tree) -> Vec<(&String, usize)> {
    tree.iter().map(|(path, text)| (path, text.len())).collect()
}

/// The trees from that after the last acknowledged action that `counts`, to that after the action under way.
fn since(trees: &[Tree], acknowledged: usize, counts: fn(&Action) -> bool) -> &[Tree] {
    let first = ACTIONS[..acknowledged].iter().rposition(counts).map_or(0, |last| last + 1);
    &trees[first..trees.len().min(acknowledged + 2)]
}

fn assert_whole(source: &Folder, versions: &[Tree]) {
    let found = tree_of(source);
    let is_promised = |path: &&String| !path.contains(".longhaul-incoming-") && !TWINS.contains(&&path[..]);
    for path in found.keys().chain(versions[0].keys()).filter(is_promised) {
        let is_a_version = versions.iter().any(|tree| tree.get(path) == found.get(path));
        assert!(is_a_version, "at the origin, {path} holds no version of itself: {:?}", sizes(&found));
    }
}

fn survive(luck: Luck) {
    let world = World::in_memory();
    let homes = ["hq.home", "north.home"].map(|name| Disk::new(&world, name)).into();
    let mut disks = Disks { homes, folder: Disk::new(&world, "source") };
    let mut offices = Offices::within(world, Offices::ONE).publishing("lease = '1s'\nmax_deletion = '100%'");
    // The cache is then in the home, and loses power with it.
    offices["north"].unset("cache");
    let mut offices = offices.subscribing("weak = true").open(|source| {
        let names = ["edited", "overwritten", "linked", "renamed", "removed"];
        (100..).zip(names).for_each(|(seed, name)| source.write(name, text(seed, 8000)));
        source.hard_link("twin", "linked");
    });
    let mut trees = vec![tree_of(offices.source())];
    for (number, action) in ACTIONS.iter().enumerate() {
        trees.push(action.model(number, trees[number].clone()));
    }

    let steppers = ["hq", "north"].map(|name| Stepper::attach(&mut offices[name], luck.keeps_writes()));
    let cuts = disks.record(luck, steppers.into(), |recorder| {
        let mut nfs = offices.mount("north");
        for (number, action) in ACTIONS.iter().enumerate() {
            action.perform(number, &mut offices, &mut nfs);
            recorder.acknowledge();
        }
    });
    ["hq", "north"].into_iter().for_each(|name| offices[name].kill());
    assert!(cuts.len() > 2 * ACTIONS.len(), "the agents were not stopped at their steps");

    disks.replay(&cuts, USUAL_CUTS, |cut| {
        assert_whole(offices.source(), since(&trees, cut.acknowledged, |it| matches!(it, Action::Send)));
        offices.start(&["hq", "north"]);
        offices.settle();
        let (found, mut seen) = (tree_of(offices.source()), offices.mount("north").tree("").unwrap());
        let allowed = since(&trees, cut.acknowledged, |it| !matches!(it, Action::Write(.., UNSTABLE)));
        assert!(allowed.contains(&found), "{:?} is left of {:?}", sizes(&found), sizes(&allowed[0]));
        seen.retain(|path, _| !path.ends_with('/'));
        assert!(seen == found, "the branch has {:?}, and the origin {:?}", sizes(&seen), sizes(&found));
        assert_eq!(offices["north"].writing().unsent_changes, 0);
        ["hq", "north"].into_iter().for_each(|name| offices[name].kill());
    });
}

#[test]
#[ignore = "needs root and strace; run tests/privileged.sh"]
fn what_was_acknowledged_as_stable_outlasts_a_power_cut_and_reaches_the_origin_once() {
    Luck::try_each(survive);
}
