//! The engine's nodes and faults in NFS's terms.

use longhaul_engine::{Fault, Node};
use longhaul_lar::{Form, Refusal};
use nfs3_types::nfs3::{Nfs3Option, fattr3, ftype3, nfs_fh3, nfsstat3, nfstime3, post_op_attr, specdata3};

const FOLDER_BYTES: u64 = 4096;
const NANOSECONDS: i128 = 1_000_000_000;

pub(super) fn handle(node: &Node) -> nfs_fh3 {
    nfs_fh3 { data: node.handle.to_bytes().into() }
}

pub(super) fn of(node: &Node) -> fattr3 {
    let inode = &node.inode;
    // A folder's one link tells `find` not to count on it for the number of subfolders.
    let (type_, size, used, nlink) = match &inode.form {
        Form::Folder => (ftype3::NF3DIR, FOLDER_BYTES, FOLDER_BYTES, 1),
        Form::Symlink(target) => (ftype3::NF3LNK, target.len() as u64, 0, 1),
        Form::File { content, data_bytes, links } => (ftype3::NF3REG, content.size, *data_bytes, *links),
    };
    fattr3 {
        type_,
        // Programs from another site are not to run as somebody else here.
        mode: if inode.form == Form::Folder { inode.mode } else { inode.mode & !0o6000 },
        nlink,
        uid: inode.uid,
        gid: inode.gid,
        size,
        used,
        rdev: specdata3 { specdata1: 0, specdata2: 0 },
        fsid: node.handle.volume_id(),
        fileid: inode.number,
        atime: time(inode.modified),
        mtime: time(inode.modified),
        ctime: time(inode.changed),
    }
}

pub(super) fn after(node: &Node) -> post_op_attr {
    Nfs3Option::Some(of(node))
}

/// NFSv3 has no time before 1970 or after 2106.
fn time(nanoseconds: i128) -> nfstime3 {
    let nanoseconds = nanoseconds.clamp(0, i128::from(u32::MAX) * NANOSECONDS);
    nfstime3 { seconds: (nanoseconds / NANOSECONDS) as u32, nseconds: (nanoseconds % NANOSECONDS) as u32 }
}

pub(super) fn status(fault: Fault) -> nfsstat3 {
    match fault {
        Fault::NotFound => nfsstat3::NFS3ERR_NOENT,
        Fault::Stale => nfsstat3::NFS3ERR_STALE,
        Fault::Denied => nfsstat3::NFS3ERR_ACCES,
        Fault::NotFolder => nfsstat3::NFS3ERR_NOTDIR,
        Fault::NotFile => nfsstat3::NFS3ERR_INVAL,
        Fault::ReadOnly => nfsstat3::NFS3ERR_ROFS,
        Fault::Busy => nfsstat3::NFS3ERR_JUKEBOX,
        Fault::Refused(Refusal::Exists) => nfsstat3::NFS3ERR_EXIST,
        Fault::Refused(Refusal::NotEmpty) => nfsstat3::NFS3ERR_NOTEMPTY,
        Fault::Refused(Refusal::IsFolder) => nfsstat3::NFS3ERR_ISDIR,
        Fault::Refused(Refusal::NotOwner) => nfsstat3::NFS3ERR_PERM,
        Fault::Refused(Refusal::Invalid) => nfsstat3::NFS3ERR_INVAL,
        Fault::Refused(Refusal::NameTooLong) => nfsstat3::NFS3ERR_NAMETOOLONG,
        Fault::Refused(Refusal::NoLinks) => nfsstat3::NFS3ERR_NOTSUPP,
        Fault::Refused(Refusal::TooLarge) => nfsstat3::NFS3ERR_FBIG,
        Fault::Refused(Refusal::NoSpace) => nfsstat3::NFS3ERR_NOSPC,
        _ => {
            tracing::debug!("an NFS call fails: {fault}");
            nfsstat3::NFS3ERR_IO
        }
    }
}
