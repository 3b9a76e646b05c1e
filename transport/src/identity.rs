//! An agent's secret key, and everything made from it.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rand::Rng;
use ring::hmac;
use ring::signature::{Ed25519KeyPair, KeyPair};

use crate::key_file::{self, KeyError};
use crate::peer_id::{PeerId, signed_bytes};

/// An Ed25519 key pair. `Debug` shows only the public half.
#[derive(Clone)]
pub struct Identity(Arc<Keys>);

struct Keys {
    seed: [u8; 32],
    pair: Ed25519KeyPair,
    id: PeerId,
}

impl Identity {
    /// A new random identity, held only in memory.
    pub fn generate() -> Self {
        Self::from_seed(rand::rng().random())
    }

    pub fn from_seed(seed: [u8; 32]) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are an Ed25519 seed");
        let public = pair.public_key().as_ref().try_into().expect("an Ed25519 public key has 32 bytes");
        Self(Arc::new(Keys { seed, pair, id: PeerId::from_bytes(public) }))
    }

    /// The secret. Whoever knows it can act as this agent.
    pub fn seed(&self) -> [u8; 32] {
        self.0.seed
    }

    /// Generates an identity and stores it in a file that only its owner can read. The file appears
    /// whole or not at all, is durable on return, and never replaces another.
    pub fn create(path: &Path) -> Result<Self, KeyError> {
        let identity = Self::generate();
        key_file::create(path, &identity.seed())?;
        Ok(identity)
    }

    /// Reads what [`Identity::create`] stored, unless other users have access to the file.
    pub fn load(path: &Path) -> Result<Self, KeyError> {
        key_file::load(path).map(Self::from_seed)
    }

    pub fn id(&self) -> PeerId {
        self.0.id
    }

    /// Signs `message` for the one purpose that `context` names. The signature is valid in no other
    /// context, nor in a TLS handshake. [`PeerId::verify`] checks it.
    pub fn sign(&self, context: &str, message: &[u8]) -> [u8; 64] {
        let signature = self.0.pair.sign(&signed_bytes(context, message));
        signature.as_ref().try_into().expect("an Ed25519 signature has 64 bytes")
    }

    /// A secret that is the same after every restart and reveals nothing of the key.
    pub(crate) fn derive_secret(&self, purpose: &str) -> [u8; 32] {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0.seed), purpose.as_bytes());
        tag.as_ref().try_into().expect("SHA-256 gives 32 bytes")
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({})", self.id())
    }
}
