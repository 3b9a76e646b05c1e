//! Brings whole files into the cache: for jobs, for pins, and ahead of readers.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use longhaul_lar::{Cache, Content, Form, Reports, Selection, escape};
use longhaul_transport::Rate;
use tokio::task::JoinSet;

use super::download::Failure;
use super::reading::STEP_BYTES;
use super::{Session, Subscription};
use crate::class::Class;
use crate::error::{Error, Result};
use crate::job::{Action, JobProgress, Order};
use crate::share::reports;

const MAX_STEPS_AT_ONCE: usize = 32;
const MAX_STEP_FILES: usize = 256;
/// What the cache has is looked up for this many files at a time.
const FILES_AT_ONCE: usize = 4096;
/// How often a job takes a newer catalog because files changed meanwhile.
const MAX_ROUNDS: usize = 3;

#[derive(Clone, Copy)]
pub(super) struct File {
    pub(super) id: u64,
    pub(super) content: Content,
    pub(super) data_bytes: u64,
}

type Step = Vec<(Content, Range<u64>)>;

impl Session {
    /// Also returns the paths that lead to nothing.
    pub(super) async fn select(self: &Arc<Self>, selections: Vec<Selection>) -> Result<(Vec<File>, Reports)> {
        self.look(Class::Low, move |reader| {
            let (mut files, mut missing) = (Vec::new(), Reports::default());
            for selection in &selections {
                let found = reader.select(selection, |inode| {
                    if let Form::File { content, data_bytes, .. } = inode.form {
                        files.push(File { id: inode.id, content, data_bytes });
                    }
                });
                missing.extend(&found?, "");
            }
            Ok((files, missing))
        })
        .await
    }

    /// Those that are not whole in the cache, each with the bytes that it lacks.
    pub(super) async fn lacking(self: &Arc<Self>, files: Vec<File>) -> Result<Vec<(File, u64)>> {
        let own = self.clone();
        let lack = move |file: File| (file, file.data_bytes.saturating_sub(own.cached_bytes(file.content)));
        self.fetcher
            .workers
            .run(Class::Low, move || Ok(files.into_iter().map(lack).filter(|it| it.1 > 0).collect()))
            .await
    }

    /// Fetches what the cache lacks of some files. `terms` may change meanwhile.
    pub(super) async fn fill(
        self: &Arc<Self>,
        files: &[(File, u64)],
        terms: impl Fn() -> (Class, Option<Rate>),
        mut on_brought: impl FnMut(Content, Range<u64>),
    ) -> Result<()> {
        let (mut running, mut due) = (JoinSet::<Result<Step>>::new(), Instant::now());
        let mut conclude = |ended: std::result::Result<Result<Step>, _>| {
            ended
                .unwrap_or(Err(Error::Stopped))
                .map(|step| step.into_iter().for_each(|(content, range)| on_brought(content, range)))
        };
        for files in files.chunks(FILES_AT_ONCE) {
            let (own, contents) = (self.clone(), Vec::from_iter(files.iter().map(|(file, _)| file.content)));
            let gaps = move || {
                Ok(Vec::from_iter(
                    contents
                        .into_iter()
                        .flat_map(|it| own.gaps(it, 0..it.size).into_iter().map(move |gap| (it, gap))),
                ))
            };
            let mut gaps = self.fetcher.workers.run(Class::Low, gaps).await?;
            gaps.reverse();
            while !gaps.is_empty() {
                while let Some(ended) = if running.len() < MAX_STEPS_AT_ONCE {
                    running.try_join_next()
                } else {
                    running.join_next().await
                } {
                    conclude(ended)?;
                }
                let (class, rate) = terms();
                // Under a rate, a step is a quarter of a second's worth.
                let (own, step) =
                    (self.clone(), cut(&mut gaps, rate.map_or(STEP_BYTES, |it| it.bits_per_second() / 32)));
                let bytes: u64 = step.iter().map(|(_, range)| range.end - range.start).sum();
                tokio::time::sleep_until(due.into()).await;
                due = Instant::now()
                    + rate
                        .map(|it| std::time::Duration::from_secs_f64(bytes as f64 / it.bytes_per_second()))
                        .unwrap_or_default();
                running.spawn(async move {
                    let brought = own.bring(&step, class).await?;
                    Ok(step
                        .into_iter()
                        .zip(brought)
                        .filter(|(_, bytes)| bytes.is_some())
                        .map(|(range, _)| range)
                        .collect())
                });
            }
        }
        while let Some(ended) = running.join_next().await {
            conclude(ended)?;
        }
        Ok(())
    }
}

/// Takes a step from the end of `gaps`.
fn cut(gaps: &mut Step, max_bytes: u64) -> Step {
    let (mut step, mut room) = (Vec::new(), max_bytes.min(STEP_BYTES));
    while room > 0
        && step.len() < MAX_STEP_FILES
        && let Some((content, gap)) = gaps.pop()
    {
        let end = if content.has_manifest() { gap.end.min(gap.start + room) } else { gap.end };
        gaps.extend((end < gap.end).then_some((content, end..gap.end)));
        step.push((content, gap.start..end));
        room = room.saturating_sub(end - gap.start);
    }
    step
}

