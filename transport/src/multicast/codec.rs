//! How a parcel is cut into groups of shards, and their parity.
//!
//! The code is reed-solomon-erasure's for 128 data and 128 parity shards; a smaller group counts as filled up
//! with zeros. Its own `encode` makes all parity at once and its `reconstruct` inverts a 128 by 128 matrix for each
//! pattern of loss. So its arithmetic is used here to make one row at a time, and to solve for only the shards
//! that are missing.

use std::ops::Range;
use std::sync::LazyLock;

use reed_solomon_erasure::galois_8::{div, mul, mul_slice, mul_slice_xor};

/// The most data shards in a group, and the most parity shards.
pub(super) const GROUP_SHARDS: usize = 128;

/// What a doubling that overflows a byte adds in the library's field.
const OVERFLOW: u8 = 0x1d;

/// The library's code evaluates the polynomial through the data, at 0 to 127, at 128 to 255. Each half differs from the
/// other by a constant, so Lagrange's formula comes down to one number over the distance between two points.
static ROWS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let scale = div((128..=255).fold(1, mul), (1..128).fold(1, mul));
    (128..=255).map(|row| (0..128).map(|column| div(scale, row ^ column)).collect()).collect()
});

/// Shards are of one size, and groups as equal as they can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layout {
    pub(super) length: usize,
    pub(super) shards: usize,
    pub(super) shard_bytes: usize,
    pub(super) groups: usize,
}

impl Layout {
    /// Neither may be 0.
    pub(super) fn new(length: usize, max_shard_bytes: usize) -> Self {
        let shards = length.div_ceil(max_shard_bytes);
        Self { length, shards, shard_bytes: length.div_ceil(shards), groups: shards.div_ceil(GROUP_SHARDS) }
    }

    pub(super) fn padded_bytes(&self) -> usize {
        self.shards * self.shard_bytes
    }

    /// The numbers of a group's data shards within the parcel.
    pub(super) fn shards_of(&self, group: usize) -> Range<usize> {
        group * self.shards / self.groups..(group + 1) * self.shards / self.groups
    }

    pub(super) fn bytes_of(&self, shards: Range<usize>) -> Range<usize> {
        shards.start * self.shard_bytes..shards.end * self.shard_bytes
    }
}

/// One parity shard of a group, whose data shards are joined in `data`.
///
/// It goes by the bits of the factors, from the highest. That takes only shifts and XORs, which the compiler vectorises
/// on any processor, where the library looks each byte up in a table.
pub fn parity(data: &[u8], shard_bytes: usize, row: usize) -> Vec<u8> {
    let mut sum = vec![0u8; shard_bytes];
    for bit in (0..8).rev() {
        sum.iter_mut().for_each(|byte| *byte = (*byte << 1) ^ ((*byte >> 7) * OVERFLOW));
        for (shard, _) in data.chunks_exact(shard_bytes).zip(&ROWS[row]).filter(|it| it.1 >> bit & 1 == 1) {
            sum.iter_mut().zip(shard).for_each(|(sum, byte)| *sum ^= byte);
        }
    }
    sum
}

/// Fills in the `missing` shards of a group, which are zeros, from as many parity shards of different rows.
pub fn restore(data: &mut [u8], shard_bytes: usize, missing: &[usize], parities: &[(usize, Vec<u8>)]) {
    // Each is the factors of the missing shards, and then what those shards add up to.
    let equation = |(row, received): &(usize, Vec<u8>)| {
        let rest = parity(data, shard_bytes, *row).into_iter().zip(received).map(|(known, all)| known ^ all);
        Vec::from_iter(missing.iter().map(|&shard| ROWS[*row][shard]).chain(rest))
    };
    let mut equations = Vec::from_iter(parities[..missing.len()].iter().map(equation));
    for step in 0..missing.len() {
        // Every square part of such a matrix can be inverted, so no pivot is 0.
        let mut pivot = vec![0; missing.len() + shard_bytes];
        mul_slice(div(1, equations[step][step]), &equations[step], &mut pivot);
        equations.iter_mut().for_each(|equation| mul_slice_xor(equation[step], &pivot, equation));
        equations[step] = pivot;
    }
    for (&shard, equation) in missing.iter().zip(&equations) {
        data[shard * shard_bytes..][..shard_bytes].copy_from_slice(&equation[missing.len()..]);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::seq::index::sample;
    use rand::{Rng, SeedableRng};
    use reed_solomon_erasure::galois_8::ReedSolomon;

    use super::*;

    #[test]
    fn any_parity_shards_stand_in_for_as_many_lost_ones() {
        let mut dice = SmallRng::seed_from_u64(1);
        for (shards, lost) in [(1, 1), (2, 1), (7, 7), (100, 0), (100, 31), (128, 3), (128, 128)] {
            let data = Vec::from_iter((0..shards * 9).map(|_| dice.random::<u8>()));
            let missing = sample(&mut dice, shards, lost).into_vec();
            let rows = sample(&mut dice, GROUP_SHARDS, lost).into_iter();
            let parities = Vec::from_iter(rows.map(|row| (row, parity(&data, 9, row))));
            let mut damaged = data.clone();
            missing.iter().for_each(|shard| damaged[shard * 9..][..9].fill(0));
            restore(&mut damaged, 9, &missing, &parities);
            assert_eq!(damaged, data, "{lost} of {shards}");
        }
    }

    #[test]
    fn the_parity_is_what_the_library_makes() {
        let mut dice = SmallRng::seed_from_u64(1);
        let mut shards = Vec::from_iter((0..256).map(|_| dice.random::<[u8; 19]>()));
        ReedSolomon::new(128, 128).unwrap().encode(&mut shards).unwrap();
        let data = shards[..128].concat();
        (0..128).for_each(|row| assert_eq!(parity(&data, 19, row), shards[128 + row], "row {row}"));
    }

    #[test]
    fn groups_cover_a_parcel_and_none_is_too_large() {
        for length in [1, 488, 489, 128 * 488, 128 * 488 + 1, super::super::MAX_PARCEL_BYTES] {
            let layout = Layout::new(length, 488);
            let groups = Vec::from_iter((0..layout.groups).map(|group| layout.shards_of(group)));
            assert!(groups.iter().all(|group| (1..=GROUP_SHARDS).contains(&group.len())));
            assert!(groups.into_iter().flatten().eq(0..layout.shards));
            assert!(layout.shard_bytes <= 488 && layout.padded_bytes() >= length);
        }
    }
}
