//! A folder that a test fills, changes and looks into. What it creates does not depend on the umask.

use std::fmt;
use std::fs::{self, File, Metadata, Permissions};
use std::hint::black_box;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use memmap2::MmapMut;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rustix::fs::{AtFlags, CWD, FileType, Mode, RenameFlags, Timespec, Timestamps};

use super::{KIB, MIB, Snapshot, eventually, until};

/// Bytes that do not compress, and share nothing with those of another seed.
pub(crate) fn noise(seed: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Lines that shrink to about a quarter, and have no chunk in common with those of another seed.
pub(crate) fn prose(seed: u64, length: u64) -> Vec<u8> {
    const WORDS: [&str; 8] =
        ["branch ", "office ", "sends ", "every ", "report\n", "before ", "monday ", "stock "];
    let mut dice = SmallRng::seed_from_u64(seed);
    let words = std::iter::repeat_with(|| WORDS[dice.random_range(0..WORDS.len())].bytes());
    words.flatten().take(length as usize).collect()
}

pub(crate) struct Folder(PathBuf);

impl fmt::Display for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.display().fmt(f)
    }
}

/// Changing it.
impl Folder {
    /// Creates the folders above it too.
    pub(crate) fn make_folder(&self, name: impl AsRef<Path>) {
        make_folders(&self.path(name));
    }

