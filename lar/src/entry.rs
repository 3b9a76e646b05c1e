//! One name in a catalog, and its encoding.
//!
//! An entry names its parent by id, so a rename changes one entry however much lies beneath it.
//! An id keeps its kind for life and is never used again within a generation.

use crate::content::{Content, Hash};
use crate::path::{WORK_FOLDER, escape, name_fault};

pub(crate) const MAX_TARGET_BYTES: usize = 4096;
/// Keeps every offset and sum of sizes far from overflow: 256 TiB.
pub(crate) const MAX_FILE_BYTES: u64 = 1 << 48;
const MAX_ID: u64 = 1 << 62;
/// Marks the number of a file with hard links. No entry's id has this bit.
const LINKED: u64 = 1 << 63;
const NANOSECONDS: i128 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct EntryId(pub(crate) u64);

impl EntryId {
    /// The top folder exists whether or not the catalog has an entry for it.
    pub(crate) const TOP: Self = Self(1);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) id: EntryId,
    pub(crate) parent: EntryId,
    pub(crate) name: Vec<u8>,
    pub(crate) node: Node,
}

/// All that is copied of a file, apart from its name and its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub(crate) kind: Kind,
    pub(crate) attributes: Attributes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Folder,
    File(File),
    Symlink(Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct File {
    pub(crate) content: Content,
    /// How much of the size is holes.
    pub(crate) hole_bytes: u64,
    /// The same for all hard links to one file; 0 for a file with one name.
    pub(crate) link: u64,
    /// The bytes changed while the size, times and inode did not. That may be damage at the
    /// origin, so a mirror keeps the version that this one replaces.
    pub(crate) unannounced: bool,
    pub(crate) kept: Option<Kept>,
}

/// What a file was known by before a branch wrote or linked it. Those who have it open still know it by that.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(crate) struct Kept {
    #[prost(fixed64, tag = "1")]
    pub(crate) version: u64,
    /// 0 stands for the entry's id.
    #[prost(uint64, tag = "2")]
    pub(crate) number: u64,
}

/// For the entry with that `id`.
pub(crate) fn kept_as(version: u64, number: u64, id: u64) -> Kept {
    Kept { version, number: if number == id { 0 } else { number } }
}

impl File {
    /// One that has a single name, and nothing to say of its past.
    pub(crate) fn plain(content: Content, hole_bytes: u64) -> Self {
        Self { content, hole_bytes, link: 0, unannounced: false, kept: None }
    }

    /// See [`Inode::version`](crate::Inode::version).
    pub(crate) fn version(&self) -> u64 {
        self.kept.map_or(self.content.hash.key() as u64, |kept| kept.version)
    }

