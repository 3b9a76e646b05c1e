//! The links between sites, pieced together from their reports. Where two disagree, the later is believed.

use std::collections::{BTreeMap, VecDeque};

use jiff::SignedDuration;
use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};

use super::report::{LinkReport, Report};

/// A report that is older tells nothing of the present.
pub(super) const SILENCE: SignedDuration = SignedDuration::from_secs(150);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Link {
    from: PeerId,
    to: PeerId,
    from_name: String,
    to_name: String,
    connected: bool,
    error: Option<String>,
    transport: Option<String>,
    rtt_ms: Option<f64>,
    loss: Option<f64>,
    down_bits_per_second: u64,
    up_bits_per_second: u64,
}

/// What `teller` has said of one of its links, `age` ago.
struct Claim {
    teller: PeerId,
    age: SignedDuration,
    link: LinkReport,
}

/// By the two ends, the lesser first.
pub(super) struct Links(BTreeMap<(PeerId, PeerId), Claim>);

impl Links {
    /// Each report with its site and its age. The first is this agent's, which has the last word on its own links.
    pub(super) fn new(reports: &[(PeerId, SignedDuration, &Report)], revoked: &[PeerId]) -> Self {
        let own = reports.first().map(|(site, ..)| *site);
        let ends = |a: PeerId, b: PeerId| (a.min(b), a.max(b));
        let (mut claims, mut reports) = (BTreeMap::new(), reports.to_vec());
        reports.sort_by_key(|(_, age, _)| *age);
        for &(teller, age, report) in &reports {
            for (id, link) in report.links.iter().filter_map(|link| Some((link.id?, link))) {
                let link = LinkReport { connected: link.connected && age <= SILENCE, ..link.clone() };
                claims.entry(ends(teller, id)).or_insert(Claim { teller, age, link });
            }
        }
        // Its way shows the links between relays that do not report, and those that have come back since one did.
        for &(_, age, report) in reports.iter().filter(|(_, age, _)| *age <= SILENCE) {
            for &[teller, next] in report.way.array_windows() {
                let claim = || Claim {
                    teller,
                    age,
                    link: LinkReport { id: Some(next), connected: true, ..Default::default() },
                };
                let known = claims.entry(ends(teller, next)).or_insert_with(claim);
                if !known.link.connected && known.age > age {
                    *known = claim();
                }
            }
        }
        let of_own = claims.iter_mut().filter(|((a, b), _)| [Some(*a), Some(*b)].contains(&own));
        of_own.for_each(|(_, claim)| claim.link.connected &= Some(claim.teller) == own);
        claims.retain(|(a, b), _| a != b && !revoked.contains(a) && !revoked.contains(b));
        Self(claims)
    }

    /// How many working links each site is from `start`, by ways that do not pass `avoided`.
    pub(super) fn hops(&self, start: PeerId, avoided: Option<PeerId>) -> BTreeMap<PeerId, u32> {
        let mut neighbours = BTreeMap::<PeerId, Vec<PeerId>>::new();
        for (&(a, b), _) in self.0.iter().filter(|(_, claim)| claim.link.connected) {
            neighbours.entry(a).or_default().push(b);
            neighbours.entry(b).or_default().push(a);
        }
        let (mut hops, mut queue) = (BTreeMap::from([(start, 0)]), VecDeque::from([(start, 0)]));
        while let Some((site, count)) = queue.pop_front() {
            for &next in neighbours.get(&site).into_iter().flatten().filter(|next| Some(**next) != avoided) {
                hops.entry(next).or_insert_with(|| {
                    queue.push_back((next, count + 1));
                    count + 1
                });
            }
        }
        hops
    }

    /// The other end of each of a site's links that is down, with what is said of it.
    pub(super) fn down(&self, site: PeerId) -> impl Iterator<Item = (PeerId, Option<&str>)> {
        let down =
            self.0.iter().filter(move |((a, b), claim)| !claim.link.connected && [*a, *b].contains(&site));
        down.map(move |(&(a, b), claim)| (if a == site { b } else { a }, claim.link.error.as_deref()))
    }

    /// A link between sites that cannot be reached is not known to work.
    pub(super) fn describe(
        &self,
        hops: &BTreeMap<PeerId, u32>,
        name: impl Fn(PeerId) -> String,
    ) -> Vec<Link> {
        let link = |(&(a, b), Claim { teller, link, .. }): (&(PeerId, PeerId), &Claim)| {
            let distance = |id| hops.get(&id).copied().unwrap_or(u32::MAX);
            let (from, to) = if distance(b) < distance(a) { (b, a) } else { (a, b) };
            let connected = link.connected && hops.contains_key(&from);
            let rates =
                if connected { [link.send_bits_per_second, link.receive_bits_per_second] } else { [0; 2] };
            let [down, up] = if *teller == from { rates } else { [rates[1], rates[0]] };
            Link {
                from,
                to,
                from_name: name(from),
                to_name: name(to),
                connected,
                error: link.error.clone(),
                transport: link.transport.clone().filter(|_| connected),
                rtt_ms: link.rtt_ms.filter(|_| connected),
                loss: link.loss.filter(|_| connected),
                down_bits_per_second: down,
                up_bits_per_second: up,
            }
        };
        self.0.iter().map(link).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(number: u8) -> PeerId {
        PeerId::from_bytes([number; 32])
    }

    fn report(links: &[(u8, bool)], way: &[u8]) -> Report {
        let link = |&(peer, connected): &(u8, bool)| LinkReport {
            id: Some(id(peer)),
            connected,
            ..Default::default()
        };
        Report {
            links: links.iter().map(link).collect(),
            way: way.iter().copied().map(id).collect(),
            ..Default::default()
        }
    }

    fn hops_to_3(reports: &[(u8, i64, &Report)]) -> Option<u32> {
        let reports = Vec::from_iter(
            reports.iter().map(|&(site, age, it)| (id(site), SignedDuration::from_secs(age), it)),
        );
        Links::new(&reports, &[]).hops(id(0), None).get(&id(3)).copied()
    }

    #[test]
    fn the_later_word_on_a_link_stands_and_an_old_one_counts_for_nothing() {
        let (own, relay, branch) = (
            report(&[(1, true)], &[]),
            report(&[(0, true), (3, false)], &[0]),
            report(&[(1, true)], &[1, 0]),
        );
        assert_eq!(hops_to_3(&[(0, 0, &own), (1, 9, &relay), (3, 5, &branch)]), Some(2));
        assert_eq!(hops_to_3(&[(0, 0, &own), (1, 1, &relay), (3, 5, &branch)]), None);
        assert_eq!(hops_to_3(&[(0, 0, &own), (3, 500, &branch)]), None);
        assert_eq!(hops_to_3(&[(0, 0, &report(&[(1, false)], &[])), (3, 5, &branch)]), None);
    }

    #[test]
    fn after_a_restart_no_site_is_in_reach_on_the_word_of_its_saved_report() {
        assert_eq!(hops_to_3(&[(0, 0, &report(&[], &[])), (3, 5, &report(&[(0, true)], &[0]))]), None);
    }

    #[test]
    fn a_site_is_found_behind_relays_that_do_not_report() {
        assert_eq!(
            hops_to_3(&[(0, 0, &report(&[(1, true)], &[])), (3, 5, &report(&[(2, true)], &[2, 1, 0]))]),
            Some(3)
        );
    }
}
