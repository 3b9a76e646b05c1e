//! The procedures of NFSv3: those that read, and the way in for those that [change](super::changes) something.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use longhaul_engine::{Caller, Fault, Handle, Node, Permission, Volume};
use longhaul_lar::Form;
use nfs3_types::nfs3::{self, NFS_PROGRAM as Procedure, nfsstat3};
use tokio::time::timeout;

use super::attributes::{self, after, status};
use super::budget::{self, Purpose};
use super::changes::{self, Change};
use super::connection::Client;
use super::listing::{self, Wanted};
use super::replays::Key;
use super::rpc::{Arguments, Call, Refusal, Reply};
use super::{Server, access};

/// A call that takes longer is told to try again, well before its client would give up on us.
pub(super) const PATIENCE: Duration = Duration::from_secs(8);
/// Its work goes on for this long, so that the next try finds it under way. Linux waits 5 s.
const WORK_TIME: Duration = Duration::from_secs(30);
const MAX_NAME_BYTES: usize = 255;
pub(super) const MAX_PATH_BYTES: usize = 4096;
const PAGE_BYTES: u32 = 4096;
/// How often a read begins again because the file has been written to meanwhile.
const MAX_REREADS: usize = 4;
/// Clients take a file system with no free files for full.
const FREE_FILES: u64 = 1 << 30;

enum Request {
    Attributes,
    Lookup(Vec<u8>),
    Access(u32),
    ReadLink,
    Read { offset: u64, count: u32 },
    List(Wanted),
    Statistics,
    Information,
    PathConfiguration,
}

impl Request {
    /// What follows the handle. Also returns how many optional attributes its failure has.
    fn parse(procedure: Procedure, arguments: &mut Arguments<'_>) -> Result<(Self, usize), Refusal> {
        use Procedure::*;
        Ok(match procedure {
            NFSPROC3_NULL | NFSPROC3_GETATTR => (Self::Attributes, 0),
            NFSPROC3_LOOKUP => (Self::Lookup(arguments.opaque(MAX_PATH_BYTES)?.to_vec()), 1),
            NFSPROC3_ACCESS => (Self::Access(arguments.u32()?), 1),
            NFSPROC3_READLINK => (Self::ReadLink, 1),
            NFSPROC3_READ => (
                Self::Read { offset: arguments.u64()?, count: arguments.u32()?.min(Volume::MAX_READ_BYTES) },
                1,
            ),
            NFSPROC3_READDIR => (Self::List(Wanted::parse(arguments, false)?), 1),
            NFSPROC3_READDIRPLUS => (Self::List(Wanted::parse(arguments, true)?), 1),
            NFSPROC3_FSSTAT => (Self::Statistics, 1),
            NFSPROC3_FSINFO => (Self::Information, 1),
            NFSPROC3_PATHCONF => (Self::PathConfiguration, 1),
            _ => return Err(Refusal::Procedure),
        })
    }

    /// The size of its reply, where that may be large.
    fn bytes(&self) -> u32 {
        match self {
            Self::Read { count, .. } => *count,
            Self::List(wanted) => wanted.bytes,
            _ => 0,
        }
    }
}

pub(super) async fn call(
    server: &Arc<Server>,
    mut call: Call<'_>,
    record: &Bytes,
    client: &Client,
) -> Result<Reply, Refusal> {
    let procedure = Procedure::try_from(call.procedure).map_err(|_| Refusal::Procedure)?;
    if matches!(procedure, Procedure::NFSPROC3_NULL) {
        return Ok(Reply::default());
    }
    let (arguments, handle) = (call.arguments.rest(), call.arguments.handle()?);
    if let Some((change, attributes)) = Change::parse(procedure, &mut call.arguments, record)? {
        let key = Key::new(client.address, call.xid, call.procedure, arguments);
        return Ok(change_once(server, key, (client.address, call.caller), handle, change, attributes).await);
    }
    let (request, attributes) = Request::parse(procedure, &mut call.arguments)?;
    let access = match request {
        Request::Read { offset: 0, .. } => {
            access::of_read(&server.engine, client.address, &call.caller, handle).await
        }
        _ => None,
    };
    let work = look(server.clone(), client.clone(), call.caller, handle, request);
    let mut work = Box::pin(timeout(WORK_TIME, work));
    let result = match timeout(PATIENCE, &mut work).await {
        Ok(Ok(result)) => result,
        _ => {
            tokio::spawn(work);
            Err(nfsstat3::NFS3ERR_JUKEBOX)
        }
    };
    access::end(access, result.as_ref().err());
    Ok(conclude(result, attributes))
}

