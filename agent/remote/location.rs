//! A share's `url`.

use std::fmt;
use std::net::IpAddr;

use hyper::Uri;
use percent_encoding::percent_decode_str;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    S3,
    WebDav,
    Ftp,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Location {
    pub(crate) protocol: Protocol,
    /// The scheme and the authority, which for S3 is the bucket.
    pub(super) server: String,
    /// Decoded. It is empty or ends with `/`.
    pub(super) prefix: String,
}

impl Location {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let forms = "write s3://BUCKET/PREFIX, https://HOST/PATH for WebDAV, or ftp://HOST/PATH";
        let (scheme, rest) = text.split_once("://").ok_or(format!("it is not a URL; {forms}"))?;
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (protocol, scheme) = match &*scheme.to_ascii_lowercase() {
            "s3" => (Protocol::S3, "s3"),
            "http" | "dav" | "webdav" => (Protocol::WebDav, "http"),
            "https" | "davs" | "webdavs" => (Protocol::WebDav, "https"),
            "ftp" => (Protocol::Ftp, "ftp"),
            "ftps" => (Protocol::Ftp, "ftps"),
            _ => return Err(format!("{scheme:?} is not a kind of source; {forms}")),
        };
        let server = server(scheme, authority)?;
        let path = match protocol {
            Protocol::S3 => path.into(),
            _ if path.contains(['?', '#']) => {
                return Err("it must name a folder, with no query; in a name, write %3F or %23".into());
            }
            _ => percent_decode_str(path).decode_utf8().map_err(|_| "its path is not UTF-8")?,
        };
        let names = Vec::from_iter(path.split('/').filter(|name| !name.is_empty()));
        if names.iter().any(|name| matches!(*name, "." | "..") || name.contains(char::is_control)) {
            return Err("its path may have no `.`, `..` or control character".into());
        }
        Ok(Self { protocol, server, prefix: names.iter().map(|name| format!("{name}/")).collect() })
    }

    /// Whether a password would leave this host unencrypted.
    pub(crate) fn exposes_password(&self) -> bool {
        let is_local = |host: &str| {
            host.eq_ignore_ascii_case("localhost")
                || host
                    .trim_matches(['[', ']'])
                    .parse::<IpAddr>()
                    .is_ok_and(|ip| ip.to_canonical().is_loopback())
        };
        self.server.parse::<Uri>().is_ok_and(|uri| {
            matches!(uri.scheme_str(), Some("http" | "ftp")) && !uri.host().is_some_and(is_local)
        })
    }
}

/// No error repeats the text, which may hold a password.
fn server(scheme: &str, authority: &str) -> Result<String, String> {
    if authority.contains('@') {
        return Err(
            "a name or a password does not belong in it; use `credentials`, or the environment".into()
        );
    }
    let server = format!("{scheme}://{authority}");
    let is_sound = |uri: Uri| {
        let host = uri.host().unwrap_or_default();
        !host.is_empty() && (authority == host || uri.port_u16().is_some()) && uri.query().is_none()
    };
    if server.parse().is_ok_and(is_sound) { Ok(server) } else { Err("it has no usable host and port".into()) }
}

pub(crate) fn endpoint(text: &str) -> Result<String, String> {
    match text.trim_end_matches('/').split_once("://") {
        Some((scheme @ ("http" | "https"), authority)) if !authority.contains('/') => {
            server(scheme, authority)
        }
        _ => Err("write the server alone, as in \"https://s3.example.com:9000\"".into()),
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = match self.protocol {
            Protocol::S3 => self.prefix.clone(),
            _ => self.prefix.replace('%', "%25").replace('?', "%3F").replace('#', "%23"),
        };
        write!(f, "{}/{prefix}", self.server)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_or_encryption_keeps_a_password_off_the_network() {
        let exposes = |url| Location::parse(url).unwrap().exposes_password();
        for url in ["http://127.example.com", "ftp://127.0.0.1.example.com/a", "dav://localhost.example.com"]
        {
            assert!(exposes(url), "{url}");
        }
        for url in
            ["http://127.1.2.3:80/a", "ftp://LocalHost", "http://[::1]:8/", "ftps://example.com", "s3://b"]
        {
            assert!(!exposes(url), "{url}");
        }
    }
}
