//! Where a mirror keeps what is in its way and may exist nowhere else. Nothing here is ever deleted by longhaul.

use std::io;

use super::Mirror;
use crate::catalog::Reports;
use crate::error::{Doing, Result};
use crate::folder::{Folder, absent_as_none};
use crate::path::{MAX_DEPTH, WORK_FOLDER, escape, join, split};
use crate::state::Key;

const ASIDE: &str = "aside";
/// How many things with one path can be moved aside within a second.
const MAX_ASIDE_ATTEMPTS: u32 = 1000;

impl Mirror {
    /// Moves whatever has this name to the same path under a dated folder in `aside`.
    pub(super) fn set_aside(&mut self, parent: Key, name: &[u8]) -> Result<()> {
        let path = join(&self.index.held_path(parent)?.unwrap_or_default(), name);
        let from = self.writable(parent)?;
        if let Ok(folder) = from.child(name) {
            // If this fails, so does the move, with the better message.
            let _ = self.disk.open_up(&folder, 0o700);
        }
        let aside = self.disk.work.make_child(ASIDE.as_bytes(), 0o700).doing("move it aside")?;
        let now = jiff::Timestamp::now().strftime("%Y-%m-%dT%H%M%SZ").to_string();
        let attempt = |dated: &str| {
            let mut steps = split(&path).0.split(|&byte| byte == b'/').filter(|step| !step.is_empty());
            let to = steps.try_fold(aside.make_child(dated.as_bytes(), 0o700)?, |at, step| {
                at.make_child(step, 0o700)
            })?;
            from.rename(name, &to, name, false)
        };
        let is_taken = |error: &io::Error| {
            matches!(error.kind(), io::ErrorKind::AlreadyExists | io::ErrorKind::NotADirectory)
        };
        let mut dated = now.clone();
        for count in 2.. {
            match attempt(&dated) {
                Ok(()) => break,
                Err(error) if is_taken(&error) && count < MAX_ASIDE_ATTEMPTS => {
                    dated = format!("{now}-{count}")
                }
                Err(error) => return Err(error).doing("move aside what is in its way"),
            }
        }
        tracing::warn!("moved {} aside to {WORK_FOLDER}/{ASIDE}/{dated}", escape(&path));
        self.disk.changing_elsewhere();
        self.strays_changed = true;
        self.index.held_at(parent, name)?.map_or(Ok(()), |held| self.forget(held.key))
    }

    /// What has been moved aside and is still there.
    pub(super) fn list_aside(&self) -> io::Result<Reports> {
        let mut found = Reports::default();
        if let Some(aside) = absent_as_none(self.disk.work.child(ASIDE.as_bytes()))? {
            for dated in aside.list()?.iter().rev() {
                aside.child(dated).iter().for_each(|folder| list(folder, dated, b"", 0, &mut found));
            }
        }
        Ok(found)
    }
}

/// Reports the files and the empty folders at and beneath `path` in the folder `dated`.
fn list(folder: &Folder, dated: &[u8], path: &[u8], depth: usize, found: &mut Reports) {
    let names = if depth < MAX_DEPTH { folder.list().unwrap_or_default() } else { Vec::new() };
    let report = |path: &[u8], found: &mut Reports| {
        found.add(
            &escape(path),
            &format!("moved aside to {WORK_FOLDER}/{ASIDE}/{}", escape(&join(dated, path))),
        );
    };
    if names.is_empty() && depth > 0 {
        report(path, found);
    }
    for name in names {
        match folder.child(&name) {
            Ok(child) => list(&child, dated, &join(path, &name), depth + 1, found),
            Err(_) => report(&join(path, &name), found),
        }
    }
}