impl Subscription {
    /// A job on a share that has no mirror.
    pub(super) async fn fill_cache(&self, order: &Order) -> Result<()> {
        if order.action != Action::Fetch {
            return Err(Error::Share(format!(
                "{} has no `mirror`, and so can only be fetched",
                self.share.name
            )));
        }
        let mut lacking = Vec::new();
        for _ in 0..MAX_ROUNDS {
            self.catch_up().await?;
            let session = self.open_session().await?;
            let (files, missing) = session.select(vec![order.selection.clone()]).await?;
            let ((_, unpinned), (pinned_bytes, _)) =
                (session.part_by_pins(files.clone()).await?, self.cache().pinned_bytes(&self.share.name));
            self.check_room(
                cost(&unpinned) + pinned_bytes,
                0,
                if pinned_bytes > 0 { "these and the pinned files" } else { "the files" },
            )
            .await?;
            let (count, bytes) = (files.len() as u64, files.iter().map(|file| file.content.size).sum());
            lacking = session.lacking(files.clone()).await?;
            *order.progress.lock() = JobProgress {
                files: count,
                bytes,
                pending_files: lacking.len() as u64,
                pending_bytes: lacking.iter().map(|it| it.1).sum(),
                outstanding: reports(&missing),
                outstanding_count: missing.count,
                ..JobProgress::default()
            };
            let terms = || (order.steering.borrow().0.unwrap_or_default(), order.steering.borrow().1);
            let on_brought = |content: Content, range: Range<u64>| {
                let progress = &mut *order.progress.lock();
                progress.pending_bytes = progress.pending_bytes.saturating_sub(range.end - range.start);
                progress.pending_files =
                    progress.pending_files.saturating_sub((range.end == content.size).into());
            };
            session.fill(&lacking, terms, on_brought).await?;
            lacking = session.lacking(files).await?;
            if lacking.is_empty() {
                break;
            }
        }
        self.sync_cache().await;
        let why = self
            .cache()
            .problem()
            .unwrap_or_else(|| format!("{}, or it has been evicted meanwhile", Failure::Unavailable));
        let report = move |reader: &mut longhaul_lar::Reader<'_>| {
            let mut failed = Reports::default();
            for inode in lacking.iter().filter_map(|(file, _)| reader.inode(file.id).transpose()) {
                failed.add(&escape(&reader.path_of(&inode?)?), &why);
            }
            Ok(failed)
        };
        let failed = self.open_session().await?.look(Class::Low, report).await?;
        let progress = &mut *order.progress.lock();
        progress.outstanding.extend(reports(&failed));
        (progress.outstanding_count, progress.pending_files, progress.pending_bytes) =
            (progress.outstanding_count + failed.count, 0, 0);
        Ok(())
    }

    pub(super) async fn sync_cache(&self) {
        let fetcher = self.fetcher.clone();
        let _ = tokio::task::spawn_blocking(move || fetcher.cache.sync()).await;
    }

    /// What of the cache this share could have now.
    pub(super) async fn room(&self) -> Result<u64> {
        let (fetcher, lends) = (self.fetcher.clone(), self.lends());
        let capacity =
            move || Ok(fetcher.cache.if_sized(|cache, _| cache.capacity()).filter(|_| lends).unwrap_or(0));
        let capacity = self.fetcher.workers.run(Class::Low, capacity).await?;
        Ok(capacity.saturating_sub(self.cache().pinned_bytes(&self.share.name).1))
    }

    /// `spared_percent` of the room is to be left for other files.
    pub(super) async fn check_room(&self, bytes: u64, spared_percent: u64, what: &str) -> Result<()> {
        let (room, mib) = (self.room().await? / 100 * (100 - spared_percent), |bytes: u64| {
            bytes as f64 / f64::from(1 << 20)
        });
        if bytes <= room {
            return Ok(());
        }
        Err(Error::Share(match self.cache().problem() {
            _ if !self.lends() => "nothing of a share with `lend = false` is cached".into(),
            _ if self.cache().space().size_bytes == 0 => "there is no cache; set `size` in [cache]".into(),
            Some(problem) => problem,
            None => format!(
                "{what} take {:.1} MiB, and the cache has room for {:.1} MiB; raise `size` in [cache], or free its disk",
                mib(bytes),
                mib(room)
            ),
        }))
    }
}

/// What some files take in the cache. Equal ones are kept once.
pub(super) fn cost(files: &[File]) -> u64 {
    let distinct = std::collections::HashMap::<Content, u64>::from_iter(
        files.iter().map(|it| (it.content, it.data_bytes)),
    );
    distinct.into_values().map(Cache::cost).sum()
}
