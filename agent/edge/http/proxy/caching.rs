//! What a shared cache may keep, and for how long it may use that (RFC 9111). The time is given, in milliseconds.
//!
//! The http-cache-semantics crate would not do: it takes `Private` for an unknown directive, keeps one line of a
//! repeated header, and leaves `Date` out of a response's age.

use std::time::{Duration, SystemTime};

use hyper::StatusCode;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use longhaul_engine::Label;
use serde::{Deserialize, Serialize};

const HEURISTIC_DIVISOR: u64 = 10;
const MAX_HEURISTIC_MS: u64 = 24 * 60 * 60 * 1000;
const MAX_SECONDS: u64 = 1 << 31;
/// What has come later than this from now is from a clock that cannot be trusted.
const MAX_CLOCK_LEAD_MS: u64 = 5000;
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "proxy-authenticate",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub(super) fn milliseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

/// The items of all of a header's lines. A comma in quotes divides nothing.
fn items(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let line = |line: &HeaderValue| {
        let mut is_quoted = false;
        let divides = |c: char| {
            is_quoted ^= c == '"';
            c == ',' && !is_quoted
        };
        Vec::from_iter(
            String::from_utf8_lossy(line.as_bytes()).split(divides).map(|item| item.trim().to_owned()),
        )
    };
    headers.get_all(name).iter().flat_map(line).filter(|item| !item.is_empty()).collect()
}

pub(super) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    for name in items(headers, header::CONNECTION).iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

/// Those of Cache-Control or, without that, of Pragma.
pub(super) struct Directives(Vec<(String, String)>);

impl Directives {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let name =
            if headers.contains_key(header::CACHE_CONTROL) { header::CACHE_CONTROL } else { header::PRAGMA };
        let directive = |item: String| {
            let (name, value) = item.split_once('=').unwrap_or((&item, ""));
            (name.trim().to_ascii_lowercase(), value.trim().trim_matches('"').to_owned())
        };
        Self(items(headers, name).into_iter().map(directive).collect())
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.iter().any(|it| it.0 == name)
    }

    /// Nonsense counts as 0.
    fn milliseconds(&self, name: &str) -> Option<u64> {
        self.0.iter().find(|it| it.0 == name).map(|it| seconds(&it.1) * 1000)
    }
}

fn seconds(digits: &str) -> u64 {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    if is_number { digits.parse().unwrap_or(MAX_SECONDS).min(MAX_SECONDS) } else { 0 }
}

/// Whether a header of a request may say who is asking, and so be what the server goes by.
pub(super) fn is_credential(name: &HeaderName) -> bool {
    ["cookie", "auth", "token", "key", "secret", "session", "api", "password"]
        .iter()
        .any(|word| name.as_str().contains(word))
}

/// What the administrator says, and who is asking.
#[derive(Clone, Copy, Default)]
pub(super) struct Terms {
    pub(super) lifetime: Option<Duration>,
    pub(super) not_found: Duration,
    /// Whether the client has sent a [credential](is_credential).
    pub(super) is_personal: bool,
}

/// A response, but for its body.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Stored {
    pub(super) status: u16,
    #[serde(with = "lines")]
    pub(super) headers: HeaderMap,
    /// A hash of the request's headers that it varies by.
    pub(super) selector: Label,
    /// A job has asked for it, which cannot know what codings the clients will take.
    pub(super) is_plain_for_all: bool,
    pub(super) requested: u64,
    pub(super) received: u64,
    pub(super) body: Label,
    /// Known at the latest when all of it has come.
    pub(super) size: Option<u64>,
}

