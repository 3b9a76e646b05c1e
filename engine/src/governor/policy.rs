//! What the settings allow at this moment, and what that means for each link.

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use longhaul_transport::{Allowance, Budget, Limit, Limiter, PeerId, Rate, Schedule};

use super::forecast::{Forecast, MAX_CHANGES};
use super::lan::Subnets;
use super::outlet::Outlets;
use crate::clock::Clock;
use crate::link::{Link, OwnLimits};
use crate::settings::{MulticastSettings, Settings};
use crate::status::BandwidthStatus;
use crate::wire::{Change, Terms};

/// So many peers could share a low limit that each would seem dead between its packets. Blocks are
/// therefore sent only as many at a time as can each have this rate,
const MIN_STREAM_BITS_PER_SECOND: u64 = 32_000;
/// or this many.
const MIN_STREAMS: u32 = 4;
const SUBNETS_MAX_AGE: Duration = Duration::from_secs(30);
/// If the clock has moved by this much since it was last read, forecasts are made anew.
const CLOCK_JUMP_SECONDS: i64 = 60;

pub(super) struct Policy {
    limiter: Limiter,
    clock: Clock,
    now: Timestamp,
    all: Scope,
    /// What the [`Balancer`](super::balancer::Balancer) takes the uplink to carry.
    pub(super) uplink: Budget,
    peers: HashMap<PeerId, Scope>,
    pub(super) multicast: MulticastSettings,
    pub(super) outlets: Outlets,
    /// Present if peers on the LAN are exempt.
    subnets: Option<(Instant, Subnets)>,
}

/// A schedule, for the whole agent or for one peer.
struct Scope {
    schedule: Schedule,
    exempt: Option<bool>,
    budget: Budget,
    allowance: Allowance,
    /// Up and down.
    ceilings: [Option<Rate>; 2],
}

impl Scope {
    fn new(limiter: &Limiter) -> Self {
        let (schedule, allowance) = Default::default();
        Self { schedule, exempt: None, budget: limiter.budget(), allowance, ceilings: [None; 2] }
    }

    /// Returns whether anything has changed.
    fn advance(&mut self, now: Timestamp) -> bool {
        let ceilings = [self.schedule.ceiling(now, |it| it.up), self.schedule.ceiling(now, |it| it.down)];
        let allowance = self.schedule.at(now);
        let changed = (allowance, ceilings) != (self.allowance, self.ceilings);
        if changed {
            (self.allowance, self.ceilings) = (allowance, ceilings);
            self.budget.set_rate(ceilings[0]);
        }
        changed
    }
}

impl Policy {
    pub(super) fn new(limiter: &Limiter) -> Self {
        Self {
            limiter: limiter.clone(),
            clock: Clock::System,
            now: Timestamp::now(),
            all: Scope::new(limiter),
            uplink: limiter.budget(),
            peers: HashMap::new(),
            multicast: MulticastSettings::default(),
            outlets: Outlets::new(limiter),
            subnets: None,
        }
    }

    pub(super) fn reconfigure(&mut self, settings: &Settings) {
        (self.clock, self.all.schedule) = (settings.clock.clone(), settings.bandwidth.clone());
        self.subnets = settings.exempt_lan.then(|| (Instant::now(), Subnets::of_this_host()));
        let mut former = std::mem::take(&mut self.peers);
        for peer in settings.peers.values() {
            let scope = former.remove(&peer.id).unwrap_or_else(|| Scope::new(&self.limiter));
            self.peers
                .insert(peer.id, Scope { schedule: peer.bandwidth.clone(), exempt: peer.exempt, ..scope });
        }
        self.multicast = settings.multicast.clone();
        self.bind_outlets();
    }

    /// A cast counts against the limit for all peers, and against each member's own.
    pub(super) fn bind_outlets(&self) {
        let rate = self.multicast.send.map(|send| send.rate);
        self.outlets.bind(&self.limiter, rate, &self.all.budget, |peer| Some(&self.peers.get(&peer)?.budget));
    }

    /// The most that the settings let a cast have now.
    pub(super) fn cast_limit(&self) -> Limit {
        self.multicast.send.map_or(Limit::Paused, |send| Limit::At(send.rate)).min(self.all.allowance.up)
    }

    pub(super) fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Reads the clock. Returns whether the links need their limits anew.
    pub(super) fn advance(&mut self) -> bool {
        let before = std::mem::replace(&mut self.now, self.clock.now());
        if let Some(subnets) = self.subnets.as_mut().filter(|(read, _)| read.elapsed() > SUBNETS_MAX_AGE) {
            *subnets = (Instant::now(), Subnets::of_this_host());
        }
        let jumped = (self.now.as_second() - before.as_second()).abs() > CLOCK_JUMP_SECONDS;
        let scopes = self.peers.values_mut().chain([&mut self.all]);
        scopes.fold(jumped, |changed, scope| scope.advance(self.now) | changed)
    }

