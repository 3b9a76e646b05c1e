//! Chooses a subscription's upstream: the peer that it gets new content through. A pure state machine.
//!
//! A route names every relay on it, and no site takes one that passes itself, so there is no lasting
//! loop. A site that can reach the origin gives that up only for a cheaper neighbour, or for a senior one
//! that is about as near; the most senior site of a region is then the one that crosses the long link.

mod following;
mod headline;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use following::Following;
pub(crate) use headline::{Headline, Route, Seniority};
use longhaul_lar::Moment;
use longhaul_transport::PeerId;

use crate::scheduler::{Guidance, Relation};
use crate::settings::SourcePolicy;

/// With no upstream yet, a peer that has just connected is given this long to say what it has.
const INTRODUCTION_TIME: Duration = Duration::from_secs(2);
/// A fallback is used once there has been nothing else for this long.
const FALLBACK_DELAY: Duration = Duration::from_secs(3);
/// Of two sites that have chosen each other at once, one keeps away from the other for this long.
const LOOP_HOLD: Duration = Duration::from_secs(1);
/// A neighbour is near if its round trip is at most this many times the origin's, and this much more.
const NEAR_RATIO: f64 = 1.25;
const NEAR_MARGIN: Duration = Duration::from_millis(5);
/// The round trip to the present upstream counts as this much of itself, so that noise moves nothing.
const INCUMBENCY: f64 = 0.7;
/// Round trips well under this are all alike.
const NEGLIGIBLE_RTT: Duration = Duration::from_millis(8);

/// A peer whose connection answers.
#[derive(Clone, Debug)]
pub(crate) struct Sighting {
    pub(crate) id: PeerId,
    pub(crate) cost: u32,
    pub(crate) policy: SourcePolicy,
    pub(crate) rtt: Duration,
    /// Whether it has lately stalled, or sent something wrong.
    pub(crate) is_troubled: bool,
    /// Whether either end has paused what it sends us.
    pub(crate) is_paused: bool,
    pub(crate) word: Word,
}

/// What a peer has said of the share.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Word {
    /// Nothing, since it connected at this time.
    Awaited(Instant),
    Declined,
    /// It cannot use its copy.
    Failed,
    Offered(Headline),
}

/// All that the choice depends on.
#[derive(Clone, Debug, Default)]
pub(crate) struct Situation {
    pub(crate) sightings: Vec<Sighting>,
    pub(crate) dialled: u32,
    pub(crate) stamp: Option<Moment>,
    pub(crate) is_partial: bool,
    pub(crate) fetching: bool,
    pub(crate) is_backlogged: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Bearings {
    /// Who is asked for catalog pages.
    pub(crate) followed: PeerId,
    /// Who is asked for the origin's version.
    pub(crate) herald: PeerId,
    /// Whether news of the origin can reach us.
    pub(crate) in_touch: bool,
    pub(crate) headline: Headline,
    pub(crate) guidance: Guidance<PeerId>,
}

pub(crate) struct Router {
    own: PeerId,
    origin: PeerId,
    upstream: Option<PeerId>,
    /// These two are told to neighbours, and so change only when they are far off.
    upstream_rtt: Duration,
    origin_rtt: Duration,
    /// Since when there has been no upstream but a fallback.
    unserved_since: Option<Instant>,
    held_off: Option<(PeerId, Instant)>,
    /// The origin is too slow for what we are fetching, so that a far neighbour is worth following.
    is_strained: bool,
    following: Following,
}

impl Sighting {
    fn headline(&self) -> Option<&Headline> {
        if let Word::Offered(headline) = &self.word { Some(headline) } else { None }
    }

    fn route(&self) -> Option<&Route> {
        self.headline()?.route.as_ref()
    }
}

impl Router {
    pub(crate) fn new(own: PeerId, origin: PeerId) -> Self {
        Self {
            own,
            origin,
            upstream: None,
            upstream_rtt: Duration::ZERO,
            origin_rtt: Duration::ZERO,
            unserved_since: None,
            held_off: None,
            is_strained: false,
            following: Following::default(),
        }
    }

    /// Has the catalog taken from others for a while, since this peer has not supplied it.
    pub(crate) fn pass_over(&mut self, id: PeerId, now: Instant) {
        self.following.pass_over(id, now);
    }

