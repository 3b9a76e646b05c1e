//! Tells sequential reading from the rest, and says how far to read ahead of it. A pure state machine.

use std::collections::HashMap;
use std::ops::Range;

use longhaul_lar::Content;

const MAX_STREAMS: usize = 512;
/// Clients send several reads at once, so one may be this many reads out of its place.
const DISORDER_READS: u64 = 8;
/// The read-ahead is this many times what has been read in a row, within these bounds.
const GROWTH: u64 = 8;
const MIN_AHEAD_BYTES: u64 = 128 << 10;
const MAX_AHEAD_BYTES: u64 = 32 << 20;
/// After so many reads in a row, the rest of the file is fetched.
const READS_FOR_THE_REST: u32 = 5;

/// Where a reader is in a file, and what to fetch for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Position {
    /// Where the present run of reads began, and the farthest that it has come.
    pub(super) start: u64,
    pub(super) end: u64,
    pub(super) ahead_bytes: u64,
    pub(super) wants_the_rest: bool,
}

/// One reader in one file. `T` is what reads ahead for it.
pub(super) struct Stream<T> {
    pub(super) position: Position,
    pub(super) follower: Option<T>,
    reads: u32,
    /// How many requests those reads have been parts of, and where the last one ends.
    requests: u32,
    until: u64,
    longest: u64,
    used: u64,
}

pub(super) struct Streams<T> {
    streams: HashMap<(u64, Content), Stream<T>>,
    clock: u64,
}

impl<T> Default for Streams<T> {
    fn default() -> Self {
        Self { streams: HashMap::new(), clock: 0 }
    }
}

impl<T> Streams<T> {
    /// `until` is the end of the request that it is a part of. Also returns whether it is the reader's first in that
    /// file.
    pub(super) fn on_read(
        &mut self,
        reader: u64,
        content: Content,
        range: &Range<u64>,
        until: u64,
    ) -> (&mut Stream<T>, bool) {
        let (key, is_first) = ((reader, content), !self.streams.contains_key(&(reader, content)));
        if is_first && self.streams.len() >= MAX_STREAMS {
            let oldest = self.streams.iter().min_by_key(|(_, stream)| stream.used).map(|(key, _)| *key);
            oldest.map(|key| self.streams.remove(&key));
        }
        self.clock += 1;
        let fresh = || Stream {
            position: Position::default(),
            follower: None,
            reads: 0,
            requests: 0,
            until,
            longest: 0,
            used: 0,
        };
        let own = self.streams.entry(key).or_insert_with(fresh);
        (own.used, own.longest) = (self.clock, own.longest.max(range.end - range.start));
        // Until there is a run, a near miss is more likely to be a seek.
        let (at, slack) = (&mut own.position, own.longest * if own.reads > 1 { DISORDER_READS } else { 1 });
        if is_first || range.start.abs_diff(at.end) > slack || (range.start == 0 && at.end == content.size) {
            (at.start, at.end, at.ahead_bytes) = (range.start, range.end, 0);
            (own.reads, own.requests, own.until, own.longest) = (1, 1, until, range.end - range.start);
        } else if range.end > at.end {
            (own.reads, at.end) = (own.reads.saturating_add(1), range.end);
            own.requests =
                own.requests.saturating_add((std::mem::replace(&mut own.until, until) != until).into());
            let ahead_bytes = (GROWTH * (at.end - at.start)).clamp(MIN_AHEAD_BYTES, MAX_AHEAD_BYTES);
            at.ahead_bytes = if own.requests > 1 { ahead_bytes } else { ahead_bytes.min(until - at.end) };
            at.wants_the_rest |=
                READS_FOR_THE_REST <= if until == content.size { own.reads } else { own.requests };
        }
        (own, is_first)
    }
}

#[cfg(test)]
mod tests {
    use longhaul_lar::Hash;

    use super::*;

    const READ: u64 = 64 << 10;

    /// After each read of one of these blocks: the read-ahead in blocks, and whether the rest is wanted.
    fn plans(blocks: &[u64]) -> Vec<(u64, bool)> {
        plans_of_requests(blocks, 1)
    }

    fn plans_of_requests(blocks: &[u64], blocks_a_request: u64) -> Vec<(u64, bool)> {
        let (mut streams, content) =
            (Streams::<()>::default(), Content { hash: Hash([0; 32]), size: 1 << 40 });
        let until = |block: u64| (block + 1).next_multiple_of(blocks_a_request) * READ;
        let read = |&block: &u64| {
            streams.on_read(0, content, &(block * READ..(block + 1) * READ), until(block)).0.position
        };
        blocks.iter().map(read).map(|it| (it.ahead_bytes / READ, it.wants_the_rest)).collect()
    }

    #[test]
    fn read_ahead_grows_with_a_run_even_in_disorder_and_the_fifth_read_brings_the_rest() {
        assert_eq!(plans(&[0, 1, 2, 3, 4]), [(0, false), (16, false), (24, false), (32, false), (40, true)]);
        assert_eq!(plans(&[0, 1, 3, 2, 5, 4, 6])[6], (56, true));
    }

    #[test]
    fn one_request_that_is_read_in_pieces_brings_nothing_past_its_end() {
        let plans = plans_of_requests(&[0, 1, 2, 3, 4, 5, 6], 6);
        assert_eq!(plans[1..], [4, 3, 2, 1, 0, 56].map(|ahead| (ahead, false)));
    }

    #[test]
    fn scattered_and_repeated_reads_bring_nothing_ahead() {
        assert!(plans(&[0, 900, 4, 70, 70, 70, 70, 70, 70, 30]).iter().all(|plan| *plan == (0, false)));
    }
}
