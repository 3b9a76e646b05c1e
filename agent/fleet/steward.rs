//! Works out what an agent runs by: its own configuration, over its manager's policy, less the revoked sites.
//!
//! A policy that does not fit leaves the last that did in force. Revocations hold whether or not it fits. Both are on
//! the disk before they are in force, so they outlast a restart with no link.

use std::net::SocketAddr;
use std::sync::Arc;

use longhaul_engine::Bulletin;
use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};

use super::edict::{Edict, Revocation, Sealed};
use crate::agent::Notes;
use crate::config::policy::{Outline, Policy, Week};
use crate::config::{Config, Own};
use crate::exit::usage;
use crate::home::Home;
use crate::{clock, saved};

#[derive(Clone)]
pub(crate) struct Steward {
    home: Home,
    id: PeerId,
    /// As the configuration had it when the agent started.
    listen: SocketAddr,
    /// The last that was valid. The file may be half edited when a policy arrives.
    own: Arc<Own>,
    kept: Kept,
    /// The sites that this agent has revoked itself.
    revoked: Vec<Revocation>,
    in_force: Arc<InForce>,
}

/// The manager's bulletins that are saved in the home.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Kept {
    newest: Option<Sealed>,
    applied: Option<Sealed>,
}

pub(crate) struct InForce {
    pub(crate) config: Config,
    pub(crate) policy: PolicyState,
    /// The newest, even if it has been refused.
    pub(super) received: Policy,
    /// By this agent or by its managers.
    pub(super) revoked: Vec<Revocation>,
    pub(super) outline: Outline,
    pub(super) week: Week,
    /// For `status`, besides those that the engine reports itself.
    warnings: Vec<String>,
}

/// Versions of the policy that a site follows. They are 0 before the first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PolicyState {
    pub(crate) applied: u64,
    pub(crate) received: u64,
    /// Why the one received is not in force.
    pub(crate) error: Option<String>,
}

impl PolicyState {
    pub(crate) fn refusal(&self) -> Option<String> {
        let rest = match self.applied {
            0 => "none is in force".to_owned(),
            applied => format!("version {applied} stays in force"),
        };
        self.error
            .as_ref()
            .map(|why| format!("policy version {} is refused, and {rest}: {why}", self.received))
    }
}

impl InForce {
    pub(super) fn is_revoked(&self, site: PeerId) -> bool {
        self.revoked.iter().any(|it| it.id == site)
    }

    pub(super) fn revoked_ids(&self) -> Vec<PeerId> {
        self.revoked.iter().map(|it| it.id).collect()
    }

    pub(super) fn is_peer(&self, site: PeerId) -> bool {
        self.config.peers.values().any(|peer| peer.id == site)
    }

    /// Fills in what `status` says of the configuration.
    pub(crate) fn describe(&self, notes: &mut Notes) {
        notes.name.clone_from(&self.config.name);
        notes.timezone = self.config.bandwidth.zone.iana_name().map(str::to_owned);
        notes.warnings.clone_from(&self.warnings);
        notes.manager = self.config.manager.as_ref().map(|manager| manager.peer.clone());
        notes.policy = self.policy.clone();
        let is_undialled =
            |name: &str| self.config.peers.get(name).is_some_and(|peer| peer.addresses.is_empty());
        let shares = self.config.subscribe.iter().filter(|(_, share)| is_undialled(&share.from));
        notes.undialled_origins = shares.map(|(name, share)| (name.clone(), share.from.clone())).collect();
    }

    pub(crate) fn log_warnings(&self) {
        self.config
            .warnings
            .iter()
            .chain(&self.warnings)
            .chain(&self.policy.refusal())
            .for_each(|it| tracing::warn!("{it}"));
    }
}

impl Steward {
    /// For a command that needs no agent. It blocks.
    pub(crate) fn look(home: &Home) -> anyhow::Result<Arc<InForce>> {
        match home.find_identity()? {
            Some(identity) => {
                Ok(Self::load(home, identity.id(), super::Register::load(home)?.revoked)?.in_force)
            }
            None => Ok(Arc::new(alone(&Own::load(home, None).map_err(usage)?))),
        }
    }

    /// It blocks.
    pub(super) fn load(home: &Home, id: PeerId, revoked: Vec<Revocation>) -> anyhow::Result<Self> {
        let own = Arc::new(Own::load(home, Some(id)).map_err(usage)?);
        let kept = saved::load(&home.manager())?;
        let listen = own.config.listen;
        let in_force = Arc::new(alone(&own));
        Ok(Self { home: home.clone(), id, listen, own, kept, revoked, in_force }.settled())
    }

