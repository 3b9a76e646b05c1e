//! Which hosts the proxy serves, and the rules for their URLs.

use std::fmt;
use std::time::Duration;

use hyper::Uri;
use hyper::header::{HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;

use crate::web;

pub(crate) const DEFAULT_NOT_FOUND: Duration = Duration::from_secs(30);

/// With no hosts, there is no proxy.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ProxySettings {
    pub(crate) hosts: Vec<Host>,
    /// The names of the peers that it shares responses with.
    pub(crate) peers: Vec<String>,
    pub(crate) not_found: Duration,
    pub(crate) rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Host {
    /// In lower case. One that begins with `.` stands for all beneath it.
    name: String,
    /// With `None`, any.
    port: Option<u16>,
}

/// Both URLs are [normal](Url).
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rule {
    pub(crate) prefix: String,
    pub(crate) rewrite: Option<String>,
    /// They replace the client's. An empty one removes it.
    pub(crate) headers: Vec<(HeaderName, HeaderValue)>,
    pub(crate) lifetime: Option<Duration>,
}

/// An HTTP URL with its host in lower case, no default port, and a path.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Url(pub(super) Uri);

/// Where a request goes.
#[derive(Clone)]
pub(super) struct Route {
    pub(super) url: Url,
    pub(super) rule: Option<Rule>,
}

impl Url {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let uri = text.parse().map_err(|_| {
            format!("{text:.200?} is not a URL; a space or a letter outside ASCII must be encoded")
        })?;
        Self::new(&uri)
    }

    /// As `proxy_hosts` would take it.
    pub(crate) fn host(&self) -> Option<String> {
        self.0.host().filter(|host| Host::parse(host).is_ok()).map(String::from)
    }

    pub(super) fn new(uri: &Uri) -> Result<Self, String> {
        let (scheme, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some(scheme @ ("http" | "https")), Some(authority)) => (scheme, authority),
            _ => return Err("a URL must begin with http:// or https:// and a host".into()),
        };
        let (host, usual) = (authority.host(), if scheme == "http" { 80 } else { 443 });
        let port = match authority.as_str().strip_prefix(host).filter(|_| !authority.as_str().contains('@')) {
            Some("" | ":") => usual,
            Some(_) => authority.port_u16().ok_or("the URL's port is not a number")?,
            None => return Err("a URL may have no name or password".into()),
        };
        let port = if port == usual { String::new() } else { format!(":{port}") };
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        let text = format!("{scheme}://{}{port}{}{query}", host.to_ascii_lowercase(), uri.path());
        text.parse().map(Self).map_err(|error| error.to_string())
    }

    pub(super) fn authority(&self) -> &str {
        self.0.authority().map_or("", |it| it.as_str())
    }

    /// Where a Location header leads from here.
    pub(super) fn join(&self, location: &str) -> Result<Self, String> {
        let (scheme, path) = (self.0.scheme_str().unwrap_or_default(), self.0.path());
        let top = format!("{scheme}://{}", self.authority());
        let url = Self::parse(&match location.split(['/', '?']).next() {
            Some(first) if first.contains(':') => location.into(),
            _ if location.starts_with("//") => format!("{scheme}:{location}"),
            _ if location.starts_with('/') => format!("{top}{location}"),
            _ if location.starts_with('?') => format!("{top}{path}{location}"),
            _ => format!("{top}{}/{}", path.rsplit_once('/').unwrap_or_default().0, location),
        })?;
        let (mut steps, text) = (Vec::new(), url.to_string());
        let (head, query) = text.split_at(text.find('?').unwrap_or(text.len()));
        for step in url.0.path().split('/').skip(1) {
            match step {
                "." => {}
                ".." => drop(steps.pop()),
                step => steps.push(step),
            }
        }
        steps.extend((head.ends_with("/.") || head.ends_with("/..")).then_some(""));
        Self::parse(&format!("{}/{}{query}", &head[..head.len() - url.0.path().len()], steps.join("/")))
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Host {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let bare = text.strip_prefix("*.");
        let url = Url::parse(&format!("http://{}/", bare.unwrap_or(text)))
            .ok()
            .filter(|_| !text.contains(['/', '?', '#']));
        let name = url.as_ref().and_then(|url| url.0.host()).map(|name| name.trim_end_matches('.'));
        let is_plain = |name: &&str| {
            name.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '[')
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte))
        };
        let name = name.filter(is_plain).ok_or_else(|| {
            format!("{text:?} is not a host, such as \"intranet.example.com\", \"*.example.com\" or \"10.0.0.5:8081\"")
        })?;
        let port = text.rsplit_once(':').and_then(|(_, port)| port.parse().ok());
        Ok(Self { name: format!("{}{name}", if bare.is_some() { "." } else { "" }), port })
    }

    fn includes(&self, Url(uri): &Url) -> bool {
        let host = uri.host().unwrap_or_default().trim_end_matches('.');

        let is_named =
            if self.name.starts_with('.') { host.ends_with(&self.name) } else { host == self.name };
        is_named && self.port.is_none_or(|own| own == web::port(uri))
    }

    /// A PAC file's condition for this host.
    fn test(&self) -> String {
        let name = match self.name.starts_with('.') {
            true => format!("dnsDomainIs(host, \"{}\")", self.name),
            false => format!("host == \"{}\"", self.name.trim_matches(['[', ']'])),
        };
        self.port.map_or(name.clone(), |port| format!("({name} && port == {port})"))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        write!(f, "{}{}{port}", if self.name.starts_with('.') { "*" } else { "" }, self.name)
    }
}

