//! What a policy would do at each site, worked out from the sites' last reports.

use std::collections::{BTreeMap, BTreeSet};

use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};

use super::Fleet;
use super::edict::Edict;
use super::report::Report;
use crate::config::policy::{Addressee, Change, Policy};
use crate::config::text;
use crate::exit::usage;
use crate::report::units;

/// It leaves room in a bulletin for revocations, which no policy may stand in the way of.
const MAX_SIGNED_BYTES: usize = 192 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Preview {
    pub(crate) version: u64,
    pub(crate) warnings: Vec<String>,
    pub(crate) sites: Vec<Effect>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Effect {
    pub(crate) name: String,
    id: PeerId,
    /// Without those that the site's own keys override.
    pub(crate) changes: Vec<Change>,
    /// Why it would refuse the policy.
    pub(crate) error: Option<String>,
}

impl Fleet {
    /// The policy that `text` would make, and what that would change. A text that has not changed keeps its version.
    pub(super) async fn compare(&self, old: Policy, text: &str) -> anyhow::Result<(Policy, Preview)> {
        let text = text::decode(text.as_bytes()).map_err(usage)?;
        let new =
            Policy { version: old.version + u64::from(text != old.text), text, names: old.names.clone() };
        let (in_force, own_id) = (self.in_force(), self.id);
        let mut reports = vec![(own_id, self.observe())];
        reports.extend(self.roster.lock().sites.iter().map(|(id, entry)| (*id, entry.report.clone())));
        reports.retain(|(id, _)| !in_force.is_revoked(*id));
        let (courier, engine) = (self.courier.clone(), self.view.engine.clone());
        let work = move || {
            new.vet().map_err(usage)?;
            let edict = serde_json::to_vec(&Edict { policy: new.clone(), revoked: Vec::new() })?;
            if !courier.sign(0, &edict).is_ok_and(|it| it.to_bytes().len() <= MAX_SIGNED_BYTES) {
                let limit = MAX_SIGNED_BYTES >> 10;
                return Err(usage(format_args!(
                    "a policy and the names of the sites have at most {limit} KiB when compressed"
                )));
            }
            let is_withheld = |share: &str, site| {
                in_force.config.publish.contains_key(share) && !engine.may_read(share, site)
            };
            // An agent that has a manager does not follow its own policy.
            let followers = &reports[usize::from(in_force.config.manager.is_some())..];
            let sites = effects(&old, &new, followers, own_id);
            let mut warnings = unknown_names(&new, &sites, &reports);
            warnings.extend(doubts(&sites, followers, own_id, is_withheld));
            let mut sites =
                Vec::from_iter(sites.into_iter().zip(followers).map(|(mut site, (_, report))| {
                    site.changes.retain(|change| !report.outline.overrides(change));
                    site
                }));
            sites.sort_by(|a, b| a.name.cmp(&b.name));
            let preview = Preview { version: new.version, warnings, sites };
            Ok((new, preview))
        };
        tokio::task::spawn_blocking(work).await?
    }
}

/// What the new policy does at each site, in the order of the reports.
fn effects(old: &Policy, new: &Policy, reports: &[(PeerId, Report)], own_id: PeerId) -> Vec<Effect> {
    let sites = Vec::from_iter(reports.iter().map(|(id, report)| {
        (Addressee { id: *id, name: &report.name, is_signer: *id == own_id }, &report.outline)
    }));
    let changes = new.changes(old, &Vec::from_iter(sites.iter().map(|(site, _)| *site)));
    let effects =
        sites.iter().zip(changes).zip(new.rehearse(&sites)).map(|(((site, _), changes), mistake)| Effect {
            name: new
                .name_of(*site)
                .map_or_else(|| super::overview::distinct(site.name, site.id), String::from),
            id: site.id,
            changes,
            error: mistake.map(|mistake| mistake.to_string()),
        });
    effects.collect()
}

/// Sites, shares and peers that the policy names, and that are probably misspelt.
fn unknown_names(policy: &Policy, sites: &[Effect], reports: &[(PeerId, Report)]) -> Vec<String> {
    let (mentions, outlines) = (policy.mentions(), || reports.iter().map(|(_, report)| &report.outline));
    let heard = BTreeSet::from_iter(sites.iter().map(|site| &site.name));
    let sites = mentions.sites.iter().filter(|name| !heard.contains(name)).map(|name| {
        match policy.names.contains_key(name) {
            true => format!(
                "{name} does not report here; it follows this policy only if its [manager] names this agent"
            ),
            false => format!("no site called {name} is known here"),
        }
    });
    let shares = mentions.shares.iter().filter(|name| !outlines().any(|it| it.has_share(name)));
    let peers = mentions
        .peers
        .iter()
        .filter(|name| !policy.names.contains_key(*name) && !outlines().any(|it| it.has_peer(name)));
    sites
        .chain(shares.map(|name| format!("no site that reports here has a share called {name}")))
        .chain(peers.map(|name| format!("no site that reports here has a peer called {name}")))
        .collect()
}

/// What would not go as its author probably expects, each once, with the sites concerned.
fn doubts(
    sites: &[Effect],
    reports: &[(PeerId, Report)],
    own_id: PeerId,
    is_withheld: impl Fn(&str, PeerId) -> bool,
) -> Vec<String> {
    let mut doubts = BTreeMap::<String, BTreeSet<&str>>::new();
    for (site, (_, report)) in sites.iter().zip(reports) {
        let has_unsent = |name: &str| {
            let shares =
                report.facts.shares.iter().map(|share| &share.status).filter(|share| share.name == name);
            shares.filter_map(|share| share.writing.as_ref()).any(|writing| writing.unsent_changes > 0)
        };
        for change in &site.changes {
            let doubt = match (change.share(), &change.after) {
                (Some(share), Some(_)) if site.id != own_id && is_withheld(share, site.id) => {
                    format!("the `to` of share {share} lacks")
                }
                (Some(share), None) if has_unsent(share) && !report.outline.has_share(share) => {
                    format!("changes to {share} are unsent, and stay so without a subscription, at")
                }
                (_, Some(_)) if report.outline.overrides(change) => {
                    format!("{} has no effect, since their own configuration sets it, at", change.key)
                }
                _ => continue,
            };
            doubts.entry(doubt).or_default().insert(&site.name);
        }
    }
    doubts
        .into_iter()
        .map(|(doubt, names)| format!("{doubt} {}", units::some_of(&Vec::from_iter(names))))
        .collect()
}
