//! What earlier connections learned about each peer's path.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Estimate;

const MAX_PATHS: usize = 4096;
/// Older figures say too little about the traffic that a new connection will meet.
const MAX_AGE: Duration = Duration::from_secs(3600);

/// The rate and round trip last seen towards each address. Clones share one bounded table.
#[derive(Clone, Debug, Default)]
pub struct PathMemory(Arc<Mutex<HashMap<IpAddr, (Instant, Estimate)>>>);

impl PathMemory {
    pub(crate) fn recall(&self, peer: IpAddr, now: Instant) -> Option<Estimate> {
        let (noted, estimate) = *self.0.lock().get(&peer.to_canonical())?;
        (now.saturating_duration_since(noted) <= MAX_AGE).then_some(estimate)
    }

    pub(super) fn note(&self, peer: IpAddr, now: Instant, estimate: Estimate) {
        let mut paths = self.0.lock();
        paths.insert(peer.to_canonical(), (now, estimate));
        if paths.len() > MAX_PATHS
            && let Some((&oldest, _)) = paths.iter().min_by_key(|(_, (noted, _))| *noted)
        {
            paths.remove(&oldest);
        }
    }
}
