//! Makes what a merge has written durable, with few syncs however many files there are.

use std::collections::HashSet;
use std::fs::File;
use std::io;

use super::Merge;
use crate::error::{Doing, Result};
use crate::folder::Stat;
use crate::source::Directory;

/// More files than this are synced by syncing their file systems.
const MAX_SINGLE_SYNCS: usize = 8;

/// Syncs files one by one while they are few.
#[derive(Default)]
pub(super) struct Syncer {
    files: Vec<File>,
    devices: HashSet<u64>,
    count: usize,
}

impl Syncer {
    pub(super) fn add(&mut self, file: File) -> io::Result<()> {
        self.count += 1;
        if self.devices.insert(Stat::of(&file)?.device) || self.count <= MAX_SINGLE_SYNCS {
            self.files.push(file);
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<()> {
        let sync = |file: &File| {
            if self.count <= MAX_SINGLE_SYNCS { file.sync_all() } else { Ok(rustix::fs::syncfs(file)?) }
        };
        self.files.iter().try_for_each(sync).doing("sync the folder")
    }
}

impl Merge<'_> {
    /// Syncs the rows that were touched, and publishes the folders' new times.
    pub(super) fn sync(&mut self) -> Result<()> {
        let (Directory::Local(top), mut syncer) = (&self.top, Syncer::default()) else { return Ok(()) };
        for key in std::mem::take(&mut self.touched) {
            let Some((mut held, path)) = self.origin.index.held(key)?.zip(self.origin.index.held_path(key)?)
            else {
                continue;
            };
            let file = match held.node.is_folder() {
                true => top.descend(&path).and_then(|folder| folder.readable()).map(File::from),
                false => top.file_at(&path).map(|(file, _)| file),
            };
            let (before, stat) = (held.node.clone(), self.origin.stat_of(&self.top, &held)?);
            if let Some(stat) = stat.filter(|stat| stat.is_folder() && held.is_same_inode(stat)) {
                held.restamp(&stat);
                if held.node != before {
                    self.origin.history.publish(&self.origin.index, &mut held)?;
                }
            }
            // What cannot be opened is synced with all else.
            let file = file.or_else(|_| {
                syncer.count += MAX_SINGLE_SYNCS;
                top.readable().map(File::from)
            });
            file.and_then(|file| syncer.add(file)).doing("sync the folder")?;
        }
        syncer.finish()
    }
}
