//! Sets of entries that somebody waits for. A claim lasts only while its mirror is open.

use super::Mirror;
use super::ranking::{Rank, UNRANKED};
use crate::catalog::Reports;
use crate::entry::{Entry, EntryId};
use crate::error::{Doing, Error, Result};
use crate::path::{MAX_DEPTH, escape, join};
use crate::selection::Selection;
use crate::state::{Held, Owner};

/// An entry leaves its claims as it is finished, so `claimed` holds just what is left to do.
pub(super) const SCRATCH: &str = "
    CREATE TEMP TABLE claimed (claim INTEGER, entry INTEGER, PRIMARY KEY (claim, entry)) WITHOUT ROWID;
    CREATE INDEX temp.claimed_by_entry ON claimed (entry);
    CREATE TEMP TRIGGER claim_met AFTER UPDATE OF state ON main.wanted WHEN new.state <= 0 BEGIN
        DELETE FROM claimed WHERE entry = new.id; END;
    CREATE TEMP TRIGGER claim_void AFTER DELETE ON main.wanted BEGIN
        DELETE FROM claimed WHERE entry = old.id; END;";
const CHILDREN_AT_ONCE: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClaimId(pub u64);

/// Which of the selected files a claim takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    All,
    /// Those of which some version is here.
    Held,
    /// The same, after each has been read again.
    Reread,
}

/// What a selection came to.
#[derive(Clone, Debug, Default)]
pub struct Claimed {
    pub files: u64,
    pub bytes: u64,
    /// The selection's paths that lead to nothing.
    pub missing: Reports,
}

struct Search<'a> {
    claim: ClaimId,
    selection: &'a Selection,
    scope: Scope,
    found: Claimed,
}

impl Mirror {
    /// Adds the selected entries that are not as the catalog says to a claim, and has those that
    /// failed tried again. Follow it with [`rank_claim`](Self::rank_claim).
    pub fn claim(&mut self, claim: ClaimId, selection: &Selection, scope: Scope) -> Result<Claimed> {
        self.begin()?;
        self.claims.entry(claim).or_default();
        let mut search = Search { claim, selection, scope, found: Claimed::default() };
        for names in selection.roots() {
            let path = names.join(&b'/');
            let mut entry = Some((EntryId::TOP, None));
            for name in names {
                let Some((folder, _)) = entry else { break };
                entry = self.index.claimant(Owner::Entry(folder), name)?.map(|found| (found.id, Some(found)));
            }
            match entry {
                None => search
                    .found
                    .missing
                    .add(&escape(&path), "the share has no such path, or it is excluded here"),
                Some((_, Some(leaf))) if !leaf.node.is_folder() => {
                    self.consider(&mut search, &leaf, &path)?
                }
                Some((folder, _)) => self.search_folder(&mut search, folder, &path, 1)?,
            }
        }
        let revive = "UPDATE wanted SET state = 1
            WHERE id IN (SELECT entry FROM claimed WHERE claim = ?) AND +state IN (3, 5)";
        self.index.run(revive, [claim.0])?;
        self.commit().map(|()| search.found)
    }

    /// Without a rank, its entries keep those of the rules. Follow it with [`rerank`](Self::rerank).
    pub fn rank_claim(&mut self, claim: ClaimId, rank: Option<Rank>) -> Result<()> {
        self.claims.entry(claim).and_modify(|old| *old = rank);
        let statement = "UPDATE wanted SET rank = ? WHERE id IN (SELECT entry FROM claimed WHERE claim = ?)";
        self.index.run(statement, (UNRANKED, claim.0)).map(drop)
    }

    /// Follow it with [`rerank`](Self::rerank).
    pub fn end_claim(&mut self, claim: ClaimId) -> Result<()> {
        self.rank_claim(claim, None)?;
        self.claims.remove(&claim);
        self.index.run("DELETE FROM claimed WHERE claim = ?", [claim.0]).map(drop)
    }

    /// Whether any of a claim's entries is still being worked on, and has not been excused.
    pub fn is_working_for(&self, claim: ClaimId) -> Result<bool> {
        let query = "SELECT 1 FROM claimed CROSS JOIN wanted ON id = entry
            WHERE claim = ? AND +state IN (1, 2) AND since < ?";
        self.index.exists(query, (claim.0, i64::MAX))
    }

