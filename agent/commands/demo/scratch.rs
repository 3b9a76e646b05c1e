//! The demo's temporary folder: outside what is distributed, on a disk with room, and removed at the end.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::bail;
use rustix::fs::Access;
use tempfile::TempDir;
use walkdir::WalkDir;

use crate::home::{Home, PRIVATE_FOLDER_MODE};
use crate::report::{self, units};

/// For the agents' state, beyond the copies.
const SPARE_BYTES: u64 = 32 << 20;

pub(super) struct Scratch(TempDir);

impl Scratch {
    pub(super) fn create(place: &Path) -> anyhow::Result<Self> {
        Home::temporary(place, "longhaul-demo-").map(Self)
    }

    pub(super) fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if fs::remove_dir_all(self.path()).is_ok() {
            return;
        }
        // Copies of read-only folders cannot be emptied as they are.
        for entry in
            WalkDir::new(self.path()).into_iter().flatten().filter(|entry| entry.file_type().is_dir())
        {
            fs::set_permissions(entry.path(), Permissions::from_mode(PRIVATE_FOLDER_MODE)).ok();
        }
        if let Err(error) = fs::remove_dir_all(self.path()) {
            report::warn(format_args!("cannot remove {}: {error}", self.path().display()));
        }
    }
}

/// The space that a folder's readable content takes.
pub(super) fn disk_use(folder: &Path) -> u64 {
    WalkDir::new(folder)
        .into_iter()
        .filter_map(|entry| entry.ok()?.metadata().ok())
        .map(|found| found.blocks() * 512)
        .sum()
}

/// A place for temporary files that is outside `source`, and has `bytes` free.
pub(super) fn find_room(bytes: u64, source: Option<&Path>) -> anyhow::Result<PathBuf> {
    let needed = bytes.saturating_add(SPARE_BYTES);
    for place in [std::env::temp_dir(), "/var/tmp".into(), "/tmp".into()] {
        let Ok(place) = fs::canonicalize(place) else { continue };
        let free = rustix::fs::statvfs(&place).map_or(0, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        let writable = rustix::fs::access(&place, Access::WRITE_OK).is_ok();
        if free >= needed && writable && !source.is_some_and(|source| place.starts_with(source)) {
            return Ok(place);
        }
    }
    bail!(
        "the demo needs {} for its copies, outside the folder that it distributes; set TMPDIR to such a place",
        units::bytes(needed)
    )
}
