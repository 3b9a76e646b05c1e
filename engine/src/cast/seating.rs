//! Who has a seat in a cast, and who loses it: those who fall silent, and those whose limits would hold the rest back.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use longhaul_transport::multicast::{Hearing, Member};
use longhaul_transport::{Limit, Rate};

use super::{Dismissal, POLL_PATIENCE};
use crate::governor::Reach;
use crate::link::Link;

/// A member may slow the cast to this much of what most allow.
const TOLERATED_SHARE: f64 = 0.8;
/// A cast takes this much of a member's limit, and leaves the rest to its connections.
const CAST_SHARE: f64 = 0.95;

pub(super) struct Seat {
    pub(super) member: Member,
    /// The subscriber's name for it.
    pub(super) number: u64,
    pub(super) link: Link,
    pub(super) polled: Instant,
    pub(super) hearing: Hearing,
    /// It has not been told yet, and so is still listening.
    pub(super) dismissal: Option<Dismissal>,
    /// Its wishes in each parcel.
    pub(super) parcels: HashMap<u32, Vec<u32>>,
}

#[derive(Default)]
pub(super) struct Seating {
    /// By the link's id.
    pub(super) seats: BTreeMap<u64, Seat>,
    /// Every open link that has had a seat, and what it had sent when that was last counted.
    links: BTreeMap<u64, (Link, u64)>,
    unicast_bytes: u64,
    made: u64,
}

impl Seating {
    pub(super) fn add(&mut self, link: &Link, number: u64, now: Instant) -> Member {
        self.made += 1;
        let (member, hearing, parcels) = (Member(self.made), Hearing::NotYet, HashMap::new());
        self.seats.insert(
            link.id(),
            Seat { member, number, link: link.clone(), polled: now, hearing, dismissal: None, parcels },
        );
        self.links.entry(link.id()).or_insert_with(|| (link.clone(), link.stats().sent_link_bytes));
        member
    }

    pub(super) fn members(&self) -> impl Iterator<Item = &Seat> {
        self.seats.values().filter(|seat| seat.dismissal.is_none())
    }

    /// The lowest limit with which a member should keep its seat while there is something to cast.
    pub(super) fn least_limit(&self, own: Limit) -> Option<Rate> {
        least_limit(self.members().map(|seat| seat.link.limits().up()).collect(), own)
    }

    /// Returns those who are members no more.
    pub(super) fn review(&mut self, now: Instant, is_paused: bool, least: Option<Rate>) -> Vec<Member> {
        let is_gone = |seat: &Seat| seat.link.is_closed() || now - seat.polled > POLL_PATIENCE;
        let mut gone =
            Vec::from_iter(self.seats.extract_if(.., |_, seat| is_gone(seat)).map(|(_, seat)| seat.member));
        for seat in self.seats.values_mut().filter(|seat| seat.dismissal.is_none()) {
            seat.dismissal = match seat.link.limits().up() {
                limit if is_paused || limit == Limit::Paused => Some(Dismissal::Ended),
                limit => least.filter(|&least| limit < Limit::At(least)).map(|_| Dismissal::Limited),
            };
            gone.extend(seat.dismissal.map(|_| seat.member));
        }
        gone
    }

    pub(super) fn reach(&self) -> Reach {
        let taken =
            |seat: &Seat| Limit::from_bits_per_second(seat.link.limits().theirs.down_bits_per_second).rate();
        let lowest = self.seats.values().filter_map(taken).min();
        Reach {
            members: self.seats.values().map(|seat| seat.link.peer()).collect(),
            pace: lowest.map(|rate| Rate::from_bytes_per_second(CAST_SHARE * rate.bytes_per_second())),
            links: self.links.keys().copied().collect(),
            least: None,
        }
    }

    /// All that has been sent over the links of members and former members.
    pub(super) fn count_unicast_bytes(&mut self) -> u64 {
        self.links.retain(|_, (link, counted)| {
            let sent = link.stats().sent_link_bytes;
            self.unicast_bytes += sent.saturating_sub(std::mem::replace(counted, sent));
            !link.is_closed()
        });
        self.unicast_bytes
    }
}

fn least_limit(mut limits: Vec<Limit>, own: Limit) -> Option<Rate> {
    limits.sort_unstable();
    let usual = own.min(*limits.get(limits.len() / 2)?).rate()?;
    Some(Rate::from_bytes_per_second(TOLERATED_SHARE * usual.bytes_per_second()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limits_of_most_members_set_the_pace() {
        let mbit = |mbit: u64| Limit::from_bits_per_second(Some(mbit * 1_000_000));
        let least = |limits: &[u64], own| least_limit(limits.iter().copied().map(mbit).collect(), own);
        assert_eq!(least(&[5, 100, 100], mbit(50)), mbit(40).rate());
        assert_eq!(least(&[5, 5, 100], mbit(50)), mbit(4).rate());
    }
}