    /// See [`Inode::number`](crate::Inode::number).
    pub(crate) fn number(&self, id: u64) -> u64 {
        match (self.kept, self.link) {
            (Some(Kept { number: 0, .. }), _) | (None, 0) => id,
            (Some(kept), _) => kept.number,
            (None, link) => LINKED | link,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    /// Permission bits, with setuid, setgid and sticky.
    pub(crate) mode: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) modified: Time,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Time {
    pub(crate) seconds: i64,
    pub(crate) nanos: u32,
}

impl Time {
    pub(crate) fn from_nanoseconds(nanoseconds: i64) -> Self {
        let second = NANOSECONDS as i64;
        Self { seconds: nanoseconds.div_euclid(second), nanos: nanoseconds.rem_euclid(second) as u32 }
    }

    pub(crate) fn nanoseconds(self) -> i128 {
        i128::from(self.seconds) * NANOSECONDS + i128::from(self.nanos)
    }
}

impl Node {
    pub(crate) fn file(&self) -> Option<&File> {
        match &self.kind {
            Kind::File(file) => Some(file),
            _ => None,
        }
    }

    pub(crate) fn content(&self) -> Option<Content> {
        self.file().map(|file| file.content)
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.kind == Kind::Folder
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct EntryMessage {
    #[prost(uint64, tag = "1")]
    pub(crate) id: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) parent: u64,
    #[prost(bytes = "vec", tag = "3")]
    pub(crate) name: Vec<u8>,
    #[prost(message, required, tag = "4")]
    pub(crate) node: NodeMessage,
}

const FILE: u32 = 0;
const FOLDER: u32 = 1;
const SYMLINK: u32 = 2;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct NodeMessage {
    #[prost(uint32, tag = "1")]
    kind: u32,
    #[prost(uint32, tag = "2")]
    mode: u32,
    #[prost(uint32, tag = "3")]
    uid: u32,
    #[prost(uint32, tag = "4")]
    gid: u32,
    #[prost(sint64, tag = "5")]
    pub(crate) seconds: i64,
    #[prost(uint32, tag = "6")]
    nanos: u32,
    #[prost(uint64, tag = "7")]
    size: u64,
    /// A file's hash, or a symlink's target.
    #[prost(bytes = "vec", tag = "8")]
    pub(crate) value: Vec<u8>,
    #[prost(uint64, tag = "9")]
    hole_bytes: u64,
    #[prost(uint64, tag = "10")]
    link: u64,
    #[prost(bool, tag = "11")]
    unannounced: bool,
    #[prost(message, optional, tag = "12")]
    kept: Option<Kept>,
}

impl NodeMessage {
    pub(crate) fn is_file(&self) -> bool {
        self.kind == FILE
    }
}

impl From<&Node> for NodeMessage {
    fn from(node: &Node) -> Self {
        let Attributes { mode, uid, gid, modified: Time { seconds, nanos } } = node.attributes;
        let plain = Self { mode, uid, gid, seconds, nanos, ..Self::default() };
        match &node.kind {
            Kind::Folder => Self { kind: FOLDER, ..plain },
            Kind::Symlink(target) => Self { kind: SYMLINK, value: target.clone(), ..plain },
            &Kind::File(File { content, hole_bytes, link, unannounced, kept }) => {
                let value = content.hash.0.to_vec();
                Self { kind: FILE, size: content.size, value, hole_bytes, link, unannounced, kept, ..plain }
            }
        }
    }
}

impl TryFrom<NodeMessage> for Node {
    type Error = &'static str;

    fn try_from(message: NodeMessage) -> Result<Self, Self::Error> {
        let NodeMessage {
            kind,
            mode,
            uid,
            gid,
            seconds,
            nanos,
            size,
            value,
            hole_bytes,
            link,
            unannounced,
            kept,
        } = message;
        // chown reads the largest id as "leave it as it is".
        if mode > 0o7777 || nanos >= 1_000_000_000 || uid == u32::MAX || gid == u32::MAX {
            return Err("has impossible attributes");
        }
        let kind = match kind {
            FOLDER => Kind::Folder,
            SYMLINK if value.is_empty() || value.len() > MAX_TARGET_BYTES || value.contains(&0) => {
                return Err("has an impossible target");
            }
            SYMLINK => Kind::Symlink(value),
            FILE if size > MAX_FILE_BYTES || hole_bytes > size => return Err("has an impossible size"),
            FILE => {
                let hash = Hash::from_slice(&value).ok_or("has no hash")?;
                Kind::File(File { content: Content { hash, size }, hole_bytes, link, unannounced, kept })
            }
            _ => return Err("is of a kind that this longhaul does not know"),
        };
        Ok(Self { kind, attributes: Attributes { mode, uid, gid, modified: Time { seconds, nanos } } })
    }
}

impl From<&Entry> for EntryMessage {
    fn from(entry: &Entry) -> Self {
        Self { id: entry.id.0, parent: entry.parent.0, name: entry.name.clone(), node: (&entry.node).into() }
    }
}

impl TryFrom<EntryMessage> for Entry {
    type Error = String;

    fn try_from(EntryMessage { id, parent, name, node }: EntryMessage) -> Result<Self, String> {
        let refuse = |fault: &str| format!("the name \"{:.200}\" {fault}", escape(&name));
        let node = Node::try_from(node).map_err(refuse)?;
        let fault = if id == EntryId::TOP.0 {
            (parent != 0 || !name.is_empty() || !node.is_folder()).then_some("cannot be the top folder")
        } else if ![id, parent].iter().all(|id| (1..MAX_ID).contains(id)) {
            Some("has an impossible id")
        } else if parent == EntryId::TOP.0 && name.eq_ignore_ascii_case(WORK_FOLDER.as_bytes()) {
            Some("is reserved")
        } else {
            name_fault(&name)
        };
        match fault {
            Some(fault) => Err(refuse(fault)),
            None => Ok(Self { id: EntryId(id), parent: EntryId(parent), name, node }),
        }
    }
}
