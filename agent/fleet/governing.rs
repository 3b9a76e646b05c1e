//! Previews, applies and rolls back this agent's policy.

use std::collections::BTreeSet;

use jiff::Timestamp;
use longhaul_lar::printable;
use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::register::Register;
use super::{Fleet, Missing, Outdated};
use crate::config::policy::{Addressee, Change, Outline, Policy};
use crate::config::text;
use crate::exit::usage;

const MAX_COMMENT_CHARS: usize = 500;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PolicyRecord {
    pub(crate) version: u64,
    pub(crate) time: Timestamp,
    pub(crate) author: String,
    pub(crate) comment: String,
    #[serde(default)]
    pub(crate) text: String,
}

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
    pub(crate) changes: Vec<Change>,
    /// Why it would refuse the policy.
    pub(crate) error: Option<String>,
}

impl Fleet {
    pub(super) async fn describe_policy(&self) -> Value {
        let register = self.register.lock().await;
        let entry = |PolicyRecord { version, time, author, comment, .. }: &PolicyRecord| json!({ "version": version, "time": time, "author": author, "comment": comment });
        let (policy, history) = (self.policy(&register), Vec::from_iter(register.history.iter().map(entry)));
        json!({ "version": policy.version, "text": policy.text, "groups": policy.groups(), "history": history })
    }

    pub(super) async fn policy_version(&self, version: u64) -> anyhow::Result<PolicyRecord> {
        find(&*self.register.lock().await, version).cloned()
    }

    pub(super) async fn preview(&self, text: &str) -> anyhow::Result<Preview> {
        let old = self.policy(&*self.register.lock().await);
        Ok(self.compare(old, text).await?.1)
    }

    pub(super) async fn apply(
        &self,
        text: &str,
        base_version: Option<u64>,
        author: &str,
        comment: &str,
    ) -> anyhow::Result<Preview> {
        let mut register = self.register.lock().await;
        if let Some(base) = base_version.filter(|base| *base != register.version()) {
            return Err(Outdated { base, current: register.version() }.into());
        }
        self.enact(&mut register, text, author, comment).await
    }

    /// The old text gets a new version, so that the history only grows.
    pub(super) async fn roll_back(&self, version: Option<u64>, author: &str) -> anyhow::Result<Preview> {
        let mut register = self.register.lock().await;
        if register.version() == 0 {
            return Err(usage("there is no policy to roll back"));
        }
        let version = version.unwrap_or_else(|| register.history.get(1).map_or(0, |record| record.version));
        let text = if version == 0 { String::new() } else { find(&register, version)?.text.clone() };
        self.enact(&mut register, &text, author, &format!("back to version {version}")).await
    }

    async fn enact(
        &self,
        register: &mut Register,
        text: &str,
        author: &str,
        comment: &str,
    ) -> anyhow::Result<Preview> {
        let (Policy { version, text, .. }, preview) = self.compare(self.policy(register), text).await?;
        if version != register.version() {
            let (mut new, author) = (register.clone(), printable(author));
            let comment = printable(comment).chars().take(MAX_COMMENT_CHARS).collect();
            new.record(PolicyRecord {
                version,
                time: Timestamp::now(),
                author: author.clone(),
                comment,
                text,
            });
            self.decide(register, new).await?;
            tracing::info!("signed policy version {version}, by {author}");
        }
        Ok(preview)
    }

    /// A text that has not changed keeps its version.
    async fn compare(&self, old: Policy, text: &str) -> anyhow::Result<(Policy, Preview)> {
        let text = text::decode(text.as_bytes()).map_err(usage)?;
        let new =
            Policy { version: old.version + u64::from(text != old.text), text, names: old.names.clone() };
        let (in_force, own_id) = (self.in_force(), self.id);
        let own = in_force
            .config
            .manager
            .is_none()
            .then(|| (own_id, in_force.config.name.clone(), in_force.outline.clone()));
        let mut members = Vec::from_iter(own.into_iter().chain(self.roster.lock().outlines()));
        members.retain(|(id, ..)| in_force.revoked.iter().all(|it| it.id != *id));
        let rehearse =
            move || new.vet().map_err(usage).map(|()| (preview(&old, &new, &members, own_id), new));
        let (mut preview, new) = tokio::task::spawn_blocking(rehearse).await??;
        for (share, site) in
            in_force.config.publish.keys().flat_map(|share| preview.sites.iter().map(move |it| (share, it)))
        {
            let is_about =
                |change: &Change| format!("{}.", change.key).starts_with(&format!("subscribe.{share}."));
            let subscribes = site.changes.iter().any(|change| change.after.is_some() && is_about(change));
            if subscribes && site.id != own_id && !self.view.engine.may_read(share, site.id) {
                preview.warnings.push(format!(
                    "{} is not in the `to` of share {share}, so it would get nothing",
                    site.name
                ));
            }
        }
        Ok((new, preview))
    }
}

fn find(register: &Register, version: u64) -> anyhow::Result<&PolicyRecord> {
    let record = register.history.iter().find(|record| record.version == version);
    record.ok_or_else(|| Missing(format!("there is no version {version} in the policy's history")).into())
}

fn preview(old: &Policy, new: &Policy, members: &[(PeerId, String, Outline)], own_id: PeerId) -> Preview {
    let sites = members
        .iter()
        .map(|(id, name, outline)| (Addressee { id: *id, name, is_signer: *id == own_id }, outline));
    let sites = Vec::from_iter(sites);
    let changes = new.changes(old, &Vec::from_iter(sites.iter().map(|(site, _)| *site)));
    let effects =
        sites.iter().zip(changes).zip(new.rehearse(&sites)).map(|(((site, _), changes), mistake)| Effect {
            name: new.name_of(*site).map_or_else(|| site.id.to_string(), String::from),
            id: site.id,
            changes,
            error: mistake.map(|mistake| mistake.to_string()),
        });
    let mut effects = Vec::from_iter(effects);
    effects.sort_by(|a, b| a.name.cmp(&b.name));
    let heard = BTreeSet::from_iter(effects.iter().map(|effect| &effect.name));
    let unheard = new.sites().into_iter().filter(|name| !heard.contains(name));
    let warnings = unheard.map(|name| match new.names.contains_key(&name) {
        true => format!(
            "{name} does not report here; it follows this policy only if its [manager] names this agent"
        ),
        false => format!("no site called {name} is known here"),
    });
    Preview { version: new.version, warnings: warnings.collect(), sites: effects }
}
