//! The files that are being read, so that a read costs no look at the catalog while that is unchanged.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Handle, Node};
use crate::share::View;

const MAX_OPEN_FILES: usize = 256;

#[derive(Default)]
pub(super) struct OpenFiles(Mutex<HashMap<Handle, (Node, watch::Receiver<View>)>>);

impl OpenFiles {
    pub(super) fn get(&self, handle: &Handle, view: &watch::Receiver<View>) -> Option<Node> {
        let is_current =
            |seen: &watch::Receiver<View>| seen.same_channel(view) && seen.has_changed().is_ok_and(|it| !it);
        self.0.lock().get(handle).filter(|(_, seen)| is_current(seen)).map(|(node, _)| node.clone())
    }

    /// `view` is from before the node was looked up.
    pub(super) fn put(&self, node: Node, view: watch::Receiver<View>) {
        let mut files = self.0.lock();
        if files.len() >= MAX_OPEN_FILES {
            files.clear();
        }
        files.insert(node.handle, (node, view));
    }

    /// So that none keeps a share that has stopped in memory.
    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}
