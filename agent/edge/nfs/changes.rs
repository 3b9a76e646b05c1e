//! The procedures of NFSv3 that change something.
//!
//! No reply has attributes from before a change, since they would have to be of the same instant.

use bytes::Bytes;
use longhaul_engine::{Caller, Fault, Handle, Node, Volume};
use longhaul_lar::{Edit, Making, Refusal as Refused, Setting};
use nfs3_types::nfs3::{self, NFS_PROGRAM as Procedure, Nfs3Option, nfsstat3, nfstime3, stable_how};

use super::Server;
use super::attributes::{self, after, status};
use super::procedures::{MAX_PATH_BYTES, PATIENCE};
use super::rpc::{Arguments, Refusal, Reply};

const NANOSECONDS: i64 = 1_000_000_000;

/// What follows the first handle.
pub(super) enum Change {
    Set(Setting, Option<nfstime3>),
    Write { offset: u64, is_stable: bool, bytes: Bytes },
    Create(Vec<u8>, Creation),
    Make(Vec<u8>, Making, Setting),
    Special,
    Remove { name: Vec<u8>, is_folder: bool },
    Rename { name: Vec<u8>, to_folder: Option<Handle>, to_name: Vec<u8> },
    Link { folder: Option<Handle>, name: Vec<u8> },
    Commit,
}

pub(super) enum Creation {
    Unchecked(Setting),
    Guarded(Setting),
    Exclusive(u64),
}

impl Arguments<'_> {
    fn name(&mut self) -> Result<Vec<u8>, Refusal> {
        Ok(self.opaque(MAX_PATH_BYTES)?.to_vec())
    }

    pub(super) fn handle(&mut self) -> Result<Option<Handle>, Refusal> {
        Ok(Handle::from_bytes(self.opaque(nfs3::NFS3_FHSIZE)?))
    }

    fn optional<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, Refusal>,
    ) -> Result<Option<T>, Refusal> {
        self.bool()?.then(|| read(self)).transpose()
    }

    fn time(&mut self) -> Result<nfstime3, Refusal> {
        Ok(nfstime3 { seconds: self.u32()?, nseconds: self.u32()? })
    }

    /// The time of the last access is not kept.
    fn setting(&mut self) -> Result<Setting, Refusal> {
        let mode = self.optional(Self::u32)?;
        let uid = self.optional(Self::u32)?;
        let gid = self.optional(Self::u32)?;
        let size = self.optional(Self::u64)?;
        let mut time = || match self.u32()? {
            0 => Ok(None),
            1 => Ok(Some(None)),
            2 => self.time().map(|it| {
                Some(Some(i64::from(it.seconds) * NANOSECONDS + i64::from(it.nseconds) % NANOSECONDS))
            }),
            _ => Err(Refusal::Garbage),
        };
        let (_accessed, modified) = (time()?, time()?);
        Ok(Setting { mode, uid, gid, size, modified })
    }
}

impl Change {
    /// Also returns how many optional attributes its failure has. `None` if the procedure changes nothing.
    pub(super) fn parse(
        procedure: Procedure,
        arguments: &mut Arguments<'_>,
        record: &Bytes,
    ) -> Result<Option<(Self, usize)>, Refusal> {
        use Procedure::*;
        let change = match procedure {
            NFSPROC3_SETATTR => Self::Set(arguments.setting()?, arguments.optional(Arguments::time)?),
            NFSPROC3_WRITE => {
                let (offset, count, stability) = (arguments.u64()?, arguments.u32()?, arguments.u32()?);
                let bytes = arguments
                    .opaque(Volume::MAX_READ_BYTES as usize)?
                    .get(..count as usize)
                    .ok_or(Refusal::Garbage)?;
                Self::Write {
                    offset,
                    is_stable: stability != stable_how::UNSTABLE as u32,
                    bytes: record.slice_ref(bytes),
                }
            }
            NFSPROC3_CREATE => Self::Create(
                arguments.name()?,
                match arguments.u32()? {
                    0 => Creation::Unchecked(arguments.setting()?),
                    1 => Creation::Guarded(arguments.setting()?),
                    2 => Creation::Exclusive(arguments.u64()?),
                    _ => return Err(Refusal::Garbage),
                },
            ),
            NFSPROC3_MKDIR => Self::Make(arguments.name()?, Making::Folder, arguments.setting()?),
            NFSPROC3_SYMLINK => {
                let (name, setting) = (arguments.name()?, arguments.setting()?);
                Self::Make(name, Making::Symlink(arguments.name()?), setting)
            }
            NFSPROC3_MKNOD => Self::Special,
            NFSPROC3_REMOVE => Self::Remove { name: arguments.name()?, is_folder: false },
            NFSPROC3_RMDIR => Self::Remove { name: arguments.name()?, is_folder: true },
            NFSPROC3_RENAME => {
                let rename = Self::Rename {
                    name: arguments.name()?,
                    to_folder: arguments.handle()?,
                    to_name: arguments.name()?,
                };
                return Ok(Some((rename, 4)));
            }
            NFSPROC3_LINK => {
                return Ok(Some((Self::Link { folder: arguments.handle()?, name: arguments.name()? }, 3)));
            }
            NFSPROC3_COMMIT => Self::Commit,
            _ => return Ok(None),
        };
        Ok(Some((change, 2)))
    }
}

