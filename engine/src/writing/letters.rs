//! What a site and the origin say to each other about writing. Each signs its part, so relays can only delay it.

#[cfg(test)]
mod fuzz;

use bytes::Bytes;
use longhaul_lar::{Claim, Content, Cursor, Hash, Lack, Settlement};
use longhaul_transport::{Identity, PeerId, Priority};
use prost::{Message, Oneof};

use crate::class::Class;
use crate::error::{Error, Result};
use crate::leases::{CheckIn, Notice};
use crate::wire::{self, MAX_HOPS, broken, content_in, key_in};

const LETTER_CONTEXT: &str = "longhaul letter";
const RESPONSE_CONTEXT: &str = "longhaul response";
/// The bytes of a piece before compression, and its parts.
pub(super) const MAX_PIECE_BYTES: usize = 384 << 10;
pub(super) const MAX_PIECE_PARTS: usize = 512;
pub(super) const MAX_OFFERED_CHUNKS: usize = 1024;
pub(super) const MAX_BATCH_BYTES: u64 = 128 << 20;
/// Of one site, on one file and on all.
pub(super) const MAX_CLAIMS: usize = 4096;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Letter {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) origin: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    site: Vec<u8>,
    /// An encoded [`Asking`].
    #[prost(bytes = "bytes", tag = "3")]
    body: Bytes,
    #[prost(bytes = "vec", tag = "4")]
    signature: Vec<u8>,
    /// The rest is for the relays. A letter with a class waits its turn on each link, like a block.
    #[prost(uint32, optional, tag = "5")]
    class: Option<u32>,
    #[prost(bool, tag = "6")]
    pub(crate) is_awaited: bool,
    #[prost(uint32, tag = "7")]
    hops: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Response {
    /// An encoded [`Telling`].
    #[prost(bytes = "bytes", tag = "1")]
    body: Bytes,
    #[prost(bytes = "vec", tag = "2")]
    signature: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
struct Asking {
    /// So that no old response fits.
    #[prost(fixed64, tag = "1")]
    nonce: u64,
    #[prost(oneof = "Ask", tags = "2, 3, 4, 5, 6")]
    ask: Option<Ask>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(super) enum Ask {
    #[prost(message, tag = "2")]
    CheckIn(CheckIn),
    #[prost(message, tag = "3")]
    Offer(Offer),
    #[prost(message, tag = "4")]
    Piece(Piece),
    #[prost(message, tag = "5")]
    Commit(Commit),
    #[prost(message, tag = "6")]
    Locks(Locks),
}

#[derive(Clone, PartialEq, Message)]
struct Telling {
    #[prost(oneof = "Told", tags = "1, 2, 3, 4, 5, 6, 7")]
    told: Option<Told>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(super) enum Told {
    #[prost(string, tag = "1")]
    Refusal(String),
    #[prost(message, tag = "2")]
    Notice(Notice),
    #[prost(message, tag = "3")]
    Lacks(Lacks),
    #[prost(message, tag = "4")]
    Misfits(Misfits),
    #[prost(message, tag = "5")]
    Settlement(Settlement),
    #[prost(message, tag = "6")]
    Ruling(Ruling),
    /// The site has no lease, or the origin is waiting for locks to be reclaimed.
    #[prost(message, tag = "7")]
    NotNow(()),
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Named {
    #[prost(bytes = "vec", tag = "1")]
    hash: Vec<u8>,
    #[prost(uint64, tag = "2")]
    size: u64,
}

impl From<Content> for Named {
    fn from(content: Content) -> Self {
        Self { hash: content.hash.0.into(), size: content.size }
    }
}

impl Named {
    pub(super) fn content(&self) -> Result<Content> {
        content_in(&self.hash, self.size)
    }
}

/// Chunks that the site is about to send, unless the origin has them.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Offer {
    #[prost(message, repeated, tag = "1")]
    pub(super) files: Vec<Offered>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Offered {
    #[prost(message, required, tag = "1")]
    pub(super) content: Named,
    /// What it replaces.
    #[prost(message, optional, tag = "2")]
    pub(super) like: Option<Named>,
    /// Of the first extent. Each of the others follows the one before.
    #[prost(uint64, tag = "3")]
    pub(super) offset: u64,
    /// Twice each length, and one more for a hole.
    #[prost(uint64, repeated, tag = "4")]
    pub(super) lengths: Vec<u64>,
    /// Of the chunks, joined.
    #[prost(bytes = "vec", tag = "5")]
    pub(super) hashes: Vec<u8>,
}

/// Each index counts the extents of the whole offer.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Lacks {
    #[prost(message, repeated, tag = "1")]
    pub(super) lacks: Vec<Lack>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Piece {
    #[prost(message, repeated, tag = "1")]
    pub(super) parts: Vec<Part>,
    #[prost(bool, tag = "2")]
    pub(super) zstd: bool,
    /// The parts' bytes, or their deltas, joined.
    #[prost(bytes = "bytes", tag = "3")]
    pub(super) bytes: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Part {
    #[prost(message, required, tag = "1")]
    pub(super) content: Named,
    #[prost(uint64, tag = "2")]
    pub(super) offset: u64,
    #[prost(uint32, tag = "3")]
    pub(super) length: u32,
    #[prost(message, optional, tag = "4")]
    pub(super) delta: Option<Delta>,
}

impl Part {
    pub(super) fn sent_bytes(&self) -> usize {
        self.delta.as_ref().map_or(self.length, |delta| delta.length) as usize
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Delta {
    #[prost(uint32, tag = "1")]
    pub(super) length: u32,
    #[prost(message, required, tag = "2")]
    pub(super) like: Named,
    #[prost(uint64, tag = "3")]
    pub(super) old_offset: u64,
    #[prost(uint64, tag = "4")]
    pub(super) old_length: u64,
    /// Of what it leads to.
    #[prost(bytes = "vec", tag = "5")]
    pub(super) hash: Vec<u8>,
}

/// The places of the parts whose deltas have led to other bytes.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Misfits {
    #[prost(uint32, repeated, tag = "1")]
    pub(super) parts: Vec<u32>,
}

/// A batch travels like a content, so that it has no limit of its own and is compressed with its small files.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Commit {
    #[prost(message, required, tag = "1")]
    pub(super) batch: Named,
    /// The last of it.
    #[prost(message, required, tag = "2")]
    pub(super) piece: Piece,
}

/// All that the site is to hold of one file from now on.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Locks {
    #[prost(uint64, tag = "1")]
    pub(super) session: u64,
    #[prost(uint64, tag = "2")]
    pub(super) serial: u64,
    #[prost(uint64, tag = "3")]
    pub(super) id: u64,
    #[prost(message, repeated, tag = "4")]
    pub(super) claims: Vec<Claim>,
    /// If present, nothing changes, and the answer is about this.
    #[prost(message, optional, tag = "5")]
    pub(super) test: Option<Claim>,
    /// Whether it may keep ranges that its clients have given up.
    #[prost(bool, tag = "6")]
    pub(super) lingers: bool,
    #[prost(bool, tag = "7")]
    pub(super) is_reclaim: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Ruling {
    #[prost(message, optional, tag = "1")]
    pub(super) obstacle: Option<Claim>,
    /// From where on the catalog has what earlier holders wrote.
    #[prost(message, required, tag = "2")]
    pub(super) cursor: Cursor,
    #[prost(fixed64, tag = "3")]
    pub(super) epoch: u64,
    /// The origin has no such file, and so holds nothing.
    #[prost(bool, tag = "4")]
    pub(super) is_absent: bool,
}

impl Letter {
    pub(super) fn new(
        identity: &Identity,
        origin: PeerId,
        share: &str,
        ask: Ask,
        class: Option<Class>,
    ) -> Self {
        let is_awaited = match &ask {
            Ask::CheckIn(check_in) => check_in.is_awaited(),
            Ask::Commit(_) | Ask::Locks(_) => true,
            Ask::Offer(_) | Ask::Piece(_) => false,
        };
        let mut letter = Self {
            origin: origin.as_bytes().into(),
            site: identity.id().as_bytes().into(),
            body: Asking { nonce: rand::random(), ask: Some(ask) }.encode_to_vec().into(),
            signature: Vec::new(),
            class: class.map(|class| class.index() as u32),
            is_awaited,
            hops: 0,
        };
        letter.signature = identity.sign(LETTER_CONTEXT, &letter.text(share)).into();
        letter
    }

    fn text(&self, share: &str) -> Vec<u8> {
        wire::signed_text(share, &[&self.origin, &self.site, &Hash::of(&self.body).0[..]].concat())
    }

    pub(super) fn turn(&self) -> Option<Class> {
        self.class.map(Class::from_number)
    }

    pub(crate) fn priority(&self) -> Priority {
        self.turn().map_or(Priority(0), wire::priority)
    }

    pub(crate) fn passed_on(self) -> Result<Self> {
        if self.hops < MAX_HOPS { Ok(Self { hops: self.hops + 1, ..self }) } else { Err(Error::Stopped) }
    }

    pub(super) fn open(&self, share: &str) -> Result<(PeerId, Option<Ask>)> {
        let site = key_in(&self.site)?;
        if !site.verify(LETTER_CONTEXT, &self.text(share), &self.signature) {
            return Err(broken("a letter does not bear its site's signature"));
        }
        Ok((site, Asking::decode(self.body.clone()).map_err(broken)?.ask))
    }

    pub(super) fn respond(&self, identity: &Identity, told: Told) -> Response {
        let body = Bytes::from(Telling { told: Some(told) }.encode_to_vec());
        Response { signature: identity.sign(RESPONSE_CONTEXT, &self.response_text(&body)).into(), body }
    }

    fn response_text(&self, body: &[u8]) -> Vec<u8> {
        [&self.signature[..], &Hash::of(body).0].concat()
    }

    pub(super) fn read_response(&self, origin: PeerId, response: Response) -> Result<Told> {
        if !origin.verify(RESPONSE_CONTEXT, &self.response_text(&response.body), &response.signature) {
            return Err(broken("a response does not bear the origin's signature"));
        }
        Telling::decode(response.body).map_err(broken)?.told.ok_or_else(wire::unexpected)
    }
}
