//! What a mirror has placed does not outlast its entry, after a crash or damage, and nothing else goes with it.

use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::Ordering::Relaxed;

use super::*;

fn mirroring(files: &[&str]) -> Pair {
    let mut pair = Pair::new();
    for file in files {
        let path = pair.path("source").join(file);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, file)).unwrap();
    }
    pair.scan(Scan::Full);
    pair.sync();
    pair
}

fn publish(pair: &mut Pair, change: impl FnOnce(&Path)) {
    change(&pair.path("source"));
    pair.scan(Scan::Full);
    while pair.pass_page(1000).unwrap().1 {}
}

/// Other bytes of the same size, with the same time.
fn rot(path: &Path) {
    let before = fs::metadata(path).unwrap();
    fs::write(path, vec![b'#'; before.len() as usize]).unwrap();
    fs::File::open(path).unwrap().set_modified(before.modified().unwrap()).unwrap();
}

/// Stops the mirror after it has seen to so many entries, and before it has recorded any.
fn crash_after(pair: &mut Pair, entries: u64) {
    pair.progress.fuse.store(entries, Relaxed);
    assert!(matches!(pair.check_entries(), Err(Error::Stopped)));
    pair.progress.fuse.store(0, Relaxed);
    (pair.mirror, pair.mirror_store) = (None, None);
}

/// As an agent does, which takes pages once it has recovered.
fn restart(pair: &mut Pair) {
    let (mut mirror, store) =
        Mirror::open(&pair.path("mirror.db"), pair.mirror_settings(), pair.progress.clone()).unwrap();
    mirror.first_audit().unwrap();
    while mirror.is_recovering().unwrap() {
        mirror.step(|| true, |_, _| {}).unwrap();
    }
    (pair.mirror, pair.mirror_store) = (Some(mirror), Some(store));
}

fn aside(pair: &Pair) -> Vec<String> {
    let top = pair.path("mirror/.longhaul/aside");
    let files = top.exists().then(|| paths_under(&top)).into_iter().flatten().filter(|path| path.is_file());
    files.map(|path| path.file_name().unwrap().to_str().unwrap().into()).collect()
}

#[test]
fn a_file_that_rots_before_it_is_recorded_is_moved_aside_when_the_origin_removes_it() {
    let mut pair = mirroring(&["kept"]);
    publish(&mut pair, |top| fs::write(top.join("brief"), "soon gone").unwrap());
    (pair.mirror, pair.mirror_store) = (None, None);
    let modified = fs::metadata(pair.path("source/brief")).unwrap().modified().unwrap();
    fs::write(pair.path("mirror/brief"), "soon g#ne").unwrap();
    fs::File::open(pair.path("mirror/brief")).unwrap().set_modified(modified).unwrap();
    restart(&mut pair);
    publish(&mut pair, |top| fs::remove_file(top.join("brief")).unwrap());
    pair.sync();
    pair.assert_equal();
    assert_eq!(aside(&pair), ["brief"]);
}

#[test]
fn damage_that_is_found_only_as_its_folder_is_removed_is_moved_aside() {
    let mut pair = mirroring(&["kept", "album/rotten", "album/sound"]);
    rot(&pair.path("mirror/album/rotten"));
    fs::set_permissions(pair.path("mirror/album/rotten"), PermissionsExt::from_mode(0o600)).unwrap();
    publish(&mut pair, |top| fs::remove_dir_all(top.join("album")).unwrap());
    pair.sync();
    pair.assert_equal();
    assert_eq!(aside(&pair), ["rotten"]);
}

#[test]
fn a_damaged_file_that_somebody_renames_or_excludes_is_left_alone() {
    let mut pair = mirroring(&["renamed", "excluded"]);
    ["mirror/renamed", "mirror/excluded"].iter().for_each(|path| rot(&pair.path(path)));
    assert_eq!(pair.mirror().unwrap().audit(true).unwrap().count, 2);
    (pair.mirror, pair.mirror_store) = (None, None);
    fs::rename(pair.path("mirror/renamed"), pair.path("mirror/rescued")).unwrap();
    let filter = Filter::new(&[], &["excluded".into()]).unwrap();
    let settings = MirrorSettings { filter, ..pair.mirror_settings() };
    (pair.mirror, pair.mirror_store) =
        Some(Mirror::open(&pair.path("mirror.db"), settings, pair.progress.clone()).unwrap()).unzip();
    pair.mirror().unwrap().first_audit().unwrap();
    pair.sync();
    assert_eq!(aside(&pair), [""; 0]);
    assert!(pair.path("mirror/rescued").exists() && pair.path("mirror/excluded").exists());
}

#[test]
fn a_folder_that_has_given_its_name_to_a_new_one_just_before_a_crash_is_not_taken_for_that() {
    for entries in 1..=5 {
        let mut pair = mirroring(&["logs/moved", "logs/stays"]);
        publish(&mut pair, |top| fs::rename(top.join("logs"), top.join("logs.old")).unwrap());
        publish(&mut pair, |top| {
            fs::create_dir_all(top.join("logs/inner")).unwrap();
            fs::rename(top.join("logs.old/moved"), top.join("logs/inner/moved")).unwrap();
        });
        crash_after(&mut pair, entries);
        restart(&mut pair);
        assert_eq!(pair.sync().notes, Notes::default(), "after {entries}");
        pair.assert_equal();
    }
}

#[test]
fn what_was_placed_in_a_reused_folder_just_before_a_crash_is_recovered() {
    let mut pair = mirroring(&["kept", "spool/old"]);
    publish(&mut pair, |top| fs::remove_dir_all(top.join("spool")).unwrap());
    publish(&mut pair, |top| {
        fs::create_dir(top.join("spool")).and_then(|()| fs::write(top.join("spool/brief"), "")).unwrap();
    });
    crash_after(&mut pair, 3);
    assert!(pair.path("mirror/spool/brief").exists());
    restart(&mut pair);
    publish(&mut pair, |top| fs::remove_file(top.join("spool/brief")).unwrap());
    assert_eq!(pair.sync().notes, Notes::default());
    pair.assert_equal();
}

#[test]
fn a_renamed_files_new_version_that_was_placed_just_before_a_crash_is_kept() {
    let mut pair = mirroring(&["draft", "report"]);
    publish(&mut pair, |top| fs::rename(top.join("draft"), top.join("report")).unwrap());
    publish(&mut pair, |top| fs::write(top.join("report"), "").unwrap());
    crash_after(&mut pair, 2);
    assert_eq!(fs::read(pair.path("mirror/report")).unwrap(), b"");
    restart(&mut pair);
    assert_eq!(pair.sync().notes, Notes::default());
    pair.assert_equal();
}

#[test]
fn a_file_that_has_given_its_name_to_a_new_one_just_before_a_crash_keeps_its_record() {
    let mut pair = mirroring(&["log"]);
    publish(&mut pair, |top| fs::rename(top.join("log"), top.join("log.old")).unwrap());
    publish(&mut pair, |top| {
        ["log", "log.old"].into_iter().for_each(|name| fs::write(top.join(name), &name[3..]).unwrap())
    });
    crash_after(&mut pair, 3);
    assert_eq!(fs::read(pair.path("mirror/log")).unwrap(), b"");
    restart(&mut pair);
    assert_eq!(pair.sync().notes, Notes::default());
    pair.assert_equal();
}
