//! What casts take of this agent's limits on receiving. Only the rest is granted to connections.

use std::collections::BTreeMap;

use longhaul_transport::PeerId;

/// The average covers about this many seconds.
const MEMORY_SECONDS: f64 = 0.5;
/// Connections keep this much of a limit, for reports and manifests.
const KEPT_SHARE: f64 = 0.04;
/// One sender keeps to our limit. Several cannot, and that shows as at least this much of it.
const OVERRUN: f64 = 1.3;

/// By scope, which is one peer or with `None` all: the bytes since the last tick, and the bytes a second.
#[derive(Default)]
pub(super) struct Overheard(BTreeMap<Option<PeerId>, (u64, f64)>);

impl Overheard {
    pub(super) fn add(&mut self, scope: Option<PeerId>, bytes: u64) {
        self.0.entry(scope).or_default().0 += bytes;
    }

    pub(super) fn on_tick(&mut self, seconds: f64) {
        let weight = 1.0 - (-seconds / MEMORY_SECONDS).exp();
        self.0.retain(|_, (bytes, rate)| {
            *rate += weight * (std::mem::take(bytes) as f64 / seconds - *rate);
            *rate >= 1.0
        });
    }

    fn rate(&self, scope: Option<PeerId>) -> f64 {
        self.0.get(&scope).map_or(0.0, |(_, rate)| *rate)
    }

    pub(super) fn left_of(&self, scope: Option<PeerId>, ceiling: f64) -> f64 {
        (ceiling - self.rate(scope)).max(KEPT_SHARE * ceiling)
    }

    pub(super) fn fits(&self, scope: Option<PeerId>, ceiling: Option<f64>) -> bool {
        ceiling.is_none_or(|ceiling| self.rate(scope) < OVERRUN * ceiling)
    }
}

#[cfg(test)]
mod tests {
    use longhaul_transport::Identity;

    use super::*;

    #[test]
    fn casts_leave_connections_the_rest_of_a_limit_and_two_may_overrun_it() {
        let ([a, b], mut overheard) =
            ([1, 2].map(|seed| Identity::from_seed([seed; 32]).id()), Overheard::default());
        for _ in 0..50 {
            [Some(a), None, Some(b), None].into_iter().for_each(|scope| overheard.add(scope, 160));
            overheard.on_tick(0.2);
        }
        assert_eq!([Some(a), None].map(|scope| overheard.left_of(scope, 1000.0).round()), [200.0, 40.0]);
        assert_eq!([Some(a), None].map(|scope| overheard.fits(scope, Some(1000.0))), [true, false]);
    }
}