struct Changer<'a> {
    volume: Volume,
    caller: &'a Caller,
}

/// Once it has been begun, a change is waited for however long it takes: a client that is told to try again would
/// find it made.
pub(super) async fn perform(
    server: &Server,
    caller: &Caller,
    handle: Option<Handle>,
    change: Change,
) -> Result<Reply, nfsstat3> {
    let handle = handle.ok_or(nfsstat3::NFS3ERR_BADHANDLE)?;
    let volume = server.engine.volume_with(&handle).await.ok_or(nfsstat3::NFS3ERR_STALE)?;
    let changer = Changer { volume, caller };
    let node = changer.node(Some(handle)).await?;
    // What was written before the share turned read-only can still be made stable.
    let is_owed = matches!(change, Change::Commit) && node.inode.draft.is_some();
    if !changer.volume.is_writable() && !is_owed {
        return Err(nfsstat3::NFS3ERR_ROFS);
    }
    let (id, verifier) = (node.inode.id, changer.volume.incarnation());
    Ok(match change {
        Change::Set(_, Some(guard)) if guard != attributes::of(&node).ctime => {
            return Err(nfsstat3::NFS3ERR_NOT_SYNC);
        }
        Change::Set(setting, guard) => {
            let edit = Edit::Set { id, setting, changed: guard.map(|_| node.inode.changed) };
            changed(changer.edit(&node, edit, true).await?.as_ref())
        }
        Change::Write { offset, is_stable, bytes } => {
            let count = bytes.len() as u32;
            let how = if is_stable { stable_how::FILE_SYNC } else { stable_how::UNSTABLE };
            let written = changer.edit(&node, Edit::Write { id, offset, bytes }, is_stable).await?;
            changed(written.as_ref()).and(&count).and(&how).and(&verifier)
        }
        Change::Commit => changed(Some(&changer.volume.commit(&node).await.map_err(status)?)).and(&verifier),
        Change::Create(name, creation) => {
            changer.made(&node, changer.create(&node, name, creation).await?).await
        }
        Change::Make(name, what, setting) => {
            changer
                .made(&node, changer.edit(&node, Edit::Make { folder: id, name, what, setting }, true).await?)
                .await
        }
        Change::Special => return Err(nfsstat3::NFS3ERR_NOTSUPP),
        Change::Remove { name, is_folder } => {
            changer.edit(&node, Edit::Remove { folder: id, name, is_folder }, true).await?;
            changer.afterwards(&node).await
        }
        Change::Rename { name, to_folder, to_name } => {
            let to = changer.other(&node, to_folder).await?;
            changer
                .edit(&node, Edit::Rename { folder: id, name, to_folder: to.inode.id, to_name }, true)
                .await?;
            changer.afterwards(&node).await.then(changer.afterwards(&to).await)
        }
        Change::Link { folder, name } => {
            let folder = changer.other(&node, folder).await?;
            changer.edit(&node, Edit::Link { file: id, folder: folder.inode.id, name }, true).await?;
            let file = changer.volume.glance(&node.handle).await;
            Reply::of(&file.as_ref().map_or(Nfs3Option::None, after)).then(changer.afterwards(&folder).await)
        }
    })
}

