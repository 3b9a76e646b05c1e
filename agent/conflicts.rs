//! Lists conflict copies and resolves them. The list is also the JSON of `longhaul conflicts`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use longhaul_engine::{Caller, ConflictCopy, Engine, Fault, Node, Volume};
use longhaul_lar::{Edit, Form, Refusal, escape};
use serde::{Deserialize, Serialize};

use crate::exit::{failure, usage};

/// A copy's name is cut to 255 bytes, between characters, so one that is longer than this may have been cut.
const SHORTENED_FROM_BYTES: usize = 251;
const RETRY: Duration = Duration::from_millis(100);
/// For a share that is busy.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Conflict {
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

pub(crate) async fn list(volumes: Vec<Volume>) -> anyhow::Result<Vec<Conflict>> {
    let mut listed = Vec::new();
    for volume in volumes {
        let entry = |ConflictCopy { path, node, conflict }| Conflict {
            share: volume.name().into(),
            original: escape(&[&path[..path.len() - node.inode.name.len()], &conflict.original].concat()),
            path: escape(&path),
            site: conflict.site,
            is_folder: node.inode.form == Form::Folder,
            bytes: node.inode.content().map_or(0, |content| content.size),
            modified: Timestamp::from_nanosecond(node.inode.modified).ok(),
        };
        listed.extend(copies(&volume).await?.into_iter().map(entry));
    }
    Ok(listed)
}

async fn copies(volume: &Volume) -> anyhow::Result<Vec<ConflictCopy>> {
    volume.conflicts().await.map_err(|fault| failure(format_args!("{}: {fault}", volume.name())))
}

/// The bytes of a path as it is listed.
pub(crate) async fn find(volume: &Volume, listed: &str) -> anyhow::Result<Option<Vec<u8>>> {
    Ok(copies(volume).await?.into_iter().map(|copy| copy.path).find(|path| escape(path) == listed))
}

/// No change is begun once `is_wanted` says no. A change cannot be cancelled, so one that has begun is seen through.
pub(crate) async fn resolve(
    engine: &Engine,
    volume: &Volume,
    path: Vec<u8>,
    keep: Keep,
    is_wanted: impl Fn() -> bool + Sync,
) -> anyhow::Result<()> {
    let label = format!("{}/{}", volume.name(), escape(&path));
    let (folder, name) =
        path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
    let Some(longhaul_lar::Conflict { original, .. }) = longhaul_lar::Conflict::parse(name) else {
        return Err(usage(format!("{label} is not a conflict copy; give a path that `conflicts` lists")));
    };
    if keep == Keep::Copy && name.len() > SHORTENED_FROM_BYTES {
        return Err(failure(format!("{label}: its name may have been shortened, so rename it by hand")));
    }
    let has_begun = AtomicBool::new(false);
    let goes_on = || has_begun.load(Relaxed) || is_wanted();
    let attempt = || async {
        let (volume, caller) = (engine.volume(volume.name())?, &Caller::Trusted);
        let above = volume.resolve(caller, folder, false).await?;
        let is_folder = |node: Node| node.inode.form == Form::Folder;
        let folder = above.inode.id;
        let copy = is_folder(volume.lookup(caller, &above, name).await?);
        let remove = |name: &[u8], is_folder| Edit::Remove { folder, name: name.into(), is_folder };
        let rename = Edit::Rename { folder, name: name.into(), to_folder: folder, to_name: original.clone() };
        let edits = match (keep, volume.lookup(caller, &above, &original).await.map(is_folder)) {
            (Keep::Current, Err(Fault::NotFound)) if name.len() <= SHORTENED_FROM_BYTES => {
                return Err(Fault::Unavailable("it is the only version left".into()));
            }
            (Keep::Current, _) => vec![remove(name, copy)],
            (Keep::Copy, Ok(current)) if current != copy => vec![remove(&original, current), rename],
            (Keep::Copy, _) => vec![rename],
        };
        // Looking may have taken long.
        if !goes_on() {
            return Err(Fault::Busy);
        }
        for edit in edits {
            volume.change(caller, &above, edit, true).await?;
            has_begun.store(true, Relaxed);
        }
        Ok(())
    };
    let deadline = Instant::now() + PATIENCE;
    let why = match while_busy(attempt, || Instant::now() < deadline && goes_on()).await {
        Ok(()) => return Ok(()),
        Err(Fault::ReadOnly) => "the share is read-only here; resolve it at the origin".into(),
        Err(Fault::Refused(Refusal::NotEmpty)) => {
            "the version to be given up is a folder; empty it first".into()
        }
        Err(fault) => fault.to_string(),
    };
    Err(failure(format!("{label}: {why}")))
}

/// Tries again while the share is busy and `goes_on` says so.
async fn while_busy<F: Future<Output = Result<(), Fault>>>(
    attempt: impl Fn() -> F,
    goes_on: impl Fn() -> bool,
) -> Result<(), Fault> {
    loop {
        match attempt().await {
            Err(Fault::Busy) if goes_on() => tokio::time::sleep(RETRY).await,
            result => return result,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test]
    async fn a_busy_share_is_tried_again_only_while_that_is_wanted() {
        let attempts = Cell::new(0);
        let attempt = || async {
            attempts.set(attempts.get() + 1);
            Err(Fault::Busy)
        };
        assert!(matches!(while_busy(attempt, || attempts.get() < 2).await, Err(Fault::Busy)));
        assert_eq!(attempts.get(), 2);
    }
}
