//! Values that belong to no share, such as responses from the web, kept in the cache under labels.
//!
//! They are evicted like any content. For the peers that a site trusts, its stash is the source of an ordinary
//! share, and theirs are ordinary subscriptions. So catalogs, tables, scheduling and limits all apply unchanged.

mod neighbour;
mod shelf;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use longhaul_lar::Source;
use longhaul_transport::PeerId;
pub use neighbour::{Borrowed, Neighbour};
pub use shelf::Label;
pub(crate) use shelf::Shelf;

use crate::engine::Engine;
use crate::settings::{PublishSettings, Readers, ShareSettings, SubscribeSettings};
use crate::status::ShareStatus;

/// No name that an administrator can give begins so.
const SHARE_PREFIX: &str = "@stash.";
/// The shelf tells of every change, so this is only a safeguard.
const RESCAN: Duration = Duration::from_secs(6 * 60 * 60);

pub(crate) fn is_stash(share: &str) -> bool {
    share.starts_with(SHARE_PREFIX)
}

fn share_of(site: PeerId) -> String {
    format!("{SHARE_PREFIX}{site:.16}")
}

/// Ours for those peers, and each of theirs.
pub(crate) fn shares(own: PeerId, peers: &[PeerId], shelf: &Arc<Shelf>) -> Vec<(String, ShareSettings)> {
    let ours = PublishSettings {
        source: Source::Remote(shelf.clone()),
        to: Readers::Only(peers.to_vec()),
        barred: Vec::new(),
        filter: Default::default(),
        rescan: RESCAN,
        watch: false,
        lend: false,
        max_deletion_percent: 100,
        priorities: Default::default(),
        writers: Default::default(),
        confirm_command: String::new(),
    };
    // What is borrowed goes into our own stash, and so need not be cached as well.
    let theirs = |&from: &PeerId| SubscribeSettings {
        from,
        mirror: None,
        relay: false,
        lend: false,
        filter: Default::default(),
        setuid: false,
        automatic: true,
        priorities: Default::default(),
        freshness: Default::default(),
        writing: Default::default(),
        rescan: RESCAN,
        confirm_command: String::new(),
    };
    let ours = peers.first().map(|_| (share_of(own), ShareSettings::Publish(ours)));
    peers.iter().map(|peer| (share_of(*peer), ShareSettings::Subscribe(theirs(peer)))).chain(ours).collect()
}

/// A value is written and read in pieces, each of which is checked. Any may be gone at any time.
#[derive(Clone)]
pub struct Stash {
    pub(crate) engine: Engine,
    pub(crate) shelf: Arc<Shelf>,
}

impl Stash {
    /// All but the last piece of a value have this size.
    pub const PIECE_BYTES: usize = shelf::PIECE_BYTES as usize;

    /// A larger value could push its own start out.
    pub fn max_value_bytes(&self) -> u64 {
        self.shelf.cache_bytes() / 2
    }

    /// A value of one piece.
    pub async fn get(&self, label: Label) -> Option<Bytes> {
        self.with(move |shelf| shelf.get(label)).await
    }

    /// Replaces a value of one piece, all at once.
    pub async fn set(&self, label: Label, value: Bytes) -> bool {
        self.with(move |shelf| shelf.put(label, 0, &value, Some(value.len() as u64), true)).await.is_some()
    }

    /// The `size` of the whole value is needed with its last piece at the latest.
    pub async fn put_piece(&self, label: Label, index: u64, piece: Bytes, size: Option<u64>) -> bool {
        self.with(move |shelf| shelf.put(label, index, &piece, size, false)).await.is_some()
    }

    /// `size` is that of the value, or of as much as has been put.
    pub async fn piece(&self, label: Label, index: u64, size: u64) -> Option<Bytes> {
        self.with(move |shelf| shelf.piece(label, index, size)).await
    }

    pub async fn is_whole(&self, label: Label) -> bool {
        self.with(move |shelf| shelf.size(label)).await.is_some()
    }

    pub async fn forget(&self, label: Label) {
        self.with(move |shelf| shelf.forget(label)).await;
    }

    /// The trusted peers that are in touch, and whose catalogs are here.
    pub fn neighbours(&self) -> Vec<Neighbour> {
        let shares = self.engine.stash_shares().into_iter();
        shares
            .filter(|(_, volume)| volume.is_at_hand())
            .map(|(name, volume)| Neighbour { name, volume })
            .collect()
    }

    /// Of each trusted peer's stash, under the peer's name.
    pub fn status(&self) -> Vec<ShareStatus> {
        let status = |(name, volume): (String, crate::Volume)| ShareStatus { name, ..volume.status() };
        self.engine.stash_shares().into_iter().map(status).collect()
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Shelf) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let shelf = self.shelf.clone();
        tokio::task::spawn_blocking(move || work(&shelf)).await.ok().flatten()
    }
}
