//! The `[peers.NAME]` tables.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;
use longhaul_engine::{PeerSettings, SourcePolicy};
use longhaul_transport::PeerId;

use super::bandwidth;
use super::table::{Field, Keys, Problem, Table, closest};

const KEYS: Keys = Keys {
    known: &["id", "address", "cost", "source", "bandwidth"],
    reserved: &[],
    mistaken: &[
        ("key", "id"),
        ("host", "address"),
        ("ip", "address"),
        ("port", "address"),
        ("url", "address"),
        ("policy", "source"),
        ("fallback", "source"),
    ],
};

pub(super) type Peers = BTreeMap<String, PeerSettings>;

/// `zone` is the agent's.
pub(super) fn read(
    top: &Table<'_>,
    own_id: Option<PeerId>,
    zone: &TimeZone,
    warnings: &mut Vec<String>,
) -> Result<Peers, Problem> {
    let mut peers = Peers::new();
    for (name, table) in top.named_tables("peers", &KEYS)? {
        let field = table.require("id", "what `longhaul id` prints at that site")?;
        let id: PeerId = field.parse(str::parse)?;
        if Some(id) == own_id {
            return Err(
                field.problem("this is our own id; put here what `longhaul id` prints at the other site")
            );
        }
        if let Some((twin, _)) = peers.iter().find(|(_, peer)| peer.id == id) {
            return Err(field
                .problem(format_args!("peer `{twin}` has the same id; each site needs a key of its own")));
        }
        let addresses = table
            .optional("address", |field| field.items().iter().map(|item| item.parse(str::parse)).collect())?;
        let cost = table.parse("cost", cost)?;
        let source = table.parse("source", source)?.unwrap_or_default();
        let (bandwidth, exempt) = bandwidth::of_peer(&table, zone, warnings)?;
        let (addresses, cost) = (addresses.unwrap_or_default(), cost.unwrap_or(0));
        peers.insert(
            name,
            PeerSettings { cost, source, bandwidth, exempt, ..PeerSettings::new(id, addresses) },
        );
    }
    Ok(peers)
}

fn cost(text: &str) -> Result<u32, String> {
    text.parse().map_err(|_| format!("{text:?} is not a whole number from 0 to {}", u32::MAX))
}

fn source(text: &str) -> Result<SourcePolicy, String> {
    [SourcePolicy::Auto, SourcePolicy::Fallback, SourcePolicy::Never]
        .into_iter()
        .find(|&policy| source_word(policy).eq_ignore_ascii_case(text))
        .ok_or_else(|| {
            format!(
                "{text:?} is not a policy; write \"auto\", \"fallback\" (only for what no other peer can \
                 supply) or \"never\""
            )
        })
}

pub(crate) fn source_word(policy: SourcePolicy) -> &'static str {
    match policy {
        SourcePolicy::Auto => "auto",
        SourcePolicy::Fallback => "fallback",
        SourcePolicy::Never => "never",
    }
}

/// The id of the peer that `field` names.
pub(super) fn find(peers: &Peers, field: &Field<'_>) -> Result<PeerId, Problem> {
    field.parse(|name| {
        peers.get(name).map(|peer| peer.id).ok_or_else(|| {
            let by_id = peers
                .iter()
                .find(|(_, peer)| name.parse().ok() == Some(peer.id))
                .map(|(name, _)| name.as_str());
            match by_id.or_else(|| closest(name, peers.keys().map(String::as_str))) {
                Some(meant) => format!("there is no peer {name:?}; did you mean {meant:?}?"),
                None => {
                    format!("there is no peer {name:?}; each peer needs a [peers.NAME] table with its id")
                }
            }
        })
    })
}
