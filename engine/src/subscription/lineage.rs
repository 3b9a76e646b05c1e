//! Hands a large file's unfinished download on to its next version, so that a file which changes
//! faster than it can be fetched still gains ground, and leaves only one partial copy.

use std::collections::HashMap;
use std::sync::Arc;

use longhaul_lar::{Content, Hash};

use super::download::Meter;

/// A file that is overtaken this often is reported, and no `sync` waits for it.
const OVERTAKEN_TOO_OFTEN: u32 = 3;
const MAX_TRACKED_PATHS: usize = 32 << 10;

/// The last download of each path that has not been placed, and how many came before it.
#[derive(Default)]
pub(super) struct Lineage(HashMap<String, (Arc<Meter>, u32)>);

impl Lineage {
    /// Returns the download that `new` overtakes, and whether that keeps happening.
    pub(super) fn succeed(&mut self, new: &Arc<Meter>) -> (Option<Arc<Meter>>, bool) {
        let (old, count) = self.0.remove(&new.need.path).map_or((None, 0), |(old, count)| (Some(old), count));
        let old = old.filter(|old| old.need.content != new.need.content);
        let count = count + u32::from(old.is_some());
        if self.0.len() < MAX_TRACKED_PATHS {
            self.0.insert(new.need.path.clone(), (new.clone(), count));
        }
        (old, count >= OVERTAKEN_TOO_OFTEN)
    }

    pub(super) fn on_placed(&mut self, path: &str, content: Content) {
        if self.0.get(path).is_some_and(|(last, _)| last.need.content == content) {
            self.0.remove(path);
        }
    }

    /// The staged files that are still to be handed on.
    pub(super) fn bequeathed(&self) -> impl Iterator<Item = Hash> {
        self.0.values().filter_map(|(meter, _)| *meter.inherits.lock())
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}