impl Stored {
    /// `times` are those of the request and of the response.
    pub(super) fn new(
        request: &HeaderMap,
        status: StatusCode,
        mut headers: HeaderMap,
        [requested, received]: [u64; 2],
        is_for_job: bool,
    ) -> Self {
        let size =
            headers.remove(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        let is_plain_for_all = is_for_job && !headers.contains_key(header::CONTENT_ENCODING);
        let (status, body) = (status.as_u16(), Label::random());
        let stored =
            Self { status, headers, selector: body, is_plain_for_all, requested, received, body, size };
        Self { selector: stored.selector_of(request), ..stored }
    }

    fn selector_of(&self, request: &HeaderMap) -> Label {
        let mut names =
            Vec::from_iter(items(&self.headers, header::VARY).iter().map(|name| name.to_ascii_lowercase()));
        names.retain(|name| !self.is_plain_for_all || name != "accept-encoding");
        names.sort();
        let value = |name: &String| {
            let name = HeaderName::try_from(name).ok().filter(|name| request.contains_key(name));
            name.map(|name| items(request, name))
        };
        Label::of(format!("{:?}", Vec::from_iter(names.iter().map(|name| (name, value(name))))).as_bytes())
    }

    pub(super) fn suits(&self, request: &HeaderMap) -> bool {
        self.selector == self.selector_of(request)
    }

    fn date(&self, name: HeaderName) -> Option<u64> {
        httpdate::parse_http_date(self.headers.get(name)?.to_str().ok()?).ok().map(milliseconds)
    }

    fn is_absence(&self) -> bool {
        matches!(self.status, 404 | 410)
    }

    /// Why it may not be kept, if its request had no Authorization.
    pub(super) fn objection(&self, terms: Terms) -> Option<&'static str> {
        let directives = Directives::of(&self.headers);
        let has_lifetime = self.stated_lifetime(&directives).is_some();
        let is_for_all = directives.has("public") || directives.has("s-maxage");
        let has_validator =
            [header::ETAG, header::LAST_MODIFIED].iter().any(|name| self.headers.contains_key(name));
        match self.status {
            _ if directives.has("no-store") => Some("it is marked no-store"),
            _ if directives.has("private") => Some("it is marked private"),
            _ if self.headers.contains_key(header::SET_COOKIE) => Some("it sets a cookie"),
            _ if terms.is_personal && !is_for_all => {
                Some("it was asked for with a cookie or a key, and is not marked public")
            }
            _ if items(&self.headers, header::VARY).iter().any(|name| name == "*") => {
                Some("it varies by more than the request")
            }
            404 | 410 => None,
            302 | 303 | 307 if has_lifetime => None,
            200 | 203 | 300 | 301 | 308 if has_lifetime || has_validator || terms.lifetime.is_some() => None,
            200 | 203 | 300..=303 | 307 | 308 => Some("it has no lifetime and no validator"),
            _ => Some("no response with its status is kept"),
        }
    }

    fn stated_lifetime(&self, directives: &Directives) -> Option<u64> {
        let until_expiry = || {
            self.date(header::EXPIRES)
                .unwrap_or(0)
                .saturating_sub(self.date(header::DATE).unwrap_or(self.received))
        };
        let stated = directives.milliseconds("s-maxage").or(directives.milliseconds("max-age"));
        stated.or(self.headers.contains_key(header::EXPIRES).then(until_expiry))
    }

    fn lifetime(&self, terms: Terms) -> u64 {
        let directives = Directives::of(&self.headers);
        let stated = if directives.has("no-cache") { Some(0) } else { self.stated_lifetime(&directives) };
        let unchanged = || {
            Some(
                self.date(header::DATE)
                    .unwrap_or(self.received)
                    .saturating_sub(self.date(header::LAST_MODIFIED)?),
            )
        };
        match terms.lifetime {
            _ if self.is_absence() => stated.unwrap_or(u64::MAX).min(terms.not_found.as_millis() as u64),
            Some(lifetime) => lifetime.as_millis() as u64,
            None => stated.unwrap_or_else(|| {
                unchanged().map_or(0, |time| MAX_HEURISTIC_MS.min(time / HEURISTIC_DIVISOR))
            }),
        }
    }

    pub(super) fn age(&self, now: u64) -> u64 {
        // A date has only whole seconds.
        let apparent = self
            .date(header::DATE)
            .map_or(0, |date| (self.received - self.received % 1000).saturating_sub(date));
        let told = items(&self.headers, header::AGE).first().map_or(0, |age| seconds(age) * 1000);
        let resident = if self.received > now + MAX_CLOCK_LEAD_MS {
            MAX_SECONDS * 1000
        } else {
            now.saturating_sub(self.received)
        };
        apparent.max(told + self.received.saturating_sub(self.requested)).saturating_add(resident)
    }

