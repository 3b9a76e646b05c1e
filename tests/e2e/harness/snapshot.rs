//! All that a copy must keep of a tree, read with none of longhaul's code: names as bytes, types,
//! content, modes, modification times to the nanosecond, link targets, hard links and holes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::{Folder, KIB, MIB, World};

const WORK_FOLDER: &str = ".longhaul";
const BLOCK_BYTES: u64 = 4 * KIB;
/// A copy may fill this much of a hole at each edge of the data, and of a file that is this small.
const HOLE_EDGE_BYTES: u64 = 256 * KIB;
const DIFFERENCES_SHOWN: usize = 20;

/// By relative path. The top folder's is empty.
pub(crate) struct Snapshot(BTreeMap<PathBuf, Entry>);

struct Entry {
    exact: Exact,
    layout: Layout,
}

#[derive(Debug, PartialEq)]
struct Exact {
    kind: Kind,
    mode: String,
    mtime: (i64, i64),
}

#[derive(Debug, PartialEq)]
enum Kind {
    /// `first_name` is the first path, in order, that has the same inode.
    File {
        size: u64,
        digest: blake3::Hash,
        first_name: PathBuf,
    },
    Folder,
    // Not a `PathBuf`, for which `a/` and `a` are equal.
    Symlink {
        target: OsString,
    },
    Special,
}

/// The parts of a file that are not holes.
#[derive(Default)]
struct Layout {
    runs: u64,
    bytes: u64,
}

impl Snapshot {
    /// Leaves out `except`, and a mirror's working files.
    pub(super) fn take(root: &Path, except: &[&str]) -> io::Result<Self> {
        let (mut entries, mut first_names) = (BTreeMap::new(), HashMap::new());
        let mut unread = BTreeSet::from([PathBuf::new()]);
        while let Some(name) = unread.pop_first() {
            if except.iter().chain(&[WORK_FOLDER]).any(|skipped| name == Path::new(skipped)) {
                continue;
            }
            let path = root.join(&name);
            let stat = path.symlink_metadata()?;
            let mut layout = Layout::default();
            let kind = if stat.is_dir() {
                for child in fs::read_dir(&path)? {
                    unread.insert(name.join(child?.file_name()));
                }
                Kind::Folder
            } else if stat.is_file() {
                let first_name = first_names.entry((stat.dev(), stat.ino())).or_insert(name.clone()).clone();
                Kind::File { size: stat.len(), digest: digest(&File::open(&path)?, &mut layout)?, first_name }
            } else if stat.is_symlink() {
                Kind::Symlink { target: fs::read_link(&path)?.into() }
            } else {
                Kind::Special
            };
            let (mode, mtime) = (format!("{:o}", stat.mode() & 0o7777), (stat.mtime(), stat.mtime_nsec()));
            entries.insert(name, Entry { exact: Exact { kind, mode, mtime }, layout });
        }
        Ok(Self(entries))
    }

    /// Without the attributes of the top folder, which longhaul leaves alone if it found files in it.
    pub(crate) fn below_top(mut self) -> Self {
        self.0.remove(Path::new(""));
        self
    }

    /// Every path but those of folders.
    pub(super) fn leaves(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().filter(|(_, entry)| entry.exact.kind != Kind::Folder).map(|(name, _)| name.as_path())
    }

    /// Each regular file, with the hash of its content.
    pub(crate) fn contents(&self) -> impl Iterator<Item = (&Path, blake3::Hash)> {
        self.0.iter().filter_map(|(name, entry)| match entry.exact.kind {
            Kind::File { digest, .. } => Some((name.as_path(), digest)),
            _ => None,
        })
    }

