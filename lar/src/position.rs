//! Where a subscriber is in an origin's history, and which pages can take it further.
//!
//! The origin makes a page for one subscriber's cursor, and relays pass it on to subscribers at other
//! cursors. The rules here are why pages of any age, from any mix of relays and in any order, never
//! take a catalog back and never leave a change out of a settled one.

use prost::Message;

/// A point in an origin's life. A later one is greater, even if the origin has lost its state.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub struct Moment {
    #[prost(fixed64, tag = "1")]
    pub run: u64,
    #[prost(uint64, tag = "2")]
    pub version: u64,
}

/// How far a subscriber has come in an origin's history.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Cursor {
    /// When the origin's index was created, in microseconds since 1970. Ids belong to it.
    #[prost(uint64, tag = "1")]
    pub generation: u64,
    /// About when the origin opened its index, likewise. An index restored from a backup repeats
    /// version numbers, but not runs.
    #[prost(fixed64, tag = "2")]
    pub run: u64,
    #[prost(uint64, tag = "3")]
    pub version: u64,
    /// The origin's version when it made the oldest page applied. No earlier removal is needed.
    #[prost(uint64, tag = "4")]
    pub base: u64,
    /// Its version when it made the newest. A page leaves out what has changed again since its end,
    /// so the catalog may lack entries until it gets here.
    #[prost(uint64, tag = "5")]
    pub horizon: u64,
}

impl Cursor {
    pub fn has_reached(&self, other: &Cursor) -> bool {
        (self.generation, self.run) == (other.generation, other.run) && self.version >= other.version
    }

    pub fn moment(&self) -> Moment {
        Moment { run: self.run, version: self.version }
    }

    /// The latest moment of which it knows anything.
    pub(crate) fn seen(&self) -> Moment {
        Moment { run: self.run, version: self.version.max(self.horizon) }
    }
}

/// The stretch of history that a page covers.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Span {
    /// `None`: forget every entry and begin again.
    #[prost(message, optional, tag = "1")]
    pub(crate) from: Option<Cursor>,
    #[prost(message, required, tag = "2")]
    pub(crate) to: Cursor,
    /// The last moments of some runs since `from`, of which the page's own run is the continuation.
    #[prost(message, repeated, tag = "3")]
    pub(crate) ancestors: Vec<Moment>,
}

/// A subscriber's cursor, with what keeps it from being led back.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Position {
    #[prost(message, optional, tag = "1")]
    pub cursor: Option<Cursor>,
    /// No page made before this is taken. It is where the catalog was when it last began again.
    #[prost(message, required, tag = "2")]
    pub floor: Moment,
}

impl Position {
    /// The position from which only a new beginning, later than all that this one knows, will do.
    pub fn afresh(&self) -> Self {
        // One that is short of its horizon gains by beginning there, and that can happen only once.
        let next = |own: Cursor| {
            let (seen, is_short) = (own.seen(), own.version.max(own.base) < own.horizon);
            Moment { version: seen.version.saturating_add((!is_short).into()), ..seen }
        };
        Self { cursor: None, floor: self.cursor.map_or(self.floor, |own| next(own).max(self.floor)) }
    }

    /// Where a page leads from here, or why it does not. The origin's own word is `firsthand`: it
    /// cannot be an old page played again.
    pub(crate) fn after(&self, span: &Span, firsthand: bool) -> Result<Self, &'static str> {
        const BACK: &str = "a page leads back to an earlier version";
        let (to, made) = (span.to, span.to.seen());
        let Some(from) = span.from else {
            if !firsthand && made < self.afresh().floor {
                return Err(BACK);
            }
            let floor = self.cursor.map_or(self.floor, |own| own.seen().max(self.floor));
            return Ok(Self { cursor: Some(to), floor: floor.min(made) });
        };
        let Some(own) = self.cursor.filter(|own| *own == from || span.covers(from, own)) else {
            return Err("a page does not follow the one before");
        };
        let gains = to.moment() > own.moment() || (own == from && to.moment() == own.moment());
        if !gains || to.generation != own.generation || to.version < from.version || made < self.floor {
            return Err(BACK);
        }
        let cursor = Cursor {
            version: to.version.max(own.version),
            base: own.base.min(made.version),
            horizon: own.horizon.max(made.version),
            ..to
        };
        Ok(Self { cursor: Some(cursor), floor: self.floor })
    }
}

impl Span {
    /// Whether it has every change that a subscriber at `own` lacks, up to its end.
    fn covers(&self, from: Cursor, own: &Cursor) -> bool {
        let leads_here = |last: &Moment| last.run == own.run && own.seen() <= *last;
        (own.run == self.to.run || self.ancestors.iter().any(leads_here))
            && from.version <= own.version
            && self.to.base <= own.version.max(own.base)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subscriber_that_is_short_of_its_horizon_may_begin_again_there_but_only_once() {
        let own = Cursor { generation: 1, run: 1, version: 50, base: 10, horizon: 90 };
        let beginning =
            Span { from: None, to: Cursor { version: 20, base: 90, ..own }, ancestors: Vec::new() };
        let position =
            Position { cursor: Some(own), floor: Moment::default() }.after(&beginning, false).unwrap();
        assert!(position.after(&beginning, false).is_err());
    }
}
