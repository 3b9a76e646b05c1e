//! What a read fetches, what is fetched ahead of it, and what it gets when the link is slow or down.

use std::thread;

use crate::harness::nfs::{Nfs, Status};
use crate::harness::{KIB, MIB, Pair, Shape, http, noise, until};

fn fetched(pair: &Pair) -> u64 {
    pair.branch.share().counters.fetched_bytes
}

fn await_held(pair: &Pair, path: &str) {
    until(&format!("{path} is held"), || pair.branch.holding(path) == "held");
}

#[test]
fn a_read_fetches_only_its_chunks_and_five_in_a_row_the_rest() {
    let pair = Pair::new().caching(64 * MIB, "").listing(|source| source.write("image", noise(1, 24 * MIB)));
    let (mut nfs, image) = (Nfs::mount(&pair.branch), noise(1, 24 * MIB));
    let handle = nfs.open("image").unwrap();
    assert_eq!(
        (nfs.stat("absent").err(), fetched(&pair), &pair.branch.holding("image")[..]),
        (Some(Status::NFS3ERR_NOENT), 0, "remote")
    );
    for offset in [20 * MIB, 3 * MIB, 11 * MIB] {
        assert_eq!(nfs.read(&handle, offset, KIB).unwrap().0, image[offset as usize..][..KIB as usize]);
    }
    assert!(fetched(&pair) < MIB && pair.branch.holding("image") == "partial");
    (0..5).for_each(|n| drop(nfs.read(&handle, n * 4 * KIB, 4 * KIB).unwrap()));
    await_held(&pair, "image");
    assert_eq!((nfs.cat("image").unwrap() == image, fetched(&pair)), (true, 24 * MIB));
}

#[test]
fn readers_of_one_cold_file_share_one_fetch_even_with_no_cache_to_speak_of() {
    for size in [64 * MIB, 0] {
        let pair = Pair::new().caching(size, "").listing(|source| source.write("image", noise(1, 12 * MIB)));
        pair.link.shape(Shape::STEADY);
        thread::scope(|scope| {
            for mut nfs in [(); 3].map(|()| Nfs::mount(&pair.branch)) {
                scope.spawn(move || assert!(nfs.cat("image").unwrap() == noise(1, 12 * MIB)));
            }
        });
        assert!(fetched(&pair) < if size > 0 { 13 } else { 24 } * MIB, "{}", fetched(&pair));
    }
}

#[test]
fn the_first_read_of_a_zip_a_pdf_or_a_film_brings_what_it_is_opened_by() {
    let index = 5 * MIB as u32;
    let ends = [
        ("a.zip", [&b"PK\x05\x06"[..], &[0; 12], &index.to_le_bytes(), &[0; 2]].concat()),
        ("a.pdf", format!("startxref\n{index}\n%%EOF").into()),
        ("film", Vec::new()),
    ];
    let pair = Pair::new().caching(64 * MIB, "").listing(|source| {
        (0..)
            .zip(&ends)
            .for_each(|(seed, (name, end))| source.write(name, [&noise(seed, 6 * MIB)[..], end].concat()));
        source.write_at("film", 0, [&index.to_be_bytes()[..], b"ftyp"].concat());
        source.write_at("film", index.into(), [&(MIB as u32).to_be_bytes()[..], b"moov"].concat());
    });
    let mut nfs = Nfs::mount(&pair.branch);
    for (name, _) in &ends {
        let (before, handle) = (fetched(&pair), nfs.open(name).unwrap());
        nfs.read(&handle, 0, 512).unwrap();
        until("its index has come", || fetched(&pair) - before > MIB);
        assert!(nfs.read(&handle, index.into(), MIB).is_ok() && fetched(&pair) - before < 2 * MIB);
    }
}

#[test]
fn favourites_and_companions_are_fetched_unasked_and_their_use_is_counted() {
    let pair = Pair::new().caching(64 * MIB, "").listing(|source| {
        (0..)
            .zip(["page", "style", "prices"])
            .for_each(|(seed, name)| source.write(name, noise(seed, 100 * KIB)));
    });
    let mut nfs = Nfs::mount(&pair.branch);
    ["page", "style", "page", "style"].into_iter().for_each(|name| drop(nfs.cat(name).unwrap()));
    pair.branch.run(&["evict", "data/style"]).exits(0);
    nfs.cat("page").unwrap();
    await_held(&pair, "style");
    (0..4).for_each(|_| drop(nfs.cat("prices").unwrap()));
    pair.source.write("prices", noise(9, 50 * KIB));
    pair.relist();
    await_held(&pair, "prices");
    nfs.cat("style").unwrap();
    let counters =
        pair.branch.await_share("both are counted", |it| it.counters.predicted_bytes == 150 * KIB).counters;
    assert_eq!(counters.predicted_used_bytes, 100 * KIB);
    pair.branch.run(&["status"]).exits(0).prints("150.0 KiB, of which 100.0 KiB has been read");
}

#[test]
fn a_slow_read_is_told_to_try_again_and_holds_no_other_up() {
    let pair = Pair::new().caching(64 * MIB, "").listing(|source| source.write("image", noise(1, MIB)));
    pair.link.shape(Shape { bits_per_second: Some(400_000), ..Shape::STEADY });
    let mut nfs = Nfs::mount(&pair.branch);
    let handle = nfs.open("image").unwrap();
    assert_eq!(nfs.read(&handle, 0, MIB), Err(Status::NFS3ERR_JUKEBOX));
    assert_eq!(nfs.names("").unwrap(), [b"image"]);
    pair.link.shape(Shape::default());
    assert!(nfs.cat("image").unwrap() == noise(1, MIB) && fetched(&pair) == MIB);
}

