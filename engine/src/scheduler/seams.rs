//! Where blocks of content that compresses end.
//!
//! Such a block is large whatever the round trip, since zstd gains a sixth between 128 KiB and 2 MiB. And it ends
//! where the content says, so that all branches ask for the same blocks and a sender compresses each once.

/// A block ends at the first seam past this,
pub(super) const MIN_SEAMED_BYTES: u64 = 512 << 10;
/// and seams are about this far apart.
const SEAM_BYTES: u64 = 1280 << 10;

/// Whether there is a seam after a chunk.
pub(crate) fn is_seam(key: i64, length: u64) -> bool {
    key as u64 % SEAM_BYTES < length
}
