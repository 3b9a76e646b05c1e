//! The pages in which a catalog travels.
//!
//! Every change at the origin takes the next version number. A page holds the entries and removals
//! whose latest change lies between two versions, so its size follows what changed and not how
//! often. Whoever has applied all pages up to a settled one has exactly the origin's tree.

mod columns;

use bytes::Bytes;
use columns::Columns;
use prost::Message;

use crate::chunker::CHUNKER_VERSION;
use crate::content::Content;
use crate::entry::{Entry, EntryId};
use crate::error::{Doing, Error, Result};
use crate::path::printable;
use crate::position::{Cursor, Span};

const CATALOG_FORMAT: u8 = 1;
/// The most that a page may take once decompressed.
const MAX_PAGE_BYTES: usize = 4 << 20;
const COMPRESSION_LEVEL: i32 = 3;
const MAX_LISTED_REPORTS: usize = 200;
const MAX_REPORT_CHARS: usize = 1024;

/// A path, escaped, and what is to be said of it.
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Report {
    #[prost(string, tag = "1")]
    pub path: String,
    #[prost(string, tag = "2")]
    pub reason: String,
}

/// The first of some reports, and the count of them all.
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Reports {
    #[prost(message, repeated, tag = "1")]
    pub listed: Vec<Report>,
    #[prost(uint64, tag = "2")]
    pub count: u64,
}

impl Reports {
    pub(crate) fn is_full(&self) -> bool {
        self.listed.len() >= MAX_LISTED_REPORTS
    }

    pub fn add(&mut self, path: &str, reason: &str) {
        self.count = self.count.saturating_add(1);
        if !self.is_full() {
            let path = if path.is_empty() { "." } else { path };
            self.listed.push(Report { path: clipped(path), reason: clipped(reason) });
        }
    }

    /// Adds all of `other`, with `prefix` before each reason.
    pub fn extend(&mut self, other: &Reports, prefix: &str) {
        let count = self.count.saturating_add(other.count);
        for report in &other.listed {
            self.add(&report.path, &format!("{prefix}{}", report.reason));
        }
        self.count = self.count.max(count);
    }
}

fn clipped(text: &str) -> String {
    printable(text).chars().take(MAX_REPORT_CHARS).collect()
}

/// What a share could not do, or did without being asked.
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Notes {
    /// Why the origin's catalog is frozen.
    #[prost(string, optional, tag = "1")]
    pub frozen: Option<String>,
    /// Paths that are not as they should be.
    #[prost(message, required, tag = "2")]
    pub outstanding: Reports,
    /// Paths that keep nothing from being complete.
    #[prost(message, required, tag = "3")]
    pub notices: Reports,
}

impl Notes {
    /// Adds the origin's reports to a subscriber's own.
    pub(crate) fn extend_from_origin(&mut self, origin: &Notes) {
        self.extend(origin, "at the origin: ");
    }

    fn extend(&mut self, other: &Notes, prefix: &str) {
        self.outstanding.extend(&other.outstanding, prefix);
        self.notices.extend(&other.notices, prefix);
    }
}

/// What the origin lays down for all who hold the share, such as who may read it.
#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct Charter {
    /// When it last changed. Every page that begins before that has it.
    #[prost(uint64, tag = "1")]
    pub(crate) version: u64,
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) text: Bytes,
}

/// The step from one cursor to another.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CatalogPage {
    pub(crate) span: Span,
    /// Whether it ends at the end of a finished scan. Until then, what is missing may yet come.
    pub(crate) settled: bool,
    pub(crate) entries: Vec<Entry>,
    pub(crate) removed: Vec<EntryId>,
    /// These two are present when they have changed.
    pub(crate) notes: Option<Notes>,
    pub(crate) charter: Option<Charter>,
}

#[derive(Clone, PartialEq, Message)]
struct PageMessage {
    #[prost(message, required, tag = "1")]
    span: Span,
    #[prost(message, optional, tag = "2")]
    charter: Option<Charter>,
    #[prost(bool, tag = "3")]
    settled: bool,
    #[prost(uint32, tag = "4")]
    chunker: u32,
    #[prost(message, required, tag = "5")]
    entries: Columns,
    /// Each id as its difference from the one before.
    #[prost(sint64, repeated, tag = "6")]
    removed: Vec<i64>,
    #[prost(message, optional, tag = "7")]
    notes: Option<Notes>,
}

impl CatalogPage {
    /// Where it leads the subscriber for whom it was made.
    pub fn cursor(&self) -> Cursor {
        self.span.to
    }

    /// Whether it replaces the whole catalog.
    pub fn starts_over(&self) -> bool {
        self.span.from.is_none()
    }

    pub fn contents(&self) -> impl Iterator<Item = Content> {
        self.entries.iter().filter_map(|entry| entry.node.content())
    }

