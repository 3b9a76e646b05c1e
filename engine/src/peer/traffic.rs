//! What has crossed a peer's connections, as a link sees it: in all, and lately.

use std::time::Duration;

use longhaul_transport::PathStats;
use tokio::time::Instant;

pub(super) const METER_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub(super) sent_bytes: u64,
    pub(super) received_bytes: u64,
}

impl Totals {
    pub(super) fn and(self, path: &PathStats) -> Self {
        Self {
            sent_bytes: self.sent_bytes + path.sent_link_bytes,
            received_bytes: self.received_bytes + path.received_link_bytes,
        }
    }
}

#[derive(Default)]
pub(super) struct Traffic {
    pub(super) of_closed_connections: Totals,
    metered: Option<(Instant, Totals)>,
    pub(super) per_second: Totals,
}

impl Traffic {
    /// `totals` are those of all connections, open or closed.
    pub(super) fn meter(&mut self, now: Instant, totals: Totals) {
        let (then, before) = *self.metered.get_or_insert((now, totals));
        if now - then >= METER_INTERVAL {
            let seconds = (now - then).as_secs_f64();
            let rate = |bytes: u64, before: u64| (bytes.saturating_sub(before) as f64 / seconds) as u64;
            self.per_second = Totals {
                sent_bytes: rate(totals.sent_bytes, before.sent_bytes),
                received_bytes: rate(totals.received_bytes, before.received_bytes),
            };
            self.metered = Some((now, totals));
        }
    }
}
