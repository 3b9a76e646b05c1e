//! Shares as file systems, alike for an origin, a mirror and a cache. NFS and HTTP translate onto this.
//!
//! Names and attributes come from the local catalog, with the site's journal laid over it. Content is checked against
//! its hashes, and fetched as it is read. A file's [`Handle`] ends when the origin replaces it, so no reader is given
//! parts of two versions.

mod ahead;
mod changing;
mod copying;
mod fault;
mod formats;
mod keeping;
mod looking;
mod node;
mod open;
mod reading;
mod runs;
mod slabs;
mod streams;
mod upload;

use std::sync::Arc;
use std::time::Instant;

pub use fault::Fault;
pub use keeping::ConflictCopy;
use longhaul_lar::{After, Form, Reader, TOP_INODE};
pub use node::{Caller, Handle, Node, Permission};
use open::OpenFiles;
use parking_lot::Mutex;
pub use reading::Read;
pub(crate) use runs::Runs;
use slabs::Slabs;
use streams::Streams;
pub use upload::Upload;

use crate::class::Class;
use crate::engine::Running;
use crate::subscription::Subscription;
use crate::workers::Workers;
use crate::writing::Scribe;

const MAX_SYMLINKS: usize = 40;

type Result<T, E = Fault> = std::result::Result<T, E>;

/// What all readers share.
pub(crate) struct Desk {
    pub(crate) slabs: Slabs,
    open: OpenFiles,
    streams: Mutex<Streams<ahead::Follower>>,
    workers: Workers,
}

impl Default for Desk {
    fn default() -> Self {
        Self {
            slabs: Slabs::default(),
            open: OpenFiles::default(),
            streams: Mutex::default(),
            workers: Workers::new(),
        }
    }
}

impl Desk {
    /// Call it every few seconds.
    pub(crate) fn tidy(&self) {
        self.slabs.expire();
        self.open.clear();
    }
}

/// One share, for one request.
#[derive(Clone)]
pub struct Volume {
    share: Running,
    scribe: Arc<Scribe>,
    desk: Arc<Desk>,
    began: Instant,
}

/// A name in a listing, and what is here of it.
#[derive(Clone, Debug)]
pub struct Listed {
    pub node: Node,
    /// Of a file's data. Holes are neither held nor lacking.
    pub held_bytes: u64,
    pub is_pinned: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// Of the whole share, held or not.
    pub files: u64,
    pub bytes: u64,
    /// The room left in the journal, where it may be written to, and else on its disk or in the cache.
    pub free_bytes: u64,
}

impl Volume {
    pub(crate) fn new(scribe: Arc<Scribe>, desk: Arc<Desk>) -> Self {
        Self { share: scribe.share.clone(), scribe, desk, began: Instant::now() }
    }

    pub fn name(&self) -> &str {
        &self.share.share().name
    }

    pub async fn top(&self) -> Result<Node> {
        self.find(TOP_INODE, None, true).await?.ok_or(Fault::Stale)
    }

    pub async fn node(&self, handle: &Handle) -> Result<Node> {
        self.reopen(handle, true).await
    }

    /// As it is here now, whatever another site may be doing to it.
    pub async fn glance(&self, handle: &Handle) -> Option<Node> {
        self.examine(handle.id, None, false).await.ok()?.0.filter(|node| node.handle == *handle)
    }

    /// For going on with a file that is open. Where that is strict, the origin need only be within reach.
    pub async fn open_node(&self, handle: &Handle) -> Result<Node> {
        let view = self.share.share().view.subscribe();
        // A remembered node will do only if the catalog alone decides it: the site is in touch, and nobody writes.
        let is_plain = !self.scribe.rules().has_writers
            && self.scribe.journal.try_read().is_some_and(|it| it.is_empty());
        if !is_plain || self.subscription().is_some_and(|share| !share.is_in_touch()) {
            return self.reopen(handle, false).await;
        }
        if let Some(node) = self.desk.open.get(handle, &view) {
            return Ok(node);
        }
        self.reopen(handle, false).await.inspect(|node| self.desk.open.put(node.clone(), view))
    }

    async fn reopen(&self, handle: &Handle, asks: bool) -> Result<Node> {
        self.find(handle.id, None, asks).await?.filter(|node| node.handle == *handle).ok_or(Fault::Stale)
    }

    /// It knows `.` and `..`, which does not lead out of the share.
    pub async fn lookup(&self, caller: &Caller, folder: &Node, name: &[u8]) -> Result<Node> {
        folder.check_folder(caller, Permission::Execute)?;
        let found = match name {
            b"." => return Ok(folder.clone()),
            b".." => self.find(folder.inode.parent, None, true).await?,
            _ => self.find(folder.inode.id, Some(name.to_vec()), true).await?,
        };
        found.ok_or(Fault::NotFound)
    }

    /// That of the top is the top.
    pub async fn folder_of(&self, node: &Node) -> Result<Node> {
        self.find(node.inode.parent, None, true).await?.ok_or(Fault::Stale)
    }

