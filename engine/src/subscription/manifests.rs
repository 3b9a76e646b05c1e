//! Fetches manifest pages, once for all who need them at one time.

use std::sync::Arc;
use std::time::Duration;

use longhaul_lar::{Content, Page, Step, Walk};
use longhaul_transport::{Limit, PeerId};
use tokio::time::{sleep, timeout};

use super::Session;
use super::download::Failure;
use super::records::Record;
use crate::class::Class;
use crate::error::Result;
use crate::fetcher::Batch;
use crate::link::Link;
use crate::scheduler::Supplier;
use crate::wire::{self, Answer, MAX_MANIFEST_BYTES, ManifestWanted, Question};

/// A file is about this many times the size of its manifest.
const MANIFEST_RATIO: u64 = 2000;
/// Content comes no faster than the link, so this much of its manifest a round trip keeps well ahead of it. What
/// has an older version comes as fast as the disk, and gets the largest budget.
const FRESH_BUDGET_BYTES: usize = 64 << 10;
/// For a user's read, which waits for it. Read-ahead gets the rest of the manifest.
const READ_BUDGET_BYTES: usize = 8 << 10;
/// How far before its new place a page is looked for in an older version.
const DRIFT_BYTES: u64 = 32 << 20;
/// How long a relay may take to get a manifest, if somebody else has it.
const RELAY_PATIENCE: Duration = Duration::from_secs(15);
/// How long a source that has failed is left alone, if nothing changes.
const REST: Duration = Duration::from_secs(10);
/// A connection's successor may be in place already.
const RECONNECT_TIME: Duration = Duration::from_millis(100);

impl Session {
    pub(super) fn keep_manifest(&self, pages: Vec<Page>) {
        if !pages.is_empty() {
            self.store.remember(&pages);
            self.record(Record::Pages(pages));
        }
    }

    /// Pages that lead to the extent at `offset`, and on from there. `batch` is of that content. Pages that
    /// it has in common with an `older` version are not fetched.
    pub(super) async fn fetch_manifest(
        self: &Arc<Self>,
        batch: &Batch,
        content: Content,
        older: Option<Content>,
        offset: u64,
        class: Class,
    ) -> Result<Vec<Page>, Failure> {
        let _turn = self.manifest_turns.get((content, class), Default::default).lock_owned().await;
        let known =
            self.look(class, move |reader| reader.manifest(content, offset, FRESH_BUDGET_BYTES)).await?;
        if !known.is_empty() {
            return Ok(known);
        }
        let old_pages = match older {
            Some(older) => {
                let start = offset.saturating_sub(DRIFT_BYTES);
                self.look(class, move |reader| reader.manifest(older, start, 2 * MAX_MANIFEST_BYTES)).await?
            }
            None => Vec::new(),
        };
        let (mut revisions, mut tried, mut last_word) = (self.fetcher.revisions(), Vec::new(), None);
        loop {
            revisions.mark_unchanged();
            let untried =
                || batch.suppliers(offset).into_iter().filter(|(it, _)| !tried.contains(&it.source));
            let Some((supplier, link)) = untried().next() else {
                // Only the origin or the upstream can say that it is not to be had.
                if let Some(failure) = last_word {
                    return Err(failure);
                }
                let _ = timeout(REST, revisions.changed()).await;
                tried.clear();
                continue;
            };
            let is_still_fit = || {
                let suppliers: Vec<_> = untried().map(|(it, _)| it).collect();
                let own = suppliers
                    .iter()
                    .find(|it| (it.source, it.through) == (supplier.source, supplier.through));
                own.is_some_and(|own| own.is_sound || suppliers[0].source == own.source)
            };
            let unfit = async { while revisions.changed().await.is_ok() && is_still_fit() {} };
            let overdue = async {
                sleep(RELAY_PATIENCE).await;
                while untried().all(|(it, _)| it.source == supplier.source) {
                    sleep(RELAY_PATIENCE).await;
                }
            };
            let asked = self.ask_for_manifest(supplier, &link, content, offset, &old_pages, class);
            let result = tokio::select! {
                biased;
                result = asked => result,
                _ = link.closed() => Err(Failure::Interrupted),
                () = unfit => continue,
                () = overdue, if supplier.through => {
                    tried.push(supplier.source);
                    continue;
                }
            };
            match result {
                Ok(pages) => {
                    self.keep_manifest(pages.clone());
                    return Ok(pages);
                }
                Err(_) if link.is_closed() => sleep(RECONNECT_TIME).await,
                Err(failure) => {
                    tried.push(supplier.source);
                    last_word = supplier.is_authority.then_some(failure).or(last_word);
                }
            }
        }
    }

    async fn ask_for_manifest(
        &self,
        supplier: Supplier<PeerId>,
        link: &Link,
        content: Content,
        offset: u64,
        old_pages: &[Page],
        class: Class,
    ) -> Result<Vec<Page>, Failure> {
        let budget = match old_pages {
            [] if class == Class::Interactive => READ_BUDGET_BYTES,
            [] => FRESH_BUDGET_BYTES,
            _ => MAX_MANIFEST_BYTES,
        };
        let wanted = ManifestWanted {
            content: content.hash.0.to_vec(),
            size: content.size,
            offset,
            budget_bytes: budget as u32,
            class: class.index() as u32,
            through: supplier.through,
            known: old_pages.iter().map(|page| page.hash().key()).collect(),
        };
        let _ = link
            .watch_limits()
            .wait_for(|it| class == Class::Interactive || it.down() != Limit::Paused)
            .await;
        let bytes = (content.size / MANIFEST_RATIO).min(budget as u64);
        let reply =
            self.fetcher.call(link, &self.share.name, Question::Manifest(wanted), class, bytes).await?;
        let (Answer::Manifest(pages), _) = reply else { return Err(wire::unexpected().into()) };
        let pages = pages.unpack()?;
        match Walk::new(content, offset)
            .next(|hash| Ok(pages.iter().chain(old_pages).find(|it| it.hash() == hash).cloned()))?
        {
            Step::Extent(_) => Ok(pages),
            Step::Missing | Step::End => Err(Failure::Unavailable),
        }
    }
}
