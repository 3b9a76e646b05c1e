//! Reed-Solomon coding of a cast's groups. The throughput is that of their data.

use std::hint::black_box;

use criterion::{BatchSize, Criterion, Throughput};
use longhaul_transport::multicast::{parity, restore};

use crate::noise;

const SHARD_BYTES: usize = 1332;
const GROUP_SHARDS: usize = 128;
const GROUPS: usize = 64;

pub(crate) fn groups(criterion: &mut Criterion) {
    let (mut group, data) = (criterion.benchmark_group("coding"), noise(GROUPS * GROUP_SHARDS * SHARD_BYTES));
    let groups = || data.chunks(GROUP_SHARDS * SHARD_BYTES);
    group.throughput(Throughput::Bits(8 * data.len() as u64));
    // The rows that the worst off of some hundred receivers needs.
    for (percent, rows) in [(2, 8), (10, 23)] {
        group.bench_function(format!("encode, {percent}% loss"), |bench| {
            let encode = |data| (0..rows).map(move |row| parity(data, SHARD_BYTES, row));
            bench.iter(|| groups().flat_map(encode).map(black_box).count());
        });
        let damage = |(data, dice): (&[u8], &[u8])| {
            let is_lost =
                |shard: &usize| u16::from_le_bytes([dice[2 * shard], dice[2 * shard + 1]]) % 100 < percent;
            let missing = Vec::from_iter((0..GROUP_SHARDS).filter(is_lost));
            let parities =
                Vec::from_iter((0..missing.len()).map(|row| (row, parity(data, SHARD_BYTES, row))));
            let mut damaged = data.to_vec();
            missing.iter().for_each(|shard| damaged[shard * SHARD_BYTES..][..SHARD_BYTES].fill(0));
            (damaged, missing, parities)
        };
        let damaged = Vec::from_iter(groups().zip(data.chunks(2 * GROUP_SHARDS)).map(damage));
        let decode = |groups: &mut Vec<(Vec<u8>, Vec<usize>, Vec<_>)>| {
            groups
                .iter_mut()
                .for_each(|(data, missing, parities)| restore(data, SHARD_BYTES, missing, parities));
        };
        let mut restored = damaged.clone();
        decode(&mut restored);
        assert!(restored.iter().map(|group| &group.0[..]).eq(groups()));
        group.bench_function(format!("decode, {percent}% loss"), |bench| {
            bench.iter_batched_ref(|| damaged.clone(), decode, BatchSize::LargeInput);
        });
    }
}
