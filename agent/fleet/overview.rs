//! The whole fleet at a glance: whether each site has everything and, if not, why not.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use longhaul_engine::{Role, ShareState, ShareStatus, WritingMode};
use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};

use super::Fleet;
use super::links::{Link, Links, SILENCE};
use super::report::{Facts, Report, Share};
use crate::config::policy::Addressee;
use crate::report::units;

#[derive(Serialize, Deserialize)]
pub(crate) struct Overview {
    time: Timestamp,
    pub(crate) policy_version: u64,
    /// This agent first, and then by name.
    pub(crate) sites: Vec<Site>,
    links: Vec<Link>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Site {
    pub(crate) name: String,
    pub(crate) id: PeerId,
    pub(crate) is_self: bool,
    groups: Vec<String>,
    pub(crate) presence: Presence,
    pub(crate) state: SiteState,
    pub(crate) reasons: Vec<String>,
    hops: Option<u32>,
    pub(crate) heard_seconds: Option<u64>,
    #[serde(flatten)]
    pub(crate) facts: Facts,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Presence {
    Online,
    Offline,
    Revoked,
    Unmanaged,
}

/// From the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SiteState {
    Current,
    Working,
    Waiting,
    Failed,
    Unknown,
}

impl Site {
    /// Its state while it is online, and otherwise its presence.
    pub(crate) fn word(&self) -> &'static str {
        match (self.presence, self.state) {
            (Presence::Offline, _) => "offline",
            (Presence::Revoked, _) => "revoked",
            (Presence::Unmanaged, _) => "unmanaged",
            (Presence::Online, SiteState::Current) => "current",
            (Presence::Online, SiteState::Working) => "working",
            (Presence::Online, SiteState::Waiting) => "waiting",
            (Presence::Online, SiteState::Failed) => "failed",
            (Presence::Online, SiteState::Unknown) => "unknown",
        }
    }
}

type Trouble = (SiteState, String);

impl Fleet {
    pub(crate) async fn overview(&self) -> Overview {
        let policy = self.policy(&*self.register.lock().await);
        let (own, in_force, time, groups) =
            (self.observe(), self.in_force(), Timestamp::now(), policy.groups());
        let (roster, revoked) = (self.roster.lock(), Vec::from_iter(in_force.revoked.iter().map(|it| it.id)));
        let reports = reports(self.id, &own, &roster, time);
        let links = Links::new(&reports, &revoked);
        let hops = links.hops(self.id, None);
        let hearsay =
            reports.iter().flat_map(|it| &it.2.links).filter_map(|link| Some((link.id?, &link.name)));
        let names = hearsay.chain(in_force.revoked.iter().map(|it| (it.id, &it.name)));
        let names = names.chain(reports.iter().map(|(id, _, report)| (*id, &report.name)));
        let names = BTreeMap::from_iter(names.chain(policy.names.iter().map(|(name, id)| (*id, name))));
        let ids = reports.iter().map(|(id, ..)| id).chain(policy.names.values()).chain(&revoked);
        let (ids, mut bearers) = (BTreeSet::from_iter(ids.copied()), BTreeMap::<&String, u32>::new());
        ids.iter().filter_map(|id| names.get(id)).for_each(|name| *bearers.entry(name).or_default() += 1);
        let name = |id: PeerId| match names.get(&id) {
            Some(&name) if bearers.get(name) <= Some(&1) || policy.names.get(name) == Some(&id) => {
                name.clone()
            }
            name => distinct(name.map_or("", |name| name), id),
        };
        let heard = BTreeMap::from_iter(reports.iter().map(|&(id, age, report)| (id, (age, report))));
        let site = |id: PeerId| {
            let (name_of_site, is_self, last) = (name(id), id == self.id, heard.get(&id).copied());
            let called = policy.name_of(Addressee {
                id,
                name: names.get(&id).map_or("", |it| it),
                is_signer: is_self,
            });
            let is_in = |sites: &Vec<String>| sites.iter().any(|site| Some(&**site) == called);
            let mut facts = last.map(|(_, report)| report.facts.clone()).unwrap_or_default();
            let mut troubles =
                last.map_or_else(Vec::new, |(_, report)| own_troubles(report, is_self, policy.version));
            troubles.extend(facts.shares.iter_mut().filter_map(|share| {
                let origin = share.origin.and_then(|origin| heard.get(&origin)).map(|(_, report)| *report);
                judge(share, origin)
            }));
            troubles.sort_by_key(|(state, _)| std::cmp::Reverse(*state));
            let presence = match last {
                _ if revoked.contains(&id) => Presence::Revoked,
                None => Presence::Unmanaged,
                Some((age, _)) if age > SILENCE || !hops.contains_key(&id) => Presence::Offline,
                Some(_) => Presence::Online,
            };
            let worst = troubles.first().map_or(SiteState::Current, |(state, _)| *state);
            let mut reasons =
                absence(presence, hops.contains_key(&id), links.down(id).map(|(id, why)| (name(id), why)));
            reasons
                .extend(troubles.into_iter().map(|(_, why)| why).filter(|_| presence != Presence::Revoked));
            Site {
                groups: groups
                    .iter()
                    .filter(|(_, sites)| is_in(sites))
                    .map(|(group, _)| group.clone())
                    .collect(),
                name: name_of_site,
                id,
                is_self,
                presence,
                state: if presence == Presence::Online { worst } else { SiteState::Unknown },
                reasons,
                hops: hops.get(&id).copied(),
                heard_seconds: last.map(|(age, _)| age.as_secs() as u64),
                facts,
            }
        };
        let mut sites = Vec::from_iter(ids.iter().copied().map(site));
        sites.sort_by(|a, b| (!a.is_self, &a.name).cmp(&(!b.is_self, &b.name)));
        Overview { time, policy_version: policy.version, sites, links: links.describe(&hops, name) }
    }

