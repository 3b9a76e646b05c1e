//! What the connections of one endpoint know about each peer's path.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Estimate;

const MAX_PATHS: usize = 4096;
/// Older figures say too little about the traffic that a new connection will meet.
const MAX_AGE: Duration = Duration::from_secs(3600);

/// The rate, loss and round trip last seen towards each address. Clones share one bounded table.
///
/// It also carries a controller's word to the socket, which quinn gives it no way to reach.
#[derive(Clone, Debug, Default)]
pub(crate) struct PathMemory(Arc<Mutex<HashMap<IpAddr, Path>>>);

#[derive(Debug)]
struct Path {
    used: Instant,
    estimate: Option<(Instant, Estimate)>,
    echo: Option<EchoOrder>,
}

#[derive(Debug)]
struct EchoOrder {
    /// Tells the transmission that was meant from another connection's.
    bytes: usize,
    copies: u8,
}

impl PathMemory {
    pub(crate) fn recall(&self, peer: IpAddr, now: Instant) -> Option<Estimate> {
        let (noted, estimate) = self.0.lock().get(&peer.to_canonical())?.estimate?;
        (now.saturating_duration_since(noted) <= MAX_AGE).then_some(estimate)
    }

    pub(super) fn note(&self, peer: IpAddr, now: Instant, estimate: Estimate) {
        self.update(peer, now, |path| path.estimate = Some((now, estimate)));
    }

    /// Asks the socket to repeat the transmission of `bytes` that is on its way to it.
    pub(super) fn order_copies(&self, peer: IpAddr, now: Instant, bytes: usize, copies: u8) {
        self.update(peer, now, |path| path.echo = Some(EchoOrder { bytes, copies }));
    }

    /// How many more times to send a transmission of `bytes`. Each order is answered once.
    pub(super) fn take_copies(&self, peer: IpAddr, bytes: usize) -> u8 {
        let mut paths = self.0.lock();
        let path = paths.get_mut(&peer.to_canonical());
        path.and_then(|path| path.echo.take_if(|order| order.bytes == bytes)).map_or(0, |order| order.copies)
    }

    fn update(&self, peer: IpAddr, now: Instant, change: impl FnOnce(&mut Path)) {
        let mut paths = self.0.lock();
        let path = paths.entry(peer.to_canonical()).or_insert(Path { used: now, estimate: None, echo: None });
        path.used = now;
        change(path);
        if paths.len() > MAX_PATHS
            && let Some((&oldest, _)) = paths.iter().min_by_key(|(_, path)| path.used)
        {
            paths.remove(&oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn address(index: usize) -> IpAddr {
        Ipv4Addr::from_bits(index as u32).into()
    }

    #[test]
    fn the_stalest_path_makes_room_and_old_figures_expire() {
        let (memory, start) = (PathMemory::default(), Instant::now());
        for index in 0..=MAX_PATHS {
            memory.note(address(index), start + Duration::from_millis(index as u64), Estimate::default());
        }
        assert_eq!(memory.0.lock().len(), MAX_PATHS);
        assert_eq!(memory.recall(address(0), start), None);
        assert!(memory.recall(address(1), start + MAX_AGE).is_some());
        assert_eq!(memory.recall(address(1), start + 2 * MAX_AGE), None);
    }

    #[test]
    fn an_order_is_answered_once_and_only_for_its_own_transmission() {
        let memory = PathMemory::default();
        memory.order_copies(address(1), Instant::now(), 100, 2);
        assert_eq!(memory.take_copies(address(2), 100), 0);
        assert_eq!(memory.take_copies(address(1), 99), 0);
        assert_eq!(memory.take_copies(Ipv4Addr::from_bits(1).to_ipv6_mapped().into(), 100), 2);
        assert_eq!(memory.take_copies(address(1), 100), 0);
    }
}