    /// The error lists the differences.
    pub(super) fn compare(&self, original: &Self) -> Result<(), String> {
        let names: BTreeSet<_> = self.0.keys().chain(original.0.keys()).collect();
        let differences = names.into_iter().filter_map(|name| {
            let difference = match (original.0.get(name), self.0.get(name)) {
                (Some(original), Some(copy)) => copy.difference(original)?,
                (Some(_), None) => "is missing from the copy".to_owned(),
                (None, _) => "is only in the copy".to_owned(),
            };
            Some(format!("\n{name:?} {difference}"))
        });
        let report: String = differences.take(DIFFERENCES_SHOWN).collect();
        if report.is_empty() { Ok(()) } else { Err(report) }
    }

    #[track_caller]
    pub(crate) fn assert_copy_of(&self, original: &Self) {
        if let Err(differences) = self.compare(original) {
            panic!("the trees differ:{differences}");
        }
    }
}

impl Entry {
    fn difference(&self, original: &Self) -> Option<String> {
        let Layout { runs, bytes } = original.layout;
        if self.exact != original.exact {
            Some(format!("differs\n  original: {:?}\n  copy:     {:?}", original.exact, self.exact))
        } else if self.layout.bytes > bytes + (2 * runs + 1) * HOLE_EDGE_BYTES {
            Some(format!("has its holes filled: {} bytes of data for {bytes}", self.layout.bytes))
        } else {
            None
        }
    }
}

/// Hashes the size and each block that is not all zeros, so that holes are neither read nor counted.
fn digest(file: &File, layout: &mut Layout) -> io::Result<blake3::Hash> {
    const ZEROS: [u8; BLOCK_BYTES as usize] = [0; _];
    let (size, mut hasher, mut buffer, mut offset) =
        (file.metadata()?.len(), blake3::Hasher::new(), ZEROS, 0);
    hasher.update(&size.to_le_bytes());
    while offset < size {
        let start = match seek(file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => break,
            start => start?,
        };
        let end = seek(file, SeekFrom::Hole(start))?.min(size);
        *layout = Layout { runs: layout.runs + 1, bytes: layout.bytes + end.saturating_sub(start) };
        for at in (start - start % BLOCK_BYTES..end).step_by(BLOCK_BYTES as usize) {
            let block = &mut buffer[..BLOCK_BYTES.min(size - at) as usize];
            file.read_exact_at(block, at)?;
            if *block != ZEROS[..block.len()] {
                hasher.update(&at.to_le_bytes()).update(block);
            }
        }
        offset = end.next_multiple_of(BLOCK_BYTES);
    }
    Ok(hasher.finalize())
}

#[test]
fn the_comparison_sees_every_kind_of_difference() {
    let world = World::new();
    let tree = |name: &str, change: fn(&Folder)| {
        let folder = world.folder(name);
        folder.write("file", "content");
        folder.hard_link("twin", "file");
        folder.symlink("link", "target");
        folder.write_at("sparse", 4 * MIB, "end");
        folder.make_folder("folder");
        change(&folder);
        for name in ["", "file", "twin", "link", "sparse", "folder"] {
            folder.set_mtime(name, 1, 0);
        }
        folder
    };
    let original = tree("original", |_| ()).snapshot();
    let same = tree("same", |folder| folder.write(".longhaul/work", ""));
    same.snapshot().assert_copy_of(&original);
    same.set_mtime("link", 1, 1);
    assert!(same.snapshot().compare(&original).is_err());

    let changes: [fn(&Folder); 8] = [
        |folder| folder.write("file", "Content"),
        |folder| folder.write_at("sparse", MIB, "x"),
        |folder| folder.write_at("sparse", 0, vec![0; 4 * MIB as usize]),
        |folder| folder.chmod("folder", 0o1755),
        |folder| folder.write("folder/extra", ""),
        |folder| folder.swap("folder", "link"),
        |folder| {
            folder.remove("twin");
            folder.write("twin", "content");
        },
        |folder| {
            folder.remove("link");
            folder.symlink("link", "target/");
        },
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let changed = tree(&number.to_string(), change).snapshot();
        assert!(changed.compare(&original).is_err(), "change {number} went unseen");
    }
}
