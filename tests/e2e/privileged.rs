//! What only root can arrange: disks that fill, mounts that go, other owners, and devices.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, lchown};
use std::process::Command;

use rustix::fs::{FileType, IFlags, ioctl_getflags, ioctl_setflags};

use crate::harness::rpc::{DENIED, GRANTED, Locker};
use crate::harness::{Agent, Folder, MIB, Mount, Offices, Pair, Share, World, noise, until};
use crate::mass_deletion::{assert_holds_deletions, assert_survives};

/// Takes all but `spare_bytes` of a small disk, with a file named `ballast`.
fn fill(disk: &Folder, spare_bytes: u64) {
    let mut ballast = File::create(disk.path("ballast")).unwrap();
    let written = io::copy(&mut io::Read::take(io::repeat(1), 32 * MIB), &mut ballast);
    assert_eq!(written.unwrap_err().kind(), ErrorKind::StorageFull);
    ballast.set_len(disk.stat("ballast").len() - spare_bytes).unwrap();
}

/// Demands that `sync` does not claim success, and that status blames a full disk at `path`.
#[track_caller]
fn assert_disk_is_blamed(agent: &Agent, path: &str) {
    let sync = agent.try_sync();
    if sync.code != Some(3) {
        sync.fails_at_once();
    }
    let blames = |text: &str| text.contains(path) && (text.contains("No space") || text.contains("is full"));
    agent.await_share("status names the path and the cause", |share: &Share| {
        share.reason.as_deref().is_some_and(blames)
            || share.outstanding.iter().any(|report| blames(&format!("{} {}", report.path, report.reason)))
    });
}

/// A mirror on a disk too full for the new version of `video.bin`, which it has been told of.
fn mirror_on_a_full_disk() -> (Mount, Folder, Pair) {
    let (mount, disk, pair) = mirror_on_a_small_disk();
    let mut pair = pair.mirroring(Folder::write_sample);
    let old = pair.source.read("video.bin");
    fill(&disk, 2 * MIB);
    pair.hq.paused(|| pair.source.write("video.bin", noise(1, 6 * MIB)));
    pair.hq.sync();
    assert_disk_is_blamed(&pair.branch, "video.bin");
    pair.mirror.assert_holds("video.bin", old);
    (mount, disk, pair)
}

#[test]
#[ignore = "needs root, to mount a small disk; run tests/privileged.sh"]
fn a_full_disk_is_named_keeps_old_versions_whole_and_is_retried_unaided() {
    let (_mount, disk, pair) = mirror_on_a_full_disk();
    disk.remove("ballast");
    pair.mirror.await_copy_of(&pair.source);
    let share = pair.branch.sync();
    assert!(share.counters.fetched_bytes < 4 * share.bytes, "it kept fetching: {share:#?}");
    pair.mirror.assert_tidy();
}

#[test]
#[ignore = "needs root, to mount a small disk; run tests/privileged.sh"]
fn an_agent_restarts_on_a_full_disk_and_sync_finishes_as_soon_as_there_is_room() {
    let (_mount, disk, mut pair) = mirror_on_a_full_disk();
    pair.branch.kill();
    pair.branch.start();
    assert_disk_is_blamed(&pair.branch, "video.bin");
    disk.remove("ballast");
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
#[ignore = "needs root, to mount a small disk; run tests/privileged.sh"]
fn a_full_disk_under_the_state_of_either_agent_is_named_and_survived() {
    for at_origin in [true, false] {
        let pair = Pair::new();
        let state = pair.world.folder(if at_origin { "hq.home/state" } else { "branch.home/state" });
        let _mount = Mount::small_disk(&pair.world, &state);
        let pair = pair.mirroring(Folder::write_sample);
        fill(&state, 0);
        pair.source.write_many("more", 300);
        if !at_origin {
            pair.hq.sync();
        }
        assert_disk_is_blamed(if at_origin { &pair.hq } else { &pair.branch }, &state.to_string());
        state.remove("ballast");
        pair.converge();
        pair.mirror.assert_tidy();
    }
}

#[test]
#[ignore = "needs root, to make a file immutable; run tests/privileged.sh"]
fn an_old_version_that_could_not_be_replaced_still_goes_when_the_origin_removes_it() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    let old = File::open(pair.mirror.path("readme.txt")).unwrap();
    let flags = ioctl_getflags(&old).unwrap();
    ioctl_setflags(&old, flags | IFlags::IMMUTABLE).unwrap();
    pair.source.write("readme.txt", "newer");
    pair.hq.sync();
    let sync = pair.branch.try_sync();
    pair.branch.paused(|| {
        ioctl_setflags(&old, flags).unwrap();
        pair.source.remove("readme.txt");
    });
    sync.exits(3);
    pair.converge();
}

/// `north` has its journal on a small disk.
fn writer_with_a_small_disk() -> (Mount, Folder, Offices) {
    let offices = Offices::new(Offices::ONE);
    let disk = offices.world.folder("north.home/journal");
    let mount = Mount::tmpfs(&offices.world, &disk, 24 * MIB);
    (mount, disk, offices.open(|source| source.write("books", "old")))
}

