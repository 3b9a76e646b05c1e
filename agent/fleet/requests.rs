//! What commands and the API may ask of a fleet. Each answer is the JSON that both of them give.

use std::sync::Arc;

use jiff::Timestamp;
use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::history::History;
use super::{Fleet, Inviting, Role, Span};

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Reload,
    Overview,
    History {
        site: PeerId,
        span: Span,
    },
    /// This agent's own.
    Policy,
    PolicyVersion(u64),
    /// The text of its manager's.
    ReceivedPolicy,
    Preview {
        text: String,
    },
    Apply {
        text: String,
        base_version: Option<u64>,
        author: String,
        comment: String,
    },
    RollBack {
        version: Option<u64>,
        author: String,
    },
    Invite(Inviting),
    Revoke {
        site: String,
        undo: bool,
    },
    Tokens,
    AddToken {
        name: String,
        role: Role,
    },
    RemoveToken {
        name: String,
    },
    /// In seconds, or `null`.
    ClockOffset(PeerId),
}

/// What was asked for does not exist.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Missing(pub(crate) String);

#[derive(Debug, thiserror::Error)]
#[error("the policy is at version {current}, and this change was based on version {base}; load it again")]
pub(crate) struct Outdated {
    pub(super) base: u64,
    pub(super) current: u64,
}

impl Fleet {
    /// What has been begun is finished, even if the asker has gone.
    pub(crate) async fn answer(self: &Arc<Self>, request: Request) -> anyhow::Result<Value> {
        let (own, (sender, answer)) = (self.clone(), tokio::sync::oneshot::channel());
        {
            let mut tasks = self.tasks.lock().await;
            while tasks.try_join_next().is_some() {}
            tasks.spawn(async move { drop(sender.send(own.perform(request).await)) });
        }
        answer.await.map_err(|_| anyhow::anyhow!("the agent has stopped or failed; see its log"))?
    }

    async fn perform(&self, request: Request) -> anyhow::Result<Value> {
        Ok(match request {
            Request::Reload => json!(self.reload().await?),
            Request::Overview => json!(self.overview().await),
            Request::History { site, span } => self.history(site, span)?,
            Request::Policy => self.describe_policy().await,
            Request::PolicyVersion(version) => json!(self.policy_version(version).await?),
            Request::ReceivedPolicy => json!(self.in_force().received),
            Request::Preview { text } => json!(self.preview(&text).await?),
            Request::Apply { text, base_version, author, comment } => {
                json!(self.apply(&text, base_version, &author, &comment).await?)
            }
            Request::RollBack { version, author } => json!(self.roll_back(version, &author).await?),
            Request::Invite(order) => json!(self.invite(order).await?),
            Request::Revoke { site, undo: false } => json!(self.revoke(site.trim()).await?),
            Request::Revoke { site, undo: true } => json!(self.reinstate(site.trim()).await?),
            Request::Tokens => json!(self.list_tokens()),
            Request::AddToken { name, role } => json!(self.add_token(&name, role).await?),
            Request::RemoveToken { name } => json!(self.remove_token(&name).await?),
            Request::ClockOffset(peer) => {
                json!(self.view.engine.clock_offset(peer).await.map(|it| it.as_secs_f64()))
            }
        })
    }

    fn history(&self, site: PeerId, span: Span) -> anyhow::Result<Value> {
        let in_force = self.in_force();
        let roster = self.roster.lock();
        let none = History::default();
        let is_listed = in_force.is_peer(site) || in_force.is_revoked(site);
        let history = match roster.sites.get(&site) {
            _ if site == self.id => &roster.own,
            Some(entry) => &entry.history,
            None if is_listed => &none,
            None => return Err(Missing(format!("there is no site {site}")).into()),
        };
        Ok(history.describe(span, Timestamp::now()))
    }
}
