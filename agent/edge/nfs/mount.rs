//! MOUNT version 3. Each share is exported as `/SHARE`, and so is every folder in it. No list of mounts is kept.

use std::net::IpAddr;

use longhaul_engine::{Caller, Engine, Fault, Node};
use longhaul_lar::{Form, escape};
use nfs3_types::mount::{
    MNTPATHLEN, MOUNT_PROGRAM as Procedure, dirpath, export_node, fhandle3, mountres3, mountres3_ok,
    mountstat3,
};
use nfs3_types::rpc::auth_flavor;
use nfs3_types::xdr_codec::List;

use super::access;
use super::rpc::{Call, Refusal, Reply};

pub(super) async fn call(engine: &Engine, mut call: Call<'_>, client: IpAddr) -> Result<Reply, Refusal> {
    Ok(match Procedure::try_from(call.procedure).map_err(|_| Refusal::Procedure)? {
        Procedure::MOUNTPROC3_NULL | Procedure::MOUNTPROC3_UMNT | Procedure::MOUNTPROC3_UMNTALL => {
            Reply::default()
        }
        Procedure::MOUNTPROC3_DUMP => Reply::of(&false),
        Procedure::MOUNTPROC3_EXPORT => {
            let export = |name: &str| export_node {
                ex_dir: dirpath(format!("/{name}").into_bytes().into()),
                ex_groups: List::default(),
            };
            Reply::of(&List(engine.volumes().iter().map(|volume| export(volume.name())).collect()))
        }
        Procedure::MOUNTPROC3_MNT => {
            let path = call.arguments.opaque(MNTPATHLEN)?;
            let access = access::begin(client, &call.caller, "mount").map(|access| access.of(escape(path)));
            let found = match find(engine, &call.caller, path).await {
                Ok(node) if node.inode.form == Form::Folder => Ok(mountres3_ok {
                    fhandle: fhandle3(node.handle.to_bytes().into()),
                    auth_flavors: vec![auth_flavor::AUTH_UNIX as u32],
                }),
                Ok(_) | Err(Fault::NotFolder) => Err(mountstat3::MNT3ERR_NOTDIR),
                Err(Fault::NotFound) => Err(mountstat3::MNT3ERR_NOENT),
                Err(Fault::Denied) => Err(mountstat3::MNT3ERR_ACCES),
                Err(_) => Err(mountstat3::MNT3ERR_IO),
            };
            access::end(access, found.as_ref().err());
            Reply::of(&found.map_or_else(mountres3::Err, mountres3::Ok))
        }
    })
}

async fn find(engine: &Engine, caller: &Caller, path: &[u8]) -> Result<Node, Fault> {
    let mut parts =
        path[path.iter().take_while(|&&byte| byte == b'/').count()..].splitn(2, |&byte| byte == b'/');
    let volume = engine
        .volume(&String::from_utf8_lossy(parts.next().unwrap_or_default()))
        .map_err(|_| Fault::NotFound)?;
    volume.resolve(caller, parts.next().unwrap_or_default(), true).await
}