impl ProxySettings {
    pub(crate) fn check(&self, url: &Url) -> Result<(), String> {
        match self.hosts.iter().any(|host| host.includes(url)) {
            true => Ok(()),
            false => Err(format!("{} is not in `proxy_hosts`", url.authority())),
        }
    }

    /// Of the rules that match, the one with the longest prefix applies.
    pub(super) fn route(&self, url: &Url) -> Result<Route, String> {
        self.check(url)?;
        let text = url.to_string();
        let rule = self
            .rules
            .iter()
            .filter(|rule| text.starts_with(&rule.prefix))
            .max_by_key(|rule| rule.prefix.len());
        let Some(rule) = rule else { return Ok(Route { url: url.clone(), rule: None }) };
        let url = match &rule.rewrite {
            Some(prefix) => Url::parse(&format!("{prefix}{}", &text[rule.prefix.len()..]))?,
            None => url.clone(),
        };
        // It would take the rule's headers and its rewriting outside the prefix.
        let path = Vec::from_iter(percent_decode_str(url.0.path()));
        if path.split(|byte| b"/\\;".contains(byte)).any(|step| step == b"..") {
            return Err("a URL that a rule applies to may have no `..`".into());
        }
        self.check(&url).map(|()| Route { url, rule: Some(rule.clone()) })
    }

    /// `address` is the proxy's, as the client knows it. A browser goes directly if it cannot reach that.
    pub(super) fn script(&self, address: &str, has_tls: bool) -> String {
        let tests = Vec::from_iter(self.hosts.iter().map(Host::test)).join(" ||\n      ");
        let kind = if has_tls { "HTTPS" } else { "PROXY" };
        format!(
            "function FindProxyForURL(url, host) {{\n  if (url.substring(0, 5) != \"http:\") return \"DIRECT\";\n  \
             var port = (/^http:\\/\\/[^\\/]*:(\\d+)(\\/|$)/.exec(url) || [0, 80])[1];\n  host = host.toLowerCase();\n  \
             if ({tests}) return \"{kind} {address}; DIRECT\";\n  return \"DIRECT\";\n}}\n"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_hosts_named_are_routed_to_and_no_url_leaves_its_rule() {
        let hosts = ["A.example", "*.b.example", "c.example:81", "[::1]:80"]
            .map(|it| Host::parse(it).unwrap())
            .into();
        let rule = |prefix: &str, to: &str| Rule {
            prefix: prefix.into(),
            rewrite: Some(to.into()),
            headers: Vec::new(),
            lifetime: None,
        };
        let rules = vec![
            rule("http://a.example/x", "http://c.example:81/pub/"),
            rule("http://a.example/x/y/", "https://a.example/"),
        ];
        let settings = ProxySettings { hosts, rules, ..ProxySettings::default() };
        let route = |url| {
            Url::parse(url).and_then(|url| settings.route(&url)).ok().map(|route| route.url.to_string())
        };
        for (url, target) in [
            ("http://a.EXAMPLE:80", "http://a.example/"),
            ("http://a.example:9?q", "http://a.example:9/?q"),
            ("http://x.y.b.example/", "http://x.y.b.example/"),
            ("http://[::1]/", "http://[::1]/"),
            ("http://a.example/xz?..", "http://c.example:81/pub/z?.."),
            ("http://a.example/x/y/z", "https://a.example/z"),
        ] {
            assert_eq!(route(url).as_deref(), Some(target));
        }
        let strangers = [
            "b.example",
            "xb.example",
            "a.example.evil",
            "c.example",
            "a.example@evil",
            "evil@a.example",
            "[::1]:81",
        ];
        let escapes = ["a.example/x../z", "a.example/x/%2e%2E/z", "a.example/x/..%2fz", "a.example:99999"];
        for url in strangers.iter().chain(&escapes).map(|it| format!("http://{it}")) {
            assert!(Url::parse(&url).and_then(|url| settings.route(&url)).is_err(), "{url}");
        }
        for host in ["*", "", "http://a.example", "a.example/x", "a\"b", "*.", ".example", "a:b"] {
            assert!(Host::parse(host).is_err(), "{host}");
        }
    }
}
