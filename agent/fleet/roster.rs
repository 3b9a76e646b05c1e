//! The last report of each site, and its traffic over time. Losing the file loses only history.

use std::collections::BTreeMap;
use std::path::PathBuf;

use jiff::{SignedDuration, Timestamp};
use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};

use super::history::History;
use super::report::Report;
use crate::config::values;
use crate::home::Home;
use crate::saved;

/// For sites that are not this agent's peers, since any peer can make up as many as it likes.
const MAX_STRANGERS: usize = 1024;
const MAX_STRANGER_BYTES: usize = 32 << 20;
const STRANGER_MEMORY: SignedDuration = SignedDuration::from_hours(30 * 24);

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Roster {
    pub(super) sites: BTreeMap<PeerId, Entry>,
    pub(super) own: History,
    #[serde(skip)]
    is_changed: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Entry {
    pub(super) report: Report,
    pub(super) heard: Timestamp,
    pub(super) history: History,
    /// The size of the report, unless it is a peer's.
    stranger_bytes: Option<usize>,
}

pub(super) fn file(home: &Home) -> PathBuf {
    home.state().join("sites.json")
}

impl Roster {
    pub(super) fn load(home: &Home) -> Self {
        saved::load(&file(home)).inspect_err(|error| tracing::warn!("{error:#}")).unwrap_or_default()
    }

    /// Says whether the site is new. A stranger for which there is no room is not entered.
    pub(super) fn enter(
        &mut self,
        site: PeerId,
        is_peer: bool,
        mut report: Report,
        bytes: usize,
        now: Timestamp,
    ) -> bool {
        let others =
            self.sites.iter().filter(|(id, _)| **id != site).filter_map(|(_, entry)| entry.stranger_bytes);
        if !is_peer
            && (others.clone().count() >= MAX_STRANGERS || others.sum::<usize>() + bytes > MAX_STRANGER_BYTES)
        {
            return false;
        }
        let is_new = !self.sites.contains_key(&site);
        report.name = values::name(&report.name).unwrap_or_else(|_| site.to_string());
        let entry = self.sites.entry(site).or_default();
        entry.history.add(&report, now);
        (entry.report, entry.heard, entry.stranger_bytes) = (report, now, (!is_peer).then_some(bytes));
        self.is_changed = true;
        is_new
    }

    pub(super) fn enter_own(&mut self, report: &Report, now: Timestamp) {
        self.own.add(report, now);
        self.is_changed = true;
    }

    /// Forgets the sites that are neither `peers` nor heard of. Gives what is left, if it needs saving.
    pub(super) fn tidy(&mut self, peers: &[PeerId], now: Timestamp) -> Option<&Self> {
        self.sites
            .retain(|id, entry| peers.contains(id) || now.duration_since(entry.heard) < STRANGER_MEMORY);
        std::mem::take(&mut self.is_changed).then_some(self)
    }

    /// The sites, by the name that each gives itself.
    pub(super) fn names(&self) -> Vec<(String, PeerId)> {
        self.sites.iter().map(|(id, entry)| (entry.report.name.clone(), *id)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn made_up_sites_fill_only_so_much_and_never_keep_a_peer_out() {
        let id = |number: usize| PeerId::from_bytes(*blake3::hash(&number.to_le_bytes()).as_bytes());
        for (bytes, room) in [(1, MAX_STRANGERS), (MAX_STRANGER_BYTES / 4, 4)] {
            let (mut roster, now) = (Roster::default(), Timestamp::UNIX_EPOCH);
            for number in 0..room + 9 {
                roster.enter(id(number), false, Report::default(), bytes, now);
            }
            assert_eq!(roster.sites.len(), room);
            assert!(roster.enter(id(9999), true, Report::default(), bytes, now));
            roster.tidy(&[id(9999)], now + STRANGER_MEMORY);
            assert_eq!(Vec::from_iter(roster.sites.into_keys()), [id(9999)]);
        }
    }
}
