//! What has been pinned in the cache, by path. A pin is on the disk before its command returns.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use longhaul_engine::{Engine, Error, Role, ShareStatus};
use longhaul_lar::Selection;
use serde::{Deserialize, Serialize};

use crate::exit::{failure, usage};
use crate::jobs::{Order, SharePath};
use crate::saved;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Pinned {
    /// Each has at least one path, and no priority or rate of its own.
    pins: Vec<Order>,
}

impl Pinned {
    fn selections(&self, share: &str) -> Vec<Selection> {
        self.pins.iter().filter(|pin| pin.share == share).filter_map(|pin| pin.selection().ok()).collect()
    }
}

#[derive(Clone)]
pub(crate) struct Pins(Arc<Inner>);

struct Inner {
    engine: Engine,
    file: PathBuf,
    pinned: parking_lot::Mutex<Pinned>,
    changing: tokio::sync::Mutex<()>,
}

impl Pins {
    pub(crate) fn start(engine: Engine, file: PathBuf, pinned: Pinned) -> Self {
        let pins =
            Self(Arc::new(Inner { engine, file, pinned: pinned.into(), changing: Default::default() }));
        pins.tell_engine();
        pins
    }

    /// Call it whenever shares may have started.
    pub(crate) fn tell_engine(&self) {
        let Inner { engine, pinned, .. } = &*self.0;
        for volume in engine.volumes() {
            engine.keep_pinned(volume.name(), pinned.lock().selections(volume.name()));
        }
    }

    /// The pins in force. Those of a share that is no longer cached lie idle until it is again.
    pub(crate) fn list(&self, shares: &[ShareStatus]) -> Vec<String> {
        let is_in_force =
            |pin: &&Order| shares.iter().any(|it| it.name == pin.share && it.role == Role::Cache);
        Vec::from_iter(BTreeSet::from_iter(
            self.0.pinned.lock().pins.iter().filter(is_in_force).map(Order::target),
        ))
    }

    /// It does nothing for a mirror, which keeps what it fetches anyway.
    pub(crate) async fn add(&self, order: &Order) -> anyhow::Result<()> {
        let mut pin = Order { priority: Default::default(), bits_per_second: None, ..order.clone() };
        if pin.paths.is_empty() {
            pin.paths.push(SharePath::default());
        }
        let _alone = self.0.changing.lock().await;
        let mut pinned = self.0.pinned.lock().clone();
        pinned.pins.retain(|other| *other != pin);
        pinned.pins.push(pin);
        match self.0.engine.pin(&order.share, &pinned.selections(&order.share)).await {
            Err(Error::Refused(_) | Error::NoSuchShare(_)) => Ok(()),
            Err(error) => Err(failure(format_args!("cannot pin {}: {error}", order.target()))),
            Ok(()) => self.store(pinned).await,
        }
    }

    /// Drops the pins at and beneath a path. Returns how many they were.
    pub(crate) async fn remove(&self, share: &str, path: &SharePath) -> anyhow::Result<usize> {
        let _alone = self.0.changing.lock().await;
        let mut pinned = self.0.pinned.lock().clone();
        let own = pinned.pins.iter_mut().filter(|pin| pin.share == share);
        let count = own.map(|pin| pin.paths.extract_if(.., |it| it.is_within(path)).count()).sum();
        pinned.pins.retain(|pin| !pin.paths.is_empty());
        let mut rest = pinned.pins.iter().filter(|pin| pin.share == share).flat_map(|pin| &pin.paths);
        match (count, rest.find(|above| path.is_within(above))) {
            (0, Some(above)) => {
                Err(usage(format_args!("it is pinned as a part of {share}/{above}; unpin that")))
            }
            (0, None) => Err(usage("nothing is pinned there; `longhaul status` lists the pins")),
            _ => {
                let selections = pinned.selections(share);
                self.store(pinned).await?;
                // So that an `evict` may follow at once. The share may be gone from the configuration.
                let _ = self.0.engine.pin(share, &selections).await;
                Ok(count)
            }
        }
    }

    async fn store(&self, pinned: Pinned) -> anyhow::Result<()> {
        let stored = saved::save(self.0.file.clone(), &pinned).await;
        let result = stored.map(|()| *self.0.pinned.lock() = pinned);
        self.tell_engine();
        result
    }
}
