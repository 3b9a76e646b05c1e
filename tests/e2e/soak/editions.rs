//! Content that describes itself, so that whoever reads any of it can tell whether it is right.
//!
//! An *edition* of a file begins with its number, and that and the file's name decide all other bytes. Successive
//! editions have most of them in common, so that chunks are reused and deltas are sent. A *ledger* only grows.

use crate::harness::{KIB, noise};

pub(super) const HEADER_BYTES: usize = 8;
pub(super) const LEDGER_ENTRY_BYTES: u64 = 32;
const BLOCK_BYTES: u64 = 48 * KIB;
/// A block stays the same for this many editions.
const BLOCK_LIFE: u64 = 8;
const SIZES: [u64; 4] = [300, 20 * KIB, 200 * KIB, 900 * KIB];

/// Its folder is left out, since files are moved.
fn key(path: &str) -> u64 {
    let name = path.rsplit('/').next().unwrap();
    u64::from_le_bytes(*blake3::hash(name.as_bytes()).as_bytes().first_chunk().unwrap())
}

pub(super) fn edition(path: &str, number: u64) -> Vec<u8> {
    let key = key(path);
    let size = SIZES[key as usize % SIZES.len()] + number % 7 * 100;
    let mut bytes = number.to_le_bytes().to_vec();
    for block in 0..size.div_ceil(BLOCK_BYTES) {
        let seed = key ^ (block << 48) ^ (number.wrapping_add(block) / BLOCK_LIFE);
        bytes.extend(noise(seed, BLOCK_BYTES.min(size - block * BLOCK_BYTES)));
    }
    // Or a wrong number could pass for that of an edition with the same blocks.
    bytes.splice(HEADER_BYTES..HEADER_BYTES, noise(!key ^ number, 8));
    bytes
}

#[track_caller]
pub(super) fn number_in(path: &str, bytes: &[u8]) -> u64 {
    u64::from_le_bytes(
        *bytes.first_chunk().unwrap_or_else(|| panic!("{path} has only {} bytes", bytes.len())),
    )
}

/// Demands that `bytes` are one edition of the file, and gives its number.
#[track_caller]
pub(super) fn assert_edition(path: &str, bytes: &[u8]) -> u64 {
    let number = number_in(path, bytes);
    assert!(bytes == edition(path, number), "{path} has {} bytes that are not edition {number}", bytes.len());
    number
}

pub(super) fn ledger(path: &str, bytes: u64) -> Vec<u8> {
    noise(key(path), bytes)
}

#[track_caller]
pub(super) fn assert_ledger(path: &str, bytes: &[u8]) {
    assert!(
        bytes == ledger(path, bytes.len() as u64),
        "{path} has {} bytes that were not all written",
        bytes.len()
    );
}
