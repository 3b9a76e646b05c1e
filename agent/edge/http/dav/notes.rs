//! What WebDAV keeps at this site, by path: its locks, and the properties that clients have made up.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hyper::StatusCode;
use jiff::Timestamp;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::place::Place;
use super::xml::Name;
use super::{Failure, Result};
use crate::saved;

/// The whole file is written at each change.
const MAX_PROPERTY_BYTES: usize = 4 << 20;
/// With a usual path.
const PROPERTY_OVERHEAD_BYTES: usize = 200;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Notes {
    pub(super) locks: Vec<Lock>,
    /// Each value is XML.
    pub(super) properties: BTreeMap<Place, Vec<(Name, String)>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Lock {
    pub(super) token: String,
    pub(super) place: Place,
    pub(super) is_exclusive: bool,
    pub(super) is_deep: bool,
    /// As XML.
    pub(super) owner: Option<String>,
    pub(super) expires: Timestamp,
}

impl Lock {
    pub(super) fn covers(&self, place: &Place) -> bool {
        self.place == *place || (self.is_deep && place.is_within(&self.place))
    }
}

impl Notes {
    pub(super) fn live_locks(&self) -> impl Iterator<Item = &Lock> {
        let now = Timestamp::now();
        self.locks.iter().filter(move |lock| lock.expires > now)
    }

    fn property_bytes(&self) -> usize {
        let bytes = |(name, value): &(Name, String)| {
            name.space.len() + name.local.len() + value.len() + PROPERTY_OVERHEAD_BYTES
        };
        self.properties.values().flatten().map(bytes).sum()
    }

    pub(super) fn has_any_within(&self, place: &Place) -> bool {
        self.locks.iter().any(|lock| lock.place.is_within(place))
            || self.properties.range(place..).next().is_some_and(|(first, _)| first.is_within(place))
    }

    /// Drops the notes on something that has gone. With `keeps_lock`, something else has taken its place.
    pub(super) fn forget(&mut self, place: &Place, keeps_lock: bool) {
        self.locks.retain(|lock| !lock.place.is_within(place) || (keeps_lock && lock.place == *place));
        self.properties.retain(|other, _| !other.is_within(place));
    }

    pub(super) fn copy_properties(&mut self, from: &Place, to: &Place, is_deep: bool) {
        let copied =
            self.properties.iter().filter(|(place, _)| *place == from || (is_deep && place.is_within(from)));
        let copies =
            Vec::from_iter(copied.map(|(place, properties)| (place.moved(from, to), properties.clone())));
        self.properties.extend(copies);
    }
}

pub(crate) struct Notebook {
    file: PathBuf,
    pub(super) notes: RwLock<Notes>,
    writing: tokio::sync::Mutex<()>,
}

impl Notebook {
    pub(crate) fn load(file: PathBuf) -> anyhow::Result<Self> {
        Ok(Self { notes: RwLock::new(saved::load(&file)?), file, writing: Default::default() })
    }

    /// A change takes effect only once it is durable.
    pub(super) async fn change(&self, change: impl FnOnce(&mut Notes)) -> Result<()> {
        let _alone = self.writing.lock().await;
        let mut notes = self.notes.read().clone();
        change(&mut notes);
        if notes == *self.notes.read() {
            return Ok(());
        }
        let unkept = |why: String| Failure::Said(StatusCode::INSUFFICIENT_STORAGE, why);
        if notes.property_bytes() > MAX_PROPERTY_BYTES.max(self.notes.read().property_bytes()) {
            return Err(unkept(format!(
                "properties may take only {} MiB at a site",
                MAX_PROPERTY_BYTES >> 20
            )));
        }
        saved::save(self.file.clone(), &notes).await.map_err(|error| unkept(format!("{error:#}")))?;
        *self.notes.write() = notes;
        Ok(())
    }
}
