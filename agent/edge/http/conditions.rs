//! Conditional and range requests (RFC 9110, sections 13 and 14).

use std::ops::Range;
use std::time::{Duration, SystemTime};

use hyper::StatusCode;
use hyper::header::{self, HeaderMap, HeaderName};
use longhaul_engine::Node;

use super::{Response, with_any};

/// A request for more, or for more bytes than the file has, gets the whole file.
const MAX_RANGES: usize = 64;

/// What a version of a file is known by.
#[derive(Default)]
pub(super) struct Validators {
    /// With its quotes.
    pub(super) etag: Option<String>,
    /// In whole seconds.
    pub(super) modified: Option<SystemTime>,
}

impl Validators {
    pub(super) fn of(node: &Node) -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let seconds = (node.inode.modified / 1_000_000_000).clamp(0, now.into()) as u64;
        Self {
            // Half of the hash, since some clients have little room for a header.
            etag: node.tag().map(|hash| format!("\"{:.32}\"", hash.to_string())),
            modified: Some(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)),
        }
    }

    pub(super) fn in_headers(response: &HeaderMap) -> Self {
        Self {
            etag: text(response, header::ETAG).map(String::from),
            modified: date(response, header::LAST_MODIFIED),
        }
    }

    pub(super) fn mark(&self, response: Response) -> Response {
        let response = with_any(response, header::ETAG, self.etag.as_ref());
        with_any(response, header::LAST_MODIFIED, self.modified.map(httpdate::fmt_http_date))
    }

    /// `node` is what the change would find.
    pub(super) fn allow_change(node: Option<&Node>, headers: &HeaderMap) -> bool {
        match node.map(|node| Self::of(node).precondition(headers)) {
            None => !headers.contains_key(header::IF_MATCH),
            // If-Modified-Since is only for reading.
            Some(Some(StatusCode::NOT_MODIFIED)) => !headers.contains_key(header::IF_NONE_MATCH),
            Some(status) => status.is_none(),
        }
    }

    /// The status that answers a request in the file's place, if one does.
    pub(super) fn precondition(&self, headers: &HeaderMap) -> Option<StatusCode> {
        let matches = |name: HeaderName, is_strong: bool| {
            let own = self
                .etag
                .as_deref()
                .filter(|tag| !is_strong || !tag.starts_with("W/"))
                .map(|tag| tag.trim_start_matches("W/"));
            let tags =
                headers.get_all(&name).iter().flat_map(|list| list.to_str().unwrap_or_default().split(','));
            let mut tags =
                tags.map(|tag| if is_strong { tag.trim() } else { tag.trim().trim_start_matches("W/") });
            headers.contains_key(&name).then(|| tags.any(|tag| tag == "*" || Some(tag) == own))
        };
        let unmodified = |name| Some(self.modified? <= date(headers, name)?);
        if matches(header::IF_MATCH, true).or_else(|| unmodified(header::IF_UNMODIFIED_SINCE)) == Some(false)
        {
            return Some(StatusCode::PRECONDITION_FAILED);
        }
        (matches(header::IF_NONE_MATCH, false).or_else(|| unmodified(header::IF_MODIFIED_SINCE))
            == Some(true))
        .then_some(StatusCode::NOT_MODIFIED)
    }

    /// `None` for the whole file. It is empty if no range can be met.
    pub(super) fn ranges(&self, headers: &HeaderMap, size: u64) -> Option<Vec<Range<u64>>> {
        // A date will not do, since two versions may have the same.
        if headers
            .get(header::IF_RANGE)
            .is_some_and(|tag| self.etag.as_ref().is_none_or(|own| tag != own || own.starts_with("W/")))
        {
            return None;
        }
        parse_ranges(text(headers, header::RANGE)?, size)
    }
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(text(headers, name)?).ok()
}

fn parse_ranges(header: &str, size: u64) -> Option<Vec<Range<u64>>> {
    let number = |digits: &str| {
        (!digits.is_empty() && digits.bytes().all(|it| it.is_ascii_digit()))
            .then(|| digits.parse().unwrap_or(u64::MAX))
    };
    let range = |text: &str| match text.split_once('-')? {
        ("", length) => Some(size.saturating_sub(number(length)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => Some((number(first)?, number(last)?))
            .filter(|it| it.0 <= it.1)
            .map(|it| it.0..size.min(it.1.saturating_add(1))),
    };
    let (_, list) = header.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let mut ranges: Vec<_> =
        list.split(',').map(str::trim).filter(|it| !it.is_empty()).map(range).collect::<Option<_>>()?;
    if ranges.is_empty() || ranges.len() > MAX_RANGES {
        return None;
    }
    ranges.retain(|range| !range.is_empty());
    // A server behind the proxy may state any size, and the response's length must still be a number.
    let bytes = ranges.iter().fold(0, |sum: u64, range| sum.saturating_add(range.end - range.start));
    (bytes <= size.min(i64::MAX as u64)).then_some(ranges)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_clipped_to_the_file_and_nonsense_is_ignored() {
        let pairs = |header| {
            parse_ranges(header, 100).map(|ranges| Vec::from_iter(ranges.iter().map(|it| (it.start, it.end))))
        };
        assert_eq!(pairs("bytes=0-0, -10,50-59"), Some(vec![(0, 1), (90, 100), (50, 60)]));
        for whole in ["BYTES=0-", "bytes=-500", "bytes=0-99999999999999999999999"] {
            assert_eq!(pairs(whole), Some(vec![(0, 100)]), "{whole}");
        }
        assert_eq!([pairs("bytes=100-"), pairs("bytes=-0")], [Some(vec![]), Some(vec![])]);
        for ignored in ["bytes=5-4", "bytes=", "bytes=-", "bytes=+1-2", "lines=1-2", "bytes=0-,0-"] {
            assert_eq!(pairs(ignored), None, "{ignored}");
        }
    }
}
