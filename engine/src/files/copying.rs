//! Copies a file into the journal. It is whole there before it is written to, so that it outlasts whatever the origin
//! does meanwhile.

use std::ops::Range;

use longhaul_lar::{Content, Draft, Refusal};
use tokio::task::JoinSet;

use super::changing::on_disk;
use super::{Fault, Node, Result, Volume};
use crate::class::Class;
use crate::subscription::STEP_BYTES;

const MAX_COPYING_STEPS: usize = 32;

impl Volume {
    /// Copies the first `bytes` of a file, or waits for the copy that is being made. The edit is then tried again.
    pub(super) async fn copy_in(&self, node: Node, bytes: u64) -> Result<()> {
        let (scribe, number) = (&self.scribe, node.inode.number);
        let turn = scribe.copying.get(number, Default::default);
        let content = node.inode.content().ok_or(Fault::NotFile)?;
        let Ok(_turn) = turn.try_lock() else {
            // The write that has caused that copy may be all that we needed.
            drop(turn.lock().await);
            return Ok(());
        };
        let draft = scribe.with_journal(|journal| Ok(journal.new_draft())).await?.map_err(Refusal::from)?;
        let (own, source) = (draft.clone(), node.inode.draft.clone());
        on_disk(move || source.map_or_else(|| own.resize(bytes), |source| own.copy_from(&source, bytes)))
            .await?;
        let mut steps = JoinSet::new();
        let mut starts = (0..if node.inode.draft.is_some() { 0 } else { bytes }).step_by(STEP_BYTES as usize);
        loop {
            while steps.len() < MAX_COPYING_STEPS
                && let Some(start) = starts.next()
            {
                steps.spawn(self.clone().copy_step(
                    draft.clone(),
                    content,
                    start..bytes.min(start + STEP_BYTES),
                ));
            }
            match steps.join_next().await.map(|it| it.unwrap_or(Err(Fault::Busy))) {
                // There is a newer version, which the next try finds.
                Some(Err(Fault::Stale)) => return self.await_news(&node).await.or(Ok(())),
                Some(step) => step?,
                None => break,
            }
        }
        let own = draft.clone();
        on_disk(move || own.sync()).await?;
        Ok(scribe.note(move |journal| journal.offer_copy(number, content, draft)).await?)
    }

    async fn copy_step(self, draft: Draft, content: Content, range: Range<u64>) -> Result<()> {
        let bytes =
            self.obtain(content, range.clone(), Class::Interactive, false).await?.ok_or(Fault::Stale)?;
        on_disk(move || draft.fill(range.start, &bytes)).await
    }
}