    /// As it is here now, from the top of the share.
    pub async fn path_of(&self, handle: &Handle) -> Option<Vec<u8>> {
        let (found, subject) = self.examine(handle.id, None, true).await.ok()?;
        found.map(|_| subject.path)
    }

    /// With `follows`, symlinks are followed as long as they stay within the share.
    pub async fn resolve(&self, caller: &Caller, path: &[u8], follows: bool) -> Result<Node> {
        let backwards = |path: &[u8]| {
            Vec::from_iter(path.rsplit(|&byte| byte == b'/').filter(|it| !it.is_empty()).map(<[u8]>::to_vec))
        };
        let (mut node, mut names, mut links) = (self.top().await?, backwards(path), 0);
        while let Some(name) = names.pop() {
            if name == b".." && node.inode.id == TOP_INODE {
                return Err(Fault::NotFound);
            }
            let next = self.lookup(caller, &node, &name).await?;
            match &next.inode.form {
                Form::Symlink(target) if follows && (target.starts_with(b"/") || links == MAX_SYMLINKS) => {
                    return Err(Fault::NotFound);
                }
                Form::Symlink(target) if follows => {
                    names.extend(backwards(target));
                    links += 1;
                }
                _ => node = next,
            }
        }
        Ok(node)
    }

    /// A listing that goes on after each reply's last entry has every unchanged name exactly once.
    pub async fn list(
        &self,
        caller: &Caller,
        folder: &Node,
        after: After,
        limit: usize,
    ) -> Result<Vec<Node>> {
        folder.check_folder(caller, Permission::Read)?;
        let (id, generation) = (folder.inode.id, self.generation().await?);
        let children = self.view(move |journal, lens| journal.children(lens, id, &after, limit)).await?;
        Ok(children.into_iter().map(|inode| Node::new(self.share.share(), generation, inode)).collect())
    }

    /// Call it before a listing. It tells which of the nodes there may be behind what another site is writing.
    pub async fn doubts(&self) -> impl Fn(&Node) -> bool + use<> {
        let sight = self.scribe.sight().await;
        move |node| sight.as_ref().is_some_and(|sight| sight.withholds(node.inode.number))
    }

    pub async fn survey(&self, nodes: Vec<Node>) -> Result<Vec<Listed>> {
        let subscription = self.subscription().cloned();
        let session = self.share.session().await?;
        let survey = move |reader: &mut Reader<'_>, node: Node| {
            let Form::File { content, data_bytes, .. } = node.inode.form else {
                return Ok(Listed { node, held_bytes: 0, is_pinned: false });
            };
            if node.inode.draft.is_some() {
                return Ok(Listed { node, held_bytes: data_bytes, is_pinned: false });
            }
            let held_bytes =
                session.as_ref().map_or(Ok(data_bytes), |it| it.held_bytes(reader, content, data_bytes))?;
            let cache = subscription.as_ref().filter(|it| !it.has_mirror()).map(|it| it.cache());
            let is_pinned =
                cache.and_then(|cache| cache.if_used(|cache, _| cache.is_pinned(content))) == Some(true);
            Ok(Listed { node, held_bytes, is_pinned })
        };
        self.look(move |reader| nodes.into_iter().map(|node| survey(reader, node)).collect()).await
    }

    pub async fn usage(&self) -> Result<Usage> {
        let (share, scribe) = (self.share.clone(), self.scribe.clone());
        let free = move || {
            if scribe.rules().may_write {
                return Ok(scribe.open_journal().ok().map(|journal| journal.free_bytes()));
            }
            let on_disk = |folder| {
                rustix::fs::statvfs(folder).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
            };
            Ok(match &share {
                Running::Publication(origin) => origin.folder().and_then(on_disk),
                Running::Subscription(share) => match share.mirror() {
                    Some(mirror) => on_disk(mirror),
                    None => {
                        share.cache().if_sized(|it, _| Ok(it.capacity()?.saturating_sub(it.used_bytes())))
                    }
                },
            })
        };
        let free_bytes = self.desk.workers.run(Class::High, free).await?.unwrap_or(0);
        let summary = &self.share.share().view.borrow().summary;
        Ok(Usage { files: summary.files, bytes: summary.bytes, free_bytes })
    }

    /// While there is no way to the origin: how long ago the catalog was last known to be current.
    pub fn stale_seconds(&self) -> Option<u64> {
        self.subscription()?.stale_seconds()
    }

    /// Whether a look at a subscription's catalog would have nothing to wait for.
    pub(crate) fn is_at_hand(&self) -> bool {
        self.subscription().is_some_and(|share| share.is_in_touch())
            && self.share.share().view.borrow().is_listed()
    }

    pub(crate) fn status(&self) -> crate::ShareStatus {
        self.share.status()
    }

    fn subscription(&self) -> Option<&Arc<Subscription>> {
        self.share.subscription()
    }
}
