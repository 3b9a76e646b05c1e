//! The whole fleet at a glance: whether each site has everything and, if not, why not.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use longhaul_engine::{Role, ShareState, ShareStatus, WritingMode};
use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};

use super::links::{Link, Links, SILENCE};
use super::report::{Facts, Report, Share};
use super::{Fleet, InForce};
use crate::config::policy::{Addressee, Policy};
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
        let (own, in_force, time) = (self.observe(), self.in_force(), Timestamp::now());
        let roster = self.roster.lock();
        let picture = Picture::new(self.id, &policy, &in_force, &reports(self.id, &own, &roster, time));
        let mut sites = Vec::from_iter(picture.ids.iter().map(|&id| picture.site(id)));
        sites.sort_by(|a, b| (!a.is_self, &a.name).cmp(&(!b.is_self, &b.name)));
        let links = picture.links.describe(&picture.hops, |id| picture.name(id));
        Overview { time, policy_version: policy.version, sites, links }
    }

    /// The names of the sites that would be out of reach without that one.
    pub(super) fn reached_only_through(&self, relay: PeerId) -> Vec<String> {
        let own = self.observe();
        let roster = self.roster.lock();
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

/// All that is known of the fleet at one moment.
struct Picture<'a> {
    own_id: PeerId,
    policy: &'a Policy,
    groups: BTreeMap<String, Vec<String>>,
    revoked: Vec<PeerId>,
    /// The sites to list: those that report, are named by the policy, or have been revoked.
    ids: BTreeSet<PeerId>,
    /// Each site's last report, with its age.
    heard: BTreeMap<PeerId, (SignedDuration, &'a Report)>,
    names: BTreeMap<PeerId, &'a String>,
    /// How many of the listed sites have each name.
    bearers: BTreeMap<&'a String, u32>,
    links: Links,
    hops: BTreeMap<PeerId, u32>,
}

impl<'a> Picture<'a> {
    fn new(
        own_id: PeerId,
        policy: &'a Policy,
        in_force: &'a InForce,
        reports: &[(PeerId, SignedDuration, &'a Report)],
    ) -> Self {
        let revoked = in_force.revoked_ids();
        let links = Links::new(reports, &revoked);
        let hops = links.hops(own_id, None);
        let heard = BTreeMap::from_iter(reports.iter().map(|&(id, age, report)| (id, (age, report))));
        let ids = BTreeSet::from_iter(heard.keys().chain(policy.names.values()).chain(&revoked).copied());
        // From the least trusted source of a name to the most, since the last wins.
        let hearsay = reports.iter().flat_map(|&(_, _, report)| &report.links);
        let mut names = BTreeMap::from_iter(hearsay.filter_map(|link| Some((link.id?, &link.name))));
        names.extend(in_force.revoked.iter().map(|it| (it.id, &it.name)));
        names.extend(reports.iter().map(|&(id, _, report)| (id, &report.name)));
        names.extend(policy.names.iter().map(|(name, id)| (*id, name)));
        let mut bearers = BTreeMap::new();
        for &name in ids.iter().filter_map(|id| names.get(id)) {
            *bearers.entry(name).or_default() += 1;
        }
        Self { own_id, policy, groups: policy.groups(), revoked, ids, heard, names, bearers, links, hops }
    }

    /// A name that several sites have is made [`distinct`], except for the site to which this agent has given it.
    fn name(&self, id: PeerId) -> String {
        match self.names.get(&id) {
            Some(&name) if self.bearers.get(name) <= Some(&1) || self.policy.names.get(name) == Some(&id) => {
                name.clone()
            }
            name => distinct(name.map_or("", |name| name), id),
        }
    }

    fn groups_of(&self, id: PeerId) -> Vec<String> {
        let name = self.names.get(&id).map_or("", |name| name);
        let called = self.policy.name_of(Addressee { id, name, is_signer: id == self.own_id });
        let is_in = |sites: &[String]| sites.iter().any(|site| Some(site.as_str()) == called);
        self.groups.iter().filter(|(_, sites)| is_in(sites)).map(|(group, _)| group.clone()).collect()
    }

    fn presence(&self, id: PeerId) -> Presence {
        match self.heard.get(&id) {
            _ if self.revoked.contains(&id) => Presence::Revoked,
            None => Presence::Unmanaged,
            Some(&(age, _)) if age > SILENCE || !self.hops.contains_key(&id) => Presence::Offline,
            Some(_) => Presence::Online,
        }
    }

    /// The site's facts with each share [judged](judge), and its troubles from the worst.
    fn assess(&self, id: PeerId) -> (Facts, Vec<Trouble>) {
        let Some(&(_, report)) = self.heard.get(&id) else { return Default::default() };
        let mut facts = report.facts.clone();
        let mut troubles = own_troubles(report, id == self.own_id, self.policy.version);
        for share in &mut facts.shares {
            let origin = share.origin.and_then(|origin| self.heard.get(&origin)).map(|&(_, report)| report);
            troubles.extend(judge(share, origin));
        }
        troubles.sort_by_key(|(state, _)| std::cmp::Reverse(*state));
        (facts, troubles)
    }

    fn site(&self, id: PeerId) -> Site {
        let presence = self.presence(id);
        let (facts, troubles) = self.assess(id);
        let worst = troubles.first().map_or(SiteState::Current, |(state, _)| *state);
        let down = self.links.down(id).map(|(other, why)| (self.name(other), why));
        let mut reasons = absence(presence, self.hops.contains_key(&id), down);
        if presence != Presence::Revoked {
            reasons.extend(troubles.into_iter().map(|(_, why)| why));
        }
        Site {
            name: self.name(id),
            id,
            is_self: id == self.own_id,
            groups: self.groups_of(id),
            presence,
            state: if presence == Presence::Online { worst } else { SiteState::Unknown },
            reasons,
            hops: self.hops.get(&id).copied(),
            heard_seconds: self.heard.get(&id).map(|(age, _)| age.as_secs() as u64),
            facts,
        }
    }
}

/// The name with the start of the id, for a site whose name is another's too.
pub(super) fn distinct(name: &str, id: PeerId) -> String {
    format!("{name}~{:.8}", id.to_string())
}

/// Each report with its site and its age. This agent's own comes first.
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

/// Why a site is not online. `down` are the site's links that are down: the other end, and why.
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

/// What is amiss with a share that takes itself for current.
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