/// Carries out a request that changes nothing, within the budgets for its reply.
async fn look(
    server: Arc<Server>,
    client: Client,
    caller: Caller,
    handle: Option<Handle>,
    request: Request,
) -> Result<Reply, nfsstat3> {
    let handle = handle.ok_or(nfsstat3::NFS3ERR_BADHANDLE)?;
    let volume = server.engine.volume_with(&handle).await.ok_or(nfsstat3::NFS3ERR_STALE)?;
    let node = match request {
        Request::Read { offset: 1.., .. } => volume.open_node(&handle).await,
        _ => volume.node(&handle).await,
    };
    let (mut node, budgets) = (node.map_err(status)?, [&client.budget, &server.budget]);
    let mut room = budget::take(budgets, Purpose::Local, request.bytes()).await;
    let mut rereads = 0;
    let results = match request {
        Request::Read { offset, count } if node.inode.form != Form::Folder => loop {
            let range = offset..offset.saturating_add(count.into());
            let read = volume.read(&caller, client.reader, &node, range, count).await.map_err(status)?;
            if !read.is_ready() {
                room.clear();
                room = budget::take(budgets, Purpose::Remote, count).await;
            }
            match read.finish().await {
                Err(Fault::Stale) if rereads < MAX_REREADS => rereads += 1,
                pieces => break data(&node, offset, pieces.map_err(status)?),
            }
            node = volume.open_node(&handle).await.map_err(status)?;
        },
        request => perform(&volume, &node, request, &caller).await?,
    };
    Ok(Reply { room, ..results })
}

/// Puts the status before the results. A failure has so many optional `attributes`, all of which are left out.
fn conclude(result: Result<Reply, nfsstat3>, attributes: usize) -> Reply {
    match result {
        Ok(Reply { parts, room }) => {
            Reply { parts: [Reply::of(&nfsstat3::NFS3_OK).parts, parts].concat(), room }
        }
        Err(status) => (0..attributes).fold(Reply::of(&status), |reply, _| reply.and(&false)),
    }
}

/// It goes on if the connection ends, and the client then finds the reply when it asks again.
async fn change_once(
    server: &Arc<Server>,
    key: Key,
    (client, caller): (IpAddr, Caller),
    handle: Option<Handle>,
    change: Change,
    attributes: usize,
) -> Reply {
    let (slot, is_first) = server.replays.slot(key);
    if is_first {
        let (server, slot) = (server.clone(), slot.clone());
        tokio::spawn(async move {
            let access = access::of_change(&server.engine, client, &caller, handle, &change).await;
            let result = changes::perform(&server, &caller, handle, change).await;
            access::end(access, result.as_ref().err());
            if matches!(result, Err(nfsstat3::NFS3ERR_JUKEBOX)) {
                server.replays.forget(&key);
            }
            slot.set(conclude(result, attributes).parts.concat().into())
        });
    }
    Reply { parts: vec![slot.wait().await.clone()], room: Vec::new() }
}

/// The results of a READ. They are packed by hand, so that the data is not copied.
fn data(node: &Node, offset: u64, pieces: Vec<Bytes>) -> Reply {
    let count: u32 = pieces.iter().map(|piece| piece.len() as u32).sum();
    let is_end =
        node.inode.content().is_none_or(|content| offset.saturating_add(count.into()) >= content.size);
    let mut reply = Reply::of(&after(node)).and(&count).and(&is_end).and(&count);
    reply.parts.extend(
        pieces.into_iter().chain([Bytes::from_static(&[0; 3][..(count.wrapping_neg() % 4) as usize])]),
    );
    reply
}

