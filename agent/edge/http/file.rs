//! A file, or ranges of it. A response is of one version; if that cannot be finished, the connection is cut.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http_body_util::channel::Sender;
use http_body_util::{Channel, Either};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};
use longhaul_engine::{Caller, Fault, Node, Volume};
use mime_guess::mime;

use super::conditions::Validators;
use super::{Response, plain, whole, with};

/// The head of a response waits for its first bytes, so that a file which cannot be had gets a status that says so.
const FIRST_READ_BYTES: u64 = 16 << 10;
const READ_BYTES: u64 = 256 << 10;

pub(super) struct Source {
    pub(super) volume: Volume,
    pub(super) caller: Caller,
    pub(super) reader: u64,
    pub(super) node: Node,
}

/// Of a body.
enum Piece {
    Ready(Bytes),
    File(Range<u64>),
}

pub(super) async fn respond(source: Source, request: &Parts) -> Result<Response, Fault> {
    let (inode, is_get) = (&source.node.inode, request.method == Method::GET);
    let content = inode.content().ok_or(Fault::NotFile)?;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let modified = SystemTime::UNIX_EPOCH
        + Duration::from_secs((inode.modified / 1_000_000_000).clamp(0, now.into()) as u64);
    let validators = Validators { etag: format!("\"{}\"", content.hash), modified };
    let known = |response| {
        with(
            with(response, header::ETAG, &validators.etag),
            header::LAST_MODIFIED,
            httpdate::fmt_http_date(modified),
        )
    };
    if let Some(status) = validators.precondition(&request.headers) {
        return Ok(known(whole(status, String::new())));
    }
    let kind = kind_of(&inode.name);
    let place = |range: &Range<u64>| format!("bytes {}-{}/{}", range.start, range.end - 1, content.size);
    let partial = || whole(StatusCode::PARTIAL_CONTENT, String::new());
    let (response, pieces) = match validators
        .ranges(&request.headers, content.size)
        .filter(|_| is_get)
        .as_deref()
    {
        None => (
            with(whole(StatusCode::OK, String::new()), header::CONTENT_TYPE, &kind),
            vec![Piece::File(0..content.size)],
        ),
        Some([]) => {
            let refusal = plain(StatusCode::RANGE_NOT_SATISFIABLE, "the file has no such range");
            return Ok(with(refusal, header::CONTENT_RANGE, format!("bytes */{}", content.size)));
        }
        Some([one]) => (
            with(with(partial(), header::CONTENT_TYPE, &kind), header::CONTENT_RANGE, place(one)),
            vec![Piece::File(one.clone())],
        ),
        Some(several) => {
            let boundary = format!("{:032x}", rand::random::<u128>());
            let part = |range: &Range<u64>| {
                let head = format!(
                    "\r\n--{boundary}\r\nContent-Type: {kind}\r\nContent-Range: {}\r\n\r\n",
                    place(range)
                );
                [Piece::Ready(head.into()), Piece::File(range.clone())]
            };
            let pieces = several
                .iter()
                .flat_map(part)
                .chain([Piece::Ready(format!("\r\n--{boundary}--\r\n").into())])
                .collect();
            (
                with(partial(), header::CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}")),
                pieces,
            )
        }
    };
    let length = |piece: &Piece| match piece {
        Piece::Ready(bytes) => bytes.len() as u64,
        Piece::File(range) => range.end - range.start,
    };
    let length: u64 = pieces.iter().map(length).sum();
    let mut response =
        known(with(with(response, header::CONTENT_LENGTH, length), header::ACCEPT_RANGES, "bytes"));
    // Whatever might be a document gets an origin of its own and no scripts. Browsers' viewers of the rest need none.
    let is_inert = [mime::AUDIO, mime::VIDEO, mime::IMAGE].contains(&kind.type_()) && kind.suffix().is_none();
    if !is_inert && kind != mime::APPLICATION_PDF {
        response = with(response, header::CONTENT_SECURITY_POLICY, "sandbox allow-downloads");
    }
    let ((sender, body), mut pieces) = (Channel::new(1), VecDeque::from(pieces));
    if is_get {
        source.read_on(&mut pieces, FIRST_READ_BYTES).await?;
        tokio::spawn(source.send(pieces, sender));
    }
    Ok(response.map(|_| Either::Right(body)))
}

/// Text is taken to be UTF-8, unless it has a way to say what it is.
fn kind_of(name: &[u8]) -> mime::Mime {
    let kind = mime_guess::from_path(OsStr::from_bytes(name)).first_or_octet_stream();
    let is_plain =
        kind.type_() == mime::TEXT && ![mime::HTML, mime::XML, mime::CSS].contains(&kind.subtype());
    format!("{kind}; charset=utf-8").parse().ok().filter(|_| is_plain).unwrap_or(kind)
}

impl Source {
    /// Puts bytes in the place of the start of the first range.
    async fn read_on(&self, pieces: &mut VecDeque<Piece>, bytes: u64) -> Result<(), Fault> {
        let Some(at) = pieces.iter().position(|piece| matches!(piece, Piece::File(_))) else { return Ok(()) };
        let Some(Piece::File(range)) = pieces.remove(at) else { return Ok(()) };
        let end = range.end.min((range.start + 1).next_multiple_of(bytes));
        let read = self
            .volume
            .read(&self.caller, self.reader, &self.node, range.clone(), (end - range.start) as u32)
            .await?
            .finish()
            .await?;
        if !self.node.is_unchanged() {
            return Err(Fault::Stale);
        }
        let rest = (end < range.end).then_some(Piece::File(end..range.end));
        read.into_iter().map(Piece::Ready).chain(rest).rev().for_each(|piece| pieces.insert(at, piece));
        Ok(())
    }

    async fn send(self, mut pieces: VecDeque<Piece>, mut sender: Sender<Bytes, Fault>) {
        while !pieces.is_empty() {
            if let Some(Piece::Ready(bytes)) = pieces.pop_front_if(|piece| matches!(piece, Piece::Ready(_))) {
                if sender.send_data(bytes).await.is_err() {
                    return;
                }
            } else if let Err(fault) = self.read_on(&mut pieces, READ_BYTES).await {
                return sender.abort(fault);
            }
        }
    }
}
