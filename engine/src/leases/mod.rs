//! Leases, which let a site read and write without asking the origin each time. Both ends are state machines.
//!
//! A site that is in use holds one short lease on the whole share, and may read all but what that *withholds*. For a
//! file or folder that it writes it holds a write lease as well, which lasts for as long as the short one is renewed.
//! The origin grants that only once every other site has confirmed that it is withheld, or has let its term run out.
//!
//! Each message says all that its sender holds and wants, so any may be lost, repeated or overtaken.

mod grantor;
mod holder;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub(crate) use grantor::Grantor;
pub(crate) use holder::{Holder, Sight, Ticket};
use longhaul_lar::{BROOD_SIZE, Cursor, brood_of};
use prost::Message;

/// What one site may hold, and may want.
pub(crate) const MAX_LEASES: usize = 1024;
/// Leases are on *objects*. One is the number of a file or folder, a *brood* (a run of numbers from which one site
/// names what it makes), or this.
const EVERYTHING: u64 = 0;

/// It renews the site's lease. The answer waits for news, or for a part of the term.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct CheckIn {
    /// Greater after each restart of the site.
    #[prost(uint64, tag = "1")]
    pub(crate) session: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) serial: u64,
    /// Of the latest notice that it has taken in.
    #[prost(fixed64, tag = "3")]
    epoch: u64,
    #[prost(uint64, tag = "4")]
    edition: u64,
    /// Leaving one out gives it back. Adding one from a brood that it held keeps that much of the brood.
    #[prost(fixed64, repeated, tag = "5")]
    held: Vec<u64>,
    #[prost(message, repeated, tag = "6")]
    wants: Vec<Want>,
    /// If it has locks: the epoch in which the origin has last had them all.
    #[prost(fixed64, optional, tag = "7")]
    pub(crate) locks_epoch: Option<u64>,
    #[prost(bool, tag = "8")]
    is_leaving: bool,
}

impl CheckIn {
    /// Whether somebody waits for its answer.
    pub(crate) fn is_awaited(&self) -> bool {
        !self.wants.is_empty() || self.epoch == 0
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
struct Want {
    #[prost(fixed64, tag = "1")]
    object: u64,
    #[prost(bool, tag = "2")]
    is_write: bool,
    /// The serial of the first check-in that had it.
    #[prost(uint64, tag = "3")]
    since: u64,
}

/// A site's lease, for a term from when it sent the check-in that this answers.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Notice {
    /// Another means that the origin has restarted, or has given the site up meanwhile.
    #[prost(fixed64, tag = "1")]
    epoch: u64,
    /// Greater in each notice of the origin's run.
    #[prost(uint64, tag = "2")]
    edition: u64,
    /// Of the latest check-in that it has had.
    #[prost(uint64, tag = "3")]
    serial: u64,
    #[prost(uint32, tag = "4")]
    term_ms: u32,
    /// The version of all that it covers.
    #[prost(message, required, tag = "5")]
    cursor: Cursor,
    #[prost(message, required, tag = "6")]
    scope: Scope,
}

#[derive(Clone, PartialEq, Message)]
struct Scope {
    /// The site's write leases, and those of them that it is to flush and give back.
    #[prost(fixed64, repeated, tag = "1")]
    granted: Vec<u64>,
    #[prost(fixed64, repeated, tag = "2")]
    recalled: Vec<u64>,
    /// Other sites' write leases.
    #[prost(fixed64, repeated, tag = "3")]
    withheld: Vec<u64>,
    /// The ids of the files on which another site wants a lock.
    #[prost(fixed64, repeated, tag = "4")]
    contested: Vec<u64>,
}

/// The entries for an object, for its brood, and for the members of a brood that it is.
fn overlapping<V>(objects: &BTreeMap<u64, V>, object: u64) -> impl Iterator<Item = (&u64, &V)> {
    let brood = brood_of(object);
    let members = if brood == Some(object) { BROOD_SIZE - 1 } else { 0 };
    let above = brood.filter(|&brood| brood != object).and_then(|brood| objects.get_key_value(&brood));
    above.into_iter().chain(objects.range(object..=object + members))
}

fn overlap(a: u64, b: u64) -> bool {
    a == b || brood_of(a) == Some(b) || brood_of(b) == Some(a)
}