    /// The names of the sites that would be out of reach without that one.
    pub(super) fn reached_only_through(&self, relay: PeerId) -> Vec<String> {
        let (own, roster) = (self.observe(), self.roster.lock());
        let links = Links::new(&reports(self.id, &own, &roster, Timestamp::now()), &[]);
        let (with, without) = (links.hops(self.id, None), links.hops(self.id, Some(relay)));
        let is_stranded = |id: &PeerId| *id != relay && with.contains_key(id) && !without.contains_key(id);
        roster
            .sites
            .iter()
            .filter(|(id, _)| is_stranded(id))
            .map(|(_, entry)| entry.report.name.clone())
            .collect()
    }
}

/// For a site whose name is another's too.
pub(super) fn distinct(name: &str, id: PeerId) -> String {
    format!("{name}~{:.8}", id.to_string())
}

/// This agent's own comes first.
fn reports<'a>(
    id: PeerId,
    own: &'a Report,
    roster: &'a super::Roster,
    now: Timestamp,
) -> Vec<(PeerId, SignedDuration, &'a Report)> {
    let others =
        roster.sites.iter().map(|(id, entry)| (*id, now.duration_since(entry.heard).abs(), &entry.report));
    [(id, SignedDuration::ZERO, own)].into_iter().chain(others).collect()
}

/// `down` are the site's links that are down: the other end, and why.
fn absence<'a>(
    presence: Presence,
    is_reached: bool,
    down: impl Iterator<Item = (String, Option<&'a str>)>,
) -> Vec<String> {
    let first = match (presence, is_reached) {
        (Presence::Online, _) => return Vec::new(),
        (Presence::Revoked, _) => return vec!["it has been revoked".into()],
        (Presence::Unmanaged, true) => {
            "it does not report here; its [manager] may name another agent, or none"
        }
        (Presence::Unmanaged, false) => "it has never reported here, and no link to it is known to work",
        (Presence::Offline, true) => {
            "it is connected, but has stopped reporting; its [manager] may have changed"
        }
        (Presence::Offline, false) => "no link to it works",
    };
    let link = |(name, why): (String, Option<&str>)| {
        format!("its link with {name} is down{}", why.map(|why| format!(": {why}")).unwrap_or_default())
    };
    [first.to_owned()].into_iter().chain(down.filter(|_| !is_reached).take(3).map(link)).collect()
}

