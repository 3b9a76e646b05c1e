//! The messages of `longhaul/1`, as `docs/protocol.md` describes them.

mod framing;
#[cfg(test)]
mod fuzz;

use bytes::{Buf, Bytes};
#[cfg(test)]
pub(crate) use framing::decode;
pub(crate) use framing::{answer, ask, ask_over, call, next_answer};
use longhaul_lar::{Content, Cursor, Delta, Hash, Mark, Page, Position};
use longhaul_transport::{PeerId, Priority};
use prost::{Message, Oneof};

use crate::cast::{MendWanted, Notice, OrderGiven, Poll, Receipt};
use crate::class::Class;
use crate::error::{Error, Result};
use crate::fleet::{self, BulletinNews, BulletinWanted, Report};
use crate::routing::Headline;
use crate::whereabouts::{Sites, WhereWanted};
use crate::writing::{Letter, Response};

pub(crate) const MAX_REQUEST_BYTES: usize = 512 << 10;
/// What the signatures of one request may take of that.
pub(crate) const MAX_SIGNATURE_BYTES: usize = 176 << 10;
/// The content in one block, before compression,
pub(crate) const MAX_BLOCK_BYTES: u64 = 4 << 20;
/// and the ranges that it may come from.
pub(crate) const MAX_BLOCK_RANGES: usize = 1024;
pub(crate) const MAX_MANIFEST_BYTES: usize = 256 << 10;
/// The relays that a route or a question may pass.
pub(crate) const MAX_HOPS: u32 = 64;

/// Catalogs and manifests go ahead of content, since no content can be asked for without them.
pub(crate) const METADATA: Priority = Priority(1);

/// A user's read goes even before metadata.
pub(crate) fn priority(class: Class) -> Priority {
    Priority(if class == Class::Interactive { 0 } else { METADATA.0 + class.index() as u8 })
}

pub(crate) const CATALOG_CONTEXT: &str = "longhaul catalog page";
pub(crate) const HEAD_CONTEXT: &str = "longhaul catalog head";

/// What the origin signs: a page or a head, bound to the share that it is of.
pub(crate) fn signed_text(share: &str, page: &[u8]) -> Vec<u8> {
    [share.as_bytes(), &[0], page].concat()
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Request {
    #[prost(string, tag = "1")]
    pub(crate) share: String,
    /// `None` when it is a question of a later version.
    #[prost(oneof = "Question", tags = "2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 16, 17")]
    pub(crate) question: Option<Question>,
    /// Every request repeats it, so that no answer can begin without it.
    #[prost(message, optional, tag = "15")]
    pub(crate) grant: Option<Grant>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Question {
    /// The catalog from a position on, and every later change for as long as the stream is open.
    #[prost(message, tag = "2")]
    Follow(Follow),
    /// The origin's version, once it has published the changes that it knows of.
    #[prost(message, tag = "3")]
    Head(HeadWanted),
    #[prost(message, tag = "4")]
    Manifest(ManifestWanted),
    #[prost(message, tag = "5")]
    Block(BlockWanted),
    /// These two are about the connection, and name no share. Both are answered with the usage.
    #[prost(message, tag = "6")]
    Terms(Terms),
    #[prost(message, tag = "7")]
    Usage(()),
    /// The answerer's LAR table, and every later change for as long as the stream is open.
    #[prost(message, tag = "8")]
    Table(TableWanted),
    #[prost(message, tag = "9")]
    Where(WhereWanted),
    #[prost(message, tag = "10")]
    Poll(Poll),
    #[prost(message, tag = "11")]
    Mend(MendWanted),
    #[prost(message, tag = "12")]
    Order(OrderGiven),
    /// For the origin, from a site that need not be the asker.
    #[prost(message, tag = "13")]
    Letter(Letter),
    /// The next three name no share. This is for a manager's bulletins, for as long as the stream is open.
    #[prost(message, tag = "14")]
    Bulletin(BulletinWanted),
    #[prost(message, tag = "16")]
    Report(Report),
    #[prost(message, tag = "17")]
    Clock(()),
}

/// How fast the asker may be sent to, over this connection.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct Grant {
    /// Of several, the one with the highest stands.
    #[prost(uint64, tag = "1")]
    pub(crate) serial: u64,
    #[prost(uint64, optional, tag = "2")]
    pub(crate) bits_per_second: Option<u64>,
}

/// The limits that an agent's own settings put on a connection. A rate of 0 is a pause.
#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct Terms {
    #[prost(uint64, optional, tag = "1")]
    pub(crate) up_bits_per_second: Option<u64>,
    #[prost(uint64, optional, tag = "2")]
    pub(crate) down_bits_per_second: Option<u64>,
    #[prost(uint32, optional, tag = "3")]
    pub(crate) streams: Option<u32>,
    /// How `up_bits_per_second` is going to change.
    #[prost(message, repeated, tag = "4")]
    pub(crate) changes: Vec<Change>,
    /// Whether it casts what it offers.
    #[prost(bool, tag = "5")]
    pub(crate) casts: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct Change {
    /// From when the terms were sent, since clocks need not agree.
    #[prost(uint32, tag = "1")]
    pub(crate) after_seconds: u32,
    #[prost(uint64, optional, tag = "2")]
    pub(crate) bits_per_second: Option<u64>,
}

/// What a connection has sent. Only its sender knows, since only it sees what is lost.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct Usage {
    #[prost(uint64, tag = "1")]
    pub(crate) sent_link_bytes: u64,
    /// The connection's age.
    #[prost(uint64, tag = "2")]
    pub(crate) microseconds: u64,
    /// Whether it would send faster if it were granted more.
    #[prost(bool, tag = "3")]
    pub(crate) wants_more: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Follow {
    #[prost(message, required, tag = "1")]
    pub(crate) position: Position,
    /// The key of the share's origin, since two origins may use one name.
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) origin: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct HeadWanted {
    #[prost(message, optional, tag = "1")]
    pub(crate) cursor: Option<Cursor>,
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) origin: Vec<u8>,
    /// Signed with the answer, so that a relay cannot give an old one.
    #[prost(fixed64, tag = "3")]
    pub(crate) nonce: u64,
    /// The relays that it has passed.
    #[prost(uint32, tag = "4")]
    pub(crate) hops: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SignedHead {
    /// An encoded [`Cursor`].
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) cursor: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) signature: Vec<u8>,
}

