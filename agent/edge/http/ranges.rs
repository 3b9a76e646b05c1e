//! The body of a response: all of something, or ranges of it. If that cannot be finished, the connection is cut.

use std::collections::VecDeque;
use std::error::Error;
use std::io;
use std::ops::Range;

use bytes::Bytes;
use hyper::{StatusCode, header};
use tokio::sync::mpsc::Sender;

use super::{Response, plain, whole, with, with_any};

/// Where the bytes come from.
pub(super) trait Supply: Send + 'static {
    type Error: Error + Send + Sync + 'static;

    /// The first bytes of a range. It gives none only at the end of something whose size was not known.
    fn read(
        &mut self,
        range: Range<u64>,
        is_first: bool,
    ) -> impl Future<Output = Result<Vec<Bytes>, Self::Error>> + Send;
}

enum Piece {
    Ready(Bytes),
    Range(Range<u64>),
}

/// Without a `supply`, it is for HEAD. The head waits for the first bytes, so that what cannot be had gets a status
/// that says so.
pub(super) async fn respond<S: Supply>(
    supply: Option<S>,
    kind: Option<&str>,
    size: Option<u64>,
    ranges: Option<Vec<Range<u64>>>,
) -> Result<Response, S::Error> {
    let end = size.unwrap_or(u64::MAX);
    let place = |range: &Range<u64>| format!("bytes {}-{}/{end}", range.start, range.end - 1);
    let typed = |status| with_any(whole(status, String::new()), header::CONTENT_TYPE, kind);
    let (mut response, pieces) = match ranges.as_deref().filter(|_| supply.is_some()) {
        None => (typed(StatusCode::OK), vec![Piece::Range(0..end)]),
        Some([]) => {
            let refusal = plain(StatusCode::RANGE_NOT_SATISFIABLE, "the file has no such range");
            return Ok(with(refusal, header::CONTENT_RANGE, format!("bytes */{end}")));
        }
        Some([one]) => (
            with(typed(StatusCode::PARTIAL_CONTENT), header::CONTENT_RANGE, place(one)),
            vec![Piece::Range(one.clone())],
        ),
        Some(several) => {
            let boundary = format!("{:032x}", rand::random::<u128>());
            let kind = kind.unwrap_or("application/octet-stream");
            let part = |range: &Range<u64>| {
                let head = format!(
                    "\r\n--{boundary}\r\nContent-Type: {kind}\r\nContent-Range: {}\r\n\r\n",
                    place(range)
                );
                [Piece::Ready(head.into()), Piece::Range(range.clone())]
            };
            let pieces = several
                .iter()
                .flat_map(part)
                .chain([Piece::Ready(format!("\r\n--{boundary}--\r\n").into())])
                .collect();
            let response = whole(StatusCode::PARTIAL_CONTENT, String::new());
            (
                with(response, header::CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}")),
                pieces,
            )
        }
    };
    if size.is_some() {
        let length = |piece: &Piece| match piece {
            Piece::Ready(bytes) => bytes.len() as u64,
            Piece::Range(range) => range.end - range.start,
        };
        response = with(
            with(response, header::CONTENT_LENGTH, pieces.iter().map(length).sum::<u64>()),
            header::ACCEPT_RANGES,
            "bytes",
        );
    }
    let ((sender, body), mut pieces) = (crate::web::channel(), VecDeque::from(pieces));
    if let Some(mut supply) = supply {
        read_on(&mut supply, &mut pieces, true).await?;
        tokio::spawn(send(supply, pieces, sender));
    }
    Ok(response.map(|_| body))
}

/// Puts bytes in the place of the start of the first range.
async fn read_on<S: Supply>(
    supply: &mut S,
    pieces: &mut VecDeque<Piece>,
    is_first: bool,
) -> Result<(), S::Error> {
    let Some(at) = pieces.iter().position(|piece| matches!(piece, Piece::Range(_))) else { return Ok(()) };
    let Some(Piece::Range(range)) = pieces.remove(at) else { return Ok(()) };
    let read = supply.read(range.clone(), is_first).await?;
    let end = range.start + read.iter().map(|bytes| bytes.len() as u64).sum::<u64>();
    let rest = (range.start < end && end < range.end).then_some(Piece::Range(end..range.end));
    read.into_iter().map(Piece::Ready).chain(rest).rev().for_each(|piece| pieces.insert(at, piece));
    Ok(())
}

async fn send(mut supply: impl Supply, mut pieces: VecDeque<Piece>, sender: Sender<io::Result<Bytes>>) {
    while !pieces.is_empty() {
        if let Some(Piece::Ready(bytes)) = pieces.pop_front_if(|piece| matches!(piece, Piece::Ready(_))) {
            if sender.send(Ok(bytes)).await.is_err() {
                return;
            }
        } else if let Err(error) = read_on(&mut supply, &mut pieces, false).await {
            return drop(sender.send(Err(io::Error::other(error))).await);
        }
    }
}
