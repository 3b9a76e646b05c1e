//! A share's file. A response is of one version.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use hyper::http::request::Parts;
use hyper::{Method, header};
use longhaul_engine::{Caller, Fault, Node, Volume};
use mime_guess::mime;

use super::conditions::Validators;
use super::ranges::{self, Supply};
use super::{Response, whole, with};

const FIRST_READ_BYTES: u64 = 16 << 10;
const READ_BYTES: u64 = 256 << 10;

pub(super) struct Source {
    pub(super) volume: Volume,
    pub(super) caller: Caller,
    pub(super) reader: u64,
    pub(super) node: Node,
}

pub(super) async fn respond(source: Source, request: &Parts) -> Result<Response, Fault> {
    let size = source.node.inode.content().ok_or(Fault::NotFile)?.size;
    let (validators, kind) = (Validators::of(&source.node), kind_of(&source.node.inode.name));
    if let Some(status) = validators.precondition(&request.headers) {
        return Ok(validators.mark(whole(status, String::new())));
    }
    let supply = (request.method == Method::GET).then_some(source);
    let ranges = validators.ranges(&request.headers, size);
    let response = validators.mark(ranges::respond(supply, Some(kind.as_ref()), Some(size), ranges).await?);
    // Whatever might be a document gets an origin of its own and no scripts. Browsers' viewers of the rest need none.
    let is_inert = [mime::AUDIO, mime::VIDEO, mime::IMAGE].contains(&kind.type_()) && kind.suffix().is_none();
    if is_inert || kind == mime::APPLICATION_PDF {
        return Ok(response);
    }
    Ok(with(response, header::CONTENT_SECURITY_POLICY, "sandbox allow-downloads"))
}

/// Text is taken to be UTF-8, unless it has a way to say what it is.
pub(super) fn kind_of(name: &[u8]) -> mime::Mime {
    let kind = mime_guess::from_path(OsStr::from_bytes(name)).first_or_octet_stream();
    let is_plain =
        kind.type_() == mime::TEXT && ![mime::HTML, mime::XML, mime::CSS].contains(&kind.subtype());
    format!("{kind}; charset=utf-8").parse().ok().filter(|_| is_plain).unwrap_or(kind)
}

impl Supply for Source {
    type Error = Fault;

    async fn read(&mut self, range: Range<u64>, is_first: bool) -> Result<Vec<Bytes>, Fault> {
        let end = range.end.min((range.start + 1).next_multiple_of(if is_first {
            FIRST_READ_BYTES
        } else {
            READ_BYTES
        }));
        let length = (end - range.start) as u32;
        let read =
            self.volume.read(&self.caller, self.reader, &self.node, range, length).await?.finish().await?;
        if self.node.is_unchanged() { Ok(read) } else { Err(Fault::Stale) }
    }
}
