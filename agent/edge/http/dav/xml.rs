//! The XML of requests and answers.

use hyper::{StatusCode, header};
use roxmltree::{Document, Node, ParsingOptions};
use serde::{Deserialize, Serialize};

use super::{Failure, Result};
use crate::config::text;
use crate::edge::http::{Response, whole, with};

pub(super) const DAV: &str = "DAV:";
pub(super) const PROLOGUE: &str = "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n";
pub(super) const MULTISTATUS: [&str; 2] = ["<D:multistatus xmlns:D=\"DAV:\">\n", "</D:multistatus>\n"];
/// It also bounds the depth.
const MAX_NODES: u32 = 600;
/// An answer repeats it for each element.
const MAX_NAMESPACE_BYTES: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Name {
    pub(super) space: String,
    pub(super) local: String,
}

impl Name {
    pub(super) fn of(node: Node<'_, '_>) -> Self {
        Self {
            space: node.tag_name().namespace().unwrap_or_default().into(),
            local: node.tag_name().name().into(),
        }
    }

    pub(super) fn dav(local: &str) -> Self {
        Self { space: DAV.into(), local: local.into() }
    }

    /// `inner` is XML.
    pub(super) fn element(&self, inner: &str) -> String {
        self.element_with("", inner)
    }

    /// Windows wants WebDAV's own elements to have a prefix.
    fn element_with(&self, attributes: &str, inner: &str) -> String {
        let Self { space, local } = self;
        match &**space {
            DAV => format!("<D:{local}{attributes}>{inner}</D:{local}>"),
            _ => format!("<{local} xmlns={}{attributes}>{inner}</{local}>", quoted(space)),
        }
    }
}

/// Reads a body whose top element is WebDAV's `top`. Entities of its own are refused.
pub(super) fn read<T>(body: &[u8], top: &str, read: impl FnOnce(Node<'_, '_>) -> Result<T>) -> Result<T> {
    let bad =
        |why: String| Failure::Said(StatusCode::BAD_REQUEST, format!("the body is not usable XML: {why}"));
    let text = match text::as_utf16(body) {
        Some(text) => text.map_err(|error| bad(error.to_string()))?,
        None => String::from_utf8(body.into()).map_err(|error| bad(error.to_string()))?,
    };
    let options = ParsingOptions { nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    let document = Document::parse_with_options(&text, options).map_err(|error| bad(error.to_string()))?;
    if document
        .descendants()
        .any(|node| node.namespaces().any(|it| it.name().is_some() && it.uri().is_empty()))
    {
        return Err(bad("a prefix stands for no namespace".into()));
    }
    if document.descendants().any(|node| node.namespaces().any(|it| it.uri().len() > MAX_NAMESPACE_BYTES)) {
        return Err(bad(format!("a namespace is longer than {MAX_NAMESPACE_BYTES} bytes")));
    }
    let root = document.root_element();
    if root.has_tag_name((DAV, top)) { read(root) } else { Err(bad(format!("it is not a {top}"))) }
}

pub(super) fn child<'a, 'b>(node: Node<'a, 'b>, local: &str) -> Option<Node<'a, 'b>> {
    node.children().find(|child| child.has_tag_name((DAV, local)))
}

/// What is inside an element, as XML that means the same anywhere in an answer.
pub(super) fn inner(node: Node<'_, '_>) -> String {
    let attribute = |(number, attribute): (usize, roxmltree::Attribute<'_, '_>)| {
        let (name, value) = (attribute.name(), quoted(attribute.value()));
        match attribute.namespace() {
            None => format!(" {name}={value}"),
            Some(roxmltree::NS_XML_URI) => format!(" xml:{name}={value}"),
            Some(space) => format!(" xmlns:a{number}={} a{number}:{name}={value}", quoted(space)),
        }
    };
    let child = |child: Node<'_, '_>| match child.text() {
        _ if child.is_element() => Name::of(child)
            .element_with(&String::from_iter(child.attributes().enumerate().map(attribute)), &inner(child)),
        Some(text) if child.is_text() => escape(text),
        _ => String::new(),
    };
    node.children().map(child).collect()
}

/// XML has no way to write most control characters.
pub(super) fn escape(text: &str) -> String {
    let is_impossible = |c: char| (c < ' ' && !"\t\n\r".contains(c)) || matches!(c, '\u{fffe}' | '\u{ffff}');
    crate::edge::http::pages::html(text).replace('\r', "&#13;").replace(is_impossible, "\u{fffd}")
}

/// An attribute's value, in which a reader would take a plain tab or line break for a space.
fn quoted(text: &str) -> String {
    format!("\"{}\"", escape(text).replace('\t', "&#9;").replace('\n', "&#10;"))
}

pub(super) fn status(status: StatusCode) -> String {
    format!("<D:status>HTTP/1.1 {status}</D:status>")
}

pub(super) fn answer(status: StatusCode, xml: &str) -> Response {
    with(whole(status, format!("{PROLOGUE}{xml}")), header::CONTENT_TYPE, "application/xml; charset=utf-8")
}

/// Of one resource.
pub(super) fn response(href: &str, inner: &str) -> String {
    format!("<D:response><D:href>{href}</D:href>{inner}</D:response>\n")
}

pub(super) fn multistatus(responses: &str) -> Response {
    answer(StatusCode::MULTI_STATUS, &MULTISTATUS.join(responses))
}
