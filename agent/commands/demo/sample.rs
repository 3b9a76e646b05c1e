//! The files that the demo distributes when it is given none: a little of each kind that a real share
//! holds.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;

use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};

/// A bound on the space that the files take.
pub(super) const DISK_BYTES: u64 = 48 << 20;
pub(super) const CHANGES: &str =
    "edited the middle of the video, renamed a folder of reports and deleted the log";

const VIDEO: &str = "media/training.mp4";
const VIDEO_BYTES: usize = 24 << 20;
const LOG: &str = "logs/orders.log";
const LOG_LINES: usize = 100_000;
const REPORTS_PER_YEAR: usize = 100;
const IMAGE_BYTES: u64 = 64 << 20;

pub(super) fn create(root: &Path) -> io::Result<()> {
    let mut random = SmallRng::seed_from_u64(4747);
    for folder in ["media", "logs", "tools", "inbox"] {
        fs::create_dir_all(root.join(folder))?;
    }
    let mut video = vec![0; VIDEO_BYTES];
    random.fill_bytes(&mut video);
    fs::write(root.join(VIDEO), &video)?;
    symlink("training.mp4", root.join("media/latest.mp4"))?;
    fs::write(root.join(LOG), orders(&mut random, LOG_LINES))?;
    for year in 2021..=2024 {
        let folder = root.join(format!("reports/{year}"));
        fs::create_dir_all(&folder)?;
        for number in 1..=REPORTS_PER_YEAR {
            let lines = random.random_range(10..200);
            fs::write(folder.join(format!("report {number}.txt")), orders(&mut random, lines))?;
        }
    }
    fs::write(root.join("tools/hello.sh"), "#!/bin/sh\necho hello\n")?;
    fs::set_permissions(root.join("tools/hello.sh"), Permissions::from_mode(0o755))?;
    // A disk image that is nearly all hole.
    let image = File::create(root.join("tools/disk.img"))?;
    image.write_all_at(b"boot sector", 0)?;
    image.set_len(IMAGE_BYTES)
}

/// Makes the changes that `CHANGES` describes.
pub(super) fn change(root: &Path) -> io::Result<()> {
    File::options()
        .write(true)
        .open(root.join(VIDEO))?
        .write_all_at(b"a new scene", VIDEO_BYTES as u64 / 2)?;
    fs::rename(root.join("reports/2021"), root.join("reports/archive"))?;
    fs::remove_file(root.join(LOG))
}

/// Replaces the video with other bytes.
pub(super) fn reshoot(root: &Path) -> io::Result<()> {
    let (mut video, draft) = (vec![0; VIDEO_BYTES], root.with_extension("draft"));
    SmallRng::from_rng(&mut rand::rng()).fill_bytes(&mut video);
    fs::write(&draft, video)?;
    fs::rename(draft, root.join(VIDEO))
}

fn orders(random: &mut SmallRng, lines: usize) -> String {
    let line = |number| {
        let (customer, items) = (random.random_range(1..500), random.random_range(1..20));
        format!("order {number} for customer {customer}: {items} items, packed and shipped\n")
    };
    (0..lines).map(line).collect()
}
