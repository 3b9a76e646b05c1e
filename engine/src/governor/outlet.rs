//! Holds this agent's casts to its schedules, to their members' limits, and to their brakes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use longhaul_transport::{Budget, Gate, Limit, Limiter, PeerId, Rate};

use super::{Governor, State};
use crate::link::Link;

/// Whom a cast concerns.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Reach {
    /// Those who may be listening, and the most that all of them can be sent.
    pub(crate) members: BTreeSet<PeerId>,
    pub(crate) pace: Option<Rate>,
    /// While it has something to cast: under this limit, a member of any cast would hold it back.
    pub(crate) least: Option<Rate>,
    /// The links that its brake holds as well, since they are likely to cross the same bottleneck.
    pub(crate) links: BTreeSet<u64>,
}

struct Entry {
    gate: Gate,
    brake: Budget,
    reach: Reach,
}

pub(super) struct Outlets {
    /// For all casts together: they use one group, so a member of one is sent them all.
    rate: Budget,
    entries: BTreeMap<u64, Entry>,
    opened: u64,
}

impl Outlets {
    pub(super) fn new(limiter: &Limiter) -> Self {
        Self { rate: limiter.budget(), entries: BTreeMap::new(), opened: 0 }
    }

    pub(super) fn bind<'a>(
        &'a self,
        limiter: &Limiter,
        rate: Option<Rate>,
        all: &'a Budget,
        of_peer: impl Fn(PeerId) -> Option<&'a Budget>,
    ) {
        // Without a rate, the casts are about to end.
        let rate = rate.unwrap_or(Rate::MIN);
        self.rate.set_rate(self.entries.values().filter_map(|entry| entry.reach.pace).chain([rate]).min());
        for Entry { gate, brake, reach } in self.entries.values() {
            let budgets =
                reach.members.iter().filter_map(|&peer| of_peer(peer)).chain([all, &self.rate, brake]);
            gate.bind(limiter, &Vec::from_iter(budgets));
        }
    }

    pub(super) fn brakes_on(&self, link: &Link) -> impl Iterator<Item = &Budget> {
        self.entries.values().filter(|entry| entry.reach.links.contains(&link.id())).map(|entry| &entry.brake)
    }
}

/// One cast's place under the limits, until it is dropped.
pub(crate) struct Outlet {
    governor: Arc<Governor>,
    id: u64,
    pub(crate) gate: Gate,
}

impl Outlet {
    pub(crate) fn open(governor: &Arc<Governor>) -> Self {
        let (policy, gate) = (&mut governor.state.lock().policy, Gate::default());
        policy.outlets.opened += 1;
        let entry = Entry { gate: gate.clone(), brake: governor.limiter.budget(), reach: Reach::default() };
        policy.outlets.entries.insert(policy.outlets.opened, entry);
        policy.bind_outlets();
        Self { governor: governor.clone(), id: policy.outlets.opened, gate }
    }

    /// The most that this agent's settings let it have now.
    pub(crate) fn limit(&self) -> Limit {
        self.governor.state.lock().policy.cast_limit()
    }

    pub(crate) fn least_of_others(&self) -> Option<Rate> {
        let entries = &self.governor.state.lock().policy.outlets.entries;
        entries.iter().filter(|(id, _)| **id != self.id).filter_map(|(_, entry)| entry.reach.least).max()
    }

    pub(crate) fn set_brake(&self, rate: Option<Rate>) {
        self.governor
            .state
            .lock()
            .policy
            .outlets
            .entries
            .get(&self.id)
            .inspect(|entry| entry.brake.set_rate(rate));
    }

    pub(crate) fn set_reach(&self, reach: Reach) {
        let State { policy, links, .. } = &mut *self.governor.state.lock();
        let Some(entry) = policy.outlets.entries.get_mut(&self.id).filter(|entry| entry.reach != reach)
        else {
            return;
        };
        let moved = Vec::from_iter(entry.reach.links.symmetric_difference(&reach.links).copied());
        entry.reach = reach;
        policy.bind_outlets();
        moved.iter().filter_map(|id| links.get(id)).for_each(|member| policy.apply(&member.link));
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        self.set_reach(Reach::default());
        self.governor.state.lock().policy.outlets.entries.remove(&self.id);
    }
}
