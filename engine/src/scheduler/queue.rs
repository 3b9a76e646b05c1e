//! The pieces of one batch and one urgency that wait to be asked for, in the order of their places.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use longhaul_lar::MAX_CHUNK_BYTES;

use super::{Urgency, Wanted, is_seam};
use crate::class::Class;
use crate::wire::MAX_BLOCK_RANGES;

/// A chunk, or a slice of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Piece<T> {
    pub(crate) chunk: T,
    /// The chunk's place in its batch. In a batch of one content, that is its offset.
    pub(crate) at: u64,
    /// Within the chunk.
    pub(crate) start: u64,
    pub(crate) length: u64,
    /// The class in which a peer waits for it.
    pub(crate) pressed: Option<Class>,
    /// It is not to be sliced, since it may come as a delta, or one source is to answer for all of it.
    pub(crate) indivisible: bool,
    /// It is not to be wished for: it is a slice, or a cast has not brought it.
    pub(crate) unicast: bool,
}

impl<T> Piece<T> {
    pub(crate) fn whole(chunk: T, at: u64, length: u64) -> Self {
        Self { chunk, at, start: 0, length, pressed: None, indivisible: false, unicast: false }
    }

    pub(super) fn end(&self) -> u64 {
        self.at + self.start + self.length
    }

    pub(super) fn touches(&self, range: &Range<u64>) -> bool {
        self.at < range.end && self.end() > range.start
    }
}

impl<T: Wanted> Piece<T> {
    /// No job's limit holds for what a peer waits for.
    pub(super) fn urgency(&self) -> Option<Urgency> {
        let own = self.chunk.urgency()?;
        Some(self.pressed.map_or(own, |class| Urgency { class: class.min(own.class), job: None }))
    }
}

pub(super) struct Queue<T> {
    pieces: BTreeMap<(u64, u64), Piece<T>>,
    /// The number of the last block cut from it or, before that, from any.
    pub(super) turn: u64,
}

impl<T: Wanted> Queue<T> {
    pub(super) fn new(turn: u64) -> Self {
        Self { pieces: BTreeMap::new(), turn }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub(super) fn insert(&mut self, piece: Piece<T>) {
        self.pieces.insert((piece.at, piece.start), piece);
    }

    pub(super) fn into_pieces(self) -> impl Iterator<Item = Piece<T>> {
        self.pieces.into_values()
    }

    /// Returns the bytes dropped.
    pub(super) fn drop_unwanted(&mut self) -> u64 {
        self.pieces.extract_if(.., |_, piece| piece.urgency().is_none()).map(|(_, piece)| piece.length).sum()
    }

    /// The place of the first chunk in a range.
    pub(super) fn first_in(&self, range: Range<u64>) -> Option<u64> {
        self.pieces.range((range.start, 0)..).next().map(|(_, piece)| piece.at).filter(|&at| at < range.end)
    }

    /// Removes all slices of the chunks that touch a range.
    pub(super) fn take(&mut self, range: &Range<u64>) -> Vec<Piece<T>> {
        let near = self.pieces.range((range.start.saturating_sub(MAX_CHUNK_BYTES), 0)..(range.end, 0));
        let first = near.map(|(_, piece)| piece).find(|piece| piece.touches(range)).map(|piece| piece.at);
        let Some(first) = first else { return Vec::new() };
        self.pieces.extract_if((first, 0)..(range.end, 0), |_, _| true).map(|(_, piece)| piece).collect()
    }

    /// Whole pieces from the start of a range, up to a seam within `sizes` or else up to the largest size; or a
    /// slice of the first if that alone is larger. Those that `admit` does not give back are left out.
    pub(super) fn cut(
        &mut self,
        range: Range<u64>,
        sizes: RangeInclusive<u64>,
        mut admit: impl FnMut(Piece<T>) -> Option<Piece<T>>,
    ) -> Vec<Piece<T>> {
        let (mut pieces, mut bytes, (least, size)) = (Vec::new(), 0, sizes.into_inner());
        while pieces.len() < MAX_BLOCK_RANGES
            && let Some((&key, next)) = self.pieces.range((range.start, 0)..(range.end, 0)).next()
            && (pieces.is_empty() || bytes + next.length <= size)
            && let Some(piece) = self.pieces.remove(&key)
        {
            let Some(mut piece) = admit(piece) else { continue };
            if piece.length > size && !piece.indivisible {
                piece.unicast = true;
                self.insert(Piece {
                    start: piece.start + size,
                    length: piece.length - size,
                    ..piece.clone()
                });
                piece.length = size;
            }
            bytes += piece.length;
            let ends = bytes >= least && is_seam(piece.chunk.key(), piece.length);
            pieces.push(piece);
            if ends {
                break;
            }
        }
        pieces
    }
}
