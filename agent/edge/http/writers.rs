//! Which requests may change something. A browser does what any page tells it to, so being on loopback, or having a
//! token at hand, is not enough.

use std::net::IpAddr;

use hyper::header::{self, HeaderMap};
use hyper::http::uri::Authority;
use longhaul_engine::Caller;

/// A request with one of these has come through a proxy, from anywhere.
const FORWARDING_HEADERS: [&str; 4] = ["via", "forwarded", "x-forwarded-for", "x-real-ip"];

pub(super) enum Objection {
    NoToken,
    Browser(String),
}

/// `names` are those of `host_names`.
pub(super) fn check(
    headers: &HeaderMap,
    caller: &Caller,
    client: IpAddr,
    names: &[String],
) -> Result<(), Objection> {
    let host = host(headers).ok_or(Objection::Browser("the request has no usable Host header".into()))?;
    if !is_ours(host.host(), names) {
        let why = format!(
            "this agent takes no changes under the name {}; if that is its own, add it to `host_names`",
            host.host()
        );
        return Err(Objection::Browser(why));
    }
    if is_from_another_page(headers) {
        return Err(Objection::Browser("a web page from elsewhere may not change a share".into()));
    }
    if is_local(headers, client) || *caller == Caller::Trusted { Ok(()) } else { Err(Objection::NoToken) }
}

pub(crate) fn is_from_another_page(headers: &HeaderMap) -> bool {
    let is_own = |origin: &str| {
        let both = origin.split_once("://").zip(host(headers));
        both.is_some_and(|((_, rest), host)| rest.eq_ignore_ascii_case(host.as_str()))
    };
    headers.get_all(header::ORIGIN).iter().any(|origin| !origin.to_str().is_ok_and(is_own))
}

pub(crate) fn is_local(headers: &HeaderMap, client: IpAddr) -> bool {
    client.is_loopback() && !FORWARDING_HEADERS.iter().any(|name| headers.contains_key(*name))
}

pub(crate) fn host(headers: &HeaderMap) -> Option<Authority> {
    let mut hosts = headers.get_all(header::HOST).iter();
    let host = hosts.next().filter(|_| hosts.next().is_none())?.to_str().ok()?;
    host.parse()
        .ok()
        .filter(|_| host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte)))
}

/// A page can point a name of its own at us, but not an address.
pub(crate) fn is_ours(host: &str, names: &[String]) -> bool {
    let host = host.trim_end_matches('.').to_ascii_lowercase();
    let own = rustix::system::uname().nodename().to_string_lossy().to_ascii_lowercase();
    let short = own.split('.').next().unwrap_or_default();
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || ["localhost", &own, short, &format!("{short}.local")].contains(&&*host)
        || names.contains(&host)
}
