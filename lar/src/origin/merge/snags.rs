//! Refuses single changes of a batch, and with them those that depend on them. The others go on.

use std::io;

use super::Merge;
use crate::change::{Fate, Name};
use crate::error::{Error, Result};

/// Why one change is not made.
pub(super) enum Snag {
    Denied(String),
    Taken,
    NotEmpty,
    /// For now. The branch sends it again.
    Failed(String),
    /// The index cannot be used, which ends the whole batch.
    Fatal(Error),
}

impl From<Error> for Snag {
    fn from(error: Error) -> Self {
        match error {
            Error::Io { ref cause, .. } if cause.kind() == io::ErrorKind::PermissionDenied => {
                Self::Denied(format!("the origin's agent {error}"))
            }
            Error::Io { .. } => Self::Failed(format!("the origin {error}")),
            error => Self::Fatal(error),
        }
    }
}

pub(super) type Step<T = ()> = Result<T, Snag>;

pub(super) fn changed_meanwhile() -> Snag {
    Snag::Failed("it was being changed at the origin".into())
}

impl<'a> Merge<'a> {
    /// For those that have met no snag so far.
    pub(super) fn each(
        &mut self,
        names: &[&'a Name],
        mut step: impl FnMut(&mut Self, &'a Name) -> Step,
    ) -> Result<()> {
        for name in names {
            self.origin.progress.check()?;
            if !self.snags.contains_key(&name.id)
                && let Err(snag) = step(self, name)
            {
                self.refuse(name, snag)?;
            }
        }
        Ok(())
    }

    pub(super) fn refuse(&mut self, name: &'a Name, snag: Snag) -> Result<()> {
        let fate = match snag {
            Snag::Fatal(error) => return Err(error),
            Snag::Denied(refusal) => Fate { refusal, is_denied: true, ..Fate::default() },
            Snag::Taken => Fate { refusal: "the name is taken".into(), is_taken: true, ..Fate::default() },
            Snag::NotEmpty => Fate {
                refusal: "it is not empty at the origin".into(),
                is_taken: true,
                is_denied: true,
                ..Fate::default()
            },
            Snag::Failed(refusal) => Fate { refusal, ..Fate::default() },
        };
        let mut refused = vec![name];
        self.snags.insert(name.id, fate.clone());
        while let Some(name) = refused.pop() {
            // What it was to replace, or to be a link to, stays too.
            let is_bound = |other: &Name| other.place == name.place || other.number == name.number;
            let stays = |other: &Name| other.id == name.id || (other.is_removed && is_bound(other));
            let staying = Vec::from_iter(self.leaving.extract_if(|_, other| stays(other)).map(|it| it.1));
            self.snags.extend(staying.iter().map(|it| (it.id, fate.clone())));
            if fate.is_for_now() {
                let waiting = self.waiting_for(name, &staying);
                self.snags.extend(waiting.iter().map(|it| (it.id, fate.clone())));
                refused.extend(waiting);
            }
        }
        Ok(())
    }

    /// The changes yet to be made that have to wait for `refused`, and for what is `staying` with it. Otherwise the
    /// branch would meet its own file as a rival, or have a folder's removal taken back.
    fn waiting_for(&self, refused: &Name, staying: &[&Name]) -> Vec<&'a Name> {
        let is_pending = |name: &Name| match self.keys.get(&name.id) {
            _ if self.snags.contains_key(&name.id) => false,
            Some(key) => self.leaving.contains_key(key),
            None => !name.is_removed,
        };
        let lacks_its_body = |name: &Name| {
            !self.updated.contains(&name.number)
                && staying.iter().chain([&refused]).any(|it| it.number == name.number)
        };
        let taken = || staying.iter().filter_map(|it| it.base.as_ref());
        let waits = |name: &Name| match name.is_removed {
            true => taken().any(|place| place.parent == name.id),
            false => taken().any(|place| *place == name.place) || lacks_its_body(name),
        };
        Vec::from_iter(self.names.values().copied().filter(|name| waits(name) && is_pending(name)))
    }

    /// Folders that are `blocked` from going beneath themselves may be waiting for another of the `moves`.
    pub(super) fn postpone_blocked(&mut self, blocked: &[&'a Name], moves: &[&Name]) -> Result<()> {
        let mut fates = moves.iter().filter(|it| it.is_folder).filter_map(|it| self.snags.get(&it.id));
        let Some(why) = fates.find(|fate| fate.is_for_now()).map(|fate| fate.refusal.clone()) else {
            return Ok(());
        };
        self.each(blocked, |_, _| Err(Snag::Failed(why.clone())))
    }
}
