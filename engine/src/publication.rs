//! A share whose origin this agent is.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use longhaul_lar::{Error as LarError, Key, Origin, OriginSettings, Reader, Reports, Scan, Store};
use longhaul_transport::PeerId;
use parking_lot::RwLock;
use tokio::sync::watch;

use crate::error::{Error, Result};
use crate::settings::PublishSettings;
use crate::share::{self, Reply, Share, View, paths};
use crate::status::{Outcome, Role, ShareState, ShareStatus};
use crate::wire::Advice;

/// How often change events are taken in.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Publication {
    share: Arc<Share>,
    settings: RwLock<PublishSettings>,
    commands: Sender<Command>,
}

enum Command {
    Scan(Scan, Reply<Reports>),
    Doubt(Vec<Key>),
    /// A reader has found the index damaged.
    Rebuild(String),
    Wake,
}

impl share::Command for Command {
    fn is_awaited(&self) -> bool {
        matches!(self, Self::Scan(..))
    }

    fn fail(self, error: &Error) {
        if let Self::Scan(_, reply) = self {
            let _ = reply.send(Err(error.clone()));
        }
    }
}

impl Publication {
    pub(crate) fn start(name: &str, state: &Path, settings: PublishSettings) -> Arc<Self> {
        let (share, (commands, received)) = (Share::new(name, state), mpsc::channel());
        let PublishSettings { path, filter, rescan, watch, max_deletion_percent, confirm_command, .. } =
            settings.clone();
        let origin = OriginSettings { path, filter, rescan, watch, max_deletion_percent, confirm_command };
        let own = share.clone();
        share.spawn(received, move |commands, carried| publish(&own, origin.clone(), commands, carried));
        Arc::new(Self { share, settings: RwLock::new(settings), commands })
    }

    /// Returns `false` if the change takes a restart of the share.
    pub(crate) fn reconfigure(&self, new: &PublishSettings) -> bool {
        let mut settings = self.settings.write();
        (settings.to, settings.priorities) = (new.to.clone(), new.priorities.clone());
        // Those who follow the catalog check again that they may.
        self.share.view.send_modify(|_| {});
        *settings == *new
    }

    pub(crate) async fn stop(&self) {
        self.share.stop();
        let _ = self.commands.send(Command::Wake);
        self.share.stopped().await;
    }

    pub(crate) fn name(&self) -> &str {
        &self.share.name
    }

    pub(crate) fn may_read(&self, peer: PeerId) -> bool {
        self.settings.read().to.include(peer)
    }

    pub(crate) fn advice(&self) -> Advice {
        Advice::from(&self.settings.read().priorities)
    }

    pub(crate) fn changes(&self) -> watch::Receiver<View> {
        self.share.view.subscribe()
    }

    pub(crate) fn count_served(&self, bytes: u64) {
        self.share.tally.served_bytes.fetch_add(bytes, Relaxed);
    }

    /// Waits while the index is being opened.
    pub(crate) async fn store(&self) -> Result<Arc<Store>> {
        let mut changes = self.changes();
        let opened = changes.wait_for(|view| view.store.is_some() || view.fault.is_some());
        let view = self
            .share
            .stopping
            .run_until_cancelled(opened)
            .await
            .and_then(Result::ok)
            .ok_or(Error::Stopped)?;
        view.store.clone().ok_or_else(|| {
            Error::Share(format!("its share has failed: {}", view.fault.as_deref().unwrap_or("")))
        })
    }

    /// Reads from the store, and has the share look into whatever that finds wrong.
    pub(crate) fn read<T>(
        &self,
        store: &Store,
        work: impl FnOnce(&mut Reader<'_>) -> Result<T, LarError>,
    ) -> Result<T> {
        let result = store.reader().and_then(|mut reader| {
            let result = work(&mut reader);
            if !reader.suspects().is_empty() {
                let _ = self.commands.send(Command::Doubt(reader.suspects().to_vec()));
            }
            result
        });
        match result {
            Err(LarError::Damaged(how)) => drop(self.commands.send(Command::Rebuild(how))),
            Err(LarError::Index(_)) if !self.share.index.exists() => {
                drop(self.commands.send(Command::Rebuild("its file has been removed".into())));
            }
            result => return Ok(result?),
        }
        // The stream is reset, and the peer asks again.
        Err(Error::Stopped)
    }

    pub(crate) async fn publish_known_changes(&self) -> Result<()> {
        share::ask(&self.commands, |reply| Command::Scan(Scan::Known, reply)).await.map(drop)
    }

    pub(crate) async fn scan(&self, scan: Scan) -> Result<Outcome> {
        let mismatched = paths(share::ask(&self.commands, |reply| Command::Scan(scan, reply)).await?);
        Ok(Outcome { share: self.status(), mismatched })
    }

    pub(crate) fn status(&self) -> ShareStatus {
        let mut status = self.share.status(Role::Origin, &self.settings.read().path);
        if let (None, Some(frozen)) = (&status.reason, &self.share.view.borrow().summary.notes.frozen) {
            (status.state, status.reason) = (ShareState::Failed, Some(frozen.clone()));
        }
        status
    }
}

/// The share's thread.
fn publish(
    share: &Share,
    settings: OriginSettings,
    commands: &Receiver<Command>,
    carried: &mut Vec<Command>,
) -> Result<(), LarError> {
    let (mut origin, store) = Origin::open(&share.index, settings, share.progress.clone())?;
    let summary = origin.summary()?;
    share.view.send_replace(View {
        summary,
        store: Some(Arc::new(store)),
        fault: None,
        activity: Some(ShareState::Scanning),
    });
    loop {
        share.progress.check()?;
        let (scan, reply) = match carried.pop().or_else(|| commands.try_recv().ok()) {
            Some(Command::Scan(_, reply)) if reply.is_closed() => continue,
            Some(Command::Scan(scan, reply)) => (scan, Some(reply)),
            Some(Command::Doubt(keys)) => {
                keys.into_iter().try_for_each(|key| origin.doubt(key))?;
                continue;
            }
            Some(Command::Rebuild(how)) => {
                // It may speak of the index before this one.
                origin.check_index().map_err(|_| LarError::Damaged(how))?;
                continue;
            }
            None if origin.is_due() => (Scan::Due, None),
            None | Some(Command::Wake) => {
                carried.extend(commands.recv_timeout(WATCH_INTERVAL));
                continue;
            }
        };
        let was_frozen = share.view.borrow().summary.notes.frozen.clone();
        share.view.send_if_modified(|view| view.activity.replace(ShareState::Scanning).is_some());
        let result = origin.scan(scan, |summary| share.view.send_modify(|view| view.summary = summary));
        share.view.send_if_modified(|view| view.activity.take().is_none());
        let frozen = share.view.borrow().summary.notes.frozen.clone();
        let result = match result {
            Ok(mismatched) => Ok(mismatched),
            Err(LarError::Io { .. } | LarError::DeletionHeld(_)) => {
                Err(Error::Share(frozen.clone().unwrap_or_default()))
            }
            Err(error) => {
                carried.extend(reply.map(|reply| Command::Scan(scan, reply)));
                return Err(error);
            }
        };
        match frozen {
            _ if frozen == was_frozen => {}
            Some(why) => tracing::error!("{why}"),
            None => tracing::info!("changes are published again"),
        }
        if let Some(reply) = reply {
            let _ = reply.send(result);
        }
    }
}