    /// Call it whenever the situation changes, and every second or so.
    pub(crate) fn decide(&mut self, now: Instant, situation: &Situation) -> Bearings {
        let sightings = &situation.sightings;
        let origin = sightings
            .iter()
            .find(|it| it.id == self.origin && !matches!(it.word, Word::Declined | Word::Failed));
        let origin_id = self.origin;
        let others = sightings.iter().filter(|it| it.id != origin_id && it.policy != SourcePolicy::Never);
        let neighbours: Vec<_> = others.clone().filter(|it| it.headline().is_some()).collect();
        let direct = origin.filter(|origin| origin.policy == SourcePolicy::Auto);
        let seniority = self.seniority(situation, direct, &neighbours);
        self.is_strained = situation.is_backlogged || (self.is_strained && situation.fetching);

        let best = self.best(now, &seniority, origin, &neighbours);
        let is_unserved = best.is_none_or(|best| best.policy == SourcePolicy::Fallback);
        self.unserved_since = is_unserved.then(|| self.unserved_since.unwrap_or(now));
        let is_new =
            |it: &Sighting| matches!(it.word, Word::Awaited(since) if now - since < INTRODUCTION_TIME);
        let hesitating = (self.upstream.is_none() && others.clone().any(is_new))
            || (self.unserved_since.is_some_and(|since| now - since < FALLBACK_DELAY)
                && sightings.iter().any(|it| it.policy == SourcePolicy::Fallback));
        let upstream = best.filter(|_| !hesitating);
        self.upstream = upstream.map(|upstream| upstream.id);

        let relay = upstream.filter(|upstream| upstream.id != self.origin);
        let above = relay.and_then(Sighting::route).cloned().unwrap_or_default();
        let route = upstream.map(|it| {
            above.extended(relay.map(|it| it.id), steady(&mut self.upstream_rtt, it.rtt), it.is_paused)
        });
        let follows_us = |it: &&&Sighting| it.route().is_some_and(|it| it.relays().next() == Some(self.own));
        let is_hub = neighbours.iter().filter(follows_us).count() > 1;
        let relation = |it: &&Sighting| match it.route() {
            _ if above.passes(it.id) => (it.id, Relation::Above),
            Some(route) if route.passes(self.own) => (it.id, Relation::Below),
            _ => (it.id, Relation::Beside),
        };
        let guidance = Guidance {
            origin: self.origin,
            upstream: self.upstream,
            neighbours: neighbours.iter().map(relation).collect::<BTreeMap<_, _>>(),
            beyond: above.rtt(),
            is_paused_beyond: above.is_paused,
            is_hub: relay.and_then(Sighting::headline).is_some_and(|it| it.is_hub),
            hesitating,
            fetching: situation.fetching,
        };
        let candidates: Vec<_> = origin.into_iter().chain(neighbours).collect();
        Bearings {
            followed: self.following.choose(
                now,
                situation.stamp,
                self.upstream.unwrap_or(self.origin),
                &candidates,
            ),
            herald: origin.or(upstream).map_or(self.origin, |it| it.id),
            in_touch: origin.or(best).is_some(),
            headline: Headline {
                route,
                seniority,
                stamp: situation.stamp,
                fetching: situation.fetching,
                is_hub,
            },
            guidance,
        }
    }

    fn seniority(
        &mut self,
        situation: &Situation,
        direct: Option<&Sighting>,
        neighbours: &[&Sighting],
    ) -> Seniority {
        let is_cheaper =
            |it: &&Sighting| it.policy == SourcePolicy::Auto && direct.is_some_and(|o| it.cost < o.cost);
        Seniority {
            is_partial: situation.is_partial,
            is_indirect: direct.is_none(),
            shuns_origin: neighbours.iter().any(is_cheaper),
            neighbours: neighbours.len().checked_ilog2().unwrap_or(0),
            distance: direct.map_or(0, |origin| grade(steady(&mut self.origin_rtt, origin.rtt))),
            dialled: situation.dialled,
        }
    }

    fn best<'a>(
        &mut self,
        now: Instant,
        own: &Seniority,
        origin: Option<&'a Sighting>,
        neighbours: &[&'a Sighting],
    ) -> Option<&'a Sighting> {
        let loops = |it: &&&Sighting| {
            Some(it.id) == self.upstream && it.route().is_some_and(|it| it.passes(self.own))
        };
        if let Some(other) = neighbours.iter().find(loops).filter(|other| self.own < other.id) {
            self.held_off = Some((other.id, now + LOOP_HOLD));
        }
        let is_held_off = |id| self.held_off.is_some_and(|(held, until)| held == id && now < until);
        let leads =
            |it: &&Sighting| it.route().is_some_and(|route| route.can_take(self.own)) && !is_held_off(it.id);
        let relays = neighbours.iter().copied().filter(leads);
        let weighed = |it: &Sighting, rtt: Duration| {
            if Some(it.id) == self.upstream {
                rtt.saturating_sub(NEAR_MARGIN).mul_f64(INCUMBENCY)
            } else {
                rtt
            }
        };
        let seniority = |it: &Sighting| it.headline().map(|it| it.seniority).unwrap_or_default();
        let Some(direct) = origin.filter(|origin| origin.policy == SourcePolicy::Auto) else {
            return relays.chain(origin.filter(|it| it.policy == SourcePolicy::Fallback)).min_by_key(|it| {
                let rtt = it.rtt + it.route().map_or(Duration::ZERO, Route::rtt);
                (it.is_troubled, it.policy, seniority(it).is_partial, it.cost, weighed(it, rtt))
            });
        };
        let is_worthy = |it: &&Sighting| {
            let theirs = seniority(it);
            let is_senior = theirs.order(it.id) < own.order(self.own);
            let is_near = weighed(it, it.rtt) <= direct.rtt.mul_f64(NEAR_RATIO) + NEAR_MARGIN;
            // If it is fetching too, we may be competing for the origin's uplink.
            let relieves = self.is_strained
                && (Some(it.id) == self.upstream || it.headline().is_some_and(|it| it.fetching));
            let is_full = !theirs.is_partial && !theirs.is_indirect;
            it.policy == SourcePolicy::Auto
                && !it.is_troubled
                && ((it.cost < direct.cost && (is_senior || !theirs.shuns_origin))
                    || (it.cost == direct.cost && is_senior && is_full && (is_near || relieves)))
        };
        let rank = |it: &&Sighting| (it.cost, grade(weighed(it, it.rtt)), seniority(it).order(it.id));
        relays.filter(is_worthy).min_by_key(rank).or(Some(direct))
    }
}

/// Round trips within a factor of about two have the same grade.
fn grade(rtt: Duration) -> u32 {
    (rtt + NEGLIGIBLE_RTT).as_millis().ilog2()
}

/// Follows a measurement only once it is a quarter off.
fn steady(told: &mut Duration, measured: Duration) -> Duration {
    if measured.abs_diff(*told) > (*told + NEGLIGIBLE_RTT) / 4 {
        *told = measured;
    }
    *told
}
