//! Gets what a follower or a reader asks for. What our own mirror is fetching is waited for, and put first; anything
//! else is fetched by an [errand](super::errands). Either way it crosses the link above us once.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use longhaul_lar::{Content, Error as LarError, Page, Presence, Reader};
use tokio::time::{Instant, timeout};

use super::Session;
use super::command::Command;
use super::download::Meter;
use super::errands::Allowance;
use crate::class::Class;
use crate::error::Result;
use crate::link::Link;

/// Content that the catalog here lacks is waited for this long, since the asker's may be newer.
const CATALOG_PATIENCE: Duration = Duration::from_secs(3);
const LOOK_AGAIN: Duration = Duration::from_millis(250);
/// The longest that putting files in place is waited for.
const PLACING_PATIENCE: Duration = Duration::from_secs(10);
/// A download is not waited for if the range lies this far past what it has queued,
const FAR_AHEAD_BYTES: u64 = 64 << 20;
/// or past what it queues first.
const FIRST_PLAN_BYTES: u64 = 256 << 20;

/// One range of a block.
pub(crate) struct Part {
    pub(crate) content: Content,
    pub(crate) range: Range<u64>,
    /// Of what the asker has in its place. It may be empty.
    pub(crate) signature: Bytes,
    /// Present if it has been read or fetched already.
    pub(crate) bytes: Option<Bytes>,
    /// Whether an errand has been run for it.
    pub(crate) was_sought: bool,
}

impl Part {
    pub(crate) fn new(content: Content, range: Range<u64>, signature: Bytes) -> Self {
        Self { content, range, signature, bytes: None, was_sought: false }
    }

    pub(crate) fn length(&self) -> u64 {
        self.range.end - self.range.start
    }
}

impl Session {
    /// Returns once each part can be read here, has its bytes, or is known not to be had. Without a `link`, it is
    /// for this site.
    pub(crate) async fn procure(
        self: &Arc<Self>,
        link: Option<&Link>,
        parts: &mut [Part],
        class: Class,
    ) -> Result<Option<Allowance>> {
        let (mut view, mut deadline) = (self.share.view.subscribe(), Instant::now() + CATALOG_PATIENCE);
        let mut open: Vec<_> = parts.iter_mut().filter(|part| !part.range.is_empty()).collect();
        let (mut coming, mut errands, mut is_first) = (Vec::new(), Vec::new(), true);
        loop {
            if !view.borrow_and_update().summary.settled {
                deadline = Instant::now() + CATALOG_PATIENCE;
            }
            let (mut pressed, mut is_regrouped) = (Vec::new(), false);
            for part in std::mem::take(&mut open) {
                match self.downloads.get(&part.content).map(|meter| meter.clone()) {
                    Some(meter) if meter.holds(&part.range) => {}
                    Some(meter) if is_far_ahead(&meter, part) => errands.push(part),
                    Some(meter) => {
                        let place = meter.wish(&part.range, class);
                        is_regrouped |= place.is_none() || class < meter.urgency().class;
                        pressed.extend(place);
                        coming.push((part, meter));
                    }
                    None => open.push(part),
                }
            }
            self.fetcher.press(pressed, class);
            if is_regrouped {
                self.regrouped.send_replace(());
            }
            let contents: Vec<_> = open.iter().map(|part| part.content).collect();
            let mut awaited = Vec::new();
            for (presence, part) in
                self.presences(contents, class).await?.into_iter().zip(std::mem::take(&mut open))
            {
                match presence {
                    Presence::Held => {}
                    Presence::Listed => errands.push(part),
                    Presence::Awaited if self.staging.is_none() => errands.push(part),
                    Presence::Unknown if Instant::now() > deadline => part.was_sought = true,
                    Presence::Unknown | Presence::Awaited => {
                        awaited.push(part.content);
                        open.push(part);
                    }
                }
            }
            if open.is_empty() {
                break;
            }
            if std::mem::take(&mut is_first) {
                let _ = self.commands.send(Command::Hasten(awaited, class));
            }
            let _ = timeout(LOOK_AGAIN, view.changed()).await;
        }
        for (part, meter) in coming {
            if !meter.until_held(&part.range).await {
                errands.push(part);
            }
        }
        self.run_errands(link, errands, class).await
    }

    /// The pages that describe some content from `offset` on. There are none if it is not to be had.
    pub(crate) async fn procure_manifest(
        self: &Arc<Self>,
        content: Content,
        offset: u64,
        class: Class,
    ) -> Result<Vec<Page>> {
        // The offset is a follower's claim, and the scheduler has no place beyond a content's end.
        if offset >= content.size {
            return Ok(Vec::new());
        }
        let (mut view, deadline) = (self.share.view.subscribe(), Instant::now() + CATALOG_PATIENCE);
        while self.presences(vec![content], class).await? == [Presence::Unknown] {
            if Instant::now() > deadline && view.borrow().summary.settled {
                return Ok(Vec::new());
            }
            let _ = timeout(LOOK_AGAIN, view.changed()).await;
        }
        let batch = self.fetcher.batch(self.subject(Some(content), None), 0);
        Ok(self.fetch_manifest(&batch, content, None, offset, class).await.unwrap_or_default())
    }

    /// Waits while any part that lacks its bytes is between staging and its name.
    pub(crate) async fn until_placed(&self, parts: &[Part]) {
        let is_moving = |part: &Part| {
            part.bytes.is_none() && self.downloads.get(&part.content).is_some_and(|meter| meter.is_whole())
        };
        let mut view = self.share.view.subscribe();
        let placed = async { while parts.iter().any(is_moving) && view.changed().await.is_ok() {} };
        let _ = timeout(PLACING_PATIENCE, placed).await;
    }

    /// Appends a part to `out` from staging or the cache, if either has it. It may block.
    pub(crate) fn read_unplaced(
        &self,
        reader: &Reader<'_>,
        part: &Part,
        out: &mut Vec<u8>,
    ) -> Result<bool, LarError> {
        if let Some(file) = self.staging.as_ref().and_then(|staging| staging.file(part.content))
            && reader.read_from(&file, part.content, part.range.clone(), out)?
        {
            return Ok(true);
        }
        // The cache is for all shares, and the asker may not read the others.
        Ok(reader.presence(part.content)? != Presence::Unknown
            && self.read_cached(reader, part.content, part.range.clone(), out)?)
    }

    pub(crate) fn staged_bytes(&self, content: Content) -> u64 {
        self.downloads.get(&content).map_or(0, |meter| meter.done_bytes.load(Relaxed))
    }

    async fn presences(self: &Arc<Self>, contents: Vec<Content>, class: Class) -> Result<Vec<Presence>> {
        if contents.is_empty() {
            return Ok(Vec::new());
        }
        self.look(class, |reader| contents.into_iter().map(|content| reader.presence(content)).collect())
            .await
    }
}

fn is_far_ahead(meter: &Meter, part: &Part) -> bool {
    part.range.start > meter.planned.load(Relaxed).max(FIRST_PLAN_BYTES) + FAR_AHEAD_BYTES
}
