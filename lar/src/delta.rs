//! New bytes in terms of old ones that only the receiver has, by rsync's method and in librsync's formats.
//!
//! The sums are short, and the old bytes may change meanwhile, so a patch proves nothing: its result is
//! checked against the chunk's hash like any other bytes.

use std::ops::RangeInclusive;

use fast_rsync::{Signature, SignatureOptions};

/// A shorter block would cost more in sums than it can save; a longer one lets a peer waste our time.
const BLOCK_BYTES: RangeInclusive<u32> = 192..=2048;
/// Up to this many old bytes, two bytes of each block's strong sum are enough.
const SHORT_SUMS_UP_TO_BYTES: usize = 256 << 10;
/// Where librsync's header has the block size.
const BLOCK_SIZE_AT: usize = 4;

/// Sums of `old`, at most 4% of its size and less the larger it is. `None` if it is too short to be of use.
pub fn signature(old: &[u8]) -> Option<Vec<u8>> {
    // This balances the sums against the bytes that are resent around a change or two.
    let block_size = ((4 * old.len()).isqrt() as u32).clamp(*BLOCK_BYTES.start(), *BLOCK_BYTES.end());
    let options =
        SignatureOptions { block_size, crypto_hash_size: 2 + u32::from(old.len() > SHORT_SUMS_UP_TO_BYTES) };
    (old.len() >= 3 * block_size as usize).then(|| Signature::calculate(old, options).into_serialized())
}

/// `None` unless the signature is sound and the delta is shorter than `new`.
pub fn delta(signature: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let block_size = u32::from_be_bytes(*signature.get(BLOCK_SIZE_AT..)?.first_chunk()?);
    let signature =
        Signature::deserialize(signature.to_vec()).ok().filter(|_| BLOCK_BYTES.contains(&block_size))?;
    let mut delta = Vec::new();
    fast_rsync::diff(&signature.index(), new, &mut delta).ok()?;
    (delta.len() < new.len()).then_some(delta)
}

/// `None` unless the result has exactly that length. It never produces more.
pub fn patch(old: &[u8], delta: &[u8], length: usize) -> Option<Vec<u8>> {
    let mut new = Vec::with_capacity(length);
    fast_rsync::apply_limited(old, delta, &mut new, length).ok()?;
    (new.len() == length).then_some(new)
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn noise(dice: &mut SmallRng, lengths: std::ops::Range<usize>) -> Vec<u8> {
        let mut bytes = vec![0; dice.random_range(lengths)];
        dice.fill(&mut bytes[..]);
        bytes
    }

    #[test]
    fn an_edit_costs_what_it_adds_and_about_two_blocks() {
        for seed in 0..100 {
            let mut dice = SmallRng::seed_from_u64(seed);
            let (old, added) = (noise(&mut dice, 20_000..300_000), noise(&mut dice, 0..500));
            let (mut new, at) = (old.clone(), dice.random_range(0..old.len() - 2000));
            new.splice(at..at + dice.random_range(0..2000), added);
            let sums = signature(&old).unwrap();
            let delta = delta(&sums, &new).unwrap();
            assert!(sums.len() + delta.len() < 500 + 10 * old.len().isqrt(), "seed {seed}");
            assert!(patch(&old, &delta, new.len()).unwrap() == new, "seed {seed}");
        }
    }

    #[test]
    fn a_mangled_signature_delta_or_old_version_gives_nothing_or_bytes_of_the_right_length() {
        for seed in 0..2000 {
            let mut dice = SmallRng::seed_from_u64(seed);
            let mut old = noise(&mut dice, 1000..3000);
            let new = [&old[..], b"tail"].concat();
            let mut mangle = |bytes: &mut Vec<u8>| match dice.random_range(0..3) {
                0 => bytes.truncate(dice.random_range(0..bytes.len())),
                1 => {
                    let at = dice.random_range(0..bytes.len().min(16));
                    bytes[at] = dice.random();
                }
                _ => {}
            };
            let mut sums = signature(&old).unwrap();
            mangle(&mut sums);
            let Some(mut delta) = delta(&sums, &new) else { continue };
            mangle(&mut delta);
            mangle(&mut old);
            assert!(
                patch(&old, &delta, new.len()).is_none_or(|bytes| bytes.len() == new.len()),
                "seed {seed}"
            );
        }
    }
}
