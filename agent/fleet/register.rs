//! All that has been decided at this agent, and the edict that tells its sites. A decision is on the disk before it is
//! sent or obeyed.

use std::sync::Arc;

use jiff::Timestamp;
use longhaul_engine::Bulletin;
use serde::{Deserialize, Serialize};

use super::Fleet;
use super::edict::{Edict, Revocation, Sealed};
use super::governing::PolicyRecord;
use super::invitations::Invitation;
use super::tokens::Token;
use crate::config::policy::Policy;
use crate::exit::usage;
use crate::home::Home;
use crate::saved;

const MAX_VERSIONS: usize = 50;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Register {
    /// The newest first.
    pub(super) history: Vec<PolicyRecord>,
    pub(super) revoked: Vec<Revocation>,
    pub(super) invitations: Vec<Invitation>,
    pub(super) tokens: Vec<Token>,
    bulletin: Option<Sealed>,
}

impl Register {
    pub(super) fn load(home: &Home) -> anyhow::Result<Self> {
        saved::load(&home.fleet())
    }

    pub(super) fn version(&self) -> u64 {
        self.history.first().map_or(0, |record| record.version)
    }

    pub(super) fn record(&mut self, record: PolicyRecord) {
        self.history.insert(0, record);
        self.history.truncate(MAX_VERSIONS);
    }
}

impl Fleet {
    /// The register's policy, with the names that this agent now has for its peers.
    pub(super) fn policy(&self, register: &Register) -> Policy {
        let in_force = self.in_force();
        let listed = in_force.config.peers.iter().filter(|(_, peer)| !peer.is_key_only);
        let peers = listed.map(|(name, peer)| (name.clone(), peer.id));
        let names = peers.chain([(in_force.config.name.clone(), self.id)]).collect();
        let text = register.history.first().map(|record| record.text.clone()).unwrap_or_default();
        Policy { version: register.version(), text, names }
    }

    /// Puts `new` in the place of `register`, and returns once this agent obeys it.
    pub(super) async fn decide(&self, register: &mut Register, mut new: Register) -> anyhow::Result<()> {
        let inherited = self.in_force().revoked.clone().into_iter().filter(|it| it.by != self.id);
        let edict = Edict {
            policy: if new.version() == 0 { Policy::default() } else { self.policy(&new) },
            revoked: new.revoked.iter().cloned().chain(inherited).collect(),
        };
        let mut bulletin = new.bulletin.as_ref().and_then(|sealed| sealed.open(self.id));
        if bulletin.as_ref().and_then(Edict::of).unwrap_or_default() != edict {
            // By the clock, so that it passes those from before a restore.
            let serial = bulletin
                .map_or(0, |old| old.serial() + 1)
                .max(Timestamp::now().as_millisecond().max(1) as u64);
            let signed = self.courier.sign(serial, &serde_json::to_vec(&edict)?);
            bulletin = Some(signed.map_err(|why| usage(format_args!("the policy cannot be sent: {why}")))?);
            new.bulletin = bulletin.as_ref().map(Sealed::new);
        }
        if new == *register {
            return Ok(());
        }
        saved::save(self.home.fleet(), &new).await?;
        *register = new;
        self.tokens.write().clone_from(&register.tokens);
        self.expect_guests(register);
        let mut steward = self.steward.lock().await;
        steward.set_revoked(&register.revoked).await;
        if let Some(bulletin) = bulletin.clone() {
            steward.receive(self.id, bulletin).await;
        }
        self.put_in_force(steward.in_force(), false).await;
        // Only now: a revoked relay that passed the news on would leave its sites no way to hear it undone.
        self.courier.bulletins(self.id, bulletin);
        Ok(())
    }

    /// Signs again when a peer is added or this agent's own manager revokes a site. It also takes over a later edict of
    /// its own from a site, as there is after the home has been restored from a backup.
    pub(super) async fn keep_edict_current(self: Arc<Self>) {
        let own = |register: &Register| register.bulletin.as_ref().and_then(|sealed| sealed.open(self.id));
        let mut bulletins = self.courier.bulletins(self.id, own(&*self.register.lock().await));
        let mut changes = self.in_force.subscribe();
        loop {
            {
                let mut register = self.register.lock().await;
                let (mut new, known) = (register.clone(), own(&register).map_or(0, |it| it.serial()));
                let later = bulletins.borrow_and_update().clone().filter(|it| it.serial() > known);
                if let Some(later) = later {
                    self.recover(&mut new, &later);
                }
                if let Err(error) = self.decide(&mut register, new).await {
                    tracing::error!("the sites cannot be told of a change: {error:#}");
                }
            }
            tokio::select! {
                _ = bulletins.changed() => {}
                _ = changes.changed() => {}
            }
        }
    }

    fn recover(&self, register: &mut Register, bulletin: &Bulletin) {
        let Some(Edict { policy: Policy { version, text, .. }, revoked }) = Edict::of(bulletin) else {
            return;
        };
        tracing::warn!(
            "a site holds a later policy of this agent's than its home does; taking over version {version}"
        );
        register.bulletin = Some(Sealed::new(bulletin));
        register.revoked = revoked.into_iter().filter(|it| it.by == self.id).collect();
        if version > register.version() {
            let comment = "recovered from a site".into();
            register.record(PolicyRecord {
                version,
                time: Timestamp::now(),
                author: String::new(),
                comment,
                text,
            });
        }
    }
}
