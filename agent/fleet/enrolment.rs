//! What a new site and its inviter say to each other.
//!
//! The new site dials with the guest key from its invitation, and sends an [`Application`] as JSON on one stream. The
//! answer is a [`Welcome`], or the connection is refused with a reason.

use std::time::Duration;

use longhaul_transport::{Identity, PeerId};
use serde::{Deserialize, Serialize};

const CONTEXT: &str = "longhaul application";

pub(crate) const MAX_MESSAGE_BYTES: usize = 256 << 10;
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// It proves that the holder of an invitation also holds the key that it wants listed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Application {
    id: PeerId,
    signature: Vec<u8>,
}

impl Application {
    pub(crate) fn new(site: &Identity, inviter: PeerId, guest: PeerId) -> Self {
        Self { id: site.id(), signature: site.sign(CONTEXT, &signed(inviter, guest)).into() }
    }

    pub(super) fn applicant(&self, inviter: PeerId, guest: PeerId) -> Option<PeerId> {
        Some(self.id).filter(|id| id.verify(CONTEXT, &signed(inviter, guest), &self.signature))
    }
}

fn signed(inviter: PeerId, guest: PeerId) -> Vec<u8> {
    [*inviter.as_bytes(), *guest.as_bytes()].concat()
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Welcome {
    /// What the new site is called.
    pub(crate) name: String,
    pub(crate) inviter: String,
    pub(crate) manager: Contact,
    /// Each with its origin.
    pub(crate) shares: Vec<(String, Contact)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Contact {
    pub(crate) name: String,
    pub(crate) id: PeerId,
}
