//! Puts messages on streams and takes them off.
//!
//! Each request has a stream of its own and fills it. The answer is one or more frames: a length
//! of four bytes, then a [`Reply`]. A block's bytes follow its frame.

use bytes::{Buf, BufMut, Bytes};
use longhaul_lar::printable;
use longhaul_transport::{Connection, Priority, RecvStream, SendStream};
use prost::Message;

use super::{Answer, Grant, Question, Reply, Request, broken, take, unexpected};
use crate::error::{Error, Result};
use crate::link::Link;

const MAX_FRAME_BYTES: usize = 5 << 20;
pub(super) const MAX_REASON_CHARS: usize = 1024;

pub(crate) async fn ask(link: &Link, share: &str, question: Question) -> Result<RecvStream> {
    ask_over(link, share, question, || link.grant()).await
}

/// `grant` is called once the stream is open, so that the request carries the latest.
pub(crate) async fn ask_over(
    connection: &Connection,
    share: &str,
    question: Question,
    grant: impl FnOnce() -> Option<Grant>,
) -> Result<RecvStream> {
    let priority = if let Question::Letter(letter) = &question { letter.priority() } else { Priority(0) };
    let (mut send, receive) = connection.open(priority).await?;
    let request = Request { share: share.into(), question: Some(question), grant: grant() };
    send.write(request.encode_to_vec().into()).await?;
    send.finish();
    Ok(receive)
}

/// Asks a question that has one answer. Also returns the bytes that follow its frame.
pub(crate) async fn call(link: &Link, share: &str, question: Question) -> Result<(Answer, Bytes)> {
    let mut bytes = match ask(link, share, question).await?.read_to_end(MAX_FRAME_BYTES).await {
        Err(longhaul_transport::Error::TooLarge { .. }) => return Err(broken("an answer is too long")),
        bytes => Bytes::from(bytes?),
    };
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

/// A refusal becomes an error that is safe to print.
pub(crate) fn decode(frame: Bytes) -> Result<Answer> {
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
