//! What a subscription's thread is told to do, be it a [mirror's](super::worker) or a [cache's](super::listing).

use std::sync::Arc;

use longhaul_lar::{ClaimId, Content, Reports, Scope, Suspect};

use super::download::Failure;
use super::records::Record;
use crate::class::Class;
use crate::error::Error;
use crate::job::Order;
use crate::share::{self, Reply};

pub(super) enum Command {
    Record(Record),
    /// A file could not be served.
    Doubt(Suspect),
    /// A peer waits for these.
    Hasten(Vec<Content>, Class),
    /// Nothing can write to its staged file any more.
    Downloaded {
        session: u64,
        content: Content,
        failure: Option<Failure>,
    },
    /// Compares the mirror with its records.
    Audit {
        rehash: bool,
        reply: Reply<Reports>,
    },
    /// Tries again what has failed, and answers once all that differs now is dealt with.
    Finish(Finish),
    /// Gives a job the entries that it selects.
    Claim(Claiming),
    /// A job has been given another class.
    Steer(ClaimId),
    EndClaim(ClaimId),
    /// The settings have changed.
    Reconfigure,
    Wake,
}

pub(super) struct Finish {
    pub(super) confirm_deletions: bool,
    /// Says whether something failed that a newer catalog may mend.
    pub(super) reply: Reply<bool>,
}

pub(super) struct Claiming {
    pub(super) order: Arc<Order>,
    pub(super) scope: Scope,
    /// Whether the answer waits until the claim's entries are dealt with.
    pub(super) awaited: bool,
    /// Says whether something failed that a newer catalog may mend.
    pub(super) reply: Reply<bool>,
}

impl share::Command for Command {
    fn is_awaited(&self) -> bool {
        matches!(self, Self::Audit { .. } | Self::Finish(_) | Self::Claim(_))
    }

    fn fail(self, error: &Error) {
        match self {
            Self::Audit { reply, .. } => drop(reply.send(Err(error.clone()))),
            Self::Finish(finish) => drop(finish.reply.send(Err(error.clone()))),
            Self::Claim(claiming) => drop(claiming.reply.send(Err(error.clone()))),
            _ => {}
        }
    }
}