    /// The bytes that the origin signs.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let message = PageMessage {
            span: self.span.clone(),
            charter: self.charter.clone(),
            settled: self.settled,
            chunker: CHUNKER_VERSION,
            entries: Columns::pack(&self.entries),
            removed: self
                .removed
                .iter()
                .scan(0, |last, id| Some(id.0.wrapping_sub(std::mem::replace(last, id.0)) as i64))
                .collect(),
            notes: self.notes.clone(),
        };
        seal(&message)
    }

    /// Refuses a page with any name that could lead out of its folder.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let bad = |cause: &dyn std::fmt::Display| Error::BadCatalog(cause.to_string());
        let (&format, packed) = bytes.split_first().ok_or_else(|| bad(&"a page is empty"))?;
        known("the origin's catalog", format.into(), CATALOG_FORMAT.into())?;
        let plain = zstd::bulk::decompress(packed, MAX_PAGE_BYTES).map_err(|error| bad(&error))?;
        let message = PageMessage::decode(&plain[..]).map_err(|error| bad(&error))?;
        known("the origin's chunker", message.chunker, CHUNKER_VERSION)?;
        let entries = message.entries.unpack().map_err(Error::BadCatalog)?;
        let (span, charter) = (message.span, message.charter);
        let next_id = |last: &mut u64, step: i64| {
            *last = last.wrapping_add_signed(step);
            Some(EntryId(*last))
        };
        let removed: Vec<_> = message.removed.into_iter().scan(0, next_id).collect();
        if removed
            .iter()
            .map(|id| id.0)
            .chain([span.to.run, span.to.version])
            .any(|number| number > i64::MAX as u64)
        {
            return Err(bad(&"a number is out of range"));
        }
        // They are added anew, which bounds them and makes them safe to print.
        let notes = message.notes.map(|theirs| {
            let mut notes = Notes { frozen: theirs.frozen.as_deref().map(clipped), ..Notes::default() };
            notes.extend(&theirs, "");
            notes
        });
        Ok(Self { span, settled: message.settled, entries, removed, notes, charter })
    }
}

fn seal(message: &PageMessage) -> Result<Vec<u8>> {
    let packed =
        zstd::bulk::compress(&message.encode_to_vec(), COMPRESSION_LEVEL).doing("compress a page")?;
    Ok([&[CATALOG_FORMAT], &packed[..]].concat())
}

fn known(what: &str, found: u32, known: u32) -> Result<()> {
    if found > known { Err(Error::NewerFormat { what: what.into(), found, known }) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::entry::{Attributes, File, Kind, Node, Time};

    fn page_naming(name: &[u8]) -> CatalogPage {
        let node = Node { kind: Kind::Folder, attributes: Attributes::default() };
        let entries = vec![Entry { id: EntryId(2), parent: EntryId::TOP, name: name.to_vec(), node }];
        let removed = vec![EntryId(9)];
        CatalogPage { settled: true, entries, removed, ..CatalogPage::default() }
    }

    #[test]
    fn a_page_comes_back_as_it_was_sent() {
        let page = page_naming(b"odd \xff\n name");
        assert_eq!(CatalogPage::decode(&page.encode().unwrap()).unwrap(), page);
    }

    #[test]
    fn a_file_costs_little_more_than_its_hash() {
        let file = |n: u64| {
            let content = Content { hash: crate::Hash::of(&n.to_le_bytes()), size: n * n % 50_000 };
            let kind = Kind::File(File::plain(content, 0));
            let modified = Time { seconds: 1_700_000_000 + (n / 100) as i64, nanos: 0 };
            let node = Node { kind, attributes: Attributes { mode: 0o644, uid: 1000, gid: 1000, modified } };
            let name = format!("report-{n}.txt").into_bytes();
            Entry { id: EntryId(5_000_000 + n), parent: EntryId(9_000_000 - n / 20), name, node }
        };
        let removed = (0..4000).map(|n| EntryId(7_000_000 - n)).collect();
        let page = CatalogPage { entries: (0..4000).map(file).collect(), removed, ..CatalogPage::default() };
        let bytes = page.encode().unwrap();
        assert!(bytes.len() < 4000 * 38, "{} bytes", bytes.len());
        assert_eq!(CatalogPage::decode(&bytes).unwrap(), page);
    }

    #[test]
    fn names_that_lead_elsewhere_are_refused() {
        for name in ["..", ".", "", "/etc/passwd", "../up", "a/b", "nul\0", ".longhaul", ".LongHaul"] {
            let refusal = CatalogPage::decode(&page_naming(name.as_bytes()).encode().unwrap());
            assert!(matches!(refusal, Err(Error::BadCatalog(_))), "{name:?}: {refusal:?}");
        }
    }

    #[test]
    fn newer_formats_are_refused_by_name() {
        let mut bytes = page_naming(b"a").encode().unwrap();
        bytes[0] = 2;
        assert!(CatalogPage::decode(&bytes).unwrap_err().to_string().contains("catalog has format 2"));
        let bytes = seal(&PageMessage { chunker: 7, ..PageMessage::default() }).unwrap();
        assert!(CatalogPage::decode(&bytes).unwrap_err().to_string().contains("chunker has format 7"));
    }

    #[test]
    fn a_page_that_inflates_past_the_bound_is_refused() {
        let bytes =
            seal(&PageMessage { removed: vec![2; MAX_PAGE_BYTES], ..PageMessage::default() }).unwrap();
        assert!(matches!(CatalogPage::decode(&bytes), Err(Error::BadCatalog(_))));
    }
}
