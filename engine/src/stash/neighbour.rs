//! A trusted peer's stash. What it has is known here without asking.

use bytes::Bytes;

use super::Label;
use crate::class::Class;
use crate::files::{Caller, Fault, Node, Volume};

#[derive(Clone)]
pub struct Neighbour {
    pub name: String,
    pub(super) volume: Volume,
}

/// A value in a neighbour's stash.
#[derive(Clone)]
pub struct Borrowed {
    volume: Volume,
    node: Node,
}

impl Neighbour {
    pub async fn find(&self, label: Label) -> Option<Borrowed> {
        let node = self.volume.resolve(&Caller::Trusted, &label.path(), false).await.ok()?;
        Some(Borrowed { volume: self.volume.clone(), node })
    }
}

impl Borrowed {
    pub fn size(&self) -> u64 {
        self.node.inode.content().map_or(0, |content| content.size)
    }

    /// [`Volume::MAX_READ_BYTES`], or the rest. It waits for as long as the neighbour is within reach.
    pub async fn read(&self, offset: u64, class: Class) -> Result<Bytes, Fault> {
        let content = self.node.inode.content().ok_or(Fault::NotFile)?;
        let range = offset..content.size.min(offset + u64::from(Volume::MAX_READ_BYTES));
        self.volume.obtain(content, range, class, false).await?.ok_or(Fault::Stale)
    }
}
