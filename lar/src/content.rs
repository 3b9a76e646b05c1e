//! The names of content.

use std::fmt;

/// No chunk is larger. A file up to this size is one chunk and has no manifest.
pub const MAX_CHUNK_BYTES: u64 = 256 << 10;

/// A BLAKE3 hash.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    /// The name of a chunk.
    pub fn of(chunk: &[u8]) -> Self {
        Self(*blake3::hash(chunk).as_bytes())
    }

    pub fn from_slice(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// A short key for indexes and tables. Whoever relies on a match compares the whole hash.
    pub fn key(&self) -> i64 {
        i64::from_le_bytes(std::array::from_fn(|i| self.0[i]))
    }

    pub(crate) fn from_hex(text: &[u8]) -> Option<Self> {
        blake3::Hash::from_hex(text).ok().map(|hash| Self(*hash.as_bytes()))
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&blake3::Hash::from_bytes(self.0).to_hex())
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.12}", self.to_string())
    }
}

/// What a file holds. It depends on the bytes alone, not on where the file has holes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Content {
    /// Of the only chunk, or of the manifest's top page.
    pub hash: Hash,
    pub size: u64,
}

impl Content {
    pub(crate) fn empty() -> Self {
        Self { hash: Hash::of(&[]), size: 0 }
    }
    pub fn has_manifest(&self) -> bool {
        self.size > MAX_CHUNK_BYTES
    }
}
