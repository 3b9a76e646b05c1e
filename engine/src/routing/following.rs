//! Chooses whom to take catalog pages from. That is the upstream, unless somebody else has been ahead of
//! us for a while and the upstream has brought nothing; so a relay cannot hold a catalog back.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use longhaul_lar::Moment;
use longhaul_transport::PeerId;

use super::Sighting;

/// How long the upstream may be behind another peer.
const LAG: Duration = Duration::from_secs(5);
/// How long a peer that says that it is ahead may take over a page,
const PATIENCE: Duration = Duration::from_secs(60);
/// and how long it is passed over after that.
const DISGRACE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Following {
    followed: Option<PeerId>,
    stamp: Option<Moment>,
    /// Since when somebody has been ahead, and no page has come from the one followed.
    behind_since: Option<Instant>,
    passed_over: BTreeMap<PeerId, Instant>,
}

impl Following {
    pub(super) fn pass_over(&mut self, id: PeerId, now: Instant) {
        self.passed_over.insert(id, now + DISGRACE);
    }

    /// Of `candidates`, the earlier is preferred.
    pub(super) fn choose(
        &mut self,
        now: Instant,
        stamp: Option<Moment>,
        upstream: PeerId,
        candidates: &[&Sighting],
    ) -> PeerId {
        let claim = |it: &Sighting| it.headline().and_then(|it| it.stamp);
        let ahead: Vec<_> = candidates.iter().filter(|it| claim(it) > stamp).collect();
        let is_ahead = |id: PeerId| ahead.iter().any(|it| it.id == id);
        let has_moved = std::mem::replace(&mut self.stamp, stamp) != stamp;
        let since = self.behind_since.filter(|_| !has_moved).unwrap_or(now);
        self.behind_since = (!ahead.is_empty()).then_some(since);
        if let Some(followed) = self.followed.filter(|&id| is_ahead(id) && now - since > PATIENCE) {
            self.pass_over(followed, now);
            self.behind_since = Some(now);
        }
        self.passed_over.retain(|_, until| now < *until);
        let is_trusted = |id: PeerId| !self.passed_over.contains_key(&id);
        let trusted = ahead.iter().filter(|it| is_trusted(it.id));
        let other = trusted.min_by_key(|it| (Some(it.id) != self.followed, Reverse(claim(it))));
        let is_reachable = candidates.iter().any(|it| it.id == upstream);
        let may_lag = is_reachable && now - since < LAG;
        let chosen = match other {
            Some(other) if !is_trusted(upstream) => other.id,
            Some(other) if !is_ahead(upstream) && (Some(other.id) == self.followed || !may_lag) => other.id,
            _ => upstream,
        };
        if self.followed.replace(chosen) != Some(chosen) {
            self.behind_since = self.behind_since.map(|_| now);
        }
        chosen
    }
}
