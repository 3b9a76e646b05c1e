//! zstd for blocks: as hard as there is time for, left off where it would not pay, and once for all peers.

mod effort;
mod shelf;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use effort::Effort;
pub(crate) use effort::{Outlook, Step};
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
pub(crate) use shelf::{BlockName, Shelf};
use zstd::zstd_safe::{CCtx, DCtx};

use crate::error::Result;
use crate::wire::broken;

/// Above this rate, in bytes a second, there is no time to look for repeats in what seems random.
const FAST_LINK: f64 = 30e6;
const SAMPLES: usize = 64;
const SAMPLE_BYTES: usize = 64;
/// The tables of the high levels are not kept. Those are slow enough to make them anew.
const MAX_KEPT_CONTEXT_BYTES: usize = 4 << 20;
const MAX_IDLE_CONTEXTS: usize = 16;

/// Not one for each thread: many threads take turns, and only a few compress at once.
static IDLE_CONTEXTS: Mutex<Vec<CCtx<'static>>> = Mutex::new(Vec::new());

thread_local! {
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// A compressed block, and how hard that was tried.
#[derive(Clone)]
pub(crate) struct Packed {
    pub(crate) bytes: Bytes,
    step: Step,
}

/// One for all peers, since they share the cores.
#[derive(Clone)]
pub(crate) struct Compressor(Arc<Mutex<Effort>>);

impl Compressor {
    pub(crate) fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        Self(Arc::new(Mutex::new(Effort::new(cores, Instant::now()))))
    }

    pub(crate) fn step(&self, outlook: Outlook, block_bytes: u64) -> Step {
        self.0.lock().choose(Instant::now(), outlook, block_bytes)
    }

    /// `None` if the block is better sent as it is.
    pub(crate) fn compress(&self, block: &[u8], outlook: Outlook) -> Option<Packed> {
        if looks_random(block) {
            let packed = (outlook.rate <= FAST_LINK).then(|| compress(block, 1))??;
            return Some(Packed { bytes: packed, step: Step::HARDEST });
        }
        let (step, began) = (self.step(outlook, block.len() as u64), thread_time());
        let turn = self.0.lock().begin(Instant::now());
        let packed = compress(block, step.level());
        let (wire_bytes, mut effort) = (packed.as_ref().map_or(block.len(), Bytes::len), self.0.lock());
        let took = effort.end(Instant::now(), turn).max(thread_time().saturating_sub(began));
        effort.on_compressed(step, took, block.len() as u64, wire_bytes as u64);
        packed.map(|bytes| Packed { bytes, step })
    }
}

fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

fn compress(block: &[u8], level: i32) -> Option<Bytes> {
    // With no room for a result that saves under 1%, zstd gives up by itself.
    let mut packed = Vec::with_capacity(block.len() - block.len() / 100);
    let idle = IDLE_CONTEXTS.lock().pop();
    let mut zstd = idle.unwrap_or_else(CCtx::create);
    let fits = zstd.compress(&mut packed, block, level).is_ok();
    let mut idle = IDLE_CONTEXTS.lock();
    if zstd.sizeof() <= MAX_KEPT_CONTEXT_BYTES && idle.len() < MAX_IDLE_CONTEXTS {
        idle.push(zstd);
    }
    drop(idle);
    packed.shrink_to_fit();
    fits.then(|| packed.into())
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
            let (compressor, outlook) = (Compressor::new(), Outlook { rate, rtt: 0.1, is_alone: false });
            assert!(compressor.compress(&noise(1 << 20), outlook).is_none());
            let packed = compressor.compress(&partly, outlook).unwrap();
            assert_eq!(decompress(&packed.bytes, partly.len()).unwrap(), partly);
        }
        assert!(looks_random(&noise(1 << 20)));
    }

    #[test]
    fn a_block_of_another_size_is_refused() {
        let packed = compress(&[7; 100_000], 1).unwrap();
        assert!(decompress(&packed, 1000).is_err() && decompress(&packed, 100_001).is_err());
    }
}
