//! What the cache keeps and evicts, on a real disk.

use std::os::unix::fs::MetadataExt;

use super::*;

const CHUNK: u64 = 70_001;

fn content(number: u8) -> Content {
    Content { hash: Hash::of(&[number]), size: 1000 * CHUNK }
}

fn open(path: &Path) -> Cache {
    let mut cache = Cache::open(path).unwrap();
    cache.resize(Space { size_bytes: 4 << 20, ..Space::default() }, &mut Vec::new()).unwrap();
    cache
}

#[test]
fn a_long_stream_stays_within_the_size_and_spares_what_is_in_use() {
    let scratch = tempfile::tempdir().unwrap();
    let (mut cache, mut told, bytes) = (open(scratch.path()), Holding::default(), [7; CHUNK as usize]);
    cache.put(content(1), 0, &bytes, &mut Vec::new()).unwrap();
    for start in (0..1000).map(|chunk| (chunk ^ 1) * CHUNK) {
        let mut evicted = Vec::new();
        assert!(cache.put(content(2), start, &bytes, &mut evicted).unwrap());
        evicted.into_iter().for_each(|(_, range)| told.ranges.remove(range));
        told.add(start..start + CHUNK);
        assert!(cache.touch(content(1), &(5..9)).unwrap().covers(&(0..CHUNK)));
    }
    let on_disk = |number| cache.file(content(number)).unwrap().metadata().unwrap().blocks() * 512;
    assert!(on_disk(1) + on_disk(2) <= 4 << 20 && told.bytes() > 3 << 20);
    let used_bytes = cache.used_bytes();
    drop(cache);
    let cache = open(scratch.path());
    assert_eq!((cache.used_bytes(), cache.holding(content(2)).unwrap()), (used_bytes, told));
}

#[test]
fn a_damaged_index_empties_the_cache_and_touches_no_other_file() {
    let scratch = tempfile::tempdir().unwrap();
    open(scratch.path()).put(content(1), 0, b"bytes", &mut Vec::new()).unwrap();
    ["index.db", "notes.txt"]
        .iter()
        .for_each(|name| std::fs::write(scratch.path().join(name), [1; 9000]).unwrap());
    let cache = open(scratch.path());
    assert!(
        cache.file(content(1)).is_none()
            && cache.used_bytes() == 0
            && scratch.path().join("notes.txt").exists()
    );
    assert!(Cache::open(scratch.path()).is_err_and(|error| error.to_string().contains("another longhaul")));
}

/// Which of these are left after a stream of new files, each used once, that is `tenths` of the cache: one that was
/// used often long ago, a small one used once since, and a large one used last.
fn survivors(eviction: Eviction, tenths: u64) -> [bool; 3] {
    let (scratch, evicted) = (tempfile::tempdir().unwrap(), &mut Vec::new());
    let mut cache = open(scratch.path());
    cache.resize(Space { size_bytes: 4 << 20, reserve_bytes: Some(0), eviction }, evicted).unwrap();
    let mut read = |number: u8, size: u64, times: u32| {
        let content = Content { size, ..content(number) };
        assert!(cache.put(content, 0, &vec![0; size as usize], evicted).unwrap());
        (0..times).for_each(|_| drop(cache.touch(content, &(0..size)).unwrap()));
        content
    };
    let old = [read(0, 200_000, 5), read(1, 1000, 1), read(2, 200_000, 1)];
    (0..tenths * 2).for_each(|number| _ = read(3 + number as u8, 190_000, 1));
    old.map(|content| cache.file(content).is_some())
}

#[test]
fn each_policy_keeps_what_it_values_until_that_has_aged() {
    assert_eq!(survivors(Eviction::Lru, 9), [false, true, true]);
    assert_eq!(survivors(Eviction::Lfu, 15), [true, false, false]);
    assert_eq!(survivors(Eviction::Gds, 15), [false, true, false]);
    assert_eq!(survivors(Eviction::Lfu, 100), [false; 3]);
}

#[test]
fn what_is_pinned_outlasts_a_restart_a_stream_and_a_full_disk() {
    let (scratch, evicted, bytes) = (tempfile::tempdir().unwrap(), &mut Vec::new(), [7; CHUNK as usize]);
    let mut cache = open(scratch.path());
    cache.put(content(1), 0, &bytes, evicted).unwrap();
    cache.pin("a", &[content(1), content(2)]).unwrap();
    cache.put(content(2), 0, &bytes, evicted).unwrap();
    drop(cache);
    let mut cache = open(scratch.path());
    (0..200).for_each(|chunk| assert!(cache.put(content(3), chunk * CHUNK, &bytes, evicted).unwrap()));
    let crowded = Space { size_bytes: 4 << 20, reserve_bytes: Some(u64::MAX), ..Space::default() };
    cache.resize(crowded, evicted).unwrap();
    assert!(!cache.put(content(3), 0, &bytes, evicted).unwrap());
    assert_eq!([1, 2, 3].map(|number| cache.file(content(number)).is_some()), [true, true, false]);
    cache.unpin_all_but(&[]).and_then(|()| cache.resize(crowded, evicted)).unwrap();
    assert_eq!(cache.used_bytes(), 0);
}
