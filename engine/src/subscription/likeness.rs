//! Guesses where in a file's old version the bytes of a changed chunk used to be.

use std::ops::Range;
use std::sync::Arc;

use longhaul_lar::{Basis, Extent};

/// How far the bytes are looked for on each side of the guess.
const SLACK_BYTES: u64 = 32 << 10;

/// Ranges of an old version, not all empty.
#[derive(Clone)]
pub(super) struct Likeness {
    pub(super) basis: Arc<Basis>,
    pub(super) ranges: [Range<u64>; 2],
    /// Whether unchanged chunks are near, so that little of it is likely to differ.
    pub(super) is_close: bool,
}

impl Likeness {
    pub(super) fn new(basis: &Arc<Basis>, ranges: [Range<u64>; 2], is_close: bool) -> Option<Self> {
        ranges.iter().any(|range| !range.is_empty()).then(|| Self { basis: basis.clone(), ranges, is_close })
    }
}

/// A place in the new version, and the place in the old one that has the same bytes next to it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Anchor {
    pub(super) new: u64,
    pub(super) old: u64,
}

/// One guess is from the end of the unchanged chunk `before`, and one from the start of that `after`. They
/// differ by what has been put in or taken out between the two.
pub(super) fn guess(chunk: Extent, before: Anchor, after: Option<Anchor>, old_size: u64) -> [Range<u64>; 2] {
    let between = match after {
        Some(after) if before.old < after.old => before.old..after.old,
        Some(after) if before.old == after.old => 0..0,
        _ => 0..old_size,
    };
    [Some(before), after].map(|anchor| {
        let Some(anchor) = anchor else { return 0..0 };
        let shifted =
            |new: u64| (new + anchor.old).saturating_sub(anchor.new).clamp(between.start, between.end);
        shifted(chunk.offset.saturating_sub(SLACK_BYTES))..shifted(chunk.offset + chunk.length + SLACK_BYTES)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1_000_000;

    #[test]
    fn both_sides_of_a_long_deletion_are_looked_at_and_nothing_for_an_appended_chunk() {
        let (chunk, before) = (Extent { offset: MB, length: 1000, hash: None }, Anchor { new: MB, old: MB });
        let sides = guess(chunk, before, Some(Anchor { new: MB + 1000, old: 5 * MB }), 9 * MB);
        assert_eq!(sides, [MB..MB + 1000 + SLACK_BYTES, 5 * MB - 1000 - SLACK_BYTES..5 * MB]);
        let appended = guess(Extent { offset: 2 * MB, ..chunk }, before, None, MB + 1000);
        assert!(appended.iter().all(Range::is_empty));
    }
}