/// `version` is that of this agent's policy.
fn own_troubles(report: &Report, is_self: bool, version: u64) -> Vec<Trouble> {
    let policy = report.facts.policy.clone().unwrap_or_default();
    let failures = report
        .config_error
        .clone()
        .into_iter()
        .chain(policy.refusal())
        .chain(report.stranded.clone())
        .map(|why| (SiteState::Failed, why));
    let is_behind = !is_self && policy.received < version;
    failures
        .chain(
            is_behind
                .then(|| (SiteState::Working, format!("it has yet to confirm policy version {version}"))),
        )
        .collect()
}

/// Fills in what the manager knows of a share. `origin` is the last report of its origin.
fn judge(share: &mut Share, origin: Option<&Report>) -> Option<Trouble> {
    let own = &share.status;
    let mut published = origin.into_iter().flat_map(|origin| &origin.facts.shares).map(|share| &share.status);
    let published = published.find(|it| it.role == Role::Origin && it.name == own.name);
    let trouble = share_trouble(own, published);
    share.origin_version = published.map(|it| it.version);
    (share.is_current, share.why_not) = (trouble.is_none(), trouble.as_ref().map(|(_, why)| why.clone()));
    trouble.map(|(state, why)| (state, format!("{}: {why}", share.status.name)))
}

fn share_trouble(share: &ShareStatus, published: Option<&ShareStatus>) -> Option<Trouble> {
    let work = if share.role == Role::Origin { "hash" } else { "fetch" };
    let left = (share.pending_files > 0).then(|| {
        let time = share.seconds_left.map(|it| format!(", about {}", units::span(Duration::from_secs(it))));
        let (files, bytes) = (units::count(share.pending_files, "file"), units::bytes(share.pending_bytes));
        format!("{files}, {bytes} left to {work}{}", time.unwrap_or_default())
    });
    let outstanding = share.outstanding.first().map(|first| {
        format!(
            "{} outstanding, such as {}: {}",
            units::count(share.outstanding_count, "path"),
            first.path,
            first.reason
        )
    });
    let state = match share.state {
        ShareState::Scanning | ShareState::Fetching => SiteState::Working,
        ShareState::Waiting | ShareState::Paused | ShareState::Deferred | ShareState::Incomplete => {
            SiteState::Waiting
        }
        ShareState::Held | ShareState::Failed => SiteState::Failed,
        ShareState::Current => return lag(share, published),
    };
    let facts = Vec::from_iter([share.reason.clone(), left, outstanding].into_iter().flatten());
    Some((state, if facts.is_empty() { units::share_state(share.state).into() } else { facts.join("; ") }))
}

/// Of a share that takes itself for current.
fn lag(share: &ShareStatus, published: Option<&ShareStatus>) -> Option<Trouble> {
    if let Some(origin) = published
        .filter(|it| it.version > 0 && (it.generation != share.generation || it.version > share.version))
    {
        return Some((
            SiteState::Working,
            format!("it has version {}, and the origin {}", share.version, origin.version),
        ));
    }
    let writing = share.writing.as_ref().filter(|writing| writing.unsent_changes > 0)?;
    let is_held =
        writing.problem.is_some() || matches!(writing.mode, WritingMode::Weak | WritingMode::Disconnected);
    let why = writing.problem.as_ref().map(|why| format!(": {why}")).unwrap_or_default();
    let state = if is_held { SiteState::Waiting } else { SiteState::Working };
    Some((
        state,
        format!("{} made there not yet at the origin{why}", units::count(writing.unsent_changes, "change")),
    ))
}
