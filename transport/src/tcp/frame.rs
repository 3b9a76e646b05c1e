//! The frames inside TLS on TCP, as `docs/transport.md` describes them.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::Error;

/// A kind, a number and a size.
const HEADER_BYTES: usize = 1 + 8 + 4;
/// With its header, a frame fits one TLS record.
pub(super) const MAX_PAYLOAD_BYTES: usize = (16 << 10) - HEADER_BYTES;

pub(super) type StreamId = u64;
/// In place of a stream's id, the connection as a whole.
pub(super) const CONNECTION: StreamId = 0;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Frame {
    Open(StreamId),
    Data(StreamId, Bytes),
    Finish(StreamId),
    Reset(StreamId),
    Stop(StreamId),
    Delivered(StreamId),
    Credit(StreamId, u32),
    Release,
    Ping(u64),
    Pong(u64),
    Goodbye(Bytes),
}

impl Frame {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let (kind, number, size, payload): (u8, u64, u32, &[u8]) = match self {
            Self::Open(id) => (0, *id, 0, &[]),
            Self::Data(id, bytes) => (1, *id, bytes.len() as u32, bytes),
            Self::Finish(id) => (2, *id, 0, &[]),
            Self::Reset(id) => (3, *id, 0, &[]),
            Self::Stop(id) => (4, *id, 0, &[]),
            Self::Delivered(id) => (5, *id, 0, &[]),
            Self::Credit(id, bytes) => (6, *id, *bytes, &[]),
            Self::Release => (7, 0, 0, &[]),
            Self::Ping(number) => (8, *number, 0, &[]),
            Self::Pong(number) => (9, *number, 0, &[]),
            Self::Goodbye(bytes) => (10, 0, bytes.len() as u32, bytes),
        };
        out.put_u8(kind);
        out.put_u64(number);
        out.put_u32(size);
        out.put_slice(payload);
    }

    /// Takes the first frame out of `input`, if all of it is there.
    pub(super) fn decode(input: &mut BytesMut) -> Result<Option<Self>, Error> {
        let Some(mut header) = input.get(..HEADER_BYTES) else { return Ok(None) };
        let (kind, number, size) = (header.get_u8(), header.get_u64(), header.get_u32());
        let length = if matches!(kind, 1 | 10) { size as usize } else { 0 };
        if length > MAX_PAYLOAD_BYTES {
            return Err(violation("sent a frame that is too long"));
        }
        if input.len() < HEADER_BYTES + length {
            return Ok(None);
        }
        input.advance(HEADER_BYTES);
        Ok(Some(match kind {
            0 => Self::Open(number),
            1 => Self::Data(number, input.split_to(length).freeze()),
            2 => Self::Finish(number),
            3 => Self::Reset(number),
            4 => Self::Stop(number),
            5 => Self::Delivered(number),
            6 => Self::Credit(number, size),
            7 => Self::Release,
            8 => Self::Ping(number),
            9 => Self::Pong(number),
            10 => Self::Goodbye(input.split_to(length).freeze()),
            _ => return Err(violation("sent a frame of an unknown kind")),
        }))
    }
}

pub(super) fn violation(what: &str) -> Error {
    Error::Protocol(format!("the peer {what}"))
}