fn changed(node: Option<&Node>) -> Reply {
    Reply::of(&false).and(&node.map_or(Nfs3Option::None, after))
}

impl Changer<'_> {
    async fn node(&self, handle: Option<Handle>) -> Result<Node, nfsstat3> {
        let handle = handle.ok_or(nfsstat3::NFS3ERR_BADHANDLE)?;
        tokio::time::timeout(PATIENCE, self.volume.open_node(&handle))
            .await
            .unwrap_or(Err(Fault::Busy))
            .map_err(status)
    }

    async fn other(&self, first: &Node, handle: Option<Handle>) -> Result<Node, nfsstat3> {
        if handle.is_some_and(|handle| handle.volume_id() != first.handle.volume_id()) {
            return Err(nfsstat3::NFS3ERR_XDEV);
        }
        self.node(handle).await
    }

    async fn edit(&self, of: &Node, edit: Edit, is_stable: bool) -> Result<Option<Node>, nfsstat3> {
        self.volume.change(self.caller, of, edit, is_stable).await.map_err(status)
    }

    async fn afterwards(&self, folder: &Node) -> Reply {
        changed(self.volume.glance(&folder.handle).await.as_ref())
    }

    async fn made(&self, folder: &Node, node: Option<Node>) -> Reply {
        let handle =
            node.as_ref().map_or(Nfs3Option::None, |node| Nfs3Option::Some(attributes::handle(node)));
        Reply::of(&handle)
            .and(&node.as_ref().map_or(Nfs3Option::None, after))
            .then(self.afterwards(folder).await)
    }

    /// An exclusive file has its verifier in the fraction of its time, until its client sets that. So a call that is
    /// repeated finds its own file, even after a restart.
    async fn create(
        &self,
        folder: &Node,
        name: Vec<u8>,
        creation: Creation,
    ) -> Result<Option<Node>, nfsstat3> {
        let mark =
            |verifier: u64| longhaul_lar::Hash::of(&verifier.to_be_bytes()).key().rem_euclid(NANOSECONDS);
        let setting = match creation {
            Creation::Unchecked(setting) | Creation::Guarded(setting) => setting,
            Creation::Exclusive(verifier) => {
                let modified = jiff::Timestamp::now().as_second() * NANOSECONDS + mark(verifier);
                Setting { mode: Some(0o600), modified: Some(Some(modified)), ..Setting::default() }
            }
        };
        let edit = Edit::Make { folder: folder.inode.id, name: name.clone(), what: Making::File, setting };
        match self.volume.change(self.caller, folder, edit, true).await {
            Err(Fault::Refused(Refused::Exists)) if !matches!(creation, Creation::Guarded(_)) => {}
            made => return made.map_err(status),
        }
        let found = match self.volume.lookup(self.caller, folder, &name).await {
            // The origin has it, and is yet to publish it.
            Err(Fault::NotFound) if matches!(creation, Creation::Unchecked(_)) => {
                return Err(nfsstat3::NFS3ERR_JUKEBOX);
            }
            Err(Fault::NotFound) => return Err(nfsstat3::NFS3ERR_EXIST),
            found => found.map_err(status)?,
        };
        let is_marked =
            |verifier| found.inode.modified.rem_euclid(NANOSECONDS.into()) == mark(verifier).into();
        match (creation, found.inode.content()) {
            (Creation::Exclusive(verifier), Some(content)) if content.size == 0 && is_marked(verifier) => {
                Ok(Some(found))
            }
            (Creation::Unchecked(Setting { size: None, .. }), Some(_)) => Ok(Some(found)),
            (Creation::Unchecked(Setting { size, .. }), Some(_)) => {
                let setting = Setting { size, ..Setting::default() };
                self.edit(&found, Edit::Set { id: found.inode.id, setting, changed: None }, true).await
            }
            _ => Err(nfsstat3::NFS3ERR_EXIST),
        }
    }
}
