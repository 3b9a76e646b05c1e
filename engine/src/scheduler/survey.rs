//! What is known of one share's sources: where they stand on the way to the origin, and their tables.

use std::collections::BTreeMap;
use std::time::Duration;

use longhaul_lar::{Delta, Holding, Mark, TableCopy};

use super::Subject;
use super::trial::Trial;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ShareId(pub(crate) u64);

/// Where a neighbour stands to us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    /// Our upstream's content comes through it.
    Above,
    /// Its content comes through us.
    Below,
    Beside,
}

/// What [routing](crate::routing) has found.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Guidance<S> {
    pub(crate) origin: S,
    pub(crate) upstream: Option<S>,
    /// The peers that offer the share, other than the origin.
    pub(crate) neighbours: BTreeMap<S, Relation>,
    /// The round trip from the upstream to the origin, and whether transfers are paused on that way.
    pub(crate) beyond: Duration,
    pub(crate) is_paused_beyond: bool,
    /// Whether the upstream is a relay that several sites follow.
    pub(crate) is_hub: bool,
    /// A better source may be about to turn up, so the origin and fallbacks are not asked yet.
    pub(crate) hesitating: bool,
    pub(crate) fetching: bool,
}

/// What a neighbour's table says of a batch.
pub(super) enum Stock<'a> {
    All,
    Some(&'a Holding),
    None,
}

impl Stock<'_> {
    pub(super) fn is_empty(&self) -> bool {
        match self {
            Self::All => false,
            Self::Some(holding) => holding.ranges.is_empty(),
            Self::None => true,
        }
    }
}

pub(super) struct Survey<S> {
    pub(super) guidance: Guidance<S>,
    /// They outlast connections, so that only the difference has to come again.
    tables: BTreeMap<S, TableCopy>,
    /// The upstream relay has lacked some of what we are fetching, so that it is crossing the links above
    /// anyway. That holds until we have nothing left to fetch.
    trailing: bool,
    pub(super) trial: Trial,
}

impl<S: Copy + Ord> Survey<S> {
    pub(super) fn new(guidance: Guidance<S>, seed: u64) -> Self {
        Self { guidance, tables: BTreeMap::new(), trailing: false, trial: Trial::new(seed) }
    }

    pub(super) fn guide<'a>(&mut self, guidance: Guidance<S>, batches: impl Iterator<Item = &'a Subject>) {
        let mut batches = batches.peekable();
        if guidance.upstream != self.guidance.upstream || (!guidance.fetching && batches.peek().is_none()) {
            self.trailing = false;
            self.trial.reset(guidance.fetching && self.relay().is_none() && self.trial.is_backlogged());
        }
        self.guidance = guidance;
        for subject in batches {
            self.on_batch(subject);
        }
    }

    /// Returns whether that changes who may be asked.
    pub(super) fn on_batch(&mut self, subject: &Subject) -> bool {
        let begins = !self.trailing && self.relay().is_some_and(|relay| !self.surely_holds(relay, subject));
        self.trailing |= begins;
        begins
    }

    /// Whether a neighbour has said that it holds all of a batch, as opposed to that it may.
    pub(super) fn surely_holds(&self, id: S, subject: &Subject) -> bool {
        self.tables.get(&id).is_some_and(|table| match subject.content.and_then(|it| table.holding(it)) {
            Some(holding) => subject.content.is_some_and(|it| holding.covers(&(0..it.size))),
            None => table.is_complete_for(subject.generation, subject.by),
        })
    }

    pub(super) fn mark(&self, id: S) -> Mark {
        self.tables.get(&id).map(TableCopy::mark).unwrap_or_default()
    }

    /// Returns whether it may concern any batch.
    pub(super) fn on_table(&mut self, id: S, delta: Option<&Delta>) -> bool {
        match delta {
            Some(delta) => self.tables.entry(id).or_default().apply(delta),
            None => self.tables.remove(&id).is_some(),
        }
    }

    /// The upstream, unless that is the origin.
    pub(super) fn relay(&self) -> Option<S> {
        self.guidance.upstream.filter(|&id| id != self.guidance.origin)
    }

    /// Whether it can get anything that exists.
    pub(super) fn is_authority(&self, id: S) -> bool {
        id == self.guidance.origin || Some(id) == self.guidance.upstream
    }

    /// Whether asking it would have content cross a link again that it crosses for the upstream.
    pub(super) fn is_spared(&self, id: S) -> bool {
        let is_above =
            id == self.guidance.origin || self.guidance.neighbours.get(&id) == Some(&Relation::Above);
        is_above && self.relay().is_some() && (self.trailing || self.guidance.is_hub)
    }

    pub(super) fn stock(&self, id: S, subject: &Subject) -> Stock<'_> {
        let Some(table) = self.tables.get(&id) else { return Stock::None };
        match subject.content.and_then(|content| table.holding(content)) {
            Some(holding) => Stock::Some(holding),
            None if table.is_complete_for(subject.generation, subject.since) => Stock::All,
            None => Stock::None,
        }
    }
}