#[test]
fn started_with_the_link_down_it_serves_what_it_holds_and_fails_the_rest_honestly() {
    let mut pair = Pair::new().caching(64 * MIB, "").listing(|source| {
        (0..)
            .zip(["held", "part", "remote"])
            .for_each(|(seed, name)| source.write(name, noise(seed, 2 * MIB)));
    });
    let mut nfs = Nfs::mount(&pair.branch);
    let part = nfs.cat("held").and_then(|_| nfs.open("part")).unwrap();
    nfs.read(&part, MIB, KIB).unwrap();
    pair.link.cut();
    pair.branch.stop();
    pair.branch.start();
    let mut nfs = Nfs::mount(&pair.branch);
    assert_eq!((nfs.names("").unwrap().len(), nfs.cat("held").unwrap() == noise(0, 2 * MIB)), (3, true));
    assert_eq!(
        (nfs.read(&part, MIB, KIB).is_ok(), nfs.read(&part, 0, KIB).err()),
        (true, Some(Status::NFS3ERR_IO))
    );
    let [held, remote] = ["/data/held", "/data/remote"].map(|path| http::get(&pair.branch, path, &[]));
    assert_eq!(
        (held.status, remote.status, held.header("longhaul-stale-seconds").is_some()),
        (200, 503, true)
    );
    assert!(pair.branch.share().stale_seconds.is_some() && remote.text().contains("not held here"));

    pair.branch.stop();
    pair.branch.lose_index();
    pair.branch.start();
    assert_eq!(http::get(&pair.branch, "/data/held", &[]).status, 503);
    pair.link.mend();
    pair.branch.sync();
    assert_eq!(http::get(&pair.branch, "/data/remote", &[]).body, noise(2, 2 * MIB));
}

#[test]
fn a_mirror_serves_what_it_has_yet_to_fetch_and_its_old_version_when_cut_off() {
    let mut pair = Pair::new().subscribing("automatic = false");
    pair.branch.open_edge();
    let mut pair = pair.mirroring(|source| source.write("file", "old"));
    pair.source.write("later", noise(1, 3 * MIB));
    pair.source.write("file", "newer");
    let version = pair.hq.sync().version;
    pair.branch.await_share("the catalog has come", |share| share.version == version);
    pair.branch.run(&["pause"]).exits(0);
    let mut nfs = Nfs::mount(&pair.branch);
    assert!(nfs.cat("later").unwrap() == noise(1, 3 * MIB) && nfs.stat("file").unwrap().size == 5);
    pair.hq.stop();
    pair.branch.await_share("it is cut off", |share| share.stale_seconds.is_some());
    assert_eq!(nfs.cat("file").unwrap(), b"old");
}

#[test]
fn damage_in_the_cache_is_never_served_and_verify_mends_it() {
    let mut pair =
        Pair::new().caching(64 * MIB, "").listing(|source| source.write("image", noise(1, 2 * MIB)));
    for verifies in [false, true] {
        pair.branch.job(&["fetch", "data"]).exits(0);
        pair.branch.stop();
        let cache = pair.world.place("mirror/longhaul-cache");
        cache.write_at(cache.names().iter().find(|name| name.len() == 64).unwrap(), MIB, "damage");
        pair.branch.start();
        if verifies {
            pair.branch.run(&["verify", "data"]).exits(0).prints("image");
            pair.link.cut();
        }
        assert!(Nfs::mount(&pair.branch).cat("image").unwrap() == noise(1, 2 * MIB));
    }
}

#[test]
fn what_one_branch_has_read_its_neighbour_gets_from_it() {
    let mut net = crate::harness::Network::new(crate::harness::Network::LINE);
    for name in ["regional", "branch"] {
        net.only_cache(name, 64 * MIB);
        net[name].open_edge();
    }
    net.start(&["hq", "regional", "branch"]);
    net.release("image", 6 * MIB);
    net["branch"].sync();
    let image = Nfs::mount(&net["regional"]).cat("image").unwrap();
    net["hq"].stop();
    assert!(Nfs::mount(&net["branch"]).cat("image").unwrap() == image);
}

#[test]
fn a_pause_stops_read_ahead_but_no_read() {
    let pair = Pair::new()
        .caching(64 * MIB, "")
        .listing(|source| (0..12).for_each(|n| source.write(n.to_string(), noise(n, 2 * MIB))));
    pair.branch.run(&["pause"]).exits(0);
    assert!((0..12).all(|n| http::get(&pair.branch, &format!("/data/{n}"), &[]).body == noise(n, 2 * MIB)));
}

#[test]
fn a_file_that_is_renamed_under_its_reader_is_read_to_its_end() {
    let pair = Pair::new().caching(64 * MIB, "").listing(|source| source.write("a/image", noise(1, 4 * MIB)));
    let (mut nfs, image) = (Nfs::mount(&pair.branch), noise(1, 4 * MIB));
    let handle = nfs.open("a/image").unwrap();
    for (from, to, offset) in [("a/image", "a/moved", 3 * MIB), ("a", "b", MIB)] {
        pair.source.rename(from, to);
        assert_eq!(nfs.read(&handle, offset, KIB).unwrap().0, image[offset as usize..][..KIB as usize]);
    }
}
