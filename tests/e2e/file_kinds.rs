//! Every kind of name, file and attribute arrives as it is.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::FileType;

use crate::harness::{Folder, GIB, KIB, MIB, Pair, noise};

#[test]
fn odd_names_are_kept_byte_for_byte() {
    let (longest, longest_hebrew) = ([b'n'; 255], "ש".repeat(127) + "!");
    let names: [&[u8]; 17] = [
        b"latin1-\xe9\xff",
        b"latin1-\xe8\xff",
        b"new\nline",
        b"%20#?*[a]",
        b"back\\slash",
        b"back\\xff",
        b" spaces ",
        b"-rf",
        b"...",
        b"\x1b[31mred",
        b".longhaul",
        b"Case",
        b"case",
        "caf\u{e9}".as_bytes(),
        "cafe\u{301}".as_bytes(),
        &longest,
        longest_hebrew.as_bytes(),
    ];
    let names = names.map(|name| Path::new(OsStr::from_bytes(name)));
    let mut pair = Pair::new().mirroring(|source| {
        for (seed, name) in (0..).zip(names) {
            source.write(Path::new("files").join(name), noise(seed, 100));
            source.write(Path::new("folders").join(name).join(name), noise(seed, 200));
            source.symlink(Path::new("links").join(name), name);
        }
    });
    assert_eq!(pair.mirror.names().len(), 3 * names.len());
    pair.converge_without_fetching(|source| {
        source.swap("files/Case", "files/case");
        source.rename(Path::new("folders").join(names[0]), names[2]);
        source.remove(Path::new("files").join(names[1]));
    });
}

