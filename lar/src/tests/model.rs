//! Random changes at both ends, with the work cut into random pieces and crashes between them.

use std::collections::BTreeSet;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::atomic::Ordering::Relaxed;

use rand::prelude::*;

use super::*;
use crate::state::Index;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// `LONGHAUL_SEEDS=5000` searches further.
fn each_seed(test: impl Fn(StdRng) + std::panic::RefUnwindSafe) {
    for seed in 0..std::env::var("LONGHAUL_SEEDS").map_or(40, |count| count.parse().unwrap()) {
        assert!(std::panic::catch_unwind(|| test(StdRng::seed_from_u64(seed))).is_ok(), "seed {seed} fails");
    }
}

/// One random change. With so few names they collide all the time. Many fail, which is as good.
fn change(top: &Path, dice: &mut StdRng, text: &str) {
    let paths = paths_under(top);
    let is_folder = |path: &&PathBuf| fs::symlink_metadata(path).unwrap().is_dir();
    let mut name = || paths.iter().filter(is_folder).choose(dice).unwrap().join(NAMES.choose(dice).unwrap());
    let (new, spare) = (name(), top.with_extension("spare"));
    let [old, other] = [(); 2].map(|()| paths[1..].choose(dice).unwrap_or(&new).clone());
    let remove = |path: &Path| fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
    let is_file = |path: &Path| fs::symlink_metadata(path).is_ok_and(|stat| stat.is_file());
    let _ = match dice.random_range(0..14) {
        0..=2 if !new.is_symlink() => fs::write(new, text),
        3 if is_file(&old) => fs::write(old, text),
        4 | 5 => fs::create_dir(new),
        6 => symlink(NAMES.choose(dice).unwrap(), new),
        7 if is_file(&old) => fs::hard_link(old, new),
        8 if is_file(&old) => {
            fs::set_permissions(old, PermissionsExt::from_mode(0o600 | dice.random_range(0..0o77)))
        }
        9 => fs::rename(old, new),
        10 => remove(&old),
        11 => {
            remove(&old).and_then(|()| if dice.random() { fs::create_dir(old) } else { fs::write(old, text) })
        }
        // Two things change places, or a child takes the place of a folder above it and swallows it.
        _ => {
            let _ = fs::rename(&old, &spare).and_then(|()| {
                if old.starts_with(&other) && spare.is_dir() && !spare.is_symlink() {
                    fs::rename(&other, spare.join("a")).and_then(|()| fs::rename(&spare, &other))
                } else {
                    fs::rename(&other, &old).and_then(|()| fs::rename(&spare, &other))
                }
            });
            remove(&spare)
        }
    };
}

fn change_source(pair: &mut Pair, dice: &mut StdRng) {
    for _ in 0..dice.random_range(1..12) {
        let text = ["", "one", "two", "three", "four"].choose(dice).unwrap();
        change(&pair.path("source"), dice, text);
    }
    if dice.random_ratio(1, 8) {
        pair.origin = None;
    }
    let scan = if dice.random() { Scan::Full } else { Scan::Known };
    pair.scan(scan);
    let source = pair.path("source");
    let expected: BTreeSet<_> =
        paths_under(&source).iter().map(|path| path.strip_prefix(&source).unwrap().to_owned()).collect();
    assert_eq!(catalog_paths(pair), expected, "after {scan:?}");
}

fn catalog_paths(pair: &mut Pair) -> BTreeSet<PathBuf> {
    let index = Index::open_reader(&pair.path("origin.db")).unwrap();
    let rows = index.held_all("SELECT * FROM held", []).unwrap();
    rows.iter().map(|held| escape(&index.held_path(held.key).unwrap().unwrap()).into()).collect()
}

fn work_a_little(pair: &mut Pair, dice: &mut StdRng) {
    for _ in 0..dice.random_range(0..12) {
        pair.progress.fuse.store(if dice.random_ratio(1, 4) { dice.random_range(1..8) } else { 0 }, Relaxed);
        let result = match dice.random_range(0..6) {
            0 | 1 => pair.pass_page(dice.random_range(1..20)).map(drop),
            2 | 3 => pair.check_entries(),
            4 => pair.fetch(dice.random_range(1..5)),
            _ => pair.tidy(),
        };
        match result {
            Err(Error::Stopped) => pair.mirror = None,
            result => result.unwrap(),
        }
    }
    pair.progress.fuse.store(0, Relaxed);
}

#[test]
fn a_mirror_ends_equal_whatever_changes_and_whenever_it_crashes() {
    each_seed(|mut dice| {
        let mut pair = Pair::new();
        for round in 1..=12 {
            change_source(&mut pair, &mut dice);
            work_a_little(&mut pair, &mut dice);
            if round % 3 == 0 {
                // No event tells of a write through a hard link that is gone again.
                pair.scan(Scan::Full);
                let summary = pair.sync();
                pair.assert_equal();
                assert_eq!(summary.notes, Notes::default(), "nothing here was ever foreign");
                assert_eq!(
                    (summary.pending_files, summary.files),
                    (0, pair.origin().0.summary().unwrap().files)
                );
            }
        }
        for leftovers in ["mirror/.longhaul/staging", "mirror/.longhaul/parked"] {
            assert_eq!(paths_under(&pair.path(leftovers)).len(), 1, "{leftovers}");
        }
    });
}

#[test]
fn nothing_written_at_the_mirror_is_ever_destroyed() {
    each_seed(|mut dice| {
        let (mut pair, mut written) = (Pair::new(), Vec::new());
        let texts = |pair: &Pair| -> Vec<String> {
            let everywhere =
                [paths_under(&pair.path("mirror")), paths_under(&pair.path("mirror/.longhaul"))].concat();
            everywhere
                .iter()
                .filter(|path| !path.is_symlink())
                .filter_map(|path| fs::read_to_string(path).ok())
                .collect()
        };
        pair.mirror().unwrap();
        for round in 0..10 {
            change_source(&mut pair, &mut dice);
            for count in 0..3 {
                change(&pair.path("mirror"), &mut dice, &format!("local {round} {count}"));
            }
            written = texts(&pair).into_iter().filter(|text| text.starts_with("local")).collect();
            work_a_little(&mut pair, &mut dice);
            let now = texts(&pair);
            assert!(written.iter().all(|text| now.contains(text)), "{written:?} against {now:?}");
        }
        pair.scan(Scan::Full);
        pair.mirror().unwrap().audit(false).unwrap();
        assert_eq!(pair.sync().notes.outstanding, Reports::default());
        let (now, copy) = (texts(&pair), snapshot(&pair.path("mirror")));
        assert!(written.iter().all(|text| now.contains(text)));
        for (path, description) in snapshot(&pair.path("source")) {
            // A stranger's hard link may come first.
            let without_link = |text: &str| text.split(' ').take(3).collect::<String>();
            assert_eq!(
                copy.get(&path).map(|text| without_link(text)),
                Some(without_link(&description)),
                "{path:?}"
            );
        }
    });
}
