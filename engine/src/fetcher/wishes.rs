//! The scheduler's wishlists, for the task that tells a casting source of them.

use std::sync::Arc;

use longhaul_transport::PeerId;

use super::Fetcher;
use crate::link::Link;
use crate::scheduler::{ShareId, WishNews};
use crate::subscription::Chunk;

impl Fetcher {
    /// Waits for a share to have wishes. Returns the source's name, and the link to it.
    pub(crate) async fn until_wished(&self, share: ShareId) -> (String, Link) {
        let mut wishing = self.wishing.subscribe();
        loop {
            {
                let state = self.state.lock();
                if let Some(route) = state.scheduler.wished_of(share).and_then(|peer| state.routes.get(&peer))
                {
                    return (route.name.clone(), route.link.clone());
                }
            }
            wishing.changed().await.expect("the sender is part of self");
        }
    }

    /// `None` once wishes no longer go over that link.
    pub(crate) fn take_wish_news(
        &self,
        share: ShareId,
        link: &Link,
        room: usize,
        portion: usize,
    ) -> Option<WishNews<Arc<Chunk>>> {
        let mut state = self.state.lock();
        state.is_route(link).then(|| state.scheduler.take_wish_news(share, link.peer(), room, portion))?
    }

    pub(crate) fn on_cast(self: &Arc<Self>, share: ShareId, source: PeerId, keys: &[i64], bytes: u64) {
        self.update(|state| {
            *state.fetched_bytes.entry(source).or_default() += bytes;
            state.scheduler.on_cast(share, keys);
        });
    }

    pub(crate) fn settle_wishes(self: &Arc<Self>, share: ShareId, ids: &[u32]) {
        self.update(|state| state.scheduler.settle_wishes(share, ids));
    }

    pub(crate) fn reset_wishes(self: &Arc<Self>, share: ShareId, is_resting: bool) {
        self.update(|state| state.scheduler.reset_wishes(share, is_resting));
    }

    pub(crate) fn wish_again(self: &Arc<Self>) {
        self.update(|state| state.scheduler.wish_again());
    }
}
