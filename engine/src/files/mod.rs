//! Shares as read-only file systems, alike for an origin, a mirror and a cache. NFS and HTTP translate onto this.
//!
//! Names and attributes come from the local catalog. Content is checked against its hashes, and fetched as it is read.
//! A file's [`Handle`] names one version of it, so no reader is ever given parts of two.

mod ahead;
mod formats;
mod node;
mod open;
mod reading;
mod slabs;
mod streams;

use std::sync::Arc;
use std::time::{Duration, Instant};

use longhaul_lar::{After, Error as LarError, Form, Inode, Reader, TOP_INODE};
pub use node::{Caller, Handle, Node, Permission};
use open::OpenFiles;
use parking_lot::Mutex;
pub use reading::Read;
use slabs::Slabs;
use streams::Streams;

use crate::class::Class;
use crate::engine::Running;
use crate::error::Error;
use crate::serve;
use crate::settings::Freshness;
use crate::subscription::Subscription;
use crate::workers::Workers;

/// A catalog that is arriving for the first time is waited for this long.
const CATALOG_PATIENCE: Duration = Duration::from_secs(60);
const MAX_SYMLINKS: usize = 40;

/// Why a file cannot be had.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    #[error("there is no such file or folder")]
    NotFound,
    #[error("it has been changed or removed")]
    Stale,
    #[error("permission is denied")]
    Denied,
    #[error("it is not a folder")]
    NotFolder,
    #[error("it is not a regular file")]
    NotFile,
    /// For now. It says nothing of whether the file exists.
    #[error("{0}")]
    Unavailable(String),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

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
    /// The room left on its disk, or in the cache.
    pub free_bytes: u64,
}

/// What a look at the catalog is about, which decides how fresh that must be.
#[derive(Default)]
struct Subject {
    path: Vec<u8>,
    is_folder: Option<bool>,
    modified: i128,
}

impl Volume {
    pub(crate) fn new(share: Running, desk: Arc<Desk>) -> Self {
        Self { share, desk, began: Instant::now() }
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

    /// For going on with a file that is open. Where that is strict, the origin need only be within reach.
    pub async fn open_node(&self, handle: &Handle) -> Result<Node> {
        let view = self.share.share().view.subscribe();
        // Out of touch, what is shown and what is refused depend on more than the catalog.
        if self.subscription().is_some_and(|share| !share.is_in_touch()) {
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
        let (id, shown, generation) = (folder.inode.id, self.shown(), self.generation().await?);
        let children = self.look(move |reader| {
            reader.children(id, &after, limit)?.into_iter().map(|it| shown(reader, it)).collect()
        });
        let children: Vec<Inode> = children.await?;
        Ok(children.into_iter().map(|inode| Node::new(self.share.share(), generation, inode)).collect())
    }

    pub async fn survey(&self, nodes: Vec<Node>) -> Result<Vec<Listed>> {
        let subscription = self.subscription().cloned();
        let session = match &subscription {
            Some(share) => Some(share.open_session().await?),
            None => None,
        };
        let survey = move |reader: &mut Reader<'_>, node: Node| {
            let Form::File { content, data_bytes, .. } = node.inode.form else {
                return Ok(Listed { node, held_bytes: 0, is_pinned: false });
            };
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
        let share = self.share.clone();
        let free = move || {
            let on_disk = |folder| {
                rustix::fs::statvfs(folder).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
            };
            Ok(match &share {
                Running::Publication(origin) => on_disk(origin.folder()),
                Running::Subscription(share) => share.mirror().map_or_else(
                    || {
                        share
                            .cache()
                            .if_sized(|cache, _| Ok(cache.capacity()?.saturating_sub(cache.used_bytes())))
                    },
                    on_disk,
                ),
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

    fn subscription(&self) -> Option<&Arc<Subscription>> {
        if let Running::Subscription(share) = &self.share { Some(share) } else { None }
    }

    /// An inode, or a name in it, as freshly as its rules say.
    async fn find(&self, id: u64, name: Option<Vec<u8>>, asks: bool) -> Result<Option<Node>> {
        let needs_path = self.subscription().is_some_and(|share| share.has_freshness_patterns());
        let look = async || {
            let (generation, shown, name) = (self.generation().await?, self.shown(), name.clone());
            let work = move |reader: &mut Reader<'_>| {
                let Some(start) = reader.inode(id)? else { return Ok((None, Subject::default())) };
                let mut path = if needs_path { reader.path_of(&start)? } else { Vec::new() };
                let (modified, found) =
                    (start.modified, name.as_ref().map_or(Ok(Some(start)), |name| reader.child(id, name))?);
                if let Some(name) = name {
                    path.extend((!path.is_empty()).then_some(b'/').into_iter().chain(name));
                }
                let (is_folder, modified) = found
                    .as_ref()
                    .map_or((None, modified), |it| (Some(it.form == Form::Folder), it.modified));
                Ok((
                    found.map(|inode| shown(reader, inode)).transpose()?,
                    Subject { path, is_folder, modified },
                ))
            };
            let (found, subject) = self.look(work).await?;
            Ok::<_, Fault>((found.map(|inode| Node::new(self.share.share(), generation, inode)), subject))
        };
        let (found, subject) = look().await?;
        let Some(share) = self.subscription() else { return Ok(found) };
        let rule = share.freshness(&subject.path, subject.is_folder, subject.modified);
        if (asks || (rule.0 == Freshness::Strict && !share.is_in_touch()))
            && share.until_fresh(self.began, rule).await?
        {
            return Ok(look().await?.0);
        }
        Ok(found)
    }

    /// While a mirror cannot get a file's new version, it shows the one that it has.
    fn shown(&self) -> impl Fn(&Reader<'_>, Inode) -> Result<Inode, LarError> + Send + 'static {
        let is_cut_off = self.subscription().is_some_and(|share| share.has_mirror() && !share.is_in_touch());
        move |reader, inode| if is_cut_off { reader.as_placed(inode) } else { Ok(inode) }
    }

    /// Of the catalog's ids. It waits for a catalog that can tell what does not exist.
    async fn generation(&self) -> Result<u64> {
        let share = self.share.share();
        let outage = async {
            match self.subscription() {
                Some(subscription) => subscription.outage().await,
                None => std::future::pending().await,
            }
        };
        let generation = tokio::select! {
            biased;
            generation = share.until_listed() => generation,
            _ = outage => None,
            () = tokio::time::sleep(CATALOG_PATIENCE) => None,
        };
        generation.ok_or_else(|| {
            Fault::Unavailable(
                share
                    .view
                    .borrow()
                    .fault
                    .clone()
                    .unwrap_or_else(|| "the share's catalog has not arrived yet".into()),
            )
        })
    }

    async fn look<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Reader<'_>) -> Result<T, LarError> + Send + 'static,
    ) -> Result<T> {
        Ok(serve::read(&self.share, &self.desk.workers, Class::Interactive, work).await?)
    }
}
