//! Work on bytes in memory.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use longhaul_lar::{Hash, chunk_length, delta};

use crate::noise;

const BYTES: usize = 16 << 20;
const CHUNK_BYTES: usize = 64 << 10;

pub(crate) fn chunking(criterion: &mut Criterion) {
    let (mut group, data) = (criterion.benchmark_group("chunking"), noise(BYTES));
    let cut = |rest: &&[u8]| {
        Some(rest.len() - chunk_length(rest)).filter(|&left| left > 0).map(|left| &data[BYTES - left..])
    };
    group.throughput(Throughput::Bytes(BYTES as u64));
    group.bench_function("noise", |bench| bench.iter(|| std::iter::successors(Some(&data[..]), cut).count()));
}

pub(crate) fn hashing(criterion: &mut Criterion) {
    let (mut group, data) = (criterion.benchmark_group("hashing"), noise(BYTES));
    group.throughput(Throughput::Bytes(BYTES as u64));
    for bytes in [4 << 10, CHUNK_BYTES] {
        group.bench_function(format!("{} KiB", bytes >> 10), |bench| {
            bench.iter(|| data.chunks(bytes).map(Hash::of).map(black_box).count());
        });
    }
}

/// A chunk into which 100 bytes were inserted.
pub(crate) fn deltas(criterion: &mut Criterion) {
    let (mut group, old) = (criterion.benchmark_group("deltas"), noise(CHUNK_BYTES));
    let (new, signature) =
        ([&old[..30_000], &[1; 100], &old[30_000..]].concat(), delta::signature(&old).unwrap());
    group.throughput(Throughput::Bytes(CHUNK_BYTES as u64));
    group.bench_function("signature", |bench| bench.iter(|| delta::signature(&old).unwrap()));
    group.bench_function("delta", |bench| bench.iter(|| delta::delta(&signature, &new).unwrap()));
}
