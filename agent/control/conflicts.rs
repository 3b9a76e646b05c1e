//! Lists conflict copies and resolves them. The list is also the JSON of `longhaul conflicts`.

use jiff::Timestamp;
use longhaul_engine::{Caller, ConflictCopy, Engine, Fault, Volume};
use longhaul_lar::{Conflict, Edit, Form, escape};
use serde::{Deserialize, Serialize};

use super::Reply;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) share: String,
    /// Of the copy, and of what has kept the name.
    pub(crate) path: String,
    pub(crate) original: String,
    /// Whose version the copy is.
    pub(crate) site: String,
    pub(crate) is_folder: bool,
    pub(crate) bytes: u64,
    pub(crate) modified: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Keep {
    /// What has the name now; the copy is removed
    Current,
    /// The copy, which is given the name
    Copy,
}

pub(super) async fn list(engine: &Engine, only: Option<Volume>) -> Reply {
    let mut listed = Vec::new();
    for volume in only.map_or_else(|| engine.volumes(), |volume| vec![volume]) {
        let entry = |ConflictCopy { path, node, conflict }| Listed {
            share: volume.name().into(),
            original: escape(&[&path[..path.len() - node.inode.name.len()], &conflict.original].concat()),
            path: escape(&path),
            site: conflict.site,
            is_folder: node.inode.form == Form::Folder,
            bytes: node.inode.content().map_or(0, |content| content.size),
            modified: Timestamp::from_nanosecond(node.inode.modified).ok(),
        };
        match volume.conflicts().await {
            Ok(copies) => listed.extend(copies.into_iter().map(entry)),
            Err(fault) => return Reply::Failed(format!("{}: {fault}", volume.name())),
        }
    }
    Reply::Conflicts(listed)
}

pub(super) async fn resolve(engine: &Engine, volume: &Volume, path: Vec<u8>, keep: Keep) -> Reply {
    let label = format!("{}/{}", volume.name(), escape(&path));
    let (folder, name) =
        path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
    let Some(Conflict { original, .. }) = Conflict::parse(name) else {
        return Reply::Refused(format!("{label} is not a conflict copy; give a path that `conflicts` lists"));
    };
    let attempt = async || {
        let volume = engine.volume(volume.name())?;
        let above = volume.resolve(&Caller::Trusted, folder, false).await?;
        let (folder, is_folder) =
            (above.inode.id, volume.lookup(&Caller::Trusted, &above, name).await?.inode.form == Form::Folder);
        let edit = match keep {
            Keep::Current => Edit::Remove { folder, name: name.into(), is_folder },
            Keep::Copy => {
                Edit::Rename { folder, name: name.into(), to_folder: folder, to_name: original.clone() }
            }
        };
        volume.change(&Caller::Trusted, &above, edit, true).await
    };
    loop {
        return match attempt().await {
            Err(Fault::Busy) => continue,
            Ok(_) => Reply::Changed(1),
            Err(Fault::ReadOnly) => {
                Reply::Failed(format!("{label}: the share is read-only here; resolve it at the origin"))
            }
            Err(fault) => Reply::Failed(format!("{label}: {fault}")),
        };
    }
}
