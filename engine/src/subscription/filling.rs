//! Brings whole files into the cache: for jobs, for pins, and ahead of readers.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use longhaul_lar::{Cache, Content, Form, Reader, Reports, Selection, escape};
use longhaul_transport::Rate;
use tokio::task::{JoinError, JoinSet};

use super::download::Failure;
use super::reading::STEP_BYTES;
use super::{Session, Subscription};
use crate::class::Class;
use crate::error::{Error, Result};
use crate::job::{Action, JobProgress, Order, Steering};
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
        let (mut running, mut due) = (JoinSet::new(), Instant::now());
        let mut conclude = |ended: Result<Result<Step>, JoinError>| {
            let brought = ended.unwrap_or(Err(Error::Stopped))?;
            brought.into_iter().for_each(|(content, range)| on_brought(content, range));
            Ok::<_, Error>(())
        };
        for files in files.chunks(FILES_AT_ONCE) {
            let mut gaps = self.gaps_of(files).await?;
            gaps.reverse();
            while !gaps.is_empty() {
                if running.len() >= MAX_STEPS_AT_ONCE
                    && let Some(ended) = running.join_next().await
                {
                    conclude(ended)?;
                }
                while let Some(ended) = running.try_join_next() {
                    conclude(ended)?;
                }
                let (class, rate) = terms();
                // Under a rate, a step is a quarter of a second's worth.
                let step = cut(&mut gaps, rate.map_or(STEP_BYTES, |it| it.bits_per_second() / 32));
                let bytes: u64 = step.iter().map(|(_, range)| range.end - range.start).sum();
                let seconds = rate.map_or(0.0, |it| bytes as f64 / it.bytes_per_second());
                tokio::time::sleep_until(due.into()).await;
                due = Instant::now() + Duration::from_secs_f64(seconds);
                running.spawn(self.clone().bring_step(step, class));
            }
        }
        while let Some(ended) = running.join_next().await {
            conclude(ended)?;
        }
        Ok(())
    }

    async fn gaps_of(self: &Arc<Self>, files: &[(File, u64)]) -> Result<Step> {
        let (own, contents) = (self.clone(), Vec::from_iter(files.iter().map(|(file, _)| file.content)));
        let gaps = move |it: Content| own.gaps(it, 0..it.size).into_iter().map(move |gap| (it, gap));
        self.fetcher.workers.run(Class::Low, move || Ok(contents.into_iter().flat_map(gaps).collect())).await
    }

    /// Returns the ranges that were to be had.
    async fn bring_step(self: Arc<Self>, step: Step, class: Class) -> Result<Step> {
        let brought = self.bring(&step, class).await?;
        Ok(step.into_iter().zip(brought).filter_map(|(range, bytes)| bytes.map(|_| range)).collect())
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
            lacking = self.fill_round(order).await?;
            if lacking.is_empty() {
                break;
            }
        }
        self.sync_cache().await;
        let failed = self.report_lacking(lacking).await?;
        let progress = &mut *order.progress.lock();
        progress.outstanding.extend(reports(&failed));
        progress.outstanding_count += failed.count;
        (progress.pending_files, progress.pending_bytes) = (0, 0);
        Ok(())
    }

    /// Fetches what a job selects of the present catalog. Returns the files that the cache lacks even so.
    async fn fill_round(&self, order: &Order) -> Result<Vec<(File, u64)>> {
        let session = self.open_session().await?;
        let (files, missing) = session.select(vec![order.selection.clone()]).await?;
        let (_, unpinned) = session.part_by_pins(files.clone()).await?;
        let (pinned_bytes, _) = self.cache().pinned_bytes(&self.share.name);
        let what = if pinned_bytes > 0 { "these and the pinned files" } else { "the files" };
        self.check_room(cost(&unpinned) + pinned_bytes, 0, what).await?;
        let lacking = session.lacking(files.clone()).await?;
        *order.progress.lock() = JobProgress {
            files: files.len() as u64,
            bytes: files.iter().map(|file| file.content.size).sum(),
            pending_files: lacking.len() as u64,
            pending_bytes: lacking.iter().map(|it| it.1).sum(),
            outstanding: reports(&missing),
            outstanding_count: missing.count,
            ..JobProgress::default()
        };
        let terms = || {
            let Steering { class, rate } = *order.steering.borrow();
            (class.unwrap_or_default(), rate)
        };
        let on_brought = |content: Content, range: Range<u64>| {
            let progress = &mut *order.progress.lock();
            progress.pending_bytes = progress.pending_bytes.saturating_sub(range.end - range.start);
            progress.pending_files =
                progress.pending_files.saturating_sub((range.end == content.size).into());
        };
        session.fill(&lacking, terms, on_brought).await?;
        session.lacking(files).await
    }

    async fn report_lacking(&self, lacking: Vec<(File, u64)>) -> Result<Reports> {
        let unavailable = || format!("{}, or it has been evicted meanwhile", Failure::Unavailable);
        let why = self.cache().problem().unwrap_or_else(unavailable);
        let report = move |reader: &mut Reader<'_>| {
            let mut failed = Reports::default();
            for inode in lacking.iter().filter_map(|(file, _)| reader.inode(file.id).transpose()) {
                failed.add(&escape(&reader.path_of(&inode?)?), &why);
            }
            Ok(failed)
        };
        self.open_session().await?.look(Class::Low, report).await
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
        let room = self.room().await? / 100 * (100 - spared_percent);
        let mib = |bytes: u64| bytes as f64 / f64::from(1 << 20);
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
    let distinct = HashMap::<Content, u64>::from_iter(files.iter().map(|it| (it.content, it.data_bytes)));
    distinct.into_values().map(Cache::cost).sum()
}
