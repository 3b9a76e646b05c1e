//! Puts the bandwidth schedules in force: on what we send, and through grants on what we are sent.

mod allotment;
mod balancer;
mod forecast;
mod lan;
mod outlet;
mod overheard;
mod policy;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use allotment::Allotment;
use balancer::{Balancer, Flow};
pub(crate) use forecast::{Forecast, Speed};
use jiff::Timestamp;
use longhaul_transport::{Connection, Limiter, PeerId, Rate};
pub(crate) use outlet::{Outlet, Reach};
use overheard::Overheard;
use parking_lot::Mutex;
use policy::Policy;

use crate::class::Class;
use crate::link::Link;
use crate::settings::{MulticastSettings, Settings};
use crate::status::{BandwidthStatus, PeerStatus};
use crate::wire::{self, Answer, Question};

/// How often the clock is read and the grants are reviewed. The clock may be set at any time, so no
/// longer wait is safe.
const TICK: Duration = Duration::from_millis(200);

pub(crate) struct Governor {
    limiter: Limiter,
    state: Mutex<State>,
}

struct State {
    policy: Policy,
    allotment: Allotment,
    balancer: Balancer,
    overheard: Overheard,
    links: BTreeMap<u64, Member>,
    ticked: Instant,
}

struct Member {
    link: Link,
    received_bytes: u64,
    /// Questions about its usage that are unanswered.
    inquiries: u32,
}

/// Bytes that a link has been asked for, until this is dropped.
pub(crate) struct Asked<'a> {
    governor: &'a Governor,
    link: u64,
    class: Class,
    bytes: u64,
}

impl Governor {
    pub(crate) fn start() -> Arc<Self> {
        let limiter = Limiter::start();
        let state = State {
            policy: Policy::new(&limiter),
            allotment: Allotment::default(),
            balancer: Balancer::default(),
            overheard: Overheard::default(),
            links: BTreeMap::new(),
            ticked: Instant::now(),
        };
        let governor = Arc::new(Self { limiter, state: Mutex::new(state) });
        tokio::spawn(keep_time(Arc::downgrade(&governor)));
        governor
    }

    pub(crate) fn reconfigure(self: &Arc<Self>, settings: &Settings) {
        let mut state = self.state.lock();
        state.policy.reconfigure(settings);
        self.review(&mut state, true);
    }

    /// The limits hold from the link's first request, until it is [removed](Self::remove).
    pub(crate) fn add(self: &Arc<Self>, connection: Connection) -> Link {
        let (link, mut state) = (Link::new(connection, self.limiter.budget()), self.state.lock());
        state.allotment.add(link.id(), Instant::now());
        state.policy.apply(&link);
        let received_bytes = link.stats().received_link_bytes;
        state.links.insert(link.id(), Member { link: link.clone(), received_bytes, inquiries: 0 });
        self.allot(&mut state);
        link
    }

    pub(crate) fn remove(self: &Arc<Self>, link: &Link) {
        let mut state = self.state.lock();
        state.links.remove(&link.id());
        state.allotment.remove(link.id());
        self.allot(&mut state);
    }