    pub(crate) fn in_force(&self) -> Arc<InForce> {
        self.in_force.clone()
    }

    /// Whose edicts count, and the newest of them that is here.
    pub(super) fn following(&self) -> (PeerId, Option<Bulletin>) {
        let signer = self.own.config.manager.as_ref().map_or(self.id, |manager| manager.id);
        (signer, self.kept.newest.as_ref().and_then(|sealed| sealed.open(signer)))
    }

    pub(super) async fn reload(&mut self) -> anyhow::Result<()> {
        let (home, id) = (self.home.clone(), self.id);
        let own = tokio::task::spawn_blocking(move || Own::load(&home, Some(id))).await?.map_err(usage)?;
        self.adopt(Self { own: Arc::new(own), ..self.clone() }).await;
        Ok(())
    }

    pub(super) async fn receive(&mut self, signer: PeerId, bulletin: Bulletin) {
        let ((followed, newest), before) = (self.following(), self.in_force.policy.clone());
        if signer != followed || newest.is_some_and(|newest| newest.serial() >= bulletin.serial()) {
            return;
        }
        let kept = Kept { newest: Some(Sealed::new(&bulletin)), ..self.kept.clone() };
        self.adopt(Self { kept, ..self.clone() }).await;
        match &self.in_force.policy {
            policy if *policy == before => {}
            policy if let Some(refusal) = policy.refusal() => tracing::error!("{refusal}"),
            policy => tracing::info!("policy version {} is in force", policy.applied),
        }
    }

    pub(super) async fn set_revoked(&mut self, revoked: &[Revocation]) {
        if self.revoked != revoked {
            self.adopt(Self { revoked: revoked.to_vec(), ..self.clone() }).await;
        }
    }

    async fn adopt(&mut self, next: Self) {
        // The folders that a policy names may be on a mount that hangs.
        let Ok(next) = tokio::task::spawn_blocking(move || next.settled()).await else { return };
        if next.kept != self.kept
            && let Err(error) = saved::save(self.home.manager(), &next.kept).await
        {
            tracing::error!("the policy will not outlast a restart: {error:#}");
        }
        *self = next;
    }

    /// Works out what is in force. It blocks.
    fn settled(mut self) -> Self {
        let (signer, newest) = self.following();
        let (mut new, edict) = (alone(&self.own), newest.as_ref().map(Edict::of));
        let former = self.kept.applied.as_ref().and_then(|sealed| Edict::of(&sealed.open(signer)?));
        let apply = |edict: &Edict| self.own.under(&edict.policy, signer == self.id, &self.home);
        let outcome = match &edict {
            Some(Some(edict)) => {
                apply(edict).map(|config| (config, edict.policy.version)).map_err(|it| it.to_string())
            }
            Some(None) => Err("it cannot be read; upgrade longhaul here".into()),
            None => Ok((new.config.clone(), 0)),
        };
        match outcome {
            Ok(applied) => {
                (new.config, new.policy.applied) = applied;
                self.kept.applied = newest.as_ref().map(Sealed::new);
            }
            Err(why) => {
                new.policy.error = Some(why);
                if let Some((former, Ok(config))) = former.as_ref().map(|former| (former, apply(former))) {
                    (new.config, new.policy.applied) = (config, former.policy.version);
                }
            }
        }
        let Edict { policy, mut revoked } = edict.flatten().or(former).unwrap_or_default();
        // This agent's own come back from a manager that is also its site, and must not outlive their undoing.
        revoked.retain(|it| it.by != self.id && it.id != self.id && it.id != signer);
        (new.policy.received, new.received, new.revoked) =
            (policy.version, policy, [self.revoked.clone(), revoked].concat());
        new.config.bar(&new.revoked_ids());
        new.week = Week::of(&new.config.bandwidth);
        let moved = (new.config.listen != self.listen).then(|| {
            format!(
                "`listen` has changed to {}, which takes effect when the agent is restarted",
                new.config.listen
            )
        });
        new.warnings = moved.into_iter().chain(self.home.exposure()).chain(clock::warning()).collect();
        Self { in_force: Arc::new(new), ..self }
    }
}

/// What is in force with no manager.
fn alone(own: &Own) -> InForce {
    let (policy, received, revoked, week, warnings) = Default::default();
    InForce {
        config: own.config.clone(),
        outline: Outline::of(own),
        policy,
        received,
        revoked,
        week,
        warnings,
    }
}
