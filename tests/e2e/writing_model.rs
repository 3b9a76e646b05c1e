//! Three sites change one small tree at random, through the real binary.
//!
//! While all are connected, each result has to be that of a single copy. Under partitions and crashes, every text that
//! was acknowledged has to be there in the end, unless a site that could see it wrote over it or removed it. Then all
//! have to agree. Each text is written once, so that it can be told from all others.

use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::harness::nfs::{Nfs, Status};
use crate::harness::{Offices, seed, until};

const SITES: [&str; 3] = ["hq", "north", "south"];
/// Each round begins with faults. For its first steps, what a site has written without a lease can arrive between
/// another's read and its write, which the test could not tell from a loss. So those replace nothing.
const ROUND_STEPS: usize = 40;
const UNSETTLED_STEPS: usize = 10;

/// A folder's path ends in a slash.
type Tree = BTreeMap<String, String>;

#[derive(Clone, Debug)]
enum Step {
    Save(String, String),
    Replace(String, String),
    Append(String, String),
    Remove(String),
    Mkdir(String),
    Rmdir(String),
    Rename(String, String),
}

impl Step {
    fn random(rng: &mut StdRng, text: String) -> Self {
        let mut path = |last: &[&str]| {
            let above = ["", "", "", "a/", "a/", "b/", "a/b/"].choose(rng).unwrap();
            format!("{above}{}", last.choose(rng).unwrap())
        };
        let (file, other, folder, elsewhere) =
            (path(&["x", "y"]), path(&["x", "y"]), path(&["a", "b"]), path(&["a", "b"]));
        // Some are too large to go with their batch.
        let text = if rng.random_bool(0.1) { text + &".".repeat(300_000) + ";" } else { text };
        match rng.random_range(0..16) {
            0..3 => Self::Save(file, text),
            3..5 => Self::Replace(file, text),
            5..8 => Self::Append(file, text),
            8 => Self::Remove(file),
            9..12 => Self::Mkdir(folder),
            12 => Self::Rmdir(folder),
            13 => Self::Rename(folder, elsewhere),
            _ => Self::Rename(file, other),
        }
    }

    fn perform(&self, nfs: &mut Nfs) -> Result<(), Status> {
        match self {
            Self::Save(path, text) => nfs.save(path, text).map(drop),
            Self::Replace(path, text) => nfs.replace(path, text),
            Self::Append(path, text) => {
                let file = nfs.open(path)?;
                nfs.attributes(&file).and_then(|it| nfs.write(&file, it.size, text))
            }
            Self::Remove(path) => nfs.remove(path),
            Self::Mkdir(path) => nfs.mkdir(path),
            Self::Rmdir(path) => nfs.rmdir(path),
            Self::Rename(from, to) => nfs.rename(from, to),
        }
    }

    /// On a single copy. `None` if it fails.
    fn model(&self, tree: &mut Tree) -> Option<()> {
        let has_parent = |tree: &Tree, path: &str| {
            path.rsplit_once('/').is_none_or(|it| tree.contains_key(&format!("{}/", it.0)))
        };
        let within = |tree: &Tree, path: &str| {
            Vec::from_iter(tree.keys().filter(|it| it.starts_with(&format!("{path}/"))).cloned())
        };
        match self {
            Self::Save(path, text) | Self::Replace(path, text) => {
                has_parent(tree, path).then(|| drop(tree.insert(path.clone(), text.clone())))
            }
            Self::Append(path, text) => tree.get_mut(path).map(|old| old.push_str(text)),
            Self::Remove(path) => tree.remove(path).map(drop),
            Self::Mkdir(path) => (has_parent(tree, path) && within(tree, path).is_empty())
                .then(|| drop(tree.insert(format!("{path}/"), String::new()))),
            Self::Rmdir(path) => {
                (within(tree, path).len() == 1).then(|| drop(tree.remove(&format!("{path}/"))))
            }
            Self::Rename(from, to) => {
                let moved =
                    [within(tree, from), Vec::from_iter(tree.get(from).map(|_| from.clone()))].concat();
                let is_free =
                    from == to || (within(tree, to).len() < 2 && !to.starts_with(&format!("{from}/")));
                (!moved.is_empty() && has_parent(tree, to) && is_free).then(|| {
                    for path in moved {
                        let text = tree.remove(&path).unwrap();
                        tree.insert(format!("{to}{}", &path[from.len()..]), text);
                    }
                })
            }
        }
    }

    /// The file whose text it gives up.
    fn victim(&self) -> Option<&str> {
        match self {
            Self::Save(path, _) | Self::Replace(path, _) | Self::Remove(path) => Some(path),
            Self::Rename(from, to) => (from != to).then_some(to),
            _ => None,
        }
    }
}

