//! The chunk index finds what is held, whatever has happened to its file.

use super::*;

const CHUNK_FILE: &str = "origin.db-chunks";

/// Some 600 chunks: in tests, that is more than the index keeps in memory.
fn write_image(pair: &mut Pair, seed: u8) {
    let mut bytes = vec![0; 44 << 20];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    fs::write(pair.path("source/image"), bytes).unwrap();
    pair.scan(Scan::Full);
}

#[track_caller]
fn assert_every_chunk_is_found(pair: &mut Pair) {
    let store = &pair.origin().1;
    let (reader, mut finder) = (store.reader().unwrap(), Finder::new(store.reader().unwrap(), true));
    while !finder.catch_up().unwrap() {}
    let content = reader.content_at(b"image").unwrap().flatten().unwrap();
    let (mut walk, basis) = (Walk::new(content, 0), finder.bases(content).unwrap().remove(0));
    while let Step::Extent(chunk) = walk.next(|hash| reader.page(hash)).unwrap() {
        assert!(finder.places(chunk.hash.unwrap()).unwrap().contains(&(content, chunk.offset)), "{chunk:?}");
        assert!(basis.read(chunk, chunk.offset).is_some() && basis.read(chunk, chunk.offset ^ 1).is_none());
    }
    assert_eq!(walk.offset(), content.size);
    assert_eq!(finder.places(Hash::of(b"held nowhere")).unwrap(), []);
}

#[test]
fn chunks_are_found_after_a_restart_and_after_the_index_is_damaged_or_lost() {
    let mut pair = Pair::new();
    write_image(&mut pair, 1);
    assert_every_chunk_is_found(&mut pair);
    let mishaps: [fn(&Path); 3] =
        [|_| {}, |file| fs::write(file, [7; 8192]).unwrap(), |file| fs::remove_file(file).unwrap()];
    for mishap in mishaps {
        pair.origin = None;
        assert!(pair.path(CHUNK_FILE).exists());
        mishap(&pair.path(CHUNK_FILE));
        assert_every_chunk_is_found(&mut pair);
    }
}

#[test]
fn a_chunk_index_left_over_from_another_share_index_is_not_believed() {
    let mut pair = Pair::new();
    write_image(&mut pair, 1);
    assert_every_chunk_is_found(&mut pair);
    pair.origin = None;
    fs::remove_file(pair.path("origin.db")).unwrap();
    write_image(&mut pair, 2);
    assert_every_chunk_is_found(&mut pair);
}

#[test]
fn urgent_work_finds_what_fits_in_memory_and_writes_nothing() {
    let mut pair = Pair::new();
    (1..=2).for_each(|seed| write_image(&mut pair, seed));
    assert!(!Finder::new(pair.origin().1.reader().unwrap(), false).catch_up().unwrap());
    assert!(!pair.path(CHUNK_FILE).exists());
    assert_every_chunk_is_found(&mut pair);
}
