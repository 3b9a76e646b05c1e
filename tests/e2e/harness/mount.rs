//! A file system that is mounted for as long as a test needs it. It takes root.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Folder, MIB, World};

pub(crate) struct Mount {
    place: PathBuf,
    /// It cannot be removed while anything is mounted in it.
    _world: World,
}

impl Mount {
    pub(crate) fn new(world: &World, options: &[&str], what: &Path, place: &Folder) -> Self {
        let mounted = Command::new("mount").args(options).args([what, place.root()]).output().unwrap();
        assert!(mounted.status.success(), "{}", String::from_utf8_lossy(&mounted.stderr));
        Self { place: place.root().to_owned(), _world: world.clone() }
    }

    pub(crate) fn tmpfs(world: &World, place: &Folder, bytes: u64) -> Self {
        let options = format!("size={bytes},mode=755");
        Self::new(world, &["-t", "tmpfs", "-o", &options], Path::new("tmpfs"), place)
    }

    pub(crate) fn small_disk(world: &World, place: &Folder) -> Self {
        Self::tmpfs(world, place, 16 * MIB)
    }

    /// Unlike a tmpfs, it can be mounted again with its files.
    pub(crate) fn bind(world: &World, disk: &Folder, place: &Folder) -> Self {
        Self::new(world, &["--bind"], disk.root(), place)
    }
}

impl Drop for Mount {
    /// Lazily, as a disk that is pulled out waits for nobody either.
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(&self.place).status().ok();
    }
}
