//! An ext4 file system on a loop device. Its image has what has been written out, and nothing of the page cache.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use rustix::fs::{SeekFrom, major, minor, seek};

use crate::harness::{Folder, KIB, MIB, Mount, World};

const DISK_BYTES: u64 = 128 * MIB;
const PIECE_BYTES: u64 = 64 * KIB;
/// No commits by the clock, and none of ext4's favours to programs that forget to sync.
const OPTIONS: &str = "loop,commit=3600,data=writeback,noauto_da_alloc,noinit_itable,noatime";

/// What reaches a disk without being synced, since a kernel may write out anything at any time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unsynced {
    Lost,
    /// Names and attributes, but not the bytes of files.
    NamesKept,
    Kept,
}

/// By offset, the pieces that are not holes. Successive images share those that are equal.
#[derive(Clone, Default)]
pub(super) struct Image(BTreeMap<u64, Arc<[u8]>>);

pub(super) struct Disk {
    mount: Option<Mount>,
    world: World,
    place: Folder,
    image: PathBuf,
}

impl Disk {
    /// An empty one, at `name` in the world.
    pub(super) fn new(world: &World, name: &str) -> Self {
        let (place, image) = (world.folder(name), world.path(&format!("{name}.img")));
        File::create(&image).unwrap().set_len(DISK_BYTES).unwrap();
        let lazily = "lazy_itable_init=1,lazy_journal_init=1";
        let layout = ["-q", "-b", "4096", "-I", "256", "-N", "512", "-O", "^fast_commit", "-E", lazily];
        assert!(Command::new("mkfs.ext4").args(layout).arg(&image).status().unwrap().success());
        let mut disk = Self { mount: None, world: world.clone(), place, image };
        disk.mount();
        disk.place.remove("lost+found");
        disk
    }

    fn mount(&mut self) {
        self.mount = Some(Mount::new(&self.world, &["-t", "ext4", "-o", OPTIONS], &self.image, &self.place));
    }

    pub(super) fn write_out(&self, unsynced: Unsynced) {
        let top = File::open(self.place.root()).unwrap();
        match unsynced {
            Unsynced::Lost => {}
            // Syncing any folder commits ext4's whole journal.
            Unsynced::NamesKept => top.sync_all().unwrap(),
            Unsynced::Kept => rustix::fs::syncfs(top).unwrap(),
        }
    }

    /// How many sectors the device has written; `None` while it is at work.
    pub(super) fn written(&self) -> Option<u64> {
        const WRITTEN_SECTORS: usize = 6;
        const IN_FLIGHT: usize = 8;
        let device = self.place.stat("").dev();
        let text = fs::read_to_string(format!("/sys/dev/block/{}:{}/stat", major(device), minor(device)));
        let fields = Vec::from_iter(text.unwrap().split_whitespace().map(|it| it.parse::<u64>().unwrap()));
        (fields[IN_FLIGHT] == 0).then_some(fields[WRITTEN_SECTORS])
    }

    pub(super) fn image(&self, earlier: &Image) -> Image {
        let (file, mut image, mut offset) = (File::open(&self.image).unwrap(), Image::default(), 0);
        let mut piece = vec![0; PIECE_BYTES as usize];
        while let Ok(data) = seek(&file, SeekFrom::Data(offset)) {
            let start = data - data % PIECE_BYTES;
            file.read_exact_at(&mut piece, start).unwrap();
            let known = earlier.0.get(&start).filter(|known| known[..] == piece[..]);
            image.0.insert(start, known.cloned().unwrap_or_else(|| piece[..].into()));
            offset = start + PIECE_BYTES;
        }
        image
    }

    /// Mounts an image in the place of what is there, as a machine does when the power is back.
    pub(super) fn restore(&mut self, image: &Image) {
        self.mount = None;
        // A new file, since the old device may not have let go of its own yet.
        fs::remove_file(&self.image).unwrap();
        let file = File::create(&self.image).unwrap();
        file.set_len(DISK_BYTES).unwrap();
        image.0.iter().for_each(|(offset, piece)| file.write_all_at(piece, *offset).unwrap());
        self.mount();
    }
}

#[test]
#[ignore = "needs root, to mount ext4; run tests/privileged.sh"]
fn an_image_lacks_what_was_not_synced() {
    let world = World::in_memory();
    let (mut disk, folder) = (Disk::new(&world, "disk"), world.place("disk"));
    let outcomes =
        [(Unsynced::Lost, None), (Unsynced::NamesKept, Some("")), (Unsynced::Kept, Some("unsynced"))];
    for (unsynced, left) in outcomes {
        folder.write("synced", format!("{unsynced:?}"));
        File::open(folder.path("synced")).unwrap().sync_all().unwrap();
        folder.write(format!("{unsynced:?}"), "unsynced");
        disk.write_out(unsynced);
        disk.restore(&disk.image(&Image::default()));
        folder.assert_holds("synced", format!("{unsynced:?}"));
        assert_eq!(fs::read_to_string(folder.path(format!("{unsynced:?}"))).ok().as_deref(), left);
    }
}
