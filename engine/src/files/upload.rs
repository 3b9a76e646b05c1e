//! A whole file on its way into the journal. Nothing shows until an [`Edit`](longhaul_lar::Edit) gives it a place.

use bytes::Bytes;
use longhaul_lar::{Draft, Refusal};

use super::changing::on_disk;
use super::{Fault, Result, Volume};
use crate::status::WritingMode;

/// Dropping it leaves no trace.
pub struct Upload {
    volume: Volume,
    draft: Draft,
    size: u64,
}

impl Volume {
    /// A file that is known to be too large is refused at once.
    pub async fn upload(&self, size: Option<u64>) -> Result<Upload> {
        if !self.is_writable() {
            return Err(Fault::ReadOnly);
        }
        if size > Some(self.scribe.rules().own.journal_bytes) {
            return Err(Refusal::NoSpace.into());
        }
        let draft =
            self.scribe.with_journal(|journal| Ok(journal.new_draft())).await?.map_err(Refusal::from)?;
        Ok(Upload { volume: self.clone(), draft, size: 0 })
    }
}

impl Upload {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Where the journal is full, it waits for that to drain if it can.
    pub async fn append(&mut self, bytes: Bytes) -> Result<()> {
        let (scribe, draft, offset) = (&self.volume.scribe, self.draft.clone(), self.size);
        self.size += bytes.len() as u64;
        on_disk(move || draft.fill(offset, &bytes)).await?;
        let check = || {
            let draft = self.draft.clone();
            scribe.with_journal(move |journal| Ok(journal.check_draft(&draft, None)))
        };
        if check().await?.is_err() && scribe.mode() == WritingMode::Connected && scribe.pause().is_none() {
            scribe.drain().await;
        }
        Ok(check().await??)
    }

    /// The draft is durable, and knows the name that its bytes will have at the origin.
    pub async fn finish(self) -> Result<Draft> {
        let (draft, size) = (self.draft.clone(), self.size);
        on_disk(move || {
            draft.resize(size).and_then(|()| draft.sync()).and_then(|()| draft.digest()).map(drop)
        })
        .await?;
        Ok(self.draft)
    }
}
