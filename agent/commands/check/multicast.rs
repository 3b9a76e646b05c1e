//! The `[multicast]` table as understood.

use longhaul_engine::{CastSettings, MulticastSettings};
use longhaul_transport::Limit;
use serde_json::{Value, json};

use crate::report::units;

pub(super) fn as_toml(settings: &MulticastSettings) -> String {
    let send = match settings.send {
        Some(CastSettings { channel, rate }) => format!(
            "group = \"{}\"\nrate = \"{}\"\nttl = {}\npacket_size = {}",
            channel.group,
            units::limit(Limit::At(rate)),
            channel.ttl,
            channel.packet_bytes
        ),
        None => "# no group: this agent does not cast".to_owned(),
    };
    let interface = match &settings.interface {
        Some(interface) => format!("interface = {}", toml::Value::from(interface.as_str())),
        None => "# no interface: the routing table chooses".to_owned(),
    };
    format!("[multicast]\n{send}\n{interface}\nreceive = {}", settings.receive)
}

pub(super) fn as_json(MulticastSettings { send, receive, interface }: &MulticastSettings) -> Value {
    json!({
        "group": send.map(|send| send.channel.group),
        "bits_per_second": send.map(|send| send.rate.bits_per_second()),
        "ttl": send.map(|send| send.channel.ttl),
        "packet_bytes": send.map(|send| send.channel.packet_bytes),
        "interface": interface,
        "receive": receive,
    })
}
