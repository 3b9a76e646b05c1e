//! Tells who is unpacking or deleting a tree. Such names are not used as locks, and so need not wait for the origin.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use longhaul_lar::Edit;

/// Making, or removing, more names than this in a row is bulk work.
const BULK_RUN: u32 = 16;
/// A run ends after this long without an edit.
const RUN_PAUSE: Duration = Duration::from_secs(2);

/// By user.
#[derive(Default)]
pub(crate) struct Runs(HashMap<u32, Run>);

struct Run {
    is_of_removals: bool,
    names: u32,
    edited: Instant,
}

impl Runs {
    /// Returns whether the edit is a part of bulk work.
    pub(super) fn on_edit(&mut self, uid: u32, edit: &Edit) -> bool {
        let now = Instant::now();
        self.0.retain(|_, run| now < run.edited + RUN_PAUSE);
        let is_removal = matches!(edit, Edit::Remove { .. });
        let run = self.0.entry(uid).or_insert(Run { is_of_removals: is_removal, names: 0, edited: now });
        run.edited = now;
        if !matches!(edit, Edit::Set { .. } | Edit::Write { .. } | Edit::Fill { .. } | Edit::Rename { .. }) {
            run.names = if run.is_of_removals == is_removal { run.names.saturating_add(1) } else { 1 };
            run.is_of_removals = is_removal;
        }
        run.names > BULK_RUN
    }
}
