//! NFS in the access log: mounts, changes, and each file's first read or write. Other calls are too many to be of use.

use std::net::IpAddr;

use longhaul_engine::{Caller, Engine, Handle};
use longhaul_lar::{Making, escape};

use super::changes::Change;
use crate::logging::{Access, User};

pub(super) fn begin(client: IpAddr, caller: &Caller, action: &str) -> Option<Access> {
    let mut access = Access::begin("nfs", client, action)?;
    if let Caller::User { uid, .. } = caller {
        access.user = Some(User(uid.to_string()));
    }
    Some(access)
}

pub(super) async fn of_read(
    engine: &Engine,
    client: IpAddr,
    caller: &Caller,
    file: Option<Handle>,
) -> Option<Access> {
    Some(begin(client, caller, "read")?.of(path(engine, file, None).await))
}

pub(super) async fn of_change(
    engine: &Engine,
    client: IpAddr,
    caller: &Caller,
    handle: Option<Handle>,
    change: &Change,
) -> Option<Access> {
    let (action, name, to) = match change {
        Change::Set(..) => ("setattr", None, None),
        Change::Write { offset: 0, .. } => ("write", None, None),
        Change::Create(name, _) => ("create", Some(name), None),
        Change::Make(name, what, _) => {
            (if matches!(what, Making::Folder) { "mkdir" } else { "symlink" }, Some(name), None)
        }
        Change::Remove { name, .. } => ("remove", Some(name), None),
        Change::Rename { name, to_folder, to_name } => ("rename", Some(name), Some((*to_folder, to_name))),
        Change::Link { folder, name } => ("link", None, Some((*folder, name))),
        Change::Write { .. } | Change::Special | Change::Commit => return None,
    };
    let mut access = begin(client, caller, action)?.of(path(engine, handle, name).await);
    if let Some((folder, name)) = to {
        access.to = Some(path(engine, folder, Some(name)).await);
    }
    Some(access)
}

pub(super) fn end(access: Option<Access>, failure: Option<&impl std::fmt::Debug>) {
    let Some(mut access) = access else { return };
    let status = failure.map_or("ok".into(), |status| format!("{status:?}").to_lowercase());
    access.status = Some(status.rsplit('_').next().unwrap_or_default().into());
}

/// As `/SHARE/PATH`.
async fn path(engine: &Engine, handle: Option<Handle>, name: Option<&Vec<u8>>) -> String {
    let known = async {
        let volume = engine.volume_with(&handle?).await?;
        let parts = [volume.name().into(), volume.path_of(&handle?).await?].into_iter().chain(name.cloned());
        Some(parts.filter(|part| !part.is_empty()).map(|part| format!("/{}", escape(&part))).collect())
    };
    known.await.unwrap_or_default()
}