fn marks(text: &str) -> impl Iterator<Item = String> {
    text.split(';').filter(|mark| mark.starts_with('#')).map(String::from)
}

#[test]
fn connected_sites_behave_as_one_copy() {
    let (mut rng, mut model) = (StdRng::seed_from_u64(seed(9)), Tree::new());
    let offices = Offices::new(Offices::TWO).open(|_| {});
    let (mut mounts, mut site) = (SITES.map(|name| offices.mount(name)), 0);
    for count in 0..300 {
        // Runs at one site let work gather in its journal.
        site = if rng.random_bool(0.25) { rng.random_range(0..3) } else { site };
        let step = Step::random(&mut rng, format!("#{count};"));
        let result = step.perform(&mut mounts[site]);
        assert_eq!(
            result.is_ok(),
            step.model(&mut model).is_some(),
            "step {count} at {}: {step:.80?} gave {result:?}",
            SITES[site]
        );
        if rng.random_bool(0.1) {
            assert!(mounts[rng.random_range(0..3)].tree("").unwrap() == model, "after step {count}");
        }
    }
    offices.settle();
    assert!(mounts.iter_mut().all(|nfs| nfs.tree("").unwrap() == model));
    model
        .iter()
        .filter(|it| !it.0.ends_with('/'))
        .for_each(|(path, text)| offices.source().assert_holds(path, text));
}

#[test]
fn no_acknowledged_write_is_lost_to_partitions_and_crashes_and_all_converge() {
    let mut rng = StdRng::seed_from_u64(seed(9));
    let policy = *["origin", "branch", "newest"].choose(&mut rng).unwrap();
    let keys = format!("lease = '2s'\nconflicts = '{policy}'");
    let mut offices = Offices::new(Offices::TWO).publishing(&keys).open(|_| {});
    let (mut mounts, mut owed) = (SITES.map(|name| offices.mount(name)), BTreeSet::new());
    let mut is_cut = [false; 3];
    for count in 0..6 * ROUND_STEPS {
        let site = rng.random_range(0..3);
        if count % ROUND_STEPS == 0 && count > 0 {
            let branch = rng.random_range(1..3);
            is_cut[branch] = !is_cut[branch];
            let link = offices.link(SITES[branch], "hq");
            if is_cut[branch] { link.cut() } else { link.mend() }
        }
        if (1..UNSETTLED_STEPS).contains(&(count % ROUND_STEPS)) && rng.random_bool(0.12) {
            offices[SITES[site]].kill();
            offices[SITES[site]].start();
            mounts[site] = offices.mount(SITES[site]);
        }
        if count % ROUND_STEPS == UNSETTLED_STEPS {
            (0..6).filter(|it| !is_cut[it % 3]).for_each(|it| drop(offices[SITES[it % 3]].sync()));
        }
        let step = match Step::random(&mut rng, format!("#{count};")) {
            step if count % ROUND_STEPS >= UNSETTLED_STEPS => step,
            Step::Save(path, text) | Step::Replace(path, text) | Step::Append(path, text) => {
                Step::Save(format!("{path}{count}"), text)
            }
            Step::Rename(from, _) | Step::Remove(from) if from.ends_with(['x', 'y']) => {
                Step::Rename(from, count.to_string())
            }
            step => step,
        };
        let nfs = &mut mounts[site];
        // A site gives up only what it has read.
        let before = step.victim().map(|path| nfs.text(path));
        if before == Some(Err(Status::NFS3ERR_IO)) {
            continue;
        }
        let result = step.perform(nfs);
        // One that has failed may have got as far as emptying the file.
        owed = &owed - &marks(&before.and_then(Result::ok).unwrap_or_default()).collect();
        if let (Ok(()), Step::Save(_, text) | Step::Replace(_, text) | Step::Append(_, text)) =
            (result, &step)
        {
            owed.extend(marks(text));
        }
    }
    SITES[1..].iter().for_each(|name| offices.link(name, "hq").mend());
    until("all is sent", || SITES.iter().all(|name| offices[name].writing().unsent_changes == 0));
    offices.settle();
    let trees = mounts.each_mut().map(|nfs| nfs.tree("").unwrap());
    assert!(
        trees.iter().all(|tree| *tree == trees[0]),
        "{:?}",
        trees.each_ref().map(|tree| tree.keys().collect::<Vec<_>>())
    );
    trees[0]
        .iter()
        .filter(|it| !it.0.ends_with('/'))
        .for_each(|(path, text)| offices.source().assert_holds(path, text));
    let kept = BTreeSet::from_iter(trees[0].values().flat_map(|text| marks(text)));
    assert!(!owed.is_empty() && owed.is_subset(&kept), "lost: {:?}", owed.difference(&kept));
}
