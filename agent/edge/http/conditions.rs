//! Conditional and range requests (RFC 9110, sections 13 and 14).

use std::ops::Range;
use std::time::SystemTime;

use hyper::StatusCode;
use hyper::header::{self, HeaderMap, HeaderName};

/// A request for more, or for more bytes than the file has, gets the whole file.
const MAX_RANGES: usize = 64;

/// What a version of a file is known by.
pub(super) struct Validators {
    /// With its quotes.
    pub(super) etag: String,
    /// In whole seconds.
    pub(super) modified: SystemTime,
}

impl Validators {
    /// The status that answers a request in the file's place, if one does.
    pub(super) fn precondition(&self, headers: &HeaderMap) -> Option<StatusCode> {
        let matches = |name: HeaderName, weak: &str| {
            let tags =
                headers.get_all(&name).iter().flat_map(|list| list.to_str().unwrap_or_default().split(','));
            let mut tags = tags.map(|tag| tag.trim().strip_prefix(weak).unwrap_or(tag.trim()));
            headers.contains_key(&name).then(|| tags.any(|tag| tag == "*" || tag == self.etag))
        };
        let date = |name| httpdate::parse_http_date(text(headers, name)?).ok();
        let unmodified = || date(header::IF_UNMODIFIED_SINCE).map(|since| self.modified <= since);
        if matches(header::IF_MATCH, "").or_else(unmodified) == Some(false) {
            return Some(StatusCode::PRECONDITION_FAILED);
        }
        let unmodified = || date(header::IF_MODIFIED_SINCE).map(|since| self.modified <= since);
        (matches(header::IF_NONE_MATCH, "W/").or_else(unmodified) == Some(true))
            .then_some(StatusCode::NOT_MODIFIED)
    }

    /// `None` for the whole file. It is empty if no range can be met.
    pub(super) fn ranges(&self, headers: &HeaderMap, size: u64) -> Option<Vec<Range<u64>>> {
        // A date will not do, since two versions may have the same.
        if headers.get(header::IF_RANGE).is_some_and(|tag| *tag != self.etag) {
            return None;
        }
        parse_ranges(text(headers, header::RANGE)?, size)
    }
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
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
    (ranges.iter().map(|range| range.end - range.start).sum::<u64>() <= size).then_some(ranges)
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
