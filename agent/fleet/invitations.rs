//! Invites a site, and lists it as a peer when it comes.
//!
//! An invitation is bound to the first key that uses it, before anything else is changed. That key may use it again until
//! it expires, so a `join` that was cut off can be repeated.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use jiff::Timestamp;
use longhaul_engine::Readers;
use longhaul_transport::{Address, Connection, Identity, PeerId};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::enrolment::{Application, Contact, MAX_MESSAGE_BYTES, PATIENCE, Welcome};
use super::register::Register;
use super::{Fleet, InForce};
use crate::clock;
use crate::config::{Config, edit, values};
use crate::exit::{failure, usage};
use crate::ticket::{self, Purpose, Ticket};

const DEFAULT_LIFE: Duration = Duration::from_secs(24 * 3600);
const MAX_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);
const MAX_INVITATIONS: usize = 1000;
/// Further guests wait.
const MAX_GUESTS: usize = 16;
/// Enough for an agent that has just started to reach its upstream, even if it has to fall back to TCP.
const CATALOG_PATIENCE: Duration = Duration::from_secs(5);
const CATALOG_POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Inviting {
    pub(crate) name: String,
    /// With `None`, those that are open to every peer.
    pub(crate) shares: Option<Vec<String>>,
    pub(crate) addresses: Option<Vec<String>>,
    pub(crate) expires_seconds: Option<u64>,
    pub(crate) may_write: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Invited {
    pub(crate) token: String,
    pub(crate) expires: Timestamp,
    pub(crate) shares: Vec<String>,
    pub(crate) addresses: Vec<String>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Invitation {
    pub(super) name: String,
    guest: PeerId,
    expires: Timestamp,
    shares: Vec<String>,
    may_write: bool,
    pub(super) used_by: Option<PeerId>,
}

impl Fleet {
    /// The invitation takes the place of an earlier one for the same name.
    pub(super) async fn invite(&self, order: Inviting) -> anyhow::Result<Invited> {
        self.await_catalogs(order.shares.as_deref()).await?;
        let mut register = self.register.lock().await;
        let name = values::name(&order.name).map_err(usage)?;
        let in_force = self.in_force();
        let config = &in_force.config;
        if self.is_taken(&name, &in_force) {
            return Err(usage(format_args!(
                "there is a site called {name} already; to give it a new key, revoke it first"
            )));
        }
        let life = order.expires_seconds.map_or(DEFAULT_LIFE, Duration::from_secs);
        if life.is_zero() || life > MAX_LIFE {
            return Err(usage("an invitation lasts from 1 second to 30 days"));
        }
        let given = order.addresses.iter().flatten().map(|text| text.parse().map_err(usage));
        let addresses = ticket::addresses(given.collect::<Result<_, _>>()?, self.view.engine.local_addr())?;
        let (guest, now) = (Identity::generate(), clock::from_environment().now());
        let (shares, expires) = (self.offer(config, order.shares, order.may_write, guest.id())?, now + life);
        let mut new = register.clone();
        new.invitations.retain(|other| other.name != name && now < other.expires);
        if new.invitations.len() >= MAX_INVITATIONS {
            return Err(usage(format_args!(
                "{MAX_INVITATIONS} invitations have yet to expire, which is the limit"
            )));
        }
        let may_write = order.may_write;
        new.invitations.push(Invitation {
            name,
            guest: guest.id(),
            expires,
            shares: shares.clone(),
            may_write,
            used_by: None,
        });
        self.decide(&mut register, new).await?;
        let shown = addresses.iter().map(Address::to_string).collect();
        let token =
            Ticket { sender: self.id, guest_seed: guest.seed(), addresses }.spell(Purpose::Invitation);
        Ok(Invited { token, expires, shares, addresses: shown })
    }

    /// Only its catalog says who may read a share that is relayed. With no shares `asked` for, all of those count.
    async fn await_catalogs(&self, asked: Option<&[String]>) -> anyhow::Result<()> {
        let (in_force, deadline) = (self.in_force(), Instant::now() + CATALOG_PATIENCE);
        let counts = |name: &String| {
            in_force.config.subscribe.get(name).is_some_and(|share| share.settings.relay)
                && asked.is_none_or(|asked| asked.contains(name))
        };
        loop {
            let shares = self.view.engine.status().shares;
            let Some(share) = shares.iter().find(|share| share.version == 0 && counts(&share.name)) else {
                return Ok(());
            };
            if Instant::now() >= deadline {
                return Err(failure(format_args!(
                    "the catalog of {0} has not arrived, so it is not known who may read it; wait for it with `{1}`, \
                     or name other shares with --share",
                    share.name,
                    self.home.command(&format!("sync {}", share.name))
                )));
            }
            sleep(CATALOG_POLL_INTERVAL).await;
        }
    }

    /// Whether a site that has not been revoked has that name.
    fn is_taken(&self, name: &str, in_force: &InForce) -> bool {
        let mut others = in_force.received.names.clone().into_iter().chain(self.roster.lock().names());
        match in_force.config.peers.get(name) {
            _ if name == in_force.config.name => true,
            Some(peer) => !peer.is_revoked,
            None => others.any(|(other, id)| other == name && !in_force.is_revoked(id)),
        }
    }

    /// The shares for a new site: those `asked` for, or else those that are open to every peer. `anybody` is a key that
    /// no share names.
    fn offer(
        &self,
        config: &Config,
        asked: Option<Vec<String>>,
        writes: bool,
        anybody: PeerId,
    ) -> anyhow::Result<Vec<String>> {
        let is_open = |name: &&String| self.view.engine.may_read(name, anybody);
        let relayed = config.subscribe.iter().filter(|(_, share)| share.settings.relay).map(|(name, _)| name);
        let open = Vec::from_iter(config.publish.keys().chain(relayed).filter(is_open).cloned());
        let shares = asked.unwrap_or_else(|| open.clone());
        for name in shares.iter().filter(|name| !config.publish.contains_key(*name)) {
            let Some(origin) = config.subscribe.get(name).map(|share| &share.from) else {
                return Err(usage(format_args!("this agent has no share {name:.100?}")));
            };
            if writes || !open.contains(name) {
                let right = if writes { "write to" } else { "read" };
                return Err(usage(format_args!(
                    "only {origin} can let a new site {right} {name}; invite it there"
                )));
            }
        }
        Ok(shares)
    }

    pub(super) fn expect_guests(&self, register: &Register) {
        self.courier.expect_guests(register.invitations.iter().map(|invitation| invitation.guest).collect());
    }

    pub(super) async fn receive_guests(self: Arc<Self>, mut guests: mpsc::Receiver<Connection>) {
        let mut talks = JoinSet::new();
        loop {
            tokio::select! {
                Some(guest) = guests.recv(), if talks.len() < MAX_GUESTS => drop(talks.spawn(self.clone().receive(guest))),
                Some(_) = talks.join_next() => {}
                else => return,
            }
        }
    }

    async fn receive(self: Arc<Self>, connection: Connection) {
        // The streams outlive a refusal, which the guest would otherwise take for a broken stream.
        let Ok(Ok((mut send, mut receive))) = timeout(PATIENCE, connection.accept()).await else { return };
        let talk = async {
            let bytes = timeout(PATIENCE, receive.read_to_end(MAX_MESSAGE_BYTES)).await??;
            let application: Application =
                serde_json::from_slice(&bytes).ok().context("the application is malformed")?;
            let site =
                application.applicant(self.id, connection.peer()).context("the application is not signed")?;
            send.write(serde_json::to_vec(&self.enrol(connection.peer(), site).await?)?.into()).await?;
            send.finish();
            // The guest hangs up once it has the answer.
            timeout(PATIENCE, connection.closed()).await.ok();
            anyhow::Ok(())
        };
        if let Err(error) = talk.await {
            tracing::warn!("refused a site that wanted to join from {}: {error:#}", connection.remote());
            // Without the error's causes, which may quote the configuration.
            connection.refuse(&error.to_string());
        }
    }

    async fn enrol(&self, guest: PeerId, site: PeerId) -> anyhow::Result<Welcome> {
        let mut register = self.register.lock().await;
        let (mut new, in_force) = (register.clone(), self.in_force());
        let found = new
            .invitations
            .iter_mut()
            .find(|it| it.guest == guest)
            .context("the invitation has been withdrawn")?;
        let twin = in_force.config.peers.iter().find(|(name, peer)| peer.id == site && **name != found.name);
        if clock::from_environment().now() >= found.expires {
            bail!("the invitation has expired; ask for a new one");
        } else if found.used_by.replace(site).is_some_and(|first| first != site) {
            bail!("the invitation has been used already; ask for a new one");
        } else if in_force.is_revoked(site) {
            bail!("that key has been revoked; join from a new home, or have the revocation undone");
        } else if let Some(name) = twin.map(|it| it.0).or((site == self.id).then_some(&in_force.config.name))
        {
            bail!("that key is known here already, as {name}");
        }
        let invitation = found.clone();
        self.decide(&mut register, new).await?;
        let home = self.home.clone();
        let id = self.id;
        let name = invitation.name.clone();
        let shares = invitation.shares.clone();
        let revoked = in_force.revoked_ids();
        let list =
            move || edit::amend(&home, id, |draft, config| list(draft, config, &invitation, site, &revoked));
        tokio::task::spawn_blocking(list)
            .await?
            .context("the inviter cannot change its configuration; its log says why")?;
        self.reload().await.context("the inviter cannot reload its configuration; its log says why")?;
        tracing::info!("{name} has joined, with the id {site}");
        Ok(self.welcome(name, &shares))
    }

    fn welcome(&self, name: String, shares: &[String]) -> Welcome {
        let config = &self.in_force().config;
        let own = Contact { name: config.name.clone(), id: self.id };
        let origin = |share: &String| match config.subscribe.get(share) {
            Some(share) => Some(Contact { name: share.from.clone(), id: share.settings.from }),
            None => config.publish.contains_key(share).then(|| own.clone()),
        };
        Welcome {
            name,
            inviter: config.name.clone(),
            manager: config
                .manager
                .as_ref()
                .map_or(own.clone(), |it| Contact { name: it.peer.clone(), id: it.id }),
            shares: shares.iter().filter_map(|share| Some((share.clone(), origin(share)?))).collect(),
        }
    }
}

/// Puts the new site in the configuration, as a peer and in the shares that it was invited to.
fn list(
    draft: &mut edit::Draft,
    config: &Config,
    invitation: &Invitation,
    site: PeerId,
    revoked: &[PeerId],
) -> anyhow::Result<()> {
    let name = &invitation.name;
    if config.peers.get(name).is_some_and(|peer| peer.id != site && !revoked.contains(&peer.id)) {
        bail!("it has another peer called {name} by now");
    }
    draft.set(&["peers", name], "id", site.to_string());
    for (share, publish) in config.publish.iter().filter(|(share, _)| invitation.shares.contains(share)) {
        if publish.settings.to != Readers::AnyPeer {
            draft.add(&["publish", share], "to", name);
        }
        if invitation.may_write {
            draft.add(&["publish", share], "writers", name);
        }
    }
    Ok(())
}
