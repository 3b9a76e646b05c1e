//! Seeded random changes to a tree. Few names are used, so that they often meet again as another type.
//! Each change is printed, and so shown when a test fails.

use std::fs;
use std::path::{Path, PathBuf};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::{Folder, KIB, noise};

const NAMES: [&str; 8] = ["a", "b", "c", "d", "A", "a b", "a.b", "é"];
const SIZE_LIMITS_BYTES: [u64; 6] = [0, 100, 100, 8 * KIB, 100 * KIB, 900 * KIB];
const FILE_MODES: [u32; 5] = [0o444, 0o600, 0o640, 0o644, 0o755];
const FOLDER_MODES: [u32; 3] = [0o700, 0o750, 0o755];

/// `usual`, unless `LONGHAUL_TEST_SEED` asks for another series.
pub(crate) fn seed(usual: u64) -> u64 {
    let series = std::env::var("LONGHAUL_TEST_SEED").map_or(0, |text| text.parse().expect("a number"));
    println!("LONGHAUL_TEST_SEED={series}");
    usual.wrapping_add(u64::wrapping_mul(series, 1000))
}

pub(crate) struct Churn {
    pub(crate) dice: StdRng,
}

impl Churn {
    pub(crate) fn new(seed: u64) -> Self {
        Self { dice: StdRng::seed_from_u64(seed) }
    }

    pub(crate) fn change(&mut self, tree: &Folder, count: usize) {
        let done = std::iter::repeat_with(|| self.attempt(tree)).flatten();
        println!("changes: {}", done.take(count).collect::<Vec<_>>().join("; "));
    }

    /// Says what it did, or gives `None` if the dice chose something impossible.
    fn attempt(&mut self, tree: &Folder) -> Option<String> {
        let all = listing(tree, Path::new(""));
        let files: Vec<_> = all.iter().filter(|name| tree.stat(name).is_file()).cloned().collect();
        let mut folders: Vec<_> = all.iter().filter(|name| tree.stat(name).is_dir()).cloned().collect();
        folders.push(PathBuf::new());
        let place = self.pick(&folders)?.join(self.pick(&NAMES)?);
        let vacant = (!tree.has(&place)).then_some(&place);
        let (any, file) = (self.pick(&all), self.pick(&files));
        let apart = |a: &Path, b: &Path| (!a.starts_with(b) && !b.starts_with(a)).then_some(());
        Some(match self.dice.random_range(0..20) {
            0..6 => self.create(tree, vacant?),
            6..9 => self.edit(tree, &file?),
            9..12 => {
                let from = any?;
                apart(&from, &place)?;
                if vacant.is_none() {
                    tree.remove(&place);
                }
                tree.rename(&from, &place);
                format!("rename {from:?} to {place:?}")
            }
            12 => {
                let (a, b) = (any?, self.pick(&all)?);
                apart(&a, &b)?;
                tree.swap(&a, &b);
                format!("swap {a:?} and {b:?}")
            }
            13 => {
                let name = any?;
                tree.remove(&name);
                format!("remove and {}", self.create(tree, &name))
            }
            14 => {
                tree.hard_link(vacant?, file.as_ref()?);
                format!("hard link {place:?} to {:?}", file?)
            }
            15 => {
                tree.write(vacant?, tree.read(file.as_ref()?));
                format!("copy {:?} to {place:?}", file?)
            }
            16 => {
                let name = any.filter(|name| !tree.stat(name).is_symlink())?;
                let mode = self.pick(if tree.stat(&name).is_dir() { &FOLDER_MODES } else { &FILE_MODES })?;
                tree.chmod(&name, mode);
                format!("chmod {mode:o} {name:?}")
            }
            17 => {
                let [seconds, nanoseconds] = [0; 2].map(|_| self.dice.random_range(0..1_000_000_000));
                tree.set_mtime(any.as_ref()?, seconds, nanoseconds);
                format!("touch {:?}", any?)
            }
            _ => {
                tree.remove(any.as_ref()?);
                format!("remove {:?}", any?)
            }
        })
    }

    fn create(&mut self, tree: &Folder, name: &Path) -> String {
        match self.dice.random_range(0..10) {
            0..6 => {
                let content = self.content();
                tree.write(name, &content);
                format!("write {} bytes as {name:?}", content.len())
            }
            6..9 => {
                tree.make_folder(name);
                format!("make the folder {name:?}")
            }
            _ => {
                let target = self.pick(&NAMES).unwrap();
                tree.symlink(name, target);
                format!("symlink {name:?} to {target:?}")
            }
        }
    }

    fn edit(&mut self, tree: &Folder, name: &Path) -> String {
        let (mode, size, content) = (tree.mode(name), tree.stat(name).len(), self.content());
        let offset = self.dice.random_range(0..=size);
        tree.chmod(name, 0o600);
        let how = self.pick(&["append to", "truncate", "patch", "stealthily patch"]).unwrap();
        match how {
            "append to" => tree.append(name, content),
            "truncate" => tree.set_length(name, offset),
            "patch" => tree.write_at(name, offset, content),
            _ => tree.keeping_mtime(name, || {
                tree.write_at(name, offset, &content[..content.len().min((size - offset) as usize)]);
            }),
        }
        tree.chmod(name, mode);
        format!("{how} {name:?}")
    }

    fn content(&mut self) -> Vec<u8> {
        let limit = self.pick(&SIZE_LIMITS_BYTES).unwrap();
        noise(self.dice.random(), self.dice.random_range(0..=limit))
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> Option<T> {
        choices.choose(&mut self.dice).cloned()
    }
}

/// All that is beneath `folder`, in an order that does not depend on the file system.
fn listing(tree: &Folder, folder: &Path) -> Vec<PathBuf> {
    let mut names = Vec::new();
    for entry in fs::read_dir(tree.path(folder)).unwrap() {
        let name = folder.join(entry.unwrap().file_name());
        if tree.stat(&name).is_dir() {
            names.extend(listing(tree, &name));
        }
        names.push(name);
    }
    names.sort();
    names
}