#[test]
fn reports_and_logs_escape_odd_names() {
    let name = OsStr::from_bytes(b"a\nb\xff\\c\x1b");
    let mut pair = Pair::new();
    pair.source.write("plain", "plain");
    pair.source.make_special(name, FileType::Fifo);
    pair.mirror.write(name, "a stranger");
    pair.start();
    for agent in [&mut pair.hq, &mut pair.branch] {
        let share = agent.sync();
        assert!(share.noticed_paths().iter().any(|path| path.starts_with(r"a\nb\xff\\c\")), "{share:#?}");
        let shown = agent.run(&["status"]).exits(0).prints(r"a\nb\xff\\c\").stdout;
        for text in [shown, agent.process().stderr()] {
            assert!(!text.contains("a\nb") && !text.contains(['\x1b', '\u{fffd}']), "{text:?}");
        }
    }
}

#[test]
fn a_tree_a_hundred_folders_deep_is_mirrored() {
    let mut pair = Pair::new().mirroring(|source| source.write("deeper/".repeat(100) + "file", "the bottom"));
    pair.converge_without_fetching(|source| source.rename("deeper", "moved"));
}

#[test]
fn empty_files_and_folders_are_mirrored_and_so_is_an_empty_share() {
    let pair = Pair::new().mirroring(|_| ());
    pair.source.write("nothing", "");
    pair.source.write("also/nothing", "");
    pair.source.make_folder("empty/within/empty");
    let share = pair.converge();
    assert_eq!((share.files, share.bytes), (2, 0));
}

#[test]
fn files_of_sizes_around_every_power_of_two_are_mirrored() {
    let sizes = || (1..=21).flat_map(|power| [(1 << power) - 1, 1 << power, (1 << power) + 1]);
    let pair =
        Pair::new().mirroring(|s| sizes().for_each(|size| s.write(size.to_string(), noise(size, size))));
    pair.mirror.assert_tidy();
}

#[test]
fn holes_are_neither_sent_nor_filled() {
    let pair = Pair::new().mirroring(|source| {
        source.set_length("all-hole", 256 * MIB);
        source.write_at("hole-first", 100 * MIB + 1, noise(1, 100 * KIB));
        source.write("hole-last", noise(2, 100 * KIB));
        source.set_length("hole-last", 100 * MIB + 1);
        (0..8).for_each(|island| source.write_at("islands", island * 30_000_001, noise(3 + island, 5000)));
    });
    pair.source.write_at("all-hole", 128 * MIB, "no longer");
    let share = pair.converge();
    assert!(share.counters.fetched_bytes < 4 * MIB, "{share:#?}");
    assert!(pair.link.down_bytes() < 2 * MIB);
}

#[test]
fn a_file_over_four_gibibytes_is_mirrored_and_updated() {
    let pair = Pair::new().mirroring(|source| {
        source.write("disk.img", noise(1, MIB));
        source.write_at("disk.img", 4 * GIB - MIB / 2, noise(2, MIB));
        source.write_at("disk.img", 5 * GIB + 3, noise(3, MIB));
    });
    pair.source.write_at("disk.img", 5 * GIB + 500 * KIB, "edited");
    let share = pair.converge();
    assert_eq!(share.bytes, 5 * GIB + 3 + MIB);
    assert!(share.counters.fetched_bytes < 5 * MIB, "{share:#?}");
    assert!(pair.mirror.stat("disk.img").blocks() * 512 < 8 * MIB);
}

#[test]
fn hard_links_stay_linked_and_equal_files_stay_apart() {
    let mut pair = Pair::new().mirroring(|source| {
        source.write("a", noise(1, MIB));
        source.hard_link("b", "a");
        source.hard_link("far/away/c", "a");
        source.write("equal", noise(1, MIB));
        source.write("empty", "");
        source.hard_link("empty-too", "empty");
    });
    assert_eq!((pair.mirror.stat("a").nlink(), pair.mirror.stat("equal").nlink()), (3, 1));

    pair.converge_without_fetching(|source| {
        source.remove("a");
        source.hard_link("d", "b");
    });
    pair.converge_without_fetching(|source| {
        source.remove("b");
        source.write("b", noise(1, MIB));
        source.remove("equal");
        source.hard_link("equal", "d");
    });
    pair.source.append("d", "seen under every name");
    pair.converge();
    pair.mirror.assert_tidy();
}

#[test]
fn symlinks_stay_symlinks_wherever_they_point() {
    let pair = Pair::new();
    let outside = pair.world.folder("outside");
    outside.write("secret", noise(1, MIB));
    let pair = pair.mirroring(|source| {
        source.write("folder/file", "content");
        source.symlink("dangling", "nowhere");
        source.symlink("loop", "loop");
        source.symlink("folder/up", "..");
        source.symlink("to-folder", "./folder//");
        source.symlink("absolute", outside.path("secret"));
        source.symlink("escaping", "../outside");
    });
    pair.source.remove("dangling");
    pair.source.symlink("dangling", "elsewhere");
    assert_eq!(pair.converge().files, 1);
    assert!(pair.link.down_bytes() < MIB, "a link was followed");
}

#[test]
fn modes_and_nanosecond_times_are_kept_and_changing_them_moves_no_content() {
    let mut pair = Pair::new().mirroring(|source| {
        source.write_sample();
        for (name, mode) in [("photos/0", 0o400), ("photos/1", 0o777), ("docs", 0o711), ("empty", 0o1777)] {
            source.chmod(name, mode);
        }
        source.set_mtime("photos/0", 0, 0);
        source.set_mtime("photos/1", -86_400, 999_999_999);
        source.set_mtime("photos/2", 4_102_444_800, 1);
        source.set_mtime("latest", 1_234_567_890, 123_456_789);
        source.set_mtime("docs", 1_000_000_000, 7);
    });
    pair.converge_without_fetching(|source| {
        source.chmod("video.bin", 0o600);
        source.chmod("", 0o750);
        source.set_mtime("photos/2", 4_102_444_800, 2);
        source.set_mtime("latest", 1, 1);
        source.set_mtime("docs", 1_000_000_000, 8);
    });
    // Replacing a file disturbs the time of the mirror's folder, and not that of the origin's.
    pair.source.append("docs/report.txt", "Still.\n");
    pair.converge();
}

fn write_setuid_programs(source: &Folder) {
    for (name, mode) in [("setuid", 0o4755), ("setgid", 0o2755)] {
        source.write(name, name);
        source.chmod(name, mode);
    }
}

#[test]
fn setuid_and_setgid_are_dropped_by_default() {
    let mut pair = Pair::new();
    write_setuid_programs(&pair.source);
    pair.start();
    for _ in 0..2 {
        pair.converge_except(&["setuid", "setgid"]);
        assert_eq!([pair.mirror.mode("setuid"), pair.mirror.mode("setgid")], [0o755; 2]);
    }
    pair.mirror.assert_tidy();
}

#[test]
fn setuid_and_setgid_are_kept_by_a_mirror_that_opts_in() {
    let pair = Pair::new().subscribing("setuid = true").mirroring(write_setuid_programs);
    assert_eq!([pair.mirror.mode("setuid"), pair.mirror.mode("setgid")], [0o4755, 0o2755]);
}

#[test]
fn a_fifo_and_a_socket_are_skipped_and_listed() {
    let pair = Pair::new().mirroring(Folder::write_sample);
    pair.source.make_special("docs/socket", FileType::Socket);
    pair.source.remove("readme.txt");
    pair.source.make_special("readme.txt", FileType::Fifo);
    let special = ["docs/socket", "readme.txt"];
    pair.converge_except(&special);
    assert_eq!(pair.hq.share().noticed_paths(), special);
    assert!(!special.iter().any(|name| pair.mirror.has(name)));
}

#[test]
fn a_file_that_turns_into_a_fifo_before_it_is_served_hangs_nobody() {
    let mut pair = Pair::new().publishing("watch = false");
    pair.source.write_sample();
    pair.hq.start();
    pair.hq.sync();
    pair.source.remove("video.bin");
    pair.source.make_special("video.bin", FileType::Fifo);
    pair.branch.start();
    assert!(matches!(pair.branch.try_sync().code, Some(0 | 3)));
    pair.converge_except(&["video.bin"]);
    pair.hq.stop();
}
