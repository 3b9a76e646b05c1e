//! A share's index, on a folder in the temporary directory.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use criterion::{BatchSize, Criterion, Throughput};
use longhaul_lar::{Filter, Finder, Origin, OriginSettings, Scan, Step, Store, Walk};
use tempfile::{TempDir, tempdir};

use crate::noise;

const FILES: usize = 10_000;

/// An origin that has scanned `folder`, with its index in a folder of its own.
fn scanned(folder: &Path) -> (Origin, Store, TempDir) {
    let settings = OriginSettings {
        source: longhaul_lar::Source::Folder(folder.into()),
        filter: Filter::default(),
        rescan: Duration::from_secs(3600),
        watch: false,
        max_deletion_percent: 50,
        charter: Vec::new(),
        confirm_command: String::new(),
    };
    let state = tempdir().unwrap();
    let (mut origin, store) = Origin::open(&state.path().join("index.db"), settings, Arc::default()).unwrap();
    origin.scan(Scan::Full, |_| {}).unwrap();
    (origin, store, state)
}

pub(crate) fn files(criterion: &mut Criterion) {
    let (mut group, folder) = (criterion.benchmark_group("index"), tempdir().unwrap());
    for number in 0..FILES {
        let parent = folder.path().join((number / 100).to_string());
        fs::create_dir_all(&parent).unwrap();
        fs::write(parent.join(format!("{number}.txt")), number.to_string()).unwrap();
    }
    let (mut origin, store, _state) = scanned(folder.path());
    group.throughput(Throughput::Elements(FILES as u64));
    group.bench_function("first scan", |bench| bench.iter_with_large_drop(|| scanned(folder.path())));
    group.bench_function("scan with no change", |bench| {
        bench.iter(|| origin.scan(Scan::Full, |_| {}).unwrap())
    });
    group.bench_function("whole catalog", |bench| {
        bench.iter(|| {
            let (mut cursor, mut bytes, reader) = (None, 0, store.reader().unwrap());
            loop {
                let (page, more) = reader.catalog_page(cursor, 4096).unwrap().unwrap();
                (cursor, bytes) = (Some(page.cursor()), bytes + page.encode().unwrap().len());
                if !more {
                    return bytes;
                }
            }
        });
    });
}

pub(crate) fn chunks(criterion: &mut Criterion) {
    let (mut group, folder) = (criterion.benchmark_group("index"), tempdir().unwrap());
    fs::write(folder.path().join("image"), noise(256 << 20)).unwrap();
    let (_origin, store, _state) = scanned(folder.path());
    let reader = store.reader().unwrap();
    let (mut walk, mut hashes) =
        (Walk::new(reader.content_at(b"image").unwrap().flatten().unwrap(), 0), Vec::new());
    while let Step::Extent(chunk) = walk.next(|hash| reader.page(hash)).unwrap() {
        hashes.extend(chunk.hash);
    }
    let finder = || {
        let finder = Finder::new(store.reader().unwrap(), true);
        while !finder.catch_up().unwrap() {}
        finder
    };
    let find_all =
        |mut finder: Finder<'_>| assert!(hashes.iter().all(|hash| !finder.places(*hash).unwrap().is_empty()));
    group.throughput(Throughput::Elements(hashes.len() as u64));
    group
        .bench_function("find chunks", |bench| bench.iter_batched(finder, find_all, BatchSize::PerIteration));
}
