//! The costs that every byte, block or file pays: `cargo bench -p longhaul-micro`.

#![expect(clippy::unwrap_used, reason = "a benchmark that cannot run has nothing better to do")]

mod coding;
mod content;
mod index;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

/// The throughput is that of the content which is scheduled, so it is the fastest link that one core could feed.
fn scheduler(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("scheduler");
    for (sources, files) in [(1, 1), (8, 1), (8, 64)] {
        let schedule = || longhaul_engine::schedule(sources, files, 16384 / files);
        group.throughput(Throughput::Bytes(schedule()));
        group.bench_function(format!("{sources} sources, {files} files"), |bench| bench.iter(schedule));
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10);
    targets = content::chunking, content::hashing, content::deltas, coding::groups, scheduler, index::files, index::chunks
}
criterion_main!(benches);