    /// Creates the file and its folders, or writes over it in place.
    pub(crate) fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let mut file = self.open(name);
        file.set_len(0).unwrap();
        file.write_all(content.as_ref()).unwrap();
    }

    /// Leaves the rest of the file alone. Writing beyond its end makes a hole.
    pub(crate) fn write_at(&self, name: impl AsRef<Path>, offset: u64, content: impl AsRef<[u8]>) {
        self.open(name).write_all_at(content.as_ref(), offset).unwrap();
    }

    pub(crate) fn append(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        self.write_at(&name, self.stat(&name).len(), content);
    }

    pub(crate) fn set_length(&self, name: impl AsRef<Path>, bytes: u64) {
        self.open(name).set_len(bytes).unwrap();
    }

    fn open(&self, name: impl AsRef<Path>) -> File {
        let path = self.vacancy(&name);
        if let Ok(file) = File::create_new(&path) {
            self.chmod(name, 0o644);
            return file;
        }
        File::options().write(true).open(path).unwrap()
    }

    /// The path for a new entry, whose folder now exists.
    fn vacancy(&self, name: impl AsRef<Path>) -> PathBuf {
        let path = self.path(name);
        make_folders(path.parent().unwrap());
        path
    }

    /// `count` different files of 4 KiB, as `folder/0` and so on.
    pub(crate) fn write_many(&self, folder: &str, count: u64) {
        let seed = u64::from_le_bytes(*blake3::hash(folder.as_bytes()).as_bytes().first_chunk().unwrap());
        for number in 0..count {
            self.write(format!("{folder}/{number}"), noise(seed ^ number, 4 * KIB));
        }
    }

    /// A little of everything ordinary: 16 files, of which `video.bin` has 2 MiB.
    pub(crate) fn write_sample(&self) {
        self.write("readme.txt", "Read me first.\n");
        self.write("video.bin", noise(1000, 2 * MIB));
        self.write("docs/report.txt", "All is well.\n".repeat(1000));
        self.write("docs/tools/run.sh", "#!/bin/sh\n");
        self.chmod("docs/tools/run.sh", 0o755);
        self.write_many("photos", 12);
        self.symlink("latest", "docs/report.txt");
        self.make_folder("empty");
    }

    pub(crate) fn symlink(&self, name: impl AsRef<Path>, target: impl AsRef<Path>) {
        std::os::unix::fs::symlink(target, self.vacancy(name)).unwrap();
    }

    pub(crate) fn hard_link(&self, name: impl AsRef<Path>, existing: impl AsRef<Path>) {
        fs::hard_link(self.path(existing), self.vacancy(name)).unwrap();
    }

    /// A FIFO, a socket, or a device with the numbers of `/dev/null`.
    pub(crate) fn make_special(&self, name: impl AsRef<Path>, kind: FileType) {
        let (mode, device) = (Mode::from_raw_mode(0o644), rustix::fs::makedev(1, 3));
        rustix::fs::mknodat(CWD, self.vacancy(name), kind, mode, device).unwrap();
    }

    pub(crate) fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) {
        fs::rename(self.path(from), self.vacancy(to)).unwrap();
    }

    pub(crate) fn swap(&self, a: impl AsRef<Path>, b: impl AsRef<Path>) {
        rustix::fs::renameat_with(CWD, self.path(a), CWD, self.path(b), RenameFlags::EXCHANGE).unwrap();
    }

    /// Whatever it is, with all that it holds.
    pub(crate) fn remove(&self, name: impl AsRef<Path>) {
        let remove = if self.stat(&name).is_dir() { fs::remove_dir_all } else { fs::remove_file };
        remove(self.path(name)).unwrap();
    }

    /// Makes the whole folder a copy of another, as taking or restoring a backup does.
    pub(crate) fn replace_with(&self, other: &Self) {
        if self.0.exists() {
            fs::remove_dir_all(&self.0).unwrap();
        }
        assert!(Command::new("cp").arg("-a").args([&other.0, &self.0]).status().unwrap().success());
    }

    pub(crate) fn chmod(&self, name: impl AsRef<Path>, mode: u32) {
        fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    pub(crate) fn set_mtime(&self, name: impl AsRef<Path>, seconds: i64, nanoseconds: i64) {
        let time = Timespec { tv_sec: seconds, tv_nsec: nanoseconds };
        let times = Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(CWD, self.path(name), &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }

    /// Does `change`, and puts the modification time back.
    pub(crate) fn keeping_mtime(&self, name: impl AsRef<Path>, change: impl FnOnce()) {
        let before = self.stat(&name);
        change();
        self.set_mtime(name, before.mtime(), before.mtime_nsec());
    }

    /// Changes a byte as a failing disk would, with no trace in size, times or inode. On a tmpfs, a page
    /// that was mapped for a read takes a write without the kernel hearing of it.
    pub(crate) fn flip_unseen(&self, name: &str, offset: u64) {
        let stamp = || {
            let stat = self.stat(name);
            (stat.mtime(), stat.mtime_nsec(), stat.ctime(), stat.ctime_nsec())
        };
        let before = stamp();
        let file = File::options().read(true).write(true).open(self.path(name)).unwrap();
        // SAFETY: nothing else writes or truncates the file while it is mapped.
        #[allow(unsafe_code)]
        let mut map = unsafe { MmapMut::map_mut(&file) }.unwrap();
        map[offset as usize] = !black_box(map[offset as usize]);
        drop(map);
        assert_eq!(stamp(), before, "the file system noticed a write through a mapping");
    }
}

/// Looking into it.
impl Folder {
    pub(crate) fn at(root: PathBuf) -> Self {
        Self(root)
    }

    pub(crate) fn root(&self) -> &Path {
        &self.0
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.join(name)
    }

    /// What is at its top, sorted.
    pub(crate) fn entries(&self) -> Vec<String> {
        let names =
            std::fs::read_dir(self.root()).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
        Vec::from_iter(std::collections::BTreeSet::from_iter(names))
    }

    pub(crate) fn has(&self, name: impl AsRef<Path>) -> bool {
        self.path(name).symlink_metadata().is_ok()
    }

    #[track_caller]
    pub(crate) fn stat(&self, name: impl AsRef<Path>) -> Metadata {
        self.path(name).symlink_metadata().unwrap()
    }

    #[track_caller]
    pub(crate) fn mode(&self, name: impl AsRef<Path>) -> u32 {
        self.stat(name).mode() & 0o7777
    }

    #[track_caller]
    pub(crate) fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// The room that it takes, with all that it holds. That may change meanwhile.
    pub(crate) fn disk_bytes(&self) -> u64 {
        let entries = walkdir::WalkDir::new(&self.0).into_iter().flatten();
        entries.filter_map(|entry| entry.metadata().ok()).map(|stat| stat.blocks() * 512).sum()
    }

    /// Unlike `assert_eq!`, it does not print megabytes when it fails.
    #[track_caller]
    pub(crate) fn assert_holds(&self, name: &str, content: impl AsRef<[u8]>) {
        assert!(self.read(name) == content.as_ref(), "{self}/{name} has other content");
    }

    #[track_caller]
    pub(crate) fn snapshot(&self) -> Snapshot {
        self.snapshot_except(&[])
    }

    #[track_caller]
    pub(crate) fn snapshot_except(&self, paths: &[&str]) -> Snapshot {
        Snapshot::take(&self.0, paths).unwrap()
    }

    /// Every path but those of folders and of a mirror's working files, in order.
    #[track_caller]
    pub(crate) fn names(&self) -> Vec<String> {
        if !self.0.exists() {
            return Vec::new();
        }
        self.snapshot().leaves().map(|path| path.to_string_lossy().into_owned()).collect()
    }

    #[track_caller]
    pub(crate) fn assert_copy_of(&self, original: &Self) {
        self.snapshot().assert_copy_of(&original.snapshot());
    }

    /// Waits, without asking any agent to do anything.
    #[track_caller]
    pub(crate) fn await_copy_of(&self, original: &Self) {
        let original = original.snapshot();
        eventually("the copy is equal", || {
            Snapshot::take(&self.0, &[]).map_err(|error| error.to_string())?.compare(&original)
        });
    }

    /// Where a mirror keeps what it has moved out of the way.
    pub(crate) fn aside(&self) -> Self {
        Self(self.path(".longhaul/aside"))
    }

    /// Where a mirror keeps its partial downloads.
    pub(crate) fn staging(&self) -> Self {
        Self(self.path(".longhaul/staging"))
    }

    /// Demands that a file of this name and content has been moved aside.
    #[track_caller]
    pub(crate) fn assert_set_aside(&self, file_name: &str, content: impl AsRef<[u8]>) {
        let (aside, names) = (self.aside(), self.aside().names());
        let is_it =
            |name: &String| Path::new(name).ends_with(file_name) && aside.read(name) == content.as_ref();
        assert!(names.iter().any(is_it), "{file_name} is not kept aside with its content, among {names:?}");
    }

    /// Demands that a mirror holds no partial download, and has taken none of its files for a stranger's.
    #[track_caller]
    pub(crate) fn assert_tidy(&self) {
        assert_eq!(self.aside().names(), [""; 0], "files were moved aside");
        until("no partial download is left", || fs::read_dir(self.staging().0).unwrap().next().is_none());
    }
}

fn make_folders(path: &Path) {
    if !path.exists() {
        make_folders(path.parent().unwrap());
        fs::create_dir(path).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    }
}