#[test]
#[ignore = "needs root, to mount a small disk; run tests/privileged.sh"]
fn a_journal_that_cannot_be_opened_on_a_full_disk_is_sent_as_soon_as_there_is_room() {
    let (_mount, disk, mut offices) = writer_with_a_small_disk();
    let file = offices.mount("north").open("books").unwrap();
    let (one, other) = (Locker::new("one", &file), Locker::new("other", &file));
    assert_eq!([(0, 1), (5, 1)].map(|range| one.lock(&offices["north"], range, true)), [GRANTED; 2]);
    offices.cut("north");
    offices.mount("north").save("books", "acknowledged").unwrap();
    offices["north"].stop();
    fill(&disk, 0);
    offices["north"].start();
    assert!(offices["north"].writing().problem.is_some_and(|it| it.contains("journal")));
    offices.mend("north");
    assert_ne!(other.lock(&offices["north"], (0, 1), true), GRANTED);
    one.unlock(&offices["north"], (5, 1));
    disk.remove("ballast");
    offices.await_at_origin("books", "acknowledged");
    assert_eq!([(0, 1), (5, 1)].map(|range| other.lock(&offices["north"], range, true)), [DENIED, GRANTED]);
    offices.mount("north").save("books", "and more").unwrap();
    offices.await_at_origin("books", "and more");
}

#[test]
#[ignore = "needs root, to mount a small disk; run tests/privileged.sh"]
fn a_lock_is_released_on_a_full_disk_and_does_not_come_back() {
    let (_mount, disk, mut offices) = writer_with_a_small_disk();
    let file = offices.mount("north").open("books").unwrap();
    let (one, other) = (Locker::new("one", &file), Locker::new("other", &file));
    assert_eq!(one.lock(&offices["north"], (0, 0), true), GRANTED);
    fill(&disk, 0);
    one.unlock(&offices["north"], (0, 0));
    until("another site gets it", || other.lock(&offices["hq"], (0, 0), true) == GRANTED);

    let log = disk.names().into_iter().find(|name| name.ends_with("records.db-wal")).unwrap();
    let before = disk.stat(&log).len();
    disk.remove("ballast");
    until("the release is recorded", || disk.stat(&log).len() > before);
    offices["north"].stop();
    offices["north"].start();
    assert_eq!(offices["north"].writing().locks, 0);
}

#[test]
#[ignore = "needs root, to mount XFS; run tests/privileged.sh"]
fn copies_and_longer_versions_share_their_blocks_where_the_file_system_can() {
    let mut pair = Pair::new();
    let (disk, image) = (pair.world.folder("disk"), pair.world.path("xfs.img"));
    File::create(&image).unwrap().set_len(512 * MIB).unwrap();
    assert!(Command::new("mkfs.xfs").args(["-q", "-m", "reflink=1"]).arg(&image).status().unwrap().success());
    let _mount = Mount::new(&pair.world, &["-o", "loop"], &image, &disk);
    pair.mirror = pair.world.place("disk/mirror");
    let mut pair = pair.subscribing("").mirroring(|source| source.write("image", noise(1, 32 * MIB)));
    let free_bytes = || rustix::fs::statvfs(disk.root()).map(|disk| disk.f_bavail * disk.f_frsize).unwrap();
    let before = free_bytes();
    pair.hq.paused(|| {
        pair.source.write("copy", noise(1, 32 * MIB));
        pair.source.write("longer", [noise(1, 32 * MIB), noise(2, 1000)].concat());
    });
    pair.converge();
    assert!(before - free_bytes() < 8 * MIB, "{} bytes were taken", before - free_bytes());
    pair.source.write_at("copy", 5 * MIB, "edited");
    pair.converge();
}

/// A pair whose mirror is on a small disk of its own.
fn mirror_on_a_small_disk() -> (Mount, Folder, Pair) {
    let mut pair = Pair::new();
    let disk = pair.world.folder("disk");
    pair.mirror = pair.world.place("disk/mirror");
    (Mount::small_disk(&pair.world, &disk), disk, pair.subscribing(""))
}

