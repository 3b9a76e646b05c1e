//! Who is asking. There are no cookies, so a page from elsewhere has no token to send; but it can reach loopback, and can
//! point a name of its own there. Neither gets it anything.

use std::net::IpAddr;

use hyper::StatusCode;
use hyper::header::{self, HeaderMap};

use super::Refusal;
use crate::edge::writers;
use crate::fleet::{Fleet, Role};

pub(super) struct Caller {
    pub(super) role: Role,
    /// Its name.
    pub(super) token: Option<String>,
}

impl Caller {
    pub(super) fn needs(&self, role: Role) -> Result<(), Refusal> {
        let status = if self.token.is_some() { StatusCode::FORBIDDEN } else { StatusCode::UNAUTHORIZED };
        let why = || {
            format!(
                "this needs a token with the role {0}; `longhaul token add NAME --role {0}` makes one",
                role.word()
            )
        };
        if self.role >= role { Ok(()) } else { Err(Refusal(status, why())) }
    }
}

pub(super) fn identify(fleet: &Fleet, headers: &HeaderMap, client: IpAddr) -> Result<Caller, Refusal> {
    let is_foreign =
        headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none");
    if is_foreign || writers::is_from_another_page(headers) {
        return Err(Refusal(StatusCode::FORBIDDEN, "a web page from elsewhere may not use this".into()));
    }
    let unknown = |why: &str| Refusal(StatusCode::UNAUTHORIZED, why.into());
    if let Some(shown) = headers.get(header::AUTHORIZATION) {
        let bearer = shown
            .to_str()
            .ok()
            .and_then(|it| it.split_once(' '))
            .filter(|it| it.0.eq_ignore_ascii_case("bearer"));
        let token = bearer.and_then(|(_, secret)| fleet.find_token(secret.trim()));
        let token = token.ok_or_else(|| unknown("the token is not known here; it may have been removed"))?;
        return Ok(Caller { role: token.role, token: Some(token.name) });
    }
    let is_open = fleet.in_force().config.admin.as_ref().is_some_and(|settings| {
        let is_ours =
            writers::host(headers).is_some_and(|host| writers::is_ours(host.host(), &settings.host_names));
        !settings.requires_token && is_ours && writers::is_local(headers, client)
    });
    match is_open {
        true => Ok(Caller { role: Role::Viewer, token: None }),
        false => Err(unknown("this needs a token; `longhaul token add NAME` makes one")),
    }
}