    pub(super) fn is_exempt(&self, peer: PeerId, address: Option<IpAddr>) -> bool {
        let is_near = || self.subnets.as_ref().zip(address).is_some_and(|((_, own), ip)| own.contain(ip));
        self.peers.get(&peer).and_then(|scope| scope.exempt).unwrap_or_else(is_near)
    }

    /// Whether a link has come onto the LAN or left it.
    pub(super) fn has_moved(&self, link: &Link) -> bool {
        self.subnets.is_some()
            && self.is_exempt(link.peer(), Some(link.remote().ip())) != link.limits().ours.exempt
    }

    /// Whether it is the schedule that sets how much is sent just now.
    pub(super) fn is_binding(&self) -> bool {
        self.all.budget.is_binding()
    }

    /// In bytes a second, for one peer or for all.
    pub(super) fn down_ceiling(&self, peer: Option<PeerId>) -> Option<f64> {
        self.scope(peer)?.ceilings[1].map(Rate::bytes_per_second)
    }

    pub(super) fn apply(&self, link: &Link) {
        let exempt = self.is_exempt(link.peer(), Some(link.remote().ip()));
        let (own, all) = (self.peers.get(&link.peer()), (!exempt).then_some(&self.all));
        let scopes = || own.into_iter().chain(all);
        let budgets: Vec<_> = scopes()
            .map(|scope| &scope.budget)
            .chain([link.granted()])
            .chain(all.map(|_| &self.uplink))
            .chain(self.outlets.brakes_on(link))
            .collect();
        self.limiter.bind(link, &budgets);

        let up = self.combined(scopes(), self.now, |allowance| allowance.up);
        let change = |&(after_seconds, limit): &(u32, Limit)| Change {
            after_seconds,
            bits_per_second: limit.bits_per_second(),
        };
        let terms = Terms {
            up_bits_per_second: up.0[0].1.bits_per_second(),
            down_bits_per_second: scopes().map(|it| it.allowance.down).min().and_then(Limit::bits_per_second),
            streams: scopes().filter_map(|scope| scope.allowance.streams).min().map(NonZeroU32::get),
            changes: up.0[1..].iter().take(MAX_CHANGES).map(change).collect(),
            casts: self.multicast.send.is_some(),
        };
        let affordable = all.and_then(|all| all.ceilings[0]).and_then(|rate| {
            let streams = u32::try_from(rate.bits_per_second() / MIN_STREAM_BITS_PER_SECOND).ok()?;
            NonZeroU32::new(streams.max(MIN_STREAMS))
        });
        let shared_streams = all.and_then(|all| all.allowance.streams);
        link.set_own_limits(OwnLimits {
            terms,
            exempt,
            listens: self.multicast.receive,
            streams: own.and_then(|own| own.allowance.streams),
            shared_streams_up: shared_streams.into_iter().chain(affordable).min(),
            shared_streams_down: shared_streams,
        });
    }

    pub(super) fn forecast(&self, link: &Link) -> Forecast {
        let (limits, now) = (link.limits().clone(), self.now());
        let scopes =
            self.peers.get(&link.peer()).into_iter().chain((!limits.ours.exempt).then_some(&self.all));
        let age = (now.as_second() - limits.heard.as_second()).clamp(0, u32::MAX.into()) as u32;
        let mut theirs = Forecast::constant(Limit::from_bits_per_second(limits.theirs.up_bits_per_second));
        // A change that is overdue has not come: new terms would have said so.
        let coming =
            limits.theirs.changes.iter().take(MAX_CHANGES).filter(|change| change.after_seconds > age);
        theirs.0.extend(
            coming.map(|it| (it.after_seconds - age, Limit::from_bits_per_second(it.bits_per_second))),
        );
        self.combined(scopes, now, |allowance| allowance.down).and(&theirs)
    }

    pub(super) fn status(&self, peer: Option<PeerId>) -> BandwidthStatus {
        let Some(Scope { schedule, allowance, .. }) = self.scope(peer) else {
            return BandwidthStatus::default();
        };
        BandwidthStatus {
            up_bits_per_second: allowance.up.bits_per_second(),
            down_bits_per_second: allowance.down.bits_per_second(),
            streams: allowance.streams.map(NonZeroU32::get),
            overridden: schedule.override_at(self.now).is_some(),
            next_change: schedule.next_change(self.now).map(|(time, _)| time),
        }
    }

    fn scope(&self, peer: Option<PeerId>) -> Option<&Scope> {
        peer.map_or(Some(&self.all), |peer| self.peers.get(&peer))
    }

    fn combined<'a>(
        &self,
        scopes: impl Iterator<Item = &'a Scope>,
        now: Timestamp,
        direction: fn(Allowance) -> Limit,
    ) -> Forecast {
        let forecasts = scopes.map(|scope| Forecast::of(&scope.schedule, now, direction));
        forecasts.fold(Forecast::constant(Limit::Unlimited), |all, next| all.and(&next))
    }
}
