//! What an administrator does to a share's part of the cache: pins files, evicts them, and has them checked.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use longhaul_lar::{Cache, Reader, Reports, Selection, escape};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;

use super::filling::{File, cost};
use super::reading::STEP_BYTES;
use super::{Session, Subscription};
use crate::class::Class;
use crate::error::{Error, Result};
use crate::share::paths;
use crate::status::Eviction;

/// Pins leave this much of the cache for reading.
const UNPINNED_PERCENT: u64 = 5;
/// Pins are looked over after each change, but for no more than a tenth of the time,
const REST_FACTOR: u32 = 10;
const MIN_REST: Duration = Duration::from_millis(200);
/// and in any case this often, since a file may have failed or the cache been lost.
const REVIEW_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Pins {
    /// `None` until the engine's user has said.
    selections: watch::Sender<Option<Vec<Selection>>>,
    applying: tokio::sync::Mutex<()>,
    problem: Mutex<Option<String>>,
}

impl Pins {
    pub(super) fn review(&self) {
        self.selections.send_modify(|_| {});
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }
}

impl Subscription {
    pub(crate) fn keep_pinned(&self, selections: Vec<Selection>) {
        self.pins.selections.send_replace(Some(selections));
    }

    pub(crate) async fn pin(&self, selections: Vec<Selection>) -> Result<()> {
        let session = self.until_listed().await?;
        let _alone = self.pins.applying.lock().await;
        let (files, _) = session.select(selections.clone()).await?;
        let is_new = |selection| self.pins.selections.borrow().iter().flatten().all(|old| old != selection);
        if selections.iter().any(is_new) {
            self.check_room(cost(&files), UNPINNED_PERCENT, "the pinned files would").await?;
        }
        self.apply_pins(files).await?;
        self.keep_pinned(selections);
        Ok(())
    }

    /// A catalog that is arriving for the first time would unpin what it has yet to list.
    async fn until_listed(&self) -> Result<Arc<Session>> {
        let mut view = self.share.view.subscribe();
        let listed = async { drop(view.wait_for(|view| view.is_listed() || view.fault.is_some()).await) };
        self.share.stopping.run_until_cancelled(listed).await.ok_or(Error::Stopped)?;
        self.open_session().await
    }

    /// Pins as many as fit in the cache's size, and returns those. A disk that fills is no reason to let any go.
    async fn apply_pins(&self, mut files: Vec<File>) -> Result<Vec<File>> {
        let (name, fetcher, mut seen) = (self.share.name.clone(), self.fetcher.clone(), HashSet::new());
        let others: u64 =
            self.cache().pinned_bytes.lock().iter().filter(|it| *it.0 != name).map(|it| it.1).sum();
        let size = self.cache().space().size_bytes;
        let mut room = (size / 100 * (100 - UNPINNED_PERCENT)).saturating_sub(others);
        files.retain(|file| seen.insert(file.content));
        files.retain(|file| room.checked_sub(Cache::cost(file.data_bytes)).map(|left| room = left).is_some());
        *self.pins.problem.lock() = (files.len() < seen.len()).then(|| {
            format!(
                "{} of its pinned files do not fit in the cache; raise `size` in [cache], or unpin some",
                seen.len() - files.len()
            )
        });
        self.cache().pinned_bytes.lock().insert(name.clone(), cost(&files));
        let contents = Vec::from_iter(files.iter().map(|file| file.content));
        let pin = move || {
            let pin = |cache: &mut Cache, evicted: &mut _| {
                cache.pin(&name, &contents).and_then(|()| cache.resize(fetcher.cache.space(), evicted))
            };
            Ok(if contents.is_empty() { fetcher.cache.if_used(pin) } else { fetcher.cache.if_sized(pin) })
        };
        self.fetcher.workers.run(Class::Low, pin).await.map(|_| files)
    }