    /// The files that are left of a claim, and their size.
    pub fn left_of(&self, claim: ClaimId) -> Result<[u64; 2]> {
        let query =
            "SELECT count(size), total(size) FROM claimed CROSS JOIN wanted ON id = entry WHERE claim = ?";
        self.index.numbers(query, [claim.0])
    }

    /// The entries that are left of a claim, each with why it is not finished.
    pub fn failures_of(&self, claim: ClaimId) -> Result<Reports> {
        let mut reports = Reports::default();
        self.index.each("SELECT entry FROM claimed WHERE claim = ?", [claim.0], |row| {
            let id = EntryId(row.get(0)?);
            let path = if reports.is_full() { None } else { self.index.entry_path(id)? };
            let reason = self.failures.get(&id).map_or("it could not be fetched", |failure| &failure.reason);
            reports.add(&escape(&path.unwrap_or_default()), reason);
            Ok(())
        })?;
        Ok(reports)
    }

    pub(super) fn claims_on(&self, entry: EntryId) -> Result<Vec<(ClaimId, Option<Rank>)>> {
        if self.claims.is_empty() {
            return Ok(Vec::new());
        }
        self.index.all("SELECT claim FROM claimed WHERE entry = ?", [entry.0], |row| {
            let claim = ClaimId(row.get(0)?);
            Ok((claim, self.claims.get(&claim).copied().flatten()))
        })
    }

    /// Its children are at `depth`.
    fn search_folder(
        &mut self,
        search: &mut Search<'_>,
        folder: EntryId,
        path: &[u8],
        depth: u32,
    ) -> Result<()> {
        self.take(search.claim, folder)?;
        // A catalog that is still arriving may have a cycle.
        if depth > search.selection.depth.unwrap_or(u32::MAX).min(2 * MAX_DEPTH as u32) {
            return Ok(());
        }
        let query =
            "SELECT body FROM wanted WHERE parent = ? AND name > ? AND +state >= 0 ORDER BY name LIMIT ?";
        let mut after = Vec::new();
        loop {
            self.progress.check()?;
            let children = self.index.entries(query, (folder.0, &after, CHILDREN_AT_ONCE))?;
            let Some(last) = children.last() else { return Ok(()) };
            after.clone_from(&last.name);
            for child in children {
                let path = join(path, &child.name);
                if !child.node.is_folder() {
                    self.consider(search, &child, &path)?;
                } else if search.selection.filter.wants(&path, true) {
                    self.search_folder(search, child.id, &path, depth + 1)?;
                }
            }
        }
    }

    fn consider(&mut self, search: &mut Search<'_>, leaf: &Entry, path: &[u8]) -> Result<()> {
        let size = leaf.node.content().map(|content| content.size);
        if !search.selection.wants(path, size.unwrap_or(0)) {
            return Ok(());
        }
        match self.version_of(leaf)? {
            None if search.scope != Scope::All => return Ok(()),
            None => {}
            // A file that cannot be examined fails by itself, when its entry is checked.
            Some(held) => match self.examine(held, search.scope == Scope::Reread) {
                Err(Error::Io { .. }) => self.index.recheck(Owner::Entry(leaf.id))?,
                result => result?,
            },
        }
        search.found.files += u64::from(size.is_some());
        search.found.bytes = search.found.bytes.saturating_add(size.unwrap_or(0));
        self.take(search.claim, leaf.id)
    }

    /// What was placed for an entry, or for another that had its name.
    fn version_of(&self, leaf: &Entry) -> Result<Option<Held>> {
        if let Some(held) = self.index.held_for(leaf.id)? {
            return Ok(Some(held));
        }
        let Some(folder) = self.index.held_for(leaf.parent)? else { return Ok(None) };
        Ok(self.index.held_at(folder.key, &leaf.name)?.filter(|held| held.owner != Owner::Foreign))
    }

    /// Has a record's entry checked again if the file is not as recorded.
    pub(super) fn examine(&mut self, held: Held, reread: bool) -> Result<()> {
        if let Some((held, _)) = self.find(&held)?.filter(|_| reread) {
            let folder = self.folder(held.parent)?;
            if let Some(stat) = folder.stat(&held.name).doing("examine it")? {
                self.confirm(&folder, held, &stat, true)?;
            }
        }
        Ok(())
    }

    fn take(&self, claim: ClaimId, entry: EntryId) -> Result<()> {
        let statement = "INSERT OR IGNORE INTO claimed SELECT ?, id FROM wanted WHERE id = ? AND +state > 0";
        self.index.run(statement, (claim.0, entry.0)).map(drop)
    }
}
