//! The routes of `docs/api.md`, and the role that each needs.

use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};
use hyper::{Method, StatusCode, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::Refusal;
use super::guard::Caller;
use crate::config::policy::{self, Week};
use crate::conflicts::{self, Keep};
use crate::exit::usage;
use crate::fleet::{Fleet, Request, Role, Span};
use crate::jobs::Instruction;

const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_TIME: Duration = Duration::from_secs(30);

type Http = hyper::Request<Incoming>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Draft {
    text: String,
    base_version: Option<u64>,
    comment: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rollback {
    version: Option<u64>,
}

#[derive(Deserialize)]
struct Scoped {
    text: String,
    scope: String,
    week: Option<Week>,
}

#[derive(Deserialize)]
struct Resolution {
    share: String,
    path: String,
    keep: Keep,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Revocation {
    site: String,
    #[serde(default)]
    undo: bool,
}

/// Each method of a route, with the role that it needs.
fn methods(route: &[&str]) -> &'static [(Method, Role)] {
    match route {
        ["policy"] => &[(Method::GET, Role::Viewer), (Method::PUT, Role::Editor)],
        ["policy", "week"] => &[(Method::POST, Role::Viewer)],
        ["policy", "preview" | "rollback" | "edit-week"] => &[(Method::POST, Role::Editor)],
        ["session" | "status" | "fleet"] | ["sites", _, "history"] | ["policy", _] => {
            &[(Method::GET, Role::Viewer)]
        }
        ["jobs", _, "run" | "cancel"] | ["conflicts", "resolve"] | ["invitations" | "revocations"] => {
            &[(Method::POST, Role::Admin)]
        }
        _ => &[],
    }
}

pub(super) async fn respond(
    fleet: &Arc<Fleet>,
    caller: &Caller,
    route: &str,
    http: Http,
) -> Result<Value, Refusal> {
    let route = Vec::from_iter(route.split('/'));
    let (methods, author) = (methods(&route), caller.token.clone().unwrap_or_default());
    match methods.iter().find(|(method, _)| method == http.method()) {
        Some((_, role)) => caller.needs(*role)?,
        None if methods.is_empty() => return Err(missing("route")),
        None => {
            let taken = Vec::from_iter(methods.iter().map(|(method, _)| method.as_str())).join(" or ");
            return Err(Refusal(StatusCode::METHOD_NOT_ALLOWED, format!("this takes only {taken}")));
        }
    }
    let request = match route[..] {
        ["session"] => {
            let (site, id, version) = (fleet.view.name(), fleet.view.id(), env!("CARGO_PKG_VERSION"));
            return Ok(
                json!({ "site": site, "id": id, "version": version, "role": caller.role, "token": caller.token }),
            );
        }
        ["status"] => return Ok(json!(fleet.view.status())),
        ["fleet"] => Request::Overview,
        ["sites", id, _] => {
            Request::History { site: id.parse().map_err(|_| missing("site"))?, span: span(&http)? }
        }
        ["policy"] if http.method() == Method::GET => Request::Policy,
        ["policy"] => {
            let Draft { text, base_version, comment } = body(http).await?;
            Request::Apply { text, base_version, author, comment: comment.unwrap_or_default() }
        }
        ["policy", "preview"] => Request::Preview { text: body::<Draft>(http).await?.text },
        ["policy", "rollback"] => {
            Request::RollBack { version: body::<Rollback>(http).await?.version, author }
        }
        ["policy", action @ ("week" | "edit-week")] => {
            return Ok(week(body(http).await?, action == "edit-week").await?);
        }
        ["policy", version] => Request::PolicyVersion(version.parse().map_err(|_| missing("route"))?),
        ["jobs", id, action] => {
            body::<Value>(http).await?;
            fleet.view.jobs.status(id).ok_or_else(|| missing("job at this agent"))?;
            let (jobs, id) = (fleet.view.jobs.clone(), id.to_owned());
            let instruction = if action == "run" { Instruction::Run } else { Instruction::Cancel };
            return Ok(json!(finish(async move { jobs.instruct(&id, instruction).await }).await?));
        }
        ["conflicts", _] => return resolve(fleet, body(http).await?).await,
        ["invitations"] => Request::Invite(body(http).await?),
        _ => body(http).await.map(|Revocation { site, undo }| Request::Revoke { site, undo })?,
    };
    Ok(fleet.answer(request).await?)
}

fn missing(thing: &str) -> Refusal {
    Refusal(StatusCode::NOT_FOUND, format!("there is no such {thing}"))
}

fn span(http: &Http) -> Result<Span, Refusal> {
    let word = http.uri().query().unwrap_or_default().split('&').find_map(|pair| pair.strip_prefix("span="));
    Ok(serde_json::from_value(word.unwrap_or("hour").into())
        .map_err(|_| usage("`span` is hour, day or week"))?)
}

/// Reads JSON, and insists on its media type: no page from elsewhere can send that without its browser asking first.
async fn body<T: DeserializeOwned>(http: Http) -> Result<T, Refusal> {
    let kind =
        http.headers().get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next());
    if !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/json")) {
        return Err(Refusal(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "this needs `Content-Type: application/json`".into(),
        ));
    }
    let large =
        || Refusal(StatusCode::PAYLOAD_TOO_LARGE, format!("a body has at most {} MiB", MAX_BODY_BYTES >> 20));
    if http.body().size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(large());
    }
    let bytes = match timeout(BODY_TIME, Limited::new(http.into_body(), MAX_BODY_BYTES).collect()).await {
        Ok(Ok(collected)) => collected.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(large()),
        _ => return Err(usage("the body has not arrived whole").into()),
    };
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    Ok(serde_json::from_slice(bytes)
        .map_err(|error| usage(format_args!("the body has a mistake: {error}")))?)
}

async fn week(Scoped { text, scope, week }: Scoped, is_edit: bool) -> anyhow::Result<Value> {
    let work = move || match (is_edit, week) {
        (false, _) => Ok(json!(policy::week(&text, &scope).map_err(usage)?)),
        (true, Some(week)) => Ok(json!({ "text": policy::with_week(&text, &scope, &week).map_err(usage)? })),
        (true, None) => Err(usage("the body needs `week`")),
    };
    tokio::task::spawn_blocking(work).await?
}

async fn resolve(fleet: &Fleet, Resolution { share, path, keep }: Resolution) -> Result<Value, Refusal> {
    let engine = fleet.view.engine.clone();
    let volume = engine.volume(&share).map_err(|_| missing("share at this agent"))?;
    let path =
        conflicts::find(&volume, &path).await?.ok_or_else(|| missing("conflict copy at this agent"))?;
    finish(async move { conflicts::resolve(&engine, &volume, path, keep, || true).await }).await?;
    Ok(json!({}))
}

/// It goes on if the client hangs up.
async fn finish<T: Send + 'static>(
    work: impl Future<Output = anyhow::Result<T>> + Send + 'static,
) -> anyhow::Result<T> {
    tokio::spawn(work).await?
}