/// All but reading a file.
async fn perform(volume: &Volume, node: &Node, request: Request, caller: &Caller) -> Result<Reply, nfsstat3> {
    let obj_attributes = after(node);
    Ok(match request {
        Request::Attributes => Reply::of(&attributes::of(node)),
        Request::Lookup(name) if name.len() > MAX_NAME_BYTES => return Err(nfsstat3::NFS3ERR_NAMETOOLONG),
        Request::Lookup(name) => {
            let found = volume.lookup(caller, node, &name).await.map_err(status)?;
            Reply::of(&nfs3::LOOKUP3resok {
                object: attributes::handle(&found),
                obj_attributes: after(&found),
                dir_attributes: obj_attributes,
            })
        }
        Request::Access(asked) => {
            Reply::of(&nfs3::ACCESS3resok { obj_attributes, access: asked & rights(volume, node, caller) })
        }
        Request::ReadLink => {
            let Form::Symlink(target) = &node.inode.form else { return Err(nfsstat3::NFS3ERR_INVAL) };
            Reply::of(&nfs3::READLINK3resok { symlink_attributes: obj_attributes, data: target[..].into() })
        }
        Request::Read { .. } => return Err(nfsstat3::NFS3ERR_ISDIR),
        Request::List(wanted) => listing::list(volume, caller, node, wanted).await?,
        Request::Statistics => {
            let usage = volume.usage().await.map_err(status)?;
            let (tbytes, fbytes) = (usage.bytes.saturating_add(usage.free_bytes), usage.free_bytes);
            let ffiles = if volume.is_writable() { FREE_FILES } else { 0 };
            Reply::of(&nfs3::FSSTAT3resok {
                obj_attributes,
                tbytes,
                fbytes,
                abytes: fbytes,
                tfiles: usage.files + ffiles,
                ffiles,
                afiles: ffiles,
                invarsec: 0,
            })
        }
        Request::Information => Reply::of(&nfs3::FSINFO3resok {
            obj_attributes,
            rtmax: Volume::MAX_READ_BYTES,
            rtpref: Volume::MAX_READ_BYTES,
            rtmult: PAGE_BYTES,
            wtmax: Volume::MAX_READ_BYTES,
            wtpref: Volume::MAX_READ_BYTES,
            wtmult: PAGE_BYTES,
            dtpref: listing::MAX_BYTES,
            maxfilesize: i64::MAX as u64,
            time_delta: nfs3::nfstime3 { seconds: 0, nseconds: 1 },
            properties: nfs3::FSF3_LINK | nfs3::FSF3_SYMLINK | nfs3::FSF3_HOMOGENEOUS | nfs3::FSF3_CANSETTIME,
        }),
        Request::PathConfiguration => Reply::of(&nfs3::PATHCONF3resok {
            obj_attributes,
            linkmax: u32::from(u16::MAX),
            name_max: MAX_NAME_BYTES as u32,
            no_trunc: true,
            chown_restricted: true,
            case_insensitive: false,
            case_preserving: true,
        }),
    })
}

/// What the caller may do with it, as the bits of ACCESS.
fn rights(volume: &Volume, node: &Node, caller: &Caller) -> u32 {
    let execute = if node.inode.form == Form::Folder { nfs3::ACCESS3_LOOKUP } else { nfs3::ACCESS3_EXECUTE };
    let write = match node.inode.form {
        _ if !volume.is_writable() => 0,
        Form::Folder if !node.allows(caller, Permission::Execute) => 0,
        Form::Folder => nfs3::ACCESS3_MODIFY | nfs3::ACCESS3_EXTEND | nfs3::ACCESS3_DELETE,
        _ => nfs3::ACCESS3_MODIFY | nfs3::ACCESS3_EXTEND,
    };
    let rights =
        [(Permission::Read, nfs3::ACCESS3_READ), (Permission::Write, write), (Permission::Execute, execute)];
    rights.iter().filter(|it| node.allows(caller, it.0)).map(|it| it.1).sum()
}
