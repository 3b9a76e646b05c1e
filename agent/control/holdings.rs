//! A folder's entries with what is held of each. They are also the JSON of `longhaul ls`.

use jiff::Timestamp;
use longhaul_engine::{Caller, Fault, Listed, Volume};
use longhaul_lar::{After, Form, escape};
use serde::{Deserialize, Serialize};

use super::Reply;
use crate::jobs::SharePath;
use crate::report::units;

const PAGE_ENTRIES: usize = 4096;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) name: String,
    pub(crate) kind: Kind,
    pub(crate) bytes: u64,
    pub(crate) modified: Option<Timestamp>,
    /// Only for a file.
    pub(crate) state: Option<Holding>,
    pub(crate) held_bytes: u64,
    pub(crate) pinned: bool,
    pub(crate) target: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    File,
    Folder,
    Symlink,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Holding {
    Held,
    Partial,
    Remote,
}

impl From<&Listed> for Entry {
    fn from(&Listed { ref node, held_bytes, is_pinned }: &Listed) -> Self {
        let (kind, bytes, state, target) = match &node.inode.form {
            Form::Folder => (Kind::Folder, 0, None, None),
            Form::Symlink(target) => (Kind::Symlink, 0, None, Some(escape(target))),
            Form::File { content, data_bytes, .. } => {
                let state = match held_bytes {
                    _ if held_bytes >= *data_bytes => Holding::Held,
                    0 => Holding::Remote,
                    _ => Holding::Partial,
                };
                (Kind::File, content.size, Some(state), None)
            }
        };
        let name = escape(&node.inode.name);
        let modified = Timestamp::from_nanosecond(node.inode.modified).ok();
        Self { name, kind, bytes, modified, state, held_bytes, pinned: is_pinned, target }
    }
}

impl Entry {
    /// Empty unless it is a file.
    pub(crate) fn size(&self) -> String {
        if self.kind == Kind::File { units::bytes(self.bytes) } else { String::new() }
    }

    /// Such as `partly held (12%), pinned`.
    pub(crate) fn holding(&self) -> String {
        let held = match self.state {
            None => return String::new(),
            Some(Holding::Held) => "held".to_owned(),
            Some(Holding::Remote) => "remote".to_owned(),
            Some(Holding::Partial) => format!(
                "partly held ({}%)",
                u128::from(self.held_bytes) * 100 / u128::from(self.bytes.max(1))
            ),
        };
        held + if self.pinned { ", pinned" } else { "" }
    }
}

pub(super) async fn list(volume: &Volume, path: SharePath, after: Vec<u8>) -> Reply {
    let label = format!("{}/{path}", volume.name());
    let page = async {
        let node = volume.resolve(&Caller::Trusted, &path.into_bytes(), false).await?;
        let nodes = match node.inode.form {
            Form::Folder => volume.list(&Caller::Trusted, &node, After::Name(after), PAGE_ENTRIES).await?,
            _ => vec![node],
        };
        let next = nodes.get(PAGE_ENTRIES - 1).map(|last| last.inode.name.clone());
        Ok::<_, Fault>(Reply::Listed(volume.survey(nodes).await?.iter().map(Entry::from).collect(), next))
    };
    page.await.unwrap_or_else(|fault| Reply::Failed(format!("{label}: {fault}")))
}
