//! An agent's public name: its Ed25519 key, spelled so that a typing mistake is caught.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use ring::{digest, signature};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const KEY_BYTES: usize = 32;
/// With the key this makes a whole number of base32 groups, so an id has exactly one spelling.
const CHECKSUM_BYTES: usize = 3;
const ID_CHARS: usize = (KEY_BYTES + CHECKSUM_BYTES) * 8 / 5;

/// The public key of an agent. It prints as 56 lower-case base32 characters.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId([u8; KEY_BYTES]);

/// Why some text is not a [`PeerId`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParsePeerIdError {
    #[error("an id holds only letters and the digits 2 to 7, not {0:?}; copy it from `longhaul id`")]
    Character(char),
    #[error("an id has {ID_CHARS} characters, not {0}; copy it from `longhaul id`")]
    Length(usize),
    #[error("the id's checksum is wrong, so it holds a typing mistake; copy it from `longhaul id`")]
    Checksum,
}

impl Serialize for PeerId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for PeerId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl PeerId {
    pub const fn from_bytes(key: [u8; KEY_BYTES]) -> Self {
        Self(key)
    }

    pub const fn as_bytes(&self) -> &[u8; KEY_BYTES] {
        &self.0
    }

    /// Whether this peer's [`Identity::sign`](crate::Identity::sign) made `signature` from the same
    /// context and message.
    #[must_use]
    pub fn verify(&self, context: &str, message: &[u8], signature: &[u8]) -> bool {
        signature::UnparsedPublicKey::new(&signature::ED25519, &self.0)
            .verify(&signed_bytes(context, message), signature)
            .is_ok()
    }

    fn checksum(&self) -> [u8; CHECKSUM_BYTES] {
        let hash = digest::digest(&digest::SHA256, &[b"longhaul id\0".as_slice(), &self.0].concat());
        std::array::from_fn(|index| hash.as_ref()[index])
    }
}

/// What a signature really covers. TLS 1.3 signs only text that starts with 64 spaces, so the
/// prefix keeps the two apart; the length keeps the context apart from the message.
pub(crate) fn signed_bytes(context: &str, message: &[u8]) -> Vec<u8> {
    let length = (context.len() as u64).to_be_bytes();
    [b"longhaul signature\0".as_slice(), &length, context.as_bytes(), message].concat()
}

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&BASE32_NOPAD.encode(&[self.0.as_slice(), &self.checksum()].concat()).to_ascii_lowercase())
    }
}

impl fmt::Debug for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PeerId({self})")
    }
}

impl FromStr for PeerId {
    type Err = ParsePeerIdError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if let Some(stray) = text.chars().find(|c| !matches!(c, 'a'..='z' | 'A'..='Z' | '2'..='7')) {
            return Err(ParsePeerIdError::Character(stray));
        }
        let wrong_length = || ParsePeerIdError::Length(text.len());
        let bytes = BASE32_NOPAD.decode(text.to_ascii_uppercase().as_bytes()).map_err(|_| wrong_length())?;
        match bytes.split_first_chunk() {
            Some((key, checksum)) if checksum == Self(*key).checksum() => Ok(Self(*key)),
            _ if text.len() == ID_CHARS => Err(ParsePeerIdError::Checksum),
            _ => Err(wrong_length()),
        }
    }
}
