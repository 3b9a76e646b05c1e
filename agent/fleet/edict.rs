//! What a manager's bulletin says, as JSON, and how a bulletin is kept in a file.

use data_encoding::BASE64;
use longhaul_engine::Bulletin;
use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};

use crate::config::policy::Policy;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Edict {
    pub(super) policy: Policy,
    /// The signer's own, and those of its manager.
    pub(super) revoked: Vec<Revocation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Revocation {
    pub(super) id: PeerId,
    pub(super) name: String,
    /// The only agent that can undo it.
    pub(super) by: PeerId,
}

impl Edict {
    pub(super) fn of(bulletin: &Bulletin) -> Option<Self> {
        serde_json::from_slice(&bulletin.text().ok()?).ok()
    }
}

/// A bulletin in base 64.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Sealed(String);

impl Sealed {
    pub(super) fn new(bulletin: &Bulletin) -> Self {
        Self(BASE64.encode(&bulletin.to_bytes()))
    }

    /// `None` if it is another agent's.
    pub(super) fn open(&self, signer: PeerId) -> Option<Bulletin> {
        Bulletin::from_bytes(signer, &BASE64.decode(self.0.as_bytes()).ok()?)
    }
}
