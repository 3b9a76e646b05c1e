//! Counts what the soak has done, so that it cannot pass by doing nothing.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Event {
    Kill,
    Partition,
    FullHome,
    FullFolder,
    FlipInMirror,
    FlipInCache,
    SourceWrite,
    SourceRename,
    SourceRemoval,
    NfsRead,
    NfsRangeRead,
    HttpRead,
    LedgerRead,
    Save,
    Append,
    Removal,
    /// These three show that the faults were felt.
    BrokenConnection,
    NoSpace,
    DamageFound,
    /// These need not happen.
    FailedRead,
    FailedWrite,
    CheckedBytes,
}

const REQUIRED: [Event; 19] = {
    use Event::*;
    [
        Kill,
        Partition,
        FullHome,
        FullFolder,
        FlipInMirror,
        FlipInCache,
        SourceWrite,
        SourceRename,
        SourceRemoval,
        NfsRead,
        NfsRangeRead,
        HttpRead,
        LedgerRead,
        Save,
        Append,
        Removal,
        BrokenConnection,
        NoSpace,
        DamageFound,
    ]
};

#[derive(Default)]
pub(super) struct Tally(Mutex<BTreeMap<Event, u64>>);

impl Tally {
    pub(super) fn note(&self, event: Event) {
        self.add(event, 1);
    }

    pub(super) fn add(&self, event: Event, count: usize) {
        *self.0.lock().unwrap().entry(event).or_default() += count as u64;
    }

    pub(super) fn count(&self, event: Event) -> u64 {
        self.0.lock().unwrap().get(&event).copied().unwrap_or(0)
    }

    pub(super) fn lacking(&self) -> Vec<Event> {
        REQUIRED.into_iter().filter(|event| self.count(*event) == 0).collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0.lock().unwrap())
    }
}