    /// It never returns.
    pub(super) async fn keep_pins(&self) {
        let (mut selections, mut view) = (self.pins.selections.subscribe(), self.share.view.subscribe());
        let _ = selections.wait_for(|it| it.is_some() && !self.has_mirror()).await;
        loop {
            let (began, cursor) = (Instant::now(), view.borrow().summary.cursor);
            let pinned = async {
                let (session, _alone) = (self.until_listed().await?, self.pins.applying.lock().await);
                let wanted = selections.borrow_and_update().clone().unwrap_or_default();
                let files = self.apply_pins(session.select(wanted).await?.0).await?;
                Ok::<_, Error>((session.lacking(files).await?, session))
            };
            let (pinned, rest) = (pinned.await, MIN_REST.max(REST_FACTOR * began.elapsed()));
            let filling = async {
                if let Ok((lacking, session)) = pinned
                    && !lacking.is_empty()
                    && self.room().await.is_ok_and(|room| room > STEP_BYTES)
                {
                    let _ = session.fill(&lacking, || (Class::Normal, None), |_, _| {}).await;
                    let _ = tokio::task::spawn_blocking(move || {
                        session.fetcher.cache.if_used(|cache, _| cache.sync())
                    })
                    .await;
                }
                sleep(REVIEW_INTERVAL).await;
            };
            let news = async {
                sleep(rest.min(REVIEW_INTERVAL)).await;
                drop(view.wait_for(|view| view.summary.cursor != cursor).await);
            };
            tokio::select! {
                () = filling => {}
                () = news => {}
                _ = selections.changed() => {}
            }
        }
    }

    pub(crate) async fn evict(&self, selection: Selection) -> Result<Eviction> {
        let session = self.open_session().await?;
        let (files, missing) = session.select(vec![selection]).await?;
        if let Some(missing) = missing.listed.first() {
            return Err(Error::Share(format!("{} has no {}", self.share.name, missing.path)));
        }
        let evict = move || {
            let mut done = Eviction::default();
            for File { content, .. } in files {
                session.fetcher.cache.if_used(|cache, evicted| {
                    let (bytes, is_pinned) = (cache.holding(content)?.bytes(), cache.is_pinned(content)?);
                    done.pinned_files += u64::from(is_pinned);
                    if bytes > 0 && !is_pinned {
                        cache.forget(content, evicted)?;
                        (done.files, done.bytes) = (done.files + 1, done.bytes + bytes);
                    }
                    Ok(())
                });
            }
            Ok(done)
        };
        self.fetcher.workers.run(Class::Low, evict).await
    }

    /// Reads all that is cached of the share, and fetches again what is damaged. Returns the paths of that.
    pub(super) async fn verify_cached(&self) -> Result<Vec<String>> {
        let (session, mut damaged) = (self.open_session().await?, Reports::default());
        for File { id, content, .. } in session.select(vec![Selection::default()]).await?.0 {
            let own = session.clone();
            let check = move |reader: &mut Reader<'_>| {
                let holding =
                    own.fetcher.cache.if_used(|cache, _| cache.holding(content)).unwrap_or_default();
                let (file, mut bad) =
                    (own.fetcher.cache.if_used(|cache, _| Ok(cache.file(content))).flatten(), Vec::new());
                for held in holding.ranges {
                    for step in
                        held.clone().step_by(STEP_BYTES as usize).map(|at| at..held.end.min(at + STEP_BYTES))
                    {
                        own.share.progress.check()?;
                        let read = file
                            .as_ref()
                            .map(|file| reader.read_from(file, content, step.clone(), &mut Vec::new()));
                        bad.extend((read.transpose()? != Some(true)).then_some((content, step)));
                    }
                }
                let inode = if bad.is_empty() { None } else { reader.inode(id)? };
                inode.map(|inode| Ok((reader.path_of(&inode)?, bad))).transpose()
            };
            if let Some((path, bad)) = session.look(Class::Low, check).await? {
                damaged.add(&escape(&path), "");
                for steps in bad.chunks(16) {
                    session.bring(steps, Class::Normal).await?;
                }
            }
        }
        Ok(paths(damaged))
    }
}
