//! The messages of `longhaul/1`, as `docs/protocol.md` describes them.
//!
//! Each request has a stream of its own and fills it. The answer is one or more frames: a length
//! of four bytes, then a [`Reply`]. A block's bytes follow its frame.

use bytes::{Buf, BufMut, Bytes};
use longhaul_lar::{Cursor, Page, printable};
use longhaul_transport::{Connection, Priority, RecvStream, SendStream};
use prost::{Message, Oneof};

use crate::error::{Error, Result};

pub(crate) const MAX_REQUEST_BYTES: usize = 128 << 10;
const MAX_FRAME_BYTES: usize = 5 << 20;
/// The content in one block, before compression,
pub(crate) const MAX_BLOCK_BYTES: u64 = 4 << 20;
/// and the ranges that it may come from.
pub(crate) const MAX_BLOCK_RANGES: usize = 1024;
pub(crate) const MAX_MANIFEST_BYTES: usize = 64 << 10;
const MAX_REASON_CHARS: usize = 1024;

/// Catalogs and manifests go ahead of content, since no content can be asked for without them.
pub(crate) const METADATA: Priority = Priority(1);

pub(crate) const CATALOG_CONTEXT: &str = "longhaul catalog page";

/// What the origin signs: the page, bound to the share that it is of.
pub(crate) fn signed_text(share: &str, page: &[u8]) -> Vec<u8> {
    [share.as_bytes(), &[0], page].concat()
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Request {
    #[prost(string, tag = "1")]
    pub(crate) share: String,
    /// `None` when it is a question of a later version.
    #[prost(oneof = "Question", tags = "2, 3, 4, 5")]
    pub(crate) question: Option<Question>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Question {
    /// The catalog from a cursor on, and every later change for as long as the stream is open.
    #[prost(message, tag = "2")]
    Follow(Follow),
    /// The origin's version, once it has published the changes that it knows of.
    #[prost(message, tag = "3")]
    Head(Follow),
    #[prost(message, tag = "4")]
    Manifest(ManifestWanted),
    #[prost(message, tag = "5")]
    Block(BlockWanted),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Follow {
    #[prost(message, optional, tag = "1")]
    pub(crate) cursor: Option<Cursor>,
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
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct BlockWanted {
    #[prost(message, repeated, tag = "1")]
    pub(crate) ranges: Vec<Range>,
    #[prost(uint32, tag = "2")]
    pub(crate) class: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Range {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) content: Vec<u8>,
    #[prost(uint64, tag = "2")]
    pub(crate) offset: u64,
    #[prost(uint32, tag = "3")]
    pub(crate) length: u32,
}

#[derive(Clone, PartialEq, Message)]
struct Reply {
    #[prost(oneof = "Answer", tags = "1, 2, 3, 4, 5")]
    answer: Option<Answer>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Answer {
    #[prost(string, tag = "1")]
    Refusal(String),
    #[prost(message, tag = "2")]
    Catalog(SignedPage),
    #[prost(message, tag = "3")]
    Head(Cursor),
    #[prost(message, tag = "4")]
    Manifest(Pages),
    #[prost(message, tag = "5")]
    Block(BlockHeader),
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
        if self.packed.len() > 4 * MAX_MANIFEST_BYTES {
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

pub(crate) async fn ask(connection: &Connection, share: &str, question: Question) -> Result<RecvStream> {
    let (mut send, receive) = connection.open(Priority(0)).await?;
    send.write(Request { share: share.into(), question: Some(question) }.encode_to_vec().into()).await?;
    send.finish();
    Ok(receive)
}

/// Asks a question that has one answer. Also returns the bytes that follow its frame.
pub(crate) async fn call(
    connection: &Connection,
    share: &str,
    question: Question,
) -> Result<(Answer, Bytes)> {
    let mut bytes = Bytes::from(ask(connection, share, question).await?.read_to_end(MAX_FRAME_BYTES).await?);
    let length = take(&mut bytes, 4)?.get_u32();
    Ok((decode(take(&mut bytes, length as usize)?)?, bytes))
}

pub(crate) async fn next_answer(stream: &mut RecvStream) -> Result<Answer> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let length = u32::from_be_bytes(length) as usize;
    if length > MAX_FRAME_BYTES {
        return Err(broken("a frame is too long"));
    }
    let mut frame = vec![0; length];
    stream.read_exact(&mut frame).await?;
    decode(frame.into())
}

fn decode(frame: Bytes) -> Result<Answer> {
    match Reply::decode(frame).map_err(broken)?.answer.ok_or_else(unexpected)? {
        Answer::Refusal(reason) => {
            Err(Error::Refused(printable(&reason).chars().take(MAX_REASON_CHARS).collect()))
        }
        answer => Ok(answer),
    }
}

pub(crate) async fn answer(stream: &mut SendStream, answer: Answer) -> Result<()> {
    let reply = Reply { answer: Some(answer) }.encode_to_vec();
    let mut frame = Vec::with_capacity(4 + reply.len());
    frame.put_u32(reply.len() as u32);
    frame.extend(reply);
    Ok(stream.write(frame.into()).await?)
}
