//! Cuts a site off, and lets it in again.

use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};

use super::edict::Revocation;
use super::{Fleet, Missing};
use crate::exit::usage;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Revoked {
    name: String,
    /// `None` if it had only been invited.
    id: Option<PeerId>,
    pub(crate) message: String,
}

impl Fleet {
    /// `site` is a name or an id.
    pub(super) async fn revoke(&self, site: &str) -> anyhow::Result<Revoked> {
        let mut register = self.register.lock().await;
        let (mut new, in_force, found) = (register.clone(), self.in_force(), self.identify(site));
        new.invitations.retain(|it| {
            it.name != site && found.as_ref().ok().is_none_or(|(_, id)| it.used_by != Some(*id))
        });
        let (name, id) = match found {
            Err(_) if new != *register => {
                self.decide(&mut register, new).await?;
                return Ok(Revoked {
                    name: site.into(),
                    id: None,
                    message: format!("the invitation of {site} is withdrawn"),
                });
            }
            found => found?,
        };
        if id == self.id {
            return Err(usage(format_args!("{name} is this agent itself")));
        }
        if new.revoked.iter().all(|it| it.id != id) {
            new.revoked.push(Revocation { id, name: name.clone(), by: self.id });
        }
        let stranded = self.reached_only_through(id);
        self.decide(&mut register, new).await?;
        tracing::warn!("revoked {name}, whose id is {id}");
        let mut message = format!(
            "{name} is cut off from this agent and from the shares that it publishes. Each site that it manages does the \
             same as soon as it hears."
        );
        if let Some(manager) = in_force.config.manager.as_ref().filter(|manager| manager.id != id) {
            message += &format!(" For the whole fleet, revoke it at {}.", manager.peer);
        }
        if !stranded.is_empty() {
            message += &format!(
                " These were reached only through it, and need another link: {}.",
                stranded.join(", ")
            );
        }
        Ok(Revoked { name, id: Some(id), message })
    }

    pub(super) async fn reinstate(&self, site: &str) -> anyhow::Result<Revoked> {
        let mut register = self.register.lock().await;
        let mut new = register.clone();
        let is_it = |it: &Revocation| it.name == site || it.id.to_string() == site;
        // Of two keys that have had one name, the later.
        let Some(at) = new.revoked.iter().rposition(is_it) else {
            return Err(match self.in_force().revoked.iter().any(is_it) {
                true => usage(format_args!(
                    "{site} has been revoked by this agent's manager; undo it there. If that has been done and no link \
                     brings the news, stop this agent and remove {}",
                    self.home.manager().display()
                )),
                false => Missing(format!("no site {site:.100?} has been revoked here")).into(),
            });
        };
        let Revocation { name, id, .. } = new.revoked.remove(at);
        if name == site && self.in_force().config.peers.get(site).is_some_and(|peer| peer.id != id) {
            return Err(usage(format_args!(
                "{site} has a new key, which is not revoked; to let the old one in, give its id, {id}"
            )));
        }
        self.decide(&mut register, new).await?;
        tracing::info!("reinstated {name}, whose id is {id}");
        Ok(Revoked { message: format!("{name} may connect again"), name, id: Some(id) })
    }

    /// A peer's name goes before those that sites give themselves.
    fn identify(&self, site: &str) -> anyhow::Result<(String, PeerId)> {
        let config = &self.in_force().config;
        let peers = config.peers.iter().map(|(name, peer)| (name.clone(), peer.id));
        let listed = Vec::from_iter(peers.chain([(config.name.clone(), self.id)]));
        let others = self.roster.lock().names();
        if let Ok(id) = site.parse::<PeerId>() {
            let known = listed.into_iter().chain(others).find(|(_, other)| *other == id);
            return Ok(known.unwrap_or((id.to_string(), id)));
        }
        let called =
            |sites: Vec<(String, PeerId)>| Vec::from_iter(sites.into_iter().filter(|(name, _)| name == site));
        match (&called(listed)[..], &called(others)[..]) {
            ([found, ..], _) | ([], [found]) => Ok(found.clone()),
            ([], []) => Err(Missing(format!(
                "there is no site {site:.100?}; give a name that `sites` lists, or an id"
            ))
            .into()),
            _ => Err(usage(format_args!(
                "several sites call themselves {site}; give an id, from `sites --json`"
            ))),
        }
    }
}
