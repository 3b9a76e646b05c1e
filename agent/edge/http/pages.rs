//! The pages that list shares and folders. They have no script, and every name in them is escaped.

use std::time::Duration;

use hyper::{StatusCode, header};
use longhaul_engine::{Caller, Fault, Listed, Node, Permission, Volume};
use longhaul_lar::{After, Form, escape};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::{Response, whole, with};
use crate::control::{Entry, Kind};
use crate::report::units;

const PAGE_ENTRIES: usize = 2000;
/// All but what RFC 3986 leaves unreserved.
pub(super) const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";
const STYLE: &str = ":root{color-scheme:light dark}body{font:15px system-ui,sans-serif;margin:2em}\
    h1{font-size:1.3em}table{border-collapse:collapse}td,th{padding:.25em 2em .25em 0;text-align:left}\
    td:nth-child(2),th:nth-child(2){text-align:right}a{text-decoration:none;white-space:pre-wrap}";

/// The relative URL of a name in the present folder.
pub(super) fn link(name: &[u8]) -> String {
    format!("./{}", percent_encode(name, ENCODED))
}

pub(super) fn html(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

fn page(title: &str, body: String) -> Response {
    let title = html(title);
    let text = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n{body}</html>\n"
    );
    with(
        with(whole(StatusCode::OK, text), header::CONTENT_TYPE, "text/html; charset=utf-8"),
        header::CONTENT_SECURITY_POLICY,
        POLICY,
    )
}

pub(super) fn shares(volumes: &[Volume]) -> Response {
    let item = |volume: &Volume| {
        format!("<p><a href=\"{}/\">{}/</a>\n", link(volume.name().as_bytes()), html(volume.name()))
    };
    page("Shares", volumes.iter().map(item).collect())
}

/// `names` lead to it, from the share's on. What the caller may not read is left out.
pub(super) async fn folder(
    volume: &Volume,
    caller: &Caller,
    node: &Node,
    names: &[Vec<u8>],
    query: Option<&str>,
) -> Result<Response, Fault> {
    if !node.allows(caller, Permission::Execute) {
        return Err(Fault::Denied);
    }
    let mut after = Some(
        percent_decode_str(query.and_then(|it| it.strip_prefix("after=")).unwrap_or_default()).collect(),
    );
    let mut nodes = Vec::new();
    while let Some(name) = after.take_if(|_| nodes.len() <= PAGE_ENTRIES) {
        let more = volume.list(caller, node, After::Name(name), PAGE_ENTRIES + 1).await?;
        after = more.get(PAGE_ENTRIES).map(|last| last.inode.name.clone());
        nodes.extend(
            more.into_iter().filter(|it| {
                matches!(it.inode.form, Form::Symlink(_)) || it.allows(caller, Permission::Read)
            }),
        );
    }
    let next = nodes.get(PAGE_ENTRIES).map(|_| {
        format!(
            "<p><a rel=\"next\" href=\"?after={}\">More</a>\n",
            percent_encode(&nodes[PAGE_ENTRIES - 1].inode.name, ENCODED)
        )
    });
    nodes.truncate(PAGE_ENTRIES);
    let outage = volume.stale_seconds().map(|seconds| {
        let age = units::span(Duration::from_secs(seconds));
        format!("<p><strong>The origin is out of reach. This was last known to be current {age} ago, and only held files open.</strong>\n")
    });
    let rows = String::from_iter(volume.survey(nodes).await?.iter().map(row));
    let head = "<table>\n<tr><th>Name<th>Size<th>Modified (UTC)<th>At this site\n<tr><td><a href=\"../\">../</a><td><td><td>\n";
    let body = format!("{}{head}{rows}</table>\n{}", outage.unwrap_or_default(), next.unwrap_or_default());
    Ok(page(&format!("/{}/", escape(&names.join(&b'/'))), body))
}

fn row(listed: &Listed) -> String {
    let entry = Entry::from(listed);
    let size = entry.size();
    let time = entry.modified.map(|time| time.strftime("%F %R").to_string()).unwrap_or_default();
    let link = link(&listed.node.inode.name);
    let name = html(&entry.name);
    let end = if entry.kind == Kind::Folder { "/" } else { "" };
    format!("<tr><td><a href=\"{link}{end}\">{name}{end}</a><td>{size}<td>{time}<td>{}\n", entry.holding())
}
