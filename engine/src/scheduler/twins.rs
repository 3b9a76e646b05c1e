//! Keeps a chunk from being asked for while another with the same bytes is on its way. The waiting one goes
//! back to its queue when that has landed, by when it is mostly no longer wanted.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::{Duration, Instant};

use super::{BatchId, Piece, ShareId, Wanted};
use crate::class::Class;

/// How long a chunk waits for another share, whose sources may be in trouble while its own are not.
const PATIENCE: Duration = Duration::from_secs(10);

/// By the key of each chunk that is on its way.
pub(super) struct Twins<T>(HashMap<i64, Flight<T>>);

struct Flight<T> {
    /// The chunk's batch, and its place there.
    place: (BatchId, u64),
    share: ShareId,
    is_lent: bool,
    class: Class,
    asked: Instant,
    slices: u32,
    waiting: Vec<(BatchId, Piece<T>)>,
}

impl<T> Default for Twins<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: Wanted> Twins<T> {
    /// Gives the piece back if it is still wanted, and is to be asked for now.
    pub(super) fn admit(
        &mut self,
        now: Instant,
        share: ShareId,
        batch: BatchId,
        piece: Piece<T>,
    ) -> Option<Piece<T>> {
        let (place, class) = ((batch, piece.at), piece.urgency()?.class);
        let fresh = || Flight {
            place,
            share,
            is_lent: piece.chunk.is_lent(),
            class,
            asked: now,
            slices: 0,
            waiting: Vec::new(),
        };
        let flight = self.0.entry(piece.chunk.key()).or_insert_with(fresh);
        // Two agents that relay a share to each other could each wait for the other's.
        let is_patient = flight.is_lent && piece.pressed.is_none() && now - flight.asked < PATIENCE;
        let may_wait = flight.class <= class && (flight.share == share || is_patient);
        if flight.place == place {
            flight.slices += 1;
        } else if may_wait {
            flight.waiting.push((batch, piece));
            return None;
        }
        Some(piece)
    }

    /// Returns the pieces that have waited for these.
    pub(super) fn on_landed(&mut self, batch: BatchId, pieces: &[Piece<T>]) -> Vec<(BatchId, Piece<T>)> {
        let mut released = Vec::new();
        for piece in pieces {
            if let Entry::Occupied(mut flight) = self.0.entry(piece.chunk.key())
                && flight.get().place == (batch, piece.at)
            {
                flight.get_mut().slices -= 1;
                if flight.get().slices == 0 {
                    released.append(&mut flight.remove().waiting);
                }
            }
        }
        released
    }

    pub(super) fn take_overdue(&mut self, now: Instant) -> Vec<(BatchId, Piece<T>)> {
        let overdue = self.0.values_mut().filter(|flight| now - flight.asked >= PATIENCE);
        overdue.flat_map(|flight| flight.waiting.drain(..)).collect()
    }

    /// Ends the wait of some pieces, whose urgency may change.
    pub(super) fn take(&mut self, is_taken: impl Fn(BatchId, &Piece<T>) -> bool) -> Vec<(BatchId, Piece<T>)> {
        let mut taken = Vec::new();
        for flight in self.0.values_mut() {
            taken.extend(flight.waiting.extract_if(.., |(batch, piece)| is_taken(*batch, piece)));
        }
        taken
    }
}