    /// Call it before the request is made, which then carries a grant to match.
    pub(crate) fn ask<'a>(self: &'a Arc<Self>, link: &Link, class: Class, bytes: u64) -> Asked<'a> {
        let mut state = self.state.lock();
        if state.allotment.on_asked(link.id(), Instant::now(), class, bytes) {
            self.allot(&mut state);
        }
        Asked { governor: self, link: link.id(), class, bytes }
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.state.lock().policy.now()
    }

    pub(crate) fn multicast(&self) -> MulticastSettings {
        self.state.lock().policy.multicast.clone()
    }

    /// Counts what a peer's cast has brought. Returns `false` if casts are taking more than we may be sent.
    pub(crate) fn on_overheard(&self, link: &Link, bytes: u64) -> bool {
        let is_exempt = link.limits().ours.exempt;
        let State { overheard, policy, .. } = &mut *self.state.lock();
        let mut scopes = [Some(link.peer())].into_iter().chain((!is_exempt).then_some(None));
        scopes.clone().for_each(|scope| overheard.add(scope, bytes));
        scopes.all(|scope| overheard.fits(scope, policy.down_ceiling(scope)))
    }

    /// What the two ends will let come over a link.
    pub(crate) fn forecast(&self, link: &Link) -> Forecast {
        self.state.lock().policy.forecast(link)
    }

    pub(crate) fn status(&self) -> BandwidthStatus {
        self.state.lock().policy.status(None)
    }

    /// The part of a peer's status that is about limits.
    pub(crate) fn peer_status(&self, peer: PeerId, link: Option<&Link>) -> PeerStatus {
        let policy = &self.state.lock().policy;
        let theirs = link.map(|link| link.limits().theirs.clone()).unwrap_or_default();
        PeerStatus {
            bandwidth: policy.status(Some(peer)),
            exempt: policy.is_exempt(peer, link.map(|link| link.remote().ip())),
            its_up_bits_per_second: theirs.up_bits_per_second,
            its_down_bits_per_second: theirs.down_bits_per_second,
            ..PeerStatus::default()
        }
    }

    fn review(self: &Arc<Self>, state: &mut State, reconfigured: bool) {
        let changed = state.policy.advance() || reconfigured;
        for Member { link, .. } in state.links.values() {
            if changed || state.policy.has_moved(link) {
                state.policy.apply(link);
            }
        }
        self.allot(state);
    }

    fn tick(self: &Arc<Self>) {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        let seconds = (now - std::mem::replace(&mut state.ticked, now)).max(TICK).as_secs_f64();
        state.overheard.on_tick(seconds);
        let mut flows = BTreeMap::new();
        for (id, member) in &mut state.links {
            let (path, exempt) = (member.link.stats(), member.link.limits().ours.exempt);
            if let Some(class) = member.link.sending().filter(|_| !exempt && !state.policy.is_binding()) {
                let (sent_bytes, delivered_bytes) = (path.sent_link_bytes, path.delivered_link_bytes);
                flows.insert(*id, Flow { class, rtt: path.rtt, sent_bytes, delivered_bytes });
            }
            let received = path.received_link_bytes;
            let bytes = received.saturating_sub(std::mem::replace(&mut member.received_bytes, received));
            state.allotment.on_incoming(*id, now, bytes as f64 / seconds);
        }
        state.policy.uplink.set_rate(state.balancer.update(now, flows).map(Rate::from_bytes_per_second));
        self.review(state, false);
        for id in state.allotment.competitors(now) {
            if let Some(member) = state.links.get_mut(&id).filter(|member| member.inquiries == 0) {
                self.inquire(member);
            }
        }
    }

    fn allot(self: &Arc<Self>, State { policy, allotment, links, overheard, .. }: &mut State) {
        let now = Instant::now();
        let left = |scope| policy.down_ceiling(scope).map(|ceiling| overheard.left_of(scope, ceiling));
        allotment.total = left(None);
        let mut busy: BTreeMap<PeerId, u32> = BTreeMap::new();
        for (id, member) in links.iter() {
            *busy.entry(member.link.peer()).or_default() += u32::from(allotment.is_busy(*id, now));
        }
        for (id, Member { link, .. }) in links.iter() {
            let Some(source) = allotment.source(*id) else { continue };
            let ceiling = left(Some(link.peer()));
            source.ceiling = ceiling.map(|ceiling| ceiling / f64::from(busy[&link.peer()].max(1)));
            (source.exempt, source.silent) = (link.limits().ours.exempt, link.is_silent());
        }
        for (id, grant) in allotment.update(now) {
            if let Some(member) = links.get_mut(&id) {
                member.link.set_grant(grant);
                self.inquire(member);
            }
        }
    }

    /// Asks for a link's usage. That also delivers its grant, and the answer confirms it.
    fn inquire(self: &Arc<Self>, member: &mut Member) {
        member.inquiries += 1;
        let (governor, link) = (self.clone(), member.link.clone());
        tokio::spawn(async move {
            let serial = link.grant().map_or(0, |grant| grant.serial);
            let answer = wire::call(&link, "", Question::Usage(())).await;
            let state = &mut *governor.state.lock();
            state.links.entry(link.id()).and_modify(|member| member.inquiries -= 1);
            if let Ok((Answer::Usage(usage), _)) = answer
                && state.allotment.on_usage(link.id(), Instant::now(), serial, usage)
            {
                governor.allot(state);
            }
        });
    }
}

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        self.governor.state.lock().allotment.on_answered(self.link, Instant::now(), self.class, self.bytes);
    }
}

async fn keep_time(governor: Weak<Governor>) {
    while governor.upgrade().map(|governor| governor.tick()).is_some() {
        tokio::time::sleep(TICK).await;
    }
}
