//! zstd for blocks, left off where it would not pay.

use std::cell::RefCell;

use bytes::Bytes;
use zstd::zstd_safe::{CCtx, DCtx};

use crate::error::Result;
use crate::wire::broken;

/// Above this rate, in bytes a second, the default level would hold the link back.
const FAST_LINK: f64 = 30e6;
const SAMPLES: usize = 64;
const SAMPLE_BYTES: usize = 64;

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// `None` if the block is better sent as it is.
pub(crate) fn compress(block: &[u8], link_bytes_per_second: f64) -> Option<Vec<u8>> {
    let fast = link_bytes_per_second > FAST_LINK;
    if fast && looks_random(block) {
        return None;
    }
    // With no room for a result that saves under 1%, zstd gives up by itself.
    let mut packed = Vec::with_capacity(block.len() - block.len() / 100);
    COMPRESSOR.with_borrow_mut(|zstd| zstd.compress(&mut packed, block, if fast { 1 } else { 3 })).ok()?;
    packed.shrink_to_fit();
    Some(packed)
}

/// Fails unless the result has exactly the length asked for, and never produces more.
pub(crate) fn decompress(packed: &[u8], length: usize) -> Result<Bytes> {
    let mut block = Vec::with_capacity(length);
    match DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(&mut block, packed)) {
        Ok(written) if written == length => Ok(block.into()),
        _ => Err(broken("a block does not decompress to the size asked for")),
    }
}

/// Whether bytes sampled across the block repeat no more often than random ones would.
fn looks_random(block: &[u8]) -> bool {
    let stride = block.len() / SAMPLES;
    if stride < SAMPLE_BYTES {
        return false;
    }
    let mut counts = [0usize; 256];
    for part in block.chunks_exact(stride).take(SAMPLES) {
        part[..SAMPLE_BYTES].iter().for_each(|&byte| counts[usize::from(byte)] += 1);
    }
    let total = SAMPLES * SAMPLE_BYTES;
    let if_random = total * total / 256 + total;
    counts.iter().map(|count| count * count).sum::<usize>() < if_random + if_random / 20
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        bytes
    }

    #[test]
    fn only_what_shrinks_is_compressed_at_any_speed() {
        let mut partly = noise(1 << 20);
        partly[900_000..].fill(b'a');
        for rate in [1e5, 1e9] {
            assert_eq!(compress(&noise(1 << 20), rate), None);
            assert_eq!(decompress(&compress(&partly, rate).unwrap(), partly.len()).unwrap(), partly);
        }
        assert!(looks_random(&noise(1 << 20)));
    }

    #[test]
    fn a_block_of_another_size_is_refused() {
        let packed = compress(&[7; 100_000], 1e5).unwrap();
        assert!(decompress(&packed, 1000).is_err() && decompress(&packed, 100_001).is_err());
    }
}
