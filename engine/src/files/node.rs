//! A file or folder as a reader sees it: its lasting name, and who may do what with it.

use longhaul_lar::{Form, Inode, TOP_INODE};

use super::Fault;
use crate::share::Share;

const HANDLE_FORMAT: u8 = 1;
const NOBODY: u32 = 65534;

/// It outlasts restarts and renames, and is the same at every site. It ends with a file's
/// [version](Inode::version), and with the origin's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle {
    share: u64,
    pub(super) generation: u64,
    pub(super) id: u64,
    version: u64,
}

impl Handle {
    pub fn to_bytes(&self) -> Vec<u8> {
        let numbers = [self.share, self.generation, self.id, self.version].map(u64::to_be_bytes);
        [&[HANDLE_FORMAT], numbers.as_flattened()].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&[share, generation, id, version], []) = bytes.strip_prefix(&[HANDLE_FORMAT])?.as_chunks()
        else {
            return None;
        };
        let [share, generation, id, version] = [share, generation, id, version].map(u64::from_be_bytes);
        Some(Self { share, generation, id, version })
    }

    /// As an [`Edit`](longhaul_lar::Edit) names it.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The same for all of one share.
    pub fn volume_id(&self) -> u64 {
        self.share
    }

    pub(crate) fn is_in(&self, share: &Share) -> bool {
        self.share == share.tag
    }
}

/// On whose behalf something is asked. The ids are the origin's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Caller {
    /// It may do what everyone may.
    Anybody,
    User {
        uid: u32,
        gids: Vec<u32>,
    },
    /// It may read everything.
    Trusted,
}

impl Caller {
    /// A user as a client names it. Root is nobody, and so is the id that stands for none.
    pub fn squashed(uid: u32, gids: impl IntoIterator<Item = u32>) -> Self {
        let squash = |id| if id == 0 || id == u32::MAX { NOBODY } else { id };
        Self::User { uid: squash(uid), gids: gids.into_iter().map(squash).collect() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Read = 4,
    Write = 2,
    /// For a folder, to look names up in it.
    Execute = 1,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub handle: Handle,
    pub inode: Inode,
}

impl Node {
    pub(super) fn new(share: &Share, generation: u64, inode: Inode) -> Self {
        // So that a mount outlasts a new generation.
        let generation = if inode.id == TOP_INODE { 0 } else { generation };
        let version = inode.version;
        Self { handle: Handle { share: share.tag, generation, id: inode.id, version }, inode }
    }

    /// Whether a read now would give the bytes that it had when it was looked up. Only a draft can differ.
    pub fn is_unchanged(&self) -> bool {
        self.inode.draft.as_ref().is_none_or(|draft| Some(draft.state()) == self.inode.content())
    }

    /// For a file. It differs whenever the bytes do, and mostly stays when a draft has gone to the origin.
    pub fn tag(&self) -> Option<longhaul_lar::Hash> {
        let state = self.inode.content()?;
        Some(self.inode.draft.as_ref().and_then(|draft| draft.content_in(state)).unwrap_or(state).hash)
    }

    pub fn allows(&self, caller: &Caller, permission: Permission) -> bool {
        let (mode, bit) = (self.inode.mode, permission as u32);
        match caller {
            Caller::Trusted => true,
            Caller::Anybody => mode & (bit * 0o111) == bit * 0o111,
            Caller::User { uid, .. } if *uid == self.inode.uid => mode >> 6 & bit != 0,
            Caller::User { gids, .. } if gids.contains(&self.inode.gid) => mode >> 3 & bit != 0,
            Caller::User { .. } => mode & bit != 0,
        }
    }

    pub(super) fn check_folder(&self, caller: &Caller, permission: Permission) -> Result<(), Fault> {
        match self.inode.form {
            Form::Folder if self.allows(caller, permission) => Ok(()),
            Form::Folder => Err(Fault::Denied),
            _ => Err(Fault::NotFolder),
        }
    }
}
