//! Fetches what readers' [habits](super::habits) call for while the link is idle, and counts how much of it they use.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use longhaul_lar::{Content, Form, Reader};
use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::sync::Notify;

use super::Subscription;
use super::filling::File;
use super::habits::Habits;
use crate::class::Class;
use crate::error::Result;

/// One round of predictions takes no more than this part of the cache.
const CACHE_DIVISOR: u64 = 4;
const MAX_EXPECTED_FILES: usize = 256;
const MAX_UNREAD_CONTENTS: usize = 16 << 10;
const IDLE_CHECK: Duration = Duration::from_millis(100);
const FAVOURITES_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Foresight {
    state: Mutex<State>,
    news: Notify,
}

#[derive(Default)]
struct State {
    /// Of the ids.
    generation: u64,
    habits: Habits,
    expected: VecDeque<u64>,
    /// What has been fetched on a prediction, and not been read.
    unread: HashMap<Content, RangeSet<u64>>,
}

impl Subscription {
    /// A read from a file's start counts as an open.
    pub(crate) fn on_read(
        &self,
        reader: u64,
        (generation, file): (u64, u64),
        content: Content,
        range: &Range<u64>,
    ) {
        let state = &mut *self.foresight.state.lock();
        if let Some(unread) = state.unread.get_mut(&content) {
            let used =
                unread.overlapping(range).map(|it| it.end.min(range.end) - it.start.max(range.start)).sum();
            self.share.tally.predicted_used_bytes.fetch_add(used, Relaxed);
            unread.remove(range.clone());
        }
        if range.start == 0 && !self.has_mirror() {
            if state.generation != generation {
                *state = State { generation, ..State::default() };
            }
            let expected = state.habits.on_open(Instant::now(), reader, file, content);
            state.expected.retain(|other| *other != file && !expected.contains(other));
            state.expected.extend(expected);
            state.expected.drain(..state.expected.len().saturating_sub(MAX_EXPECTED_FILES));
            self.foresight.news.notify_one();
        }
    }

    /// It never returns.
    pub(super) async fn keep_ahead(&self) {
        let (mut view, mut reviewed) = (self.share.view.subscribe(), Instant::now());
        self.foresight.news.notified().await;
        loop {
            let cursor = view.borrow().summary.cursor;
            loop {
                tokio::time::sleep(IDLE_CHECK).await;
                let is_review = reviewed.elapsed() >= FAVOURITES_INTERVAL;
                if self.fetcher.is_idle() && self.is_in_touch() {
                    let _ = self.predict(is_review).await;
                    if is_review {
                        break;
                    }
                }
            }
            reviewed = Instant::now();
            tokio::select! {
                () = self.foresight.news.notified() => {}
                () = async { drop(view.wait_for(|view| view.summary.cursor != cursor).await) } => {}
            }
        }
    }

    async fn predict(&self, with_favourites: bool) -> Result<()> {
        let (expected, favourites) = {
            let state = &mut *self.foresight.state.lock();
            (
                std::mem::take(&mut state.expected),
                if with_favourites { state.habits.favourites(Instant::now()) } else { Vec::new() },
            )
        };
        if expected.is_empty() && favourites.is_empty() {
            return Ok(());
        }
        let session = self.open_session().await?;
        let ids = Vec::from_iter(expected.iter().copied().chain(favourites));
        let current = move |reader: &mut Reader<'_>| {
            ids.into_iter().filter_map(|id| reader.inode(id).transpose()).collect::<Result<Vec<_>, _>>()
        };
        let (inodes, mut files) = (session.look(Class::Low, current).await?, Vec::new());
        let (pinned_bytes, _) = self.cache().pinned_bytes(&self.share.name);
        let mut room = self.room().await?.saturating_sub(pinned_bytes) / CACHE_DIVISOR;
        for inode in inodes {
            let habits = &mut self.foresight.state.lock().habits;
            if let Form::File { content, data_bytes, .. } = inode.form
                && let Some(left) = room.checked_sub(data_bytes)
            {
                habits.on_version(inode.id, content);
                let is_due = habits.take_due(inode.id);
                if is_due || expected.contains(&inode.id) {
                    files.push(File { id: inode.id, content, data_bytes });
                }
                room = left;
            }
        }
        files.sort_by_key(|file| (!expected.contains(&file.id), file.id));
        files.dedup_by_key(|file| file.id);
        let on_brought = |content, range: Range<u64>| {
            let unread = &mut self.foresight.state.lock().unread;
            if unread.len() >= MAX_UNREAD_CONTENTS {
                unread.clear();
            }
            self.share.tally.predicted_bytes.fetch_add(range.end - range.start, Relaxed);
            unread.entry(content).or_default().insert(range);
        };
        session.fill(&session.lacking(files).await?, || (Class::Low, None), on_brought).await
    }
}
