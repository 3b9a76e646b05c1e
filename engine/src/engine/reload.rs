//! Starts, changes and stops peers and shares as the settings say.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Engine, Inner, Running};
use crate::peer::{Peer, unlisted};
use crate::publication::Publication;
use crate::settings::{Settings, ShareSettings};
use crate::stash;
use crate::subscription::Subscription;
use crate::writing::{Scribe, off_network, stranded};

impl Engine {
    /// Peers and shares whose settings are unchanged are not disturbed.
    pub async fn reconfigure(&self, mut settings: Settings) {
        let own = &self.0;
        settings.shares.extend(stash::shares(own.server.id(), &settings.stash_peers, &own.shelf));
        let journals = settings.journals.clone().unwrap_or(own.state.join("journal"));
        let _alone = own.reconfiguring.lock().await;
        own.fetcher.governor.reconfigure(&settings);
        own.reconfigure_cache(&settings).await;
        own.reconfigure_peers(&settings);
        own.reconfigure_or_stop_shares(&settings).await;
        own.start_shares(&settings, &journals).await;
        own.announce_shares(&settings);
        own.warn_of_stranded_journals(journals).await;
    }

    /// Returns once the shares have stopped writing and the peers have been told.
    pub async fn shutdown(&self) {
        let _alone = self.0.reconfiguring.lock().await;
        let shares = self.0.shares.read().clone();
        let stopping = shares.into_values().map(|scribe| async move { stop(&scribe).await });
        stopping.collect::<tokio::task::JoinSet<()>>().join_all().await;
        self.0.server.peers.iter().for_each(|peer| peer.remove(None));
        self.0.endpoint.close().await;
    }
}

impl Inner {
    async fn reconfigure_cache(self: &Arc<Self>, settings: &Settings) {
        let is_cached =
            |share: &ShareSettings| matches!(share, ShareSettings::Subscribe(it) if it.mirror.is_none());
        let cached =
            Vec::from_iter(settings.shares.iter().filter(|it| is_cached(it.1)).map(|it| it.0.clone()));
        let (own, cache) = (self.clone(), settings.cache.clone());
        let reconfigure = move || own.fetcher.cache.reconfigure(&cache, &cached, &own.state);
        let _ = tokio::task::spawn_blocking(reconfigure).await;
    }

    fn reconfigure_peers(&self, settings: &Settings) {
        self.server.peers.retain(|id, peer| {
            let stays = settings.peers.values().any(|listed| listed.id == *id);
            if !stays {
                peer.remove(Some(&unlisted(*id)));
            }
            stays
        });
        for (name, peer) in &settings.peers {
            let start = || Peer::start(name, peer, &self.endpoint, &self.server, &self.fetcher);
            self.server.peers.entry(peer.id).or_insert_with(start).reconfigure(name, peer);
        }
    }

    /// Stops those that are no longer listed, and those whose change takes a restart.
    async fn reconfigure_or_stop_shares(&self, settings: &Settings) {
        let running = self.shares.read().clone();
        for (name, scribe) in running {
            let stays = match (&scribe.share, settings.shares.get(&name)) {
                (Running::Publication(share), Some(ShareSettings::Publish(new))) => share.reconfigure(new),
                (Running::Subscription(share), Some(ShareSettings::Subscribe(new))) => {
                    self.server.peers.contains_key(&new.from) && share.reconfigure(new)
                }
                _ => false,
            };
            if stays {
                scribe.reconfigure();
            } else {
                stop(&scribe).await;
                self.shares.write().remove(&name);
            }
        }
    }

    /// Those that are listed and not running.
    async fn start_shares(&self, settings: &Settings, journals: &Path) {
        for (name, share) in
            settings.shares.iter().filter(|(name, _)| !self.shares.read().contains_key(*name))
        {
            let Some(share) = self.start_share(name, share.clone(), journals) else { continue };
            let path = self.journal_of(&share, journals);
            let (server, has_readers) = (self.server.clone(), settings.has_readers);
            let start = move || Ok(Scribe::start(share, server, &path, has_readers));
            if let Ok(scribe) = off_network(start).await {
                self.shares.write().insert(name.clone(), scribe);
            }
        }
    }

    fn start_share(&self, name: &str, settings: ShareSettings, journals: &Path) -> Option<Running> {
        let (state, own) = (&self.state, self.server.id());
        match settings {
            ShareSettings::Publish(settings) => {
                let inbox = journals.join(format!("{name}.inbox"));
                Some(Running::Publication(Publication::start(name, state, &inbox, settings, own)))
            }
            ShareSettings::Subscribe(settings) => {
                let Some(origin) = self.server.peers.get(&settings.from).map(|peer| peer.clone()) else {
                    tracing::error!("share {name} is not started: its origin is not among the peers");
                    return None;
                };
                let fetcher = self.fetcher.clone();
                Some(Running::Subscription(Subscription::start(name, state, settings, own, origin, fetcher)))
            }
        }
    }

    /// Has the running shares meet each other and the peers, and serves them.
    fn announce_shares(&self, settings: &Settings) {
        let running =
            BTreeMap::from_iter(self.shares.read().iter().map(|(name, it)| (name.clone(), it.share.clone())));
        let peers = Vec::from_iter(self.server.peers.iter().map(|peer| peer.clone()));
        self.fetcher.lenders.set(running.values());
        for share in running.values().filter_map(Running::subscription) {
            share.meet(&peers);
            share.expect_readers(settings.has_readers);
        }
        // Only now, so that a share that restarts is never said not to exist.
        self.server.shares.send_replace(running);
    }

    async fn warn_of_stranded_journals(&self, journals: PathBuf) {
        let in_use =
            Vec::from_iter(self.shares.read().values().map(|it| self.journal_of(&it.share, &journals)));
        let warnings = off_network(move || Ok(stranded(&journals, &in_use))).await.unwrap_or_default();
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        *self.stranded.lock() = warnings;
    }

    /// Its name has the origin's key, so that no change goes to another share of the same name.
    fn journal_of(&self, share: &Running, journals: &Path) -> PathBuf {
        journals.join(format!("{}.{:.12}", share.share().name, self.server.origin_of(share)))
    }
}

async fn stop(scribe: &Arc<Scribe>) {
    scribe.stop().await;
    scribe.share.stop().await;
}
