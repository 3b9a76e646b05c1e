//! The `[peers.NAME]` tables as understood.

use jiff::tz::TimeZone;
use longhaul_engine::PeerSettings;
use longhaul_transport::Schedule;
use serde_json::{Value, json};

use super::{bandwidth, heading, list, text};
use crate::config::source_word;

fn addresses(peer: &PeerSettings) -> Vec<String> {
    peer.addresses.iter().map(ToString::to_string).collect()
}

/// Its table, and that of its schedule if it has one. `zone` is the agent's.
pub(super) fn as_toml(name: &str, peer: &PeerSettings, zone: &TimeZone) -> Vec<String> {
    let heading = heading("peers", name);
    let address = match &addresses(peer)[..] {
        [] => "# no address: we wait for it to dial".to_owned(),
        [one] => format!("address = {}", text(one)),
        several => format!("address = {}", list(several)),
    };
    let mut tables = vec![format!(
        "[{heading}]\nid = \"{}\"\n{address}\ncost = {}\nsource = {}",
        peer.id,
        peer.cost,
        text(source_word(peer.source))
    )];
    let unlimited = Schedule { zone: zone.clone(), ..Schedule::default() };
    if peer.bandwidth != unlimited || peer.exempt.is_some() {
        let exemption = peer.exempt.map(|exempt| format!("exempt = {exempt}"));
        tables.push(bandwidth::as_toml(&format!("{heading}.bandwidth"), &peer.bandwidth, exemption));
    }
    tables
}

pub(super) fn as_json(peer: &PeerSettings) -> Value {
    json!({
        "id": peer.id.to_string(),
        "addresses": addresses(peer),
        "cost": peer.cost,
        "source": source_word(peer.source),
        "bandwidth": bandwidth::as_json(&peer.bandwidth, ("exempt", peer.exempt)),
    })
}
