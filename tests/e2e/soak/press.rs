//! Changes the published folder directly: new editions, moves and removals.

use std::fs;
use std::io::ErrorKind;

use rand::Rng;
use rand::rngs::StdRng;

use super::editions::{assert_edition, edition};
use super::tally::{Event, Tally};
use crate::harness::Folder;

pub(super) const FILES: usize = 40;
pub(super) const FOLDERS: [&str; 2] = ["news", "archive"];
/// It is on the source's disk, and is never published.
const DRAFT: &str = ".longhaul/draft";

pub(super) fn path(folder: usize, file: usize) -> String {
    format!("{}/paper-{file}", FOLDERS[folder])
}

pub(super) struct Press<'a> {
    source: Folder,
    /// For each file that exists, its folder and edition.
    files: [Option<(usize, u64)>; FILES],
    editions: [u64; FILES],
    dice: StdRng,
    tally: &'a Tally,
}

impl<'a> Press<'a> {
    pub(super) fn open(source: Folder, dice: StdRng, tally: &'a Tally) -> Self {
        FOLDERS.iter().chain(&[".longhaul"]).for_each(|folder| source.make_folder(folder));
        let mut press = Self { source, files: [None; FILES], editions: [0; FILES], dice, tally };
        assert!((0..FILES).all(|file| press.print(file)));
        press
    }

    pub(super) fn step(&mut self) {
        let file = self.dice.random_range(0..FILES);
        match (self.files[file], self.dice.random_range(0..10)) {
            (Some((folder, _)), 0) => {
                self.source.remove(path(folder, file));
                self.files[file] = None;
                self.tally.note(Event::SourceRemoval);
            }
            (Some((folder, number)), 1..3) => {
                self.source.rename(path(folder, file), path(1 - folder, file));
                self.files[file] = Some((1 - folder, number));
                self.tally.note(Event::SourceRename);
            }
            _ if self.print(file) => self.tally.note(Event::SourceWrite),
            _ => {}
        }
    }

    /// Returns `false` if the disk is full.
    fn print(&mut self, file: usize) -> bool {
        self.editions[file] += 1;
        let (folder, number) = (self.files[file].map_or(0, |it| it.0), self.editions[file]);
        match fs::write(self.source.path(DRAFT), edition(&path(folder, file), number)) {
            Err(error) if error.kind() == ErrorKind::StorageFull => return false,
            written => written.unwrap(),
        }
        self.source.chmod(DRAFT, 0o644);
        self.source.rename(DRAFT, path(folder, file));
        self.files[file] = Some((folder, number));
        true
    }

    /// Demands that no agent has changed what was put there.
    pub(super) fn assert_intact(&self) {
        for (file, placed) in self.files.iter().enumerate() {
            for folder in 0..FOLDERS.len() {
                let path = path(folder, file);
                let found = self.source.has(&path).then(|| assert_edition(&path, &self.source.read(&path)));
                assert_eq!(found, placed.filter(|it| it.0 == folder).map(|it| it.1), "{path}");
            }
        }
    }
}
