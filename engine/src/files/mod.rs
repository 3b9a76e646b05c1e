//! Shares as file systems, alike for an origin, a mirror and a cache. NFS and HTTP translate onto this.
//!
//! Names and attributes come from the local catalog, with the site's journal laid over it. Content is checked against
//! its hashes, and fetched as it is read. A file's [`Handle`] ends when the origin replaces it, so no reader is given
//! parts of two versions.

mod ahead;
mod changing;
mod formats;
mod keeping;
mod node;
mod open;
mod reading;
mod slabs;
mod streams;
mod upload;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use changing::Runs;
pub use keeping::ConflictCopy;
use longhaul_lar::{After, Error as LarError, Form, Journal, Lens, Reader, Refusal, TOP_INODE};
pub use node::{Caller, Handle, Node, Permission};
use open::OpenFiles;
use parking_lot::Mutex;
pub use reading::Read;
use slabs::Slabs;
use streams::Streams;
pub use upload::Upload;

use crate::class::Class;
use crate::engine::Running;
use crate::error::Error;
use crate::serve;
use crate::settings::Freshness;
use crate::subscription::Subscription;
use crate::workers::Workers;
use crate::writing::Scribe;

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
    #[error("the share is read-only here")]
    ReadOnly,
    /// A change is against the rules of a file system, or there is no room for it.
    #[error(transparent)]
    Refused(Refusal),
    #[error("it is waiting for another site, for content or for the share to restart; try again")]
    Busy,
    /// For now. It says nothing of whether the file exists.
    #[error("{0}")]
    Unavailable(String),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        if error == Error::Stopped { Self::Busy } else { Self::Unavailable(error.to_string()) }
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotFound => Self::NotFound,
            Refusal::Stale => Self::Stale,
            Refusal::Denied => Self::Denied,
            Refusal::NotFolder => Self::NotFolder,
            Refusal::Failed(why) => Self::Unavailable(why),
            refusal => Self::Refused(refusal),
        }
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

/// What a look at the catalog is about, which decides how fresh that must be.
#[derive(Default)]
struct Subject {
    path: Vec<u8>,
    is_folder: Option<bool>,
    modified: i128,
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
        // Out of touch, what is shown and what is refused depend on more than the catalog.
        // So they do where something may have been written.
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

    /// An inode, or a name in it, as freshly as its rules say.
    async fn find(&self, id: u64, name: Option<Vec<u8>>, asks: bool) -> Result<Option<Node>> {
        let has_patterns = self.subscription().is_some_and(|share| share.has_freshness_patterns());
        let rule = |subject: &Subject| {
            self.subscription()
                .map(|share| share.freshness(&subject.path, subject.is_folder, subject.modified))
        };
        let is_relaxed = |subject: &Subject| rule(subject).is_some_and(|rule| rule.0 == Freshness::Relaxed);
        // Before the look, or the lease could speak of a later catalog.
        let sight =
            if !has_patterns && is_relaxed(&Subject::default()) { None } else { self.scribe.sight().await };
        let (mut found, mut subject) = self.examine(id, name.clone(), has_patterns).await?;
        if let Some((share, rule)) = self.subscription().zip(rule(&subject))
            && (asks || (rule.0 == Freshness::Strict && !share.is_in_touch()))
            && share.until_fresh(self.began, rule).await?
        {
            (found, subject) = self.examine(id, name.clone(), has_patterns).await?;
        }
        let (sight, mut recalled) = (sight.filter(|_| !is_relaxed(&subject)), Vec::new());
        let numbers = |found: &Option<Node>| [id].into_iter().chain(found.as_ref().map(|it| it.inode.number));
        while let Some(sight) = &sight
            && let Some(number) = numbers(&found).find(|it| sight.withholds(*it) && !recalled.contains(it))
        {
            self.scribe.recall(number).await;
            recalled.push(number);
            found = self.examine(id, name.clone(), false).await?.0;
        }
        Ok(found)
    }

    /// A name in a folder as it is here now.
    async fn peek(&self, folder: u64, name: Vec<u8>) -> Result<Option<Node>> {
        Ok(self.examine(folder, Some(name), false).await?.0)
    }

    async fn examine(
        &self,
        id: u64,
        name: Option<Vec<u8>>,
        needs_path: bool,
    ) -> Result<(Option<Node>, Subject)> {
        let generation = self.generation().await?;
        let work = move |journal: &Journal, lens: &Lens<'_>| {
            let Some(start) = journal.inode(lens, id)? else { return Ok((None, Subject::default())) };
            let mut path = if needs_path { journal.path_of(lens, &start)? } else { Vec::new() };
            let modified = start.modified;
            let found = name.as_ref().map_or(Ok(Some(start)), |name| journal.child(lens, id, name))?;
            if let Some(name) = name {
                path.extend((!path.is_empty()).then_some(b'/').into_iter().chain(name));
            }
            let (is_folder, modified) =
                found.as_ref().map_or((None, modified), |it| (Some(it.form == Form::Folder), it.modified));
            Ok((found, Subject { path, is_folder, modified }))
        };
        let (found, subject) = self.view(work).await?;
        Ok((found.map(|inode| Node::new(self.share.share(), generation, inode)), subject))
    }

    async fn view<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Journal, &Lens<'_>) -> Result<T, LarError> + Send + 'static,
    ) -> Result<T> {
        let scribe = self.scribe.clone();
        self.with_lens(move |lens| work(&scribe.journal.read(), lens)).await
    }

    async fn with_lens<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Lens<'_>) -> Result<T, LarError> + Send + 'static,
    ) -> Result<T> {
        // While a mirror cannot get a file's new version, it shows the one that it has.
        let as_placed = self.subscription().is_some_and(|share| share.has_mirror() && !share.is_in_touch());
        let generation = self.known_generation();
        self.look(move |reader| work(&Lens { reader, generation, as_placed })).await
    }

    fn known_generation(&self) -> u64 {
        self.share.share().view.borrow().summary.cursor.map_or(0, |cursor| cursor.generation)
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