#[test]
#[ignore = "needs root, to mount a small disk; run tests/privileged.sh"]
fn files_that_fit_only_one_at_a_time_are_all_updated() {
    let (_mount, _, pair) = mirror_on_a_small_disk();
    let mut pair =
        pair.mirroring(|source| (0..4).for_each(|n| source.write(n.to_string(), noise(n, 3 * MIB))));
    pair.hq.paused(|| (0..4).for_each(|n| pair.source.append(n.to_string(), "more")));
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
#[ignore = "needs root, to mount a small disk; run tests/privileged.sh"]
fn small_files_that_do_not_fit_are_not_fetched_and_none_is_forgotten() {
    let (_mount, disk, pair) = mirror_on_a_small_disk();
    let pair = pair.publishing("max_deletion = '100%'").mirroring(|source| source.write("kept", ""));
    fill(&disk, 0);
    (0..300).for_each(|n| pair.source.write(format!("{n:03}"), noise(n, 5000)));
    pair.hq.sync();
    assert_disk_is_blamed(&pair.branch, "000");
    assert_eq!(pair.branch.share().counters.fetched_bytes, 0);
    (0..250).for_each(|n| pair.source.remove(format!("{n:03}")));
    pair.branch.await_share("the removals have arrived", |share| share.files == 51);
    disk.remove("ballast");
    pair.mirror.await_copy_of(&pair.source);
}

#[test]
#[ignore = "needs root, to mount and unmount; run tests/privileged.sh"]
fn a_mirror_whose_disk_is_not_mounted_waits_for_it() {
    let pair = Pair::new();
    let disk = pair.world.folder("disk");
    pair.mirror.make_folder("");
    let mount = Mount::bind(&pair.world, &disk, &pair.mirror);
    let mut pair = pair.mirroring(Folder::write_sample);
    pair.branch.stop();
    drop(mount);
    pair.branch.start();
    pair.branch.try_sync().exits(1).complains("seems to be unmounted");
    assert!(!pair.mirror.has(".longhaul"));
    let _mount = Mount::bind(&pair.world, &disk, &pair.mirror);
    assert_eq!(pair.converge().counters.fetched_bytes, 0);
}

#[test]
#[ignore = "needs root, to own a seed that the agent does not; run tests/privileged.sh"]
fn a_seed_that_belongs_to_another_user_is_reused() {
    let pair = Pair::within(World::unprivileged()).mirroring(|source| source.write("kept", ""));
    std::fs::write(pair.mirror.path("image"), noise(1, MIB)).unwrap();
    pair.source.write("image", noise(1, MIB));
    pair.source.set_mtime("image", 1_000_000, 0);
    assert_eq!(pair.converge().counters.fetched_bytes, 0);
}

/// Unmounts and remounts a disk at `place`, with the agent running.
fn assert_unmounting_deletes_nothing(pair: Pair, place: &str) {
    let (disk, place) = (pair.world.folder("disk"), pair.world.folder(place));
    disk.write_many("on-disk", 3);
    let mount = Mount::bind(&pair.world, &disk, &place);
    let mut pair = pair.mirroring(|_| ());
    let loss = |pair: &mut Pair| {
        drop(mount);
        assert_holds_deletions(&pair.hq);
    };
    let (world, mut remount) = (pair.world.clone(), None);
    assert_survives(&mut pair, loss, |_| remount = Some(Mount::bind(&world, &disk, &place)));
}

#[test]
#[ignore = "needs root, to mount and unmount; run tests/privileged.sh"]
fn unmounting_the_published_folder_deletes_nothing() {
    assert_unmounting_deletes_nothing(Pair::new(), "source");
}

#[test]
#[ignore = "needs root, to mount and unmount; run tests/privileged.sh"]
fn unmounting_a_subfolder_deletes_nothing_however_few_its_files() {
    let pair = Pair::new();
    pair.source.write_sample();

    assert_unmounting_deletes_nothing(pair, "source/mounted");
}

const OWNED: [&str; 4] = ["readme.txt", "docs", "latest", "docs/tools/run.sh"];

fn give_away(source: &Folder, user: u32, group: u32) {
    OWNED.iter().for_each(|name| lchown(source.path(name), Some(user), Some(group)).unwrap());
    // A change of owner clears this bit, so a mirror must set them in the right order.
    source.chmod("docs/tools/run.sh", 0o4755);
}

#[test]
#[ignore = "needs root, to change owners; run tests/privileged.sh"]
fn owners_are_kept_by_a_mirror_that_runs_as_root() {
    let owners = |folder: &Folder| OWNED.map(|name| (folder.stat(name).uid(), folder.stat(name).gid()));
    let mut pair = Pair::new().subscribing("setuid = true").mirroring(|source| {
        source.write_sample();
        give_away(source, 1234, 5678);
    });
    assert_eq!(owners(&pair.mirror), [(1234, 5678); 4]);
    pair.converge_without_fetching(|source| give_away(source, 4321, 8765));
    assert_eq!(owners(&pair.mirror), [(4321, 8765); 4]);
}

#[test]
#[ignore = "needs root, to change owners; run tests/privileged.sh"]
fn a_mirror_that_is_not_root_owns_its_files_and_does_not_complain() {
    let pair = Pair::within(World::unprivileged()).mirroring(|source| {
        source.write_sample();
        lchown(source.path("readme.txt"), Some(1234), Some(5678)).unwrap();
    });
    assert_eq!(pair.mirror.stat("readme.txt").uid(), pair.branch.home.stat("key").uid());
    assert_eq!(pair.converge().noticed_paths(), [""; 0]);
}

#[test]
#[ignore = "needs root, to make a device; run tests/privileged.sh"]
fn a_device_is_skipped_and_listed() {
    let pair = Pair::new().mirroring(Folder::write_sample);
    pair.source.make_special("docs/device", FileType::CharacterDevice);
    pair.converge_except(&["docs/device"]);
    assert_eq!(pair.hq.share().noticed_paths(), ["docs/device"]);
    assert!(!pair.mirror.has("docs/device"));
}
