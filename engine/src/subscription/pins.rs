//! Keeps the current versions of some paths in the cache.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use longhaul_lar::{Cache, Reader, Selection, escape};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;

use super::filling::{File, cost};
use super::reading::STEP_BYTES;
use super::{Session, Subscription};
use crate::cache::Pinned;
use crate::class::Class;
use crate::error::{Error, Result};

/// Pins leave this much of the cache for reading.
const UNPINNED_PERCENT: u64 = 5;
/// Pins are looked over after each change, but for no more than a tenth of the time,
const REST_FACTOR: u32 = 10;
const MIN_REST: Duration = Duration::from_millis(200);
/// and in any case this often, since a file may have failed.
const REVIEW_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Pins {
    /// `None` until the engine's user has said.
    selections: watch::Sender<Option<Vec<Selection>>>,
    /// The files that are pinned, by id. It is held while they change.
    applied: tokio::sync::Mutex<HashSet<u64>>,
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

impl Session {
    /// Those whose content is pinned, and the others.
    pub(super) async fn part_by_pins(&self, files: Vec<File>) -> Result<(Vec<File>, Vec<File>)> {
        let fetcher = self.fetcher.clone();
        let is_pinned =
            move |file: &File| fetcher.cache.if_used(|cache, _| cache.is_pinned(file.content)) == Some(true);
        self.fetcher.workers.run(Class::Low, move || Ok(files.into_iter().partition(is_pinned))).await
    }
}

impl Subscription {
    pub(crate) fn keep_pinned(&self, selections: Vec<Selection>) {
        self.pins.selections.send_replace(Some(selections));
    }

    pub(crate) async fn pin(&self, selections: Vec<Selection>) -> Result<()> {
        let old = self.pins.selections.borrow().clone().unwrap_or_default();
        let new = Vec::from_iter(selections.iter().filter(|it| !old.contains(it)));
        for selection in &new {
            let is_void = async || {
                let (files, missing) = self.until_listed().await?.select(vec![(*selection).clone()]).await?;
                Ok::<_, Error>(files.is_empty() && missing.count > 0)
            };
            if is_void().await? && self.catch_up().await.is_ok() && is_void().await? {
                return Err(Error::Share("the share has no such path".into()));
            }
        }
        let (session, mut applied) = (self.until_listed().await?, self.pins.applied.lock().await);
        let (files, _) = session.select(selections.clone()).await?;
        if !new.is_empty() {
            self.check_room(cost(&files), UNPINNED_PERCENT, "the pinned files would").await?;
        }
        self.apply_pins(&session, files, &mut applied).await?;
        self.keep_pinned(selections);
        Ok(())
    }

    /// A catalog that is arriving for the first time would unpin what it has yet to list.
    async fn until_listed(&self) -> Result<Arc<Session>> {
        self.share.stopping.run_until_cancelled(self.share.until_listed()).await.ok_or(Error::Stopped)?;
        self.open_session().await
    }

    /// Pins as many as fit in the cache's size, first those that have been pinned so far. Returns them, and the rest.
    /// A disk that fills is no reason to let any go.
    async fn apply_pins(
        &self,
        session: &Session,
        files: Vec<File>,
        applied: &mut HashSet<u64>,
    ) -> Result<(Vec<File>, Vec<File>)> {
        let (name, fetcher, mut seen) = (self.share.name.clone(), self.fetcher.clone(), HashSet::new());
        let (size, (_, others)) = (self.cache().space().size_bytes, self.cache().pinned_bytes(&name));
        let mut room = (size / 100 * (100 - UNPINNED_PERCENT)).saturating_sub(others);
        let (kept, mut new) = session.part_by_pins(files).await?;
        new.sort_by_key(|file| !applied.contains(&file.id));
        let distinct = kept.into_iter().chain(new).filter(|file| seen.insert(file.content));
        let (files, rest): (Vec<_>, _) = distinct.partition(|file| {
            let left = room.checked_sub(Cache::cost(file.data_bytes));
            room = left.unwrap_or(room);
            left.is_some()
        });
        *applied = files.iter().map(|file| file.id).collect();
        self.note_pinned(|pinned| pinned.bytes = cost(&files));
        let contents = Vec::from_iter(files.iter().map(|file| file.content));
        let pin = move || {
            let pin = |cache: &mut Cache, evicted: &mut _| {
                cache.pin(&name, &contents).and_then(|()| cache.resize(fetcher.cache.space(), evicted))
            };
            Ok(if contents.is_empty() { fetcher.cache.if_used(pin) } else { fetcher.cache.if_sized(pin) })
        };
        self.fetcher.workers.run(Class::Low, pin).await.map(|_| (files, rest))
    }

    fn note_pinned(&self, change: impl FnOnce(&mut Pinned)) {
        change(self.cache().pinned.lock().entry(self.share.name.clone()).or_default());
    }

    /// Makes the pins match the catalog. Returns what is to be fetched for them.
    async fn review_pins(&self, session: &Arc<Session>) -> Result<Vec<(File, u64)>> {
        let mut applied = self.pins.applied.lock().await;
        let selections = self.pins.selections.borrow().clone().unwrap_or_default();
        let (files, missing) = session.select(selections).await?;
        let (mut files, rest) = self.apply_pins(session, files, &mut applied).await?;
        let (first, count) = (rest.first().map(|file| file.id), rest.len());
        let path = move |reader: &mut Reader<'_>| {
            let inode = first.map(|id| reader.inode(id)).transpose()?.flatten();
            inode.map(|inode| reader.path_of(&inode)).transpose()
        };
        let crowded = session.look(Class::Low, path).await?.map(|path| {
            format!(
                "{count} of its pinned files do not fit in the cache, such as {}; raise `size` in [cache], or unpin some",
                escape(&path)
            )
        });
        let void = missing
            .listed
            .first()
            .map(|it| format!("{} is pinned, but the share has no such path now", it.path));
        *self.pins.problem.lock() = crowded.or(void);
        if !files.is_empty() {
            // A job's files are fetched only by that, and so on its terms.
            let jobs = Vec::from_iter(self.orders.iter().map(|order| order.selection.clone()));
            let (selected, _) = session.select(jobs).await?;
            let left = HashSet::<_>::from_iter(selected.into_iter().map(|file| file.content));
            files.retain(|file| !left.contains(&file.content));
        }
        let lacking = session.lacking(files).await?;
        self.note_pinned(|pinned| pinned.lacking_bytes = lacking.iter().map(|it| it.1).sum());
        Ok(lacking)
    }

    /// For a cache, it never returns.
    pub(super) async fn keep_pins(&self) {
        if self.has_mirror() {
            return;
        }
        let (mut selections, mut view) = (self.pins.selections.subscribe(), self.share.view.subscribe());
        let mut openings = self.cache().openings.subscribe();
        let _ = selections.wait_for(Option::is_some).await;
        loop {
            let (began, cursor) = (Instant::now(), view.borrow().summary.cursor);
            selections.mark_unchanged();
            let reviewed = async {
                let session = self.until_listed().await?;
                Ok::<_, Error>((self.review_pins(&session).await?, session))
            };
            let (reviewed, rest) = (reviewed.await, MIN_REST.max(REST_FACTOR * began.elapsed()));
            let filling = async {
                // A pin that is new is followed by its job.
                sleep(MIN_REST).await;
                if let Ok((lacking, session)) = reviewed
                    && !lacking.is_empty()
                    && self.room().await.is_ok_and(|room| room > STEP_BYTES)
                {
                    let on_brought = |_, range: Range<u64>| {
                        self.note_pinned(|it| {
                            it.lacking_bytes = it.lacking_bytes.saturating_sub(range.end - range.start)
                        });
                    };
                    let _ = session.fill(&lacking, || (Class::Normal, None), on_brought).await;
                    self.sync_cache().await;
                }
                sleep(REVIEW_INTERVAL).await;
            };
            let news = async {
                sleep(MIN_REST + rest.min(REVIEW_INTERVAL)).await;
                tokio::select! {
                    () = async { drop(view.wait_for(|view| view.summary.cursor != cursor).await) } => {}
                    _ = openings.changed() => {}
                }
            };
            tokio::select! {
                () = filling => {}
                () = news => {}
                _ = selections.changed() => {}
            }
        }
    }
}
