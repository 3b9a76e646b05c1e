//! Answers a change that is asked for again with its first reply, so that it is made once.
//!
//! A call is known by its host and not by its connection, since a client repeats it after connecting anew.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

/// Each takes under a KiB.
const MAX_REPLIES: usize = 32_768;
/// Linux repeats a call over TCP after at most ten minutes.
const KEEPING_TIME: Duration = Duration::from_secs(660);
/// Enough for two handles and two names, and for where a write goes.
const HASHED_BYTES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key(IpAddr, u32, u32, usize, [u8; 32]);

impl Key {
    pub(super) fn new(client: IpAddr, xid: u32, procedure: u32, arguments: &[u8]) -> Self {
        let hash = blake3::hash(&arguments[..arguments.len().min(HASHED_BYTES)]);
        Self(client, xid, procedure, arguments.len(), hash.into())
    }
}

type Slot = Arc<SetOnce<Bytes>>;

/// The oldest first.
type Order = VecDeque<(Instant, Key)>;

#[derive(Default)]
pub(super) struct Replays(Mutex<(HashMap<Key, Slot>, Order)>);

impl Replays {
    /// Where the reply is or will be, and whether it is for the caller to put it there.
    pub(super) fn slot(&self, key: Key) -> (Slot, bool) {
        let (slots, order) = &mut *self.0.lock();
        if let Some(slot) = slots.get(&key) {
            return (slot.clone(), false);
        }
        while let is_full = order.len() >= MAX_REPLIES
            && let Some((_, old)) = order.pop_front_if(|oldest| is_full || oldest.0.elapsed() > KEEPING_TIME)
        {
            slots.remove(&old);
        }
        order.push_back((Instant::now(), key));
        (slots.entry(key).or_default().clone(), true)
    }

    /// For a call that has done nothing, and is to be tried again.
    pub(super) fn forget(&self, key: &Key) {
        let (slots, order) = &mut *self.0.lock();
        slots.remove(key);
        // Left in the queue, it would take the next try's reply with it. It is among the newest.
        if let Some(at) = order.iter().rposition(|(_, other)| other == key) {
            order.remove(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_is_tried_again_keeps_its_reply_as_long_as_any_other() {
        let replays = Replays::default();
        let key = |xid: usize| Key(IpAddr::from([127, 0, 0, 1]), xid as u32, 0, 0, [0; 32]);
        let is_new = |xid| replays.slot(key(xid)).1;
        assert!(is_new(0));
        replays.forget(&key(0));
        assert!((0..MAX_REPLIES).all(is_new));
        assert!(!is_new(0));
        assert!(is_new(MAX_REPLIES) && is_new(0));
    }
}
