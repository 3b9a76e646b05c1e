//! Applies and rolls back this agent's policy, and tells its history.

use jiff::Timestamp;
use longhaul_lar::printable;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::register::Register;
use super::{Fleet, Missing, Outdated, Preview};
use crate::config::policy::Policy;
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

impl Fleet {
    pub(super) async fn describe_policy(&self) -> Value {
        let register = self.register.lock().await;
        let entry = |record: &PolicyRecord| {
            let PolicyRecord { version, time, author, comment, .. } = record;
            json!({ "version": version, "time": time, "author": author, "comment": comment })
        };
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

    /// The register is not locked while the policy is tried, since that can take a while.
    pub(super) async fn apply(
        &self,
        text: &str,
        base_version: Option<u64>,
        author: &str,
        comment: &str,
    ) -> anyhow::Result<Preview> {
        let old = self.policy(&*self.register.lock().await);
        let base = base_version.unwrap_or(old.version);
        let (Policy { version, text, .. }, preview) = self.compare(old.clone(), text).await?;
        let mut register = self.register.lock().await;
        if [base, old.version] != [register.version(); 2] {
            return Err(Outdated { base, current: register.version() }.into());
        }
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
            self.decide(&mut register, new).await?;
            tracing::info!("signed policy version {version}, by {author}");
        }
        Ok(preview)
    }

    /// The old text gets a new version, so that the history only grows.
    pub(super) async fn roll_back(&self, version: Option<u64>, author: &str) -> anyhow::Result<Preview> {
        let register = self.register.lock().await;
        let base @ 1.. = register.version() else { return Err(usage("there is no policy to roll back")) };
        let version = version.unwrap_or_else(|| register.history.get(1).map_or(0, |record| record.version));
        let text = if version == 0 { String::new() } else { find(&register, version)?.text.clone() };
        drop(register);
        self.apply(&text, Some(base), author, &format!("back to version {version}")).await
    }
}

fn find(register: &Register, version: u64) -> anyhow::Result<&PolicyRecord> {
    let record = register.history.iter().find(|record| record.version == version);
    record.ok_or_else(|| Missing(format!("there is no version {version} in the policy's history")).into())
}
