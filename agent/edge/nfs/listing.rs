//! READDIR and READDIRPLUS. A cookie is an entry's id plus one, so it stays good whatever else changes.

use longhaul_engine::{Caller, Node, Permission, Volume};
use longhaul_lar::After;
use nfs3_types::nfs3::{Nfs3Option, entry3, entryplus3, nfsstat3};
use nfs3_types::xdr_codec::{BoundedList, Pack};

use super::attributes::{self, after, status};
use super::rpc::{Arguments, Refusal, Reply};

pub(super) const MAX_BYTES: u32 = 64 << 10;
/// The status, the folder's attributes, the verifier and the end mark.
const FRAME_BYTES: usize = 4 + 88 + 8 + 4;
/// The least that an entry takes, without and with its attributes and handle.
const MIN_ENTRY_BYTES: [usize; 2] = [28, 160];

pub(super) struct Wanted {
    cookie: u64,
    pub(super) bytes: u32,
    is_plus: bool,
}

impl Wanted {
    pub(super) fn parse(arguments: &mut Arguments<'_>, is_plus: bool) -> Result<Self, Refusal> {
        let (cookie, _verifier, count) = (arguments.u64()?, arguments.u64()?, arguments.u32()?);
        Ok(Self { cookie, bytes: if is_plus { arguments.u32()? } else { count }.min(MAX_BYTES), is_plus })
    }
}

/// A name, its file id, its cookie, and what is known of it.
type Entry<'a> = (&'a [u8], u64, u64, Option<&'a Node>);

pub(super) async fn list(
    volume: &Volume,
    caller: &Caller,
    folder: &Node,
    wanted: Wanted,
) -> Result<Reply, nfsstat3> {
    let room = (wanted.bytes as usize).saturating_sub(FRAME_BYTES);
    let after_id = wanted.cookie.clamp(1, i64::MAX as u64) - 1;
    let limit = room / MIN_ENTRY_BYTES[usize::from(wanted.is_plus)] + 1;
    let is_in_doubt = volume.doubts().await;
    let children = volume.list(caller, folder, After::Id(after_id), limit).await.map_err(status)?;
    let dots = [(&b"."[..], folder.inode.id, 1, Some(folder)), (b"..", folder.inode.parent, 2, None)];
    // Who may not look names up learns no more than the names. Nor is another site made to flush for a listing.
    let may_look = folder.allows(caller, Permission::Execute);
    let named = children.iter().map(|it| {
        (&it.inode.name[..], it.inode.number, it.inode.id + 1, (may_look && !is_in_doubt(it)).then_some(it))
    });
    let entries = Vec::from_iter(dots.into_iter().filter(|dot| dot.2 > wanted.cookie).chain(named));
    let reply = Reply::of(&after(folder)).and(&0_u64);
    let (reply, count) = match wanted.is_plus {
        false => fit(reply, &entries, room, |&(name, fileid, cookie, _)| entry3 {
            fileid,
            name: name.into(),
            cookie,
        }),
        true => fit(reply, &entries, room, |&(name, fileid, cookie, node)| entryplus3 {
            fileid,
            name: name.into(),
            cookie,
            name_attributes: node.map_or(Nfs3Option::None, after),
            name_handle: node.map_or(Nfs3Option::None, |node| Nfs3Option::Some(attributes::handle(node))),
        }),
    };
    if count == 0 && !entries.is_empty() {
        return Err(nfsstat3::NFS3ERR_TOOSMALL);
    }
    Ok(reply.and(&(count == entries.len() && children.len() < limit)))
}

/// Also returns how many have fitted.
fn fit<'a, T: Pack>(
    reply: Reply,
    entries: &[Entry<'a>],
    room: usize,
    pack: impl Fn(&Entry<'a>) -> T,
) -> (Reply, usize) {
    let mut list = BoundedList::new(room);
    let count = entries.iter().take_while(|entry| list.try_push(pack(entry)).is_ok()).count();
    (reply.and(&list.into_inner()), count)
}
