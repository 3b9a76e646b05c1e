//! The order in which a mirror's unfinished entries are taken up.
//!
//! Each row keeps its rank, so that the most urgent of a million is found at once. That is only a
//! hint, set anew whenever the rules, the claims or the entry change; a need's own standing is
//! always worked out afresh.

use std::collections::hash_map::Entry as Slot;
use std::collections::{HashMap, HashSet};

use super::Mirror;
use super::claims::ClaimId;
use crate::content::Content;
use crate::entry::{Entry, EntryId};
use crate::error::Result;
use crate::filter::Filter;
use crate::path::join;

/// In the `rank` column: still to be ranked,
pub(super) const UNRANKED: i64 = -1;
/// and being fetched when the mirror was last closed.
pub(super) const INTERRUPTED: i64 = -2;
const ROWS_AT_ONCE: usize = 4096;

/// The least goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank(pub u8);

/// The ranks of what no claim ranks.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ranking {
    /// The first that wants a path decides.
    pub rules: Vec<(Filter, Rank)>,
    pub otherwise: Rank,
    /// Content that nobody has claimed is not fetched at all.
    pub only_claimed: bool,
}

/// How urgently some content is wanted, and for which claim.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Standing {
    pub rank: Rank,
    pub claim: Option<ClaimId>,
}

impl Ranking {
    fn rank(&self, path: &[u8]) -> Rank {
        self.rules.iter().find(|(filter, _)| filter.wants(path, false)).map_or(self.otherwise, |rule| rule.1)
    }
}

impl Mirror {
    /// Follow it with [`rerank`](Self::rerank).
    pub fn set_ranking(&mut self, ranking: Ranking) -> Result<()> {
        if ranking == self.ranking {
            return Ok(());
        }
        self.ranking = ranking;
        self.index.run("UPDATE wanted SET state = 1 WHERE state > 0 AND state = 5", [])?;
        let statement = "UPDATE wanted SET rank = iif(state IN (2, 4), ?1, ?2) WHERE state > 0 AND rank > ?1";
        self.index.run(statement, (UNRANKED, self.first_rank())).map(drop)
    }

    /// The rank of a row that has just changed, if that takes no working out.
    pub(super) fn first_rank(&self) -> i64 {
        let is_plain = self.ranking.rules.is_empty() && self.claims.is_empty();
        if is_plain { self.ranking.otherwise.0.into() } else { UNRANKED }
    }

    /// Ranks the entries that are without a rank. Of content that is being fetched, `on_change`
    /// gets the new standing, or `None` if it is no longer wanted.
    pub fn rerank(&mut self, mut on_change: impl FnMut(Content, Option<Standing>)) -> Result<()> {
        let (mut folders, mut fetching) = (HashMap::new(), HashSet::new());
        self.index.begin()?;
        for state in [1, 2] {
            let query = "SELECT body FROM wanted WHERE state > 0 AND state = ? AND rank = ? LIMIT ?";
            while let entries = self.index.entries(query, (state, UNRANKED, ROWS_AT_ONCE))?
                && !entries.is_empty()
            {
                for entry in entries {
                    // What is not to be fetched must still be renamed or given its attributes.
                    let rank = self.standing(&entry, &mut folders)?.map_or(Rank(u8::MAX), |it| it.rank);
                    self.index.run("UPDATE wanted SET rank = ? WHERE id = ?", (rank.0, entry.id.0))?;
                    fetching.extend(entry.node.content().filter(|_| state == 2));
                }
                folders.clear();
                self.progress.check()?;
            }
        }
        for content in fetching {
            let entries = self.index.fetching(content)?;
            let standings: Result<Vec<_>> =
                entries.iter().map(|it| self.standing(it, &mut folders)).collect();
            let best = standings?.into_iter().flatten().min();
            for entry in entries.iter().filter(|_| best.is_none()) {
                self.index.set_state(entry.id, super::State::Deferred)?;
            }
            on_change(content, best);
        }
        self.index.commit()
    }

    /// Has the unchecked entries of some contents taken up at this rank, if theirs is worse.
    pub fn hasten(&mut self, contents: &[Content], rank: Rank) -> Result<()> {
        let statement =
            "UPDATE wanted SET rank = ?2 WHERE state > 0 AND content = ?1 AND +state = 1 AND rank > ?2";
        self.index.begin()?;
        contents
            .iter()
            .try_for_each(|content| self.index.run(statement, (content.hash.key(), rank.0)).map(drop))?;
        self.index.commit()
    }

    /// The rank of the entry that [`step`](Self::step) would take next, if there is one.
    pub fn next_rank(&self) -> Result<Option<Rank>> {
        let query = "SELECT max(rank, 0) FROM wanted WHERE state > 0 AND state = 1 ORDER BY rank LIMIT 1";
        self.index.one(query, [], |row| Ok(Rank(row.get(0)?)))
    }

    /// Whether entries that were being fetched when the mirror was last closed have yet to be checked.
    /// What was placed just before a crash is recognised only by the catalog that it was placed for.
    pub fn is_recovering(&self) -> Result<bool> {
        self.index.exists("SELECT 1 FROM wanted WHERE state > 0 AND state = 1 AND rank = ?", [INTERRUPTED])
    }

    /// `None` if its content is not to be fetched. `folders` remembers their paths.
    pub(super) fn standing(
        &self,
        entry: &Entry,
        folders: &mut HashMap<EntryId, Vec<u8>>,
    ) -> Result<Option<Standing>> {
        let mut by_rule = || -> Result<Rank> {
            if self.ranking.rules.is_empty() || entry.id == EntryId::TOP {
                return Ok(self.ranking.otherwise);
            }
            let folder = match folders.entry(entry.parent) {
                Slot::Occupied(known) => known.into_mut(),
                Slot::Vacant(slot) => slot.insert(self.index.entry_path(entry.parent)?.unwrap_or_default()),
            };
            Ok(self.ranking.rank(&join(folder, &entry.name)))
        };
        let mut best = None;
        for (claim, rank) in self.claims_on(entry.id)? {
            let standing = Standing { rank: rank.map_or_else(&mut by_rule, Ok)?, claim: Some(claim) };
            best = Some(best.map_or(standing, |best: Standing| best.min(standing)));
        }
        match best {
            None if !self.ranking.only_claimed => Ok(Some(Standing { rank: by_rule()?, claim: None })),
            best => Ok(best),
        }
    }
}