impl SignedHead {
    pub(crate) fn text(&self, share: &str, nonce: u64) -> Vec<u8> {
        signed_text(share, &[&nonce.to_be_bytes()[..], &self.cursor].concat())
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct TableWanted {
    #[prost(message, required, tag = "1")]
    pub(crate) known: Mark,
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) origin: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct TableNews {
    /// `None` while the answerer has nothing of that share for the asker.
    #[prost(message, optional, tag = "1")]
    pub(crate) headline: Option<Headline>,
    #[prost(message, optional, tag = "2")]
    pub(crate) delta: Option<Delta>,
    /// While it is out of touch with the origin: how long ago its catalog was last known to be current.
    #[prost(uint64, optional, tag = "3")]
    pub(crate) stale_seconds: Option<u64>,
    /// It would offer the share, but cannot use its index or its folder.
    #[prost(bool, tag = "4")]
    pub(crate) has_failed: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct ManifestWanted {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) content: Vec<u8>,
    /// The pages wanted are those that describe the file from here on.
    #[prost(uint64, tag = "2")]
    pub(crate) offset: u64,
    #[prost(uint32, tag = "3")]
    pub(crate) budget_bytes: u32,
    #[prost(uint32, tag = "4")]
    pub(crate) class: u32,
    #[prost(uint64, tag = "5")]
    pub(crate) size: u64,
    #[prost(bool, tag = "6")]
    pub(crate) through: bool,
    /// The keys of pages that the asker has from an older version. They are left out.
    #[prost(sfixed64, repeated, tag = "7")]
    pub(crate) known: Vec<i64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct BlockWanted {
    #[prost(message, repeated, tag = "1")]
    pub(crate) ranges: Vec<Range>,
    #[prost(uint32, tag = "2")]
    pub(crate) class: u32,
    /// Whether a relay is to fetch what it lacks. Only an agent's upstream is asked that.
    #[prost(bool, tag = "3")]
    pub(crate) through: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Range {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) content: Vec<u8>,
    #[prost(uint64, tag = "2")]
    pub(crate) offset: u64,
    #[prost(uint32, tag = "3")]
    pub(crate) length: u32,
    /// The content's bytes after the range, which gives its size.
    #[prost(uint64, tag = "4")]
    pub(crate) rest: u64,
    /// Of old bytes that the asker has, and that are likely to be much the same.
    #[prost(bytes = "bytes", tag = "5")]
    pub(crate) signature: Bytes,
}

pub(crate) fn content_in(hash: &[u8], size: u64) -> Result<Content> {
    let hash = Hash::from_slice(hash).ok_or_else(|| broken("a hash has the wrong length"))?;
    Ok(Content { hash, size })
}

pub(crate) fn key_in(bytes: &[u8]) -> Result<PeerId> {
    bytes.try_into().map(PeerId::from_bytes).map_err(|_| broken("a key has the wrong length"))
}

#[derive(Clone, PartialEq, Message)]
struct Reply {
    #[prost(oneof = "Answer", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15")]
    answer: Option<Answer>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Answer {
    #[prost(string, tag = "1")]
    Refusal(String),
    #[prost(message, tag = "2")]
    Catalog(SignedPage),
    #[prost(message, tag = "3")]
    Head(SignedHead),
    #[prost(message, tag = "4")]
    Manifest(Pages),
    #[prost(message, tag = "5")]
    Block(BlockHeader),
    #[prost(message, tag = "6")]
    Usage(Usage),
    #[prost(message, tag = "7")]
    Table(TableNews),
    #[prost(message, tag = "8")]
    Sites(Sites),
    #[prost(message, tag = "9")]
    Notice(Notice),
    /// Empty if the parcel is no longer kept.
    #[prost(bytes = "bytes", tag = "10")]
    Shards(Bytes),
    #[prost(message, tag = "11")]
    Receipt(Receipt),
    #[prost(message, tag = "12")]
    Response(Response),
    #[prost(message, tag = "13")]
    Bulletin(BulletinNews),
    #[prost(message, tag = "14")]
    Reported(fleet::Receipt),
    /// Microseconds since 1970.
    #[prost(sint64, tag = "15")]
    Clock(i64),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SignedPage {
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) page: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) signature: Bytes,
    /// The start of a manifest that the subscriber would ask for next. It saves a round trip.
    #[prost(message, required, tag = "3")]
    pub(crate) manifest: Pages,
    /// A relay has later pages to send.
    #[prost(bool, tag = "4")]
    pub(crate) more: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Pages {
    /// Each page after its length, so that a count is never believed.
    #[prost(bytes = "bytes", tag = "1")]
    packed: Bytes,
}

impl Pages {
    pub(crate) fn pack(pages: &[Page]) -> Self {
        let packed = pages.iter().flat_map(|page| {
            (page.bytes().len() as u16).to_be_bytes().into_iter().chain(page.bytes().iter().copied())
        });
        Self { packed: packed.collect() }
    }

    pub(crate) fn unpack(mut self) -> Result<Vec<Page>> {
        // A reply passes its budget by no more than one page for each level.
        if self.packed.len() > 2 * MAX_MANIFEST_BYTES {
            return Err(broken("too many manifest pages"));
        }
        let mut pages = Vec::new();
        while let Ok(length) = self.packed.try_get_u16() {
            pages.push(Page::decode(take(&mut self.packed, length.into())?).map_err(broken)?);
        }
        Ok(pages)
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct BlockHeader {
    /// The numbers, from 0, of the ranges that are left out because the sender cannot read them.
    #[prost(uint32, repeated, tag = "1")]
    pub(crate) missing: Vec<u32>,
    #[prost(bool, tag = "2")]
    pub(crate) zstd: bool,
    /// Of a thousand packets that the sender lately sent, how many were lost.
    #[prost(uint32, tag = "3")]
    pub(crate) loss_permille: u32,
    /// From a relay, for a request through it: all that it has had of the share from its own upstream.
    #[prost(uint64, tag = "4")]
    pub(crate) intake_bytes: u64,
    /// For each range that is not left out: the length of the delta that stands for it, or 0 for its own
    /// bytes. Zeros at the end are left off.
    #[prost(uint32, repeated, tag = "5")]
    pub(crate) delta_lengths: Vec<u32>,
    /// What reading one range took the sender, on average. It is 0 if it has read none.
    #[prost(uint32, tag = "6")]
    pub(crate) read_microseconds: u32,
}

pub(crate) fn broken(how: impl ToString) -> Error {
    Error::Protocol(how.to_string())
}

pub(crate) fn unexpected() -> Error {
    broken("its answer does not fit the question")
}

fn take(bytes: &mut Bytes, length: usize) -> Result<Bytes> {
    if length <= bytes.len() { Ok(bytes.split_to(length)) } else { Err(broken("a message is cut short")) }
}
