//! The `[multicast]` table.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use longhaul_engine::{CastSettings, MulticastSettings};
use longhaul_transport::multicast::{Channel, PACKET_BYTES};
use longhaul_transport::{DEFAULT_PORT, Limit, Rate};

use super::quantities;
use super::table::{Keys, Problem, Table};

const DEFAULT_TTL: u16 = 16;
/// It fits through most tunnels.
const DEFAULT_PACKET_BYTES: u16 = 1400;
/// Below this, heartbeats would take much of the rate.
const MIN_BITS_PER_SECOND: u64 = 128_000;
const EXAMPLE_GROUP: &str = "\"239.47.47.1:4748\" or \"[ff15::4747]:4748\"";

const KEYS: Keys = Keys {
    known: &["group", "rate", "ttl", "packet_size", "interface", "receive"],
    reserved: &[],
    mistaken: &[
        ("address", "group"),
        ("port", "group"),
        ("limit", "rate"),
        ("bandwidth", "rate"),
        ("hops", "ttl"),
        ("hop_limit", "ttl"),
        ("mtu", "packet_size"),
        ("device", "interface"),
        ("iface", "interface"),
        ("enabled", "receive"),
    ],
};

/// `port` is the agent's own.
pub(super) fn read(top: &Table<'_>, port: u16) -> Result<MulticastSettings, Problem> {
    let Some(table) = top.table("multicast", &KEYS)? else { return Ok(MulticastSettings::default()) };
    let sends = table.first_of(&["group", "rate", "ttl", "packet_size"]).is_some();
    Ok(MulticastSettings {
        send: sends.then(|| sending(&table, port)).transpose()?,
        receive: table.flag("receive", true)?,
        interface: table.parse("interface", interface)?,
    })
}

fn sending(table: &Table<'_>, port: u16) -> Result<CastSettings, Problem> {
    let number = |key, range: RangeInclusive<u16>, unit: &str| {
        let parse = |text: &str| {
            let number = text.strip_suffix(unit).unwrap_or(text).trim_end().parse().ok();
            let refusal =
                || format!("{text:?} is not a whole number from {} to {}", range.start(), range.end());
            number.filter(|number| range.contains(number)).ok_or_else(refusal)
        };
        table.parse(key, parse)
    };
    let channel = Channel {
        group: table
            .require("group", &format!("where to send, such as {EXAMPLE_GROUP}"))?
            .parse(|text| group(text, port))?,
        ttl: number("ttl", 1..=u8::MAX.into(), "hops")?.unwrap_or(DEFAULT_TTL) as u8,
        packet_bytes: number("packet_size", PACKET_BYTES, "bytes")?.unwrap_or(DEFAULT_PACKET_BYTES),
    };
    let meaning = "a little under what the multicast path carries, such as \"49 Mbit/s\"";
    Ok(CastSettings { channel, rate: table.require("rate", meaning)?.parse(rate)? })
}

fn group(text: &str, taken_port: u16) -> Result<SocketAddr, String> {
    match text.parse::<SocketAddr>() {
        Ok(group) if !group.ip().is_multicast() => {
            Err(format!("{} is not a multicast address; choose one like {EXAMPLE_GROUP}", group.ip()))
        }
        Ok(SocketAddr::V6(group)) if group.scope_id() != 0 => {
            Err(format!("{text:?} names an interface; give that as `interface`"))
        }
        Ok(group) if [taken_port, DEFAULT_PORT].contains(&group.port()) && group.port() != 0 => Err(format!(
            "agents listen on port {}, so they could not join this group; choose another, such as 4748",
            group.port()
        )),
        Ok(group) if group.port() != 0 => Ok(group),
        _ => Err(format!("{text:?} is not a multicast address and a port, such as {EXAMPLE_GROUP}")),
    }
}

fn rate(text: &str) -> Result<Rate, String> {
    match quantities::limit(text)? {
        Limit::At(rate) if rate.bits_per_second() >= MIN_BITS_PER_SECOND => Ok(rate),
        Limit::At(_) => Err(format!("{text:?} is under the lowest rate for a cast, 128 kbit/s")),
        _ => {
            Err("a cast needs a rate, such as \"49 Mbit/s\"; to stop casting, remove `group` and `rate`"
                .into())
        }
    }
}

/// It need not exist yet.
fn interface(text: &str) -> Result<String, String> {
    let is_name = (1..16).contains(&text.len()) && text.bytes().all(|it| it.is_ascii_graphic() && it != b'/');
    if is_name || text.parse::<IpAddr>().is_ok() {
        return Ok(text.to_owned());
    }
    Err(format!("{text:?} is neither the name of an interface, such as \"eth1\", nor one of its addresses"))
}
