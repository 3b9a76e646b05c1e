//! `doctor`: tries each thing that a link or this host can have wrong, alone, and names those that are. It needs no
//! running agent, and asks the one that runs rather than disturb its connections.

mod host;
mod peer;

use futures_util::{StreamExt, stream};
use longhaul_transport::Endpoint;
use serde::Serialize;
use serde_json::json;

use crate::cli::DoctorArgs;
use crate::exit::{Done, failure};
use crate::fleet::Steward;
use crate::home::Home;
use crate::report::{self, units};
use crate::{control, limits};

const PEERS_AT_ONCE: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Level {
    Ok,
    /// It works, but worse than it could.
    Warning,
    Problem,
}

impl Level {
    fn word(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Problem => "PROBLEM",
        }
    }
}

#[derive(Serialize)]
struct Finding {
    /// `None` for this host.
    peer: Option<String>,
    check: &'static str,
    level: Level,
    text: String,
}

fn finding(check: &'static str, level: Level, text: impl Into<String>) -> Finding {
    Finding { peer: None, check, level, text: text.into() }
}

pub(crate) async fn run(home: &Home, args: DoctorArgs) -> anyhow::Result<Done> {
    let (identity, in_force) = (home.identity()?, Steward::look(home)?);
    let config = &in_force.config;
    let status = control::status(home).await.ok();
    if let Some(name) = args.peer.as_ref().filter(|name| !config.peers.contains_key(*name)) {
        return Err(limits::no_such_peer(name, &config.settings()));
    }
    // From the agent's own address, since that is what firewalls know.
    let endpoint = Endpoint::bind((config.listen.ip(), 0).into(), &identity).map_err(failure)?;
    let mut findings = Vec::new();
    if args.peer.is_none() {
        findings = host::examine(home, &in_force, status.as_ref(), &endpoint);
    }
    let peers = config.peers.iter().filter(|(name, _)| args.peer.as_ref().is_none_or(|only| only == *name));
    let examine = async |(name, settings): (&String, _)| {
        let live = status.iter().flat_map(|status| &status.engine.peers).find(|peer| peer.name == *name);
        let findings = match status.as_ref().and_then(|status| status.reached_through.get(name)) {
            Some(relay) => vec![finding("link", Level::Ok, format!("it is reached through {relay}"))],
            None => peer::examine(home, &endpoint, settings, live).await,
        };
        findings.into_iter().map(|finding| Finding { peer: Some(name.clone()), ..finding }).collect()
    };
    let of_peers: Vec<Vec<_>> = stream::iter(peers).map(examine).buffered(PEERS_AT_ONCE).collect().await;
    findings.extend(of_peers.into_iter().flatten());
    endpoint.close().await;
    if args.format.json {
        report::print_json(&json!({ "findings": findings }))
    } else {
        report::print(text(&findings))
    }?;
    match findings.iter().filter(|finding| finding.level == Level::Problem).count() {
        0 => Ok(Done::Fully),
        count => Err(failure(format_args!("found {}", units::count(count as u64, "problem")))),
    }
}

fn text(findings: &[Finding]) -> String {
    let section = |findings: &[Finding]| {
        let heading = findings[0].peer.as_ref().map_or("this host".into(), |name| format!("peer {name}"));
        let line = |it: &Finding| format!("\n  {:8} {:8} {}", it.level.word(), it.check, it.text);
        heading + &String::from_iter(findings.iter().map(line))
    };
    Vec::from_iter(findings.chunk_by(|a, b| a.peer == b.peer).map(section)).join("\n\n")
}