    /// It is negative for a stale one. The administrator's times count from its arrival, whatever the server's clock says.
    pub(super) fn time_to_live(&self, terms: Terms, now: u64) -> i64 {
        let is_ours = terms.lifetime.is_some() || self.is_absence();
        let age = self.age(now) - if is_ours { self.age(self.received) } else { 0 };
        (self.lifetime(terms) as i64).saturating_sub(age as i64)
    }

    /// Whether it will do for the request without asking the server.
    pub(super) fn satisfies(&self, request: &Directives, terms: Terms, now: u64) -> bool {
        let left = self.time_to_live(terms, now);
        let slack = request
            .0
            .iter()
            .find(|it| it.0 == "max-stale")
            .map(|it| if it.1.is_empty() { MAX_SECONDS } else { seconds(&it.1) } * 1000);
        let least = request.milliseconds("min-fresh").unwrap_or(0) as i64
            - slack.filter(|_| self.may_be_stale()).unwrap_or(0) as i64;
        !request.has("no-cache")
            && request.milliseconds("max-age").is_none_or(|most| self.age(now) < most)
            && left > least
    }

    pub(super) fn may_be_stale(&self) -> bool {
        let directives = Directives::of(&self.headers);
        !self.is_absence()
            && !["must-revalidate", "proxy-revalidate", "s-maxage", "no-cache"]
                .iter()
                .any(|name| directives.has(name))
    }

    /// The headers for asking whether it still holds.
    pub(super) fn conditions(&self) -> HeaderMap {
        let pairs =
            [(header::IF_NONE_MATCH, header::ETAG), (header::IF_MODIFIED_SINCE, header::LAST_MODIFIED)];
        let pairs = pairs.into_iter().filter(|_| self.status == 200);
        pairs.filter_map(|(condition, name)| Some((condition, self.headers.get(name)?.clone()))).collect()
    }

    /// For If-Range: what tells these very bytes from any others.
    pub(super) fn strong_validator(&self) -> Option<&HeaderValue> {
        let is_old = self
            .date(header::LAST_MODIFIED)
            .zip(self.date(header::DATE))
            .is_some_and(|(modified, sent)| modified + 60_000 <= sent);
        match self.headers.get(header::ETAG) {
            Some(tag) => Some(tag).filter(|tag| !tag.as_bytes().starts_with(b"W/")),
            None => self.headers.get(header::LAST_MODIFIED).filter(|_| is_old),
        }
    }

    /// The same, updated by the headers of a 304. `None` if that is about another version.
    pub(super) fn refreshed(&self, mut news: HeaderMap, [requested, received]: [u64; 2]) -> Option<Self> {
        let opaque = |headers: &HeaderMap| {
            Some(headers.get(header::ETAG)?.to_str().ok()?.trim_start_matches("W/").to_owned())
        };
        if opaque(&news).is_some_and(|tag| Some(tag) != opaque(&self.headers)) {
            return None;
        }
        // These describe the bytes that are kept. A server that compresses may also leave its mark off the tag.
        for name in [header::CONTENT_LENGTH, header::CONTENT_ENCODING, header::CONTENT_RANGE, header::ETAG] {
            news.remove(name);
        }
        let mut headers = self.headers.clone();
        headers.remove(header::AGE);
        headers.extend(news);
        Some(Self { headers, requested, received, ..self.clone() })
    }
}

/// Each byte of a value is one character.
mod lines {
    use hyper::header::{HeaderMap, HeaderName, HeaderValue};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(super) fn serialize<S: Serializer>(headers: &HeaderMap, serializer: S) -> Result<S::Ok, S::Error> {
        let text = |value: &HeaderValue| String::from_iter(value.as_bytes().iter().copied().map(char::from));
        serializer.collect_seq(headers.iter().map(|(name, value)| (name.as_str(), text(value))))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<HeaderMap, D::Error> {
        let line = |(name, value): (String, String)| {
            let value = HeaderValue::from_bytes(&Vec::from_iter(value.chars().map(|c| c as u8)))
                .map_err(Error::custom)?;
            Ok((HeaderName::try_from(name).map_err(Error::custom)?, value))
        };
        Vec::deserialize(deserializer)?.into_iter().map(line).collect()
    }
}

#[cfg(test)]
#[path = "caching_tests.rs"]
mod tests;
