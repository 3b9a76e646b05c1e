//! The `[nfs]` and `[http]` tables.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;

use super::table::{Keys, Problem, Table};
use super::{shares, values};
use crate::edge::{Clients, Credentials, Door, EdgeSettings, HttpSettings, NfsSettings};
use crate::home::Home;

const NFS_PORT: u16 = 2049;
const PORTMAPPER_PORT: u16 = 111;
const HTTP_PORT: u16 = 8080;

const NFS_KEYS: Keys = Keys {
    known: &["listen", "allow", "portmapper"],
    unsupported: &[],
    mistaken: &[
        ("port", "listen"),
        ("bind", "listen"),
        ("address", "listen"),
        ("clients", "allow"),
        ("hosts", "allow"),
        ("rpcbind", "portmapper"),
    ],
};

const HTTP_KEYS: Keys = Keys {
    known: &["listen", "allow", "certificate", "key", "token_file"],
    unsupported: &["proxy_hosts"],
    mistaken: &[
        ("port", "listen"),
        ("bind", "listen"),
        ("address", "listen"),
        ("clients", "allow"),
        ("hosts", "allow"),
        ("cert", "certificate"),
        ("tls", "certificate"),
        ("token", "token_file"),
        ("tokens", "token_file"),
        ("password", "token_file"),
    ],
};

pub(super) fn read(
    top: &Table<'_>,
    home: &Home,
    warnings: &mut Vec<String>,
) -> Result<EdgeSettings, Problem> {
    let nfs = top.table("nfs", &NFS_KEYS)?.map(|table| nfs(&table, warnings)).transpose()?;
    let http = top.table("http", &HTTP_KEYS)?.map(|table| http(&table, home, warnings)).transpose()?;
    Ok(EdgeSettings { nfs, http })
}

fn nfs(table: &Table<'_>, warnings: &mut Vec<String>) -> Result<NfsSettings, Problem> {
    let door = door(table, "nfs", NFS_PORT, warnings)?;
    let portmapper = table.optional("portmapper", |field| match field.boolean() {
        Ok(is_on) => Ok(is_on.then_some(SocketAddr::new(door.listen.ip(), PORTMAPPER_PORT))),
        Err(_) => field.parse(values::listen_address).map(Some),
    })?;
    Ok(NfsSettings { door, portmapper: portmapper.flatten() })
}

fn http(table: &Table<'_>, home: &Home, warnings: &mut Vec<String>) -> Result<HttpSettings, Problem> {
    let file = |key: &str, meaning: &str| shares::path(&table.require(key, meaning)?, home);
    let settings = HttpSettings {
        door: door(table, "http", HTTP_PORT, warnings)?,
        tls: match table.get("certificate").or(table.get("key")) {
            Some(_) => Some([
                file("certificate", "a PEM file, for TLS")?,
                file("key", "the certificate's private key, as a PEM file")?,
            ]),
            None => None,
        },
        token_file: table.optional("token_file", |field| shares::path(field, home))?,
    };
    Credentials::load(&settings).map_err(|error| table.problem(format_args!("{error:#}")))?;
    if settings.token_file.is_some() && settings.tls.is_none() && !settings.door.listen.ip().is_loopback() {
        warnings
            .push("[http] has tokens but no `certificate`, so they cross the network in the clear".into());
    }
    Ok(settings)
}

fn door(table: &Table<'_>, name: &str, port: u16, warnings: &mut Vec<String>) -> Result<Door, Problem> {
    let listen = table.optional("listen", |field| field.parse(values::listen_address))?;
    let listen = listen.unwrap_or((Ipv4Addr::LOCALHOST, port).into());
    let allow = table.optional("allow", |field| {
        field.items().iter().map(|item| item.parse(network)).collect::<Result<Vec<_>, _>>()
    })?;
    match &allow {
        None if !listen.ip().is_loopback() => {
            warnings.push(format!(
                "only this host may use [{name}], since it has no `allow`, such as [\"192.168.1.0/24\"]"
            ));
        }
        Some(allow) if listen.ip().is_loopback() && allow.iter().any(|it| !it.addr().is_loopback()) => {
            warnings.push(format!(
                "[{name}] listens only on loopback; for other hosts, set `listen = \"0.0.0.0:{}\"`",
                listen.port()
            ));
        }
        _ => {}
    }
    Ok(Door { listen, clients: allow.map_or_else(Clients::loopback, Clients) })
}

fn network(text: &str) -> Result<IpNet, String> {
    let network =
        text.parse::<IpNet>().ok().or_else(|| Some(text.parse::<IpAddr>().ok()?.to_canonical().into()));
    network.map(|it| it.trunc()).ok_or_else(|| {
        format!("{text:?} is not an address or a network, such as \"192.168.1.0/24\"; all are [\"0.0.0.0/0\", \"::/0\"]")
    })
}
