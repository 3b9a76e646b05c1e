//! What goes with writing to a share: locks, conflict copies, and giving up what has not been sent.

use longhaul_lar::{Claim, Conflict, Form, Reader};

use super::{Caller, Fault, Handle, Node, Permission, Result, Volume};
use crate::writing::{LockHolder, LockOwner};

/// The most conflict copies that are listed.
const MAX_CONFLICTS: usize = 10_000;

/// A version that has lost its name.
#[derive(Clone, Debug)]
pub struct ConflictCopy {
    pub path: Vec<u8>,
    pub node: Node,
    pub conflict: Conflict,
}

impl Volume {
    /// Returns what is in its way, and then has not locked it.
    pub async fn lock(
        &self,
        caller: &Caller,
        node: &Node,
        owner: &LockOwner,
        claim: Claim,
    ) -> Result<Option<LockHolder>> {
        self.check_lock(caller, node, claim.is_exclusive)?;
        self.scribe.lock(&node.inode, owner, claim, false).await
    }

    pub async fn test_lock(
        &self,
        caller: &Caller,
        node: &Node,
        owner: &LockOwner,
        claim: Claim,
    ) -> Result<Option<LockHolder>> {
        self.check_lock(caller, node, false)?;
        self.scribe.lock(&node.inode, owner, claim, true).await
    }

    fn check_lock(&self, caller: &Caller, node: &Node, is_exclusive: bool) -> Result<()> {
        let is_owner = matches!(caller, Caller::User { uid, .. } if *uid == node.inode.uid);
        match node.inode.form {
            Form::File { .. } if is_exclusive && !self.scribe.rules().may_write => Err(Fault::ReadOnly),
            Form::File { .. } if is_owner || node.allows(caller, Permission::Write) => Ok(()),
            Form::File { .. } if !is_exclusive && node.allows(caller, Permission::Read) => Ok(()),
            Form::File { .. } => Err(Fault::Denied),
            _ => Err(Fault::NotFile),
        }
    }

    /// The file need no longer exist.
    pub async fn unlock(&self, handle: &Handle, owner: &LockOwner, range: Claim) -> Result<()> {
        let id = handle.id;
        self.scribe.note_unlock(id, owner, range);
        let inode = self.view(move |journal, lens| journal.inode(lens, id)).await.ok().flatten();
        let number = self.scribe.locked_as(id).or(inode.map(|inode| inode.number)).unwrap_or(id);
        self.scribe.unlock(Some(number), |other| other.is(owner), range).await
    }

    /// What an owner holds of a file.
    pub fn claims_of(&self, handle: &Handle, owner: &LockOwner) -> Vec<Claim> {
        self.scribe
            .locked_as(handle.id)
            .map(|number| self.scribe.claims_of(number, owner))
            .unwrap_or_default()
    }

    /// One for each lock that a client of this site holds.
    pub fn lock_owners(&self) -> Vec<LockOwner> {
        self.scribe.lock_owners()
    }

    pub async fn free_locks(&self, is_meant: impl Fn(&LockOwner) -> bool) -> Result<()> {
        self.scribe.unlock(None, is_meant, Claim::new(0, 0, true)).await
    }

    /// In the order of their paths.
    pub async fn conflicts(&self) -> Result<Vec<ConflictCopy>> {
        let generation = self.generation().await?;
        let ids = |reader: &mut Reader<'_>| reader.conflict_candidates(MAX_CONFLICTS);
        let (candidates, share) = (self.look(ids).await?, self.share.share().clone());
        self.view(move |journal, lens| {
            let mut copies = Vec::new();
            for candidate in candidates {
                let Some(inode) = journal.inode(lens, candidate.id)? else { continue };
                let (path, conflict) = (journal.path_of(lens, &inode)?, Conflict::parse(&inode.name));
                copies.extend(conflict.map(|conflict| ConflictCopy {
                    path,
                    node: Node::new(&share, generation, inode),
                    conflict,
                }));
            }
            copies.sort_by(|a, b| a.path.cmp(&b.path));
            Ok(copies)
        })
        .await
    }

    /// Gives up the unsent changes to a path and all beneath it, and counts them.
    pub async fn discard(&self, path: &[u8]) -> Result<usize> {
        let path = path.to_vec();
        let count = self.scribe.with_journal(move |journal| Ok(journal.discard(&path)?)).await?;
        count.ok_or_else(|| {
            Fault::Unavailable("the origin may have it already; try again once that has answered".into())
        })
    }
}
