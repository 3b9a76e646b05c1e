//! The `[nfs]`, `[http]` and `[admin]` tables.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;
use longhaul_transport::PeerId;

use super::peers::Peers;
use super::table::{Keys, Problem, Table};
use super::{paths, proxy, values};
use crate::admin::AdminSettings;
use crate::edge::{Clients, Credentials, DEFAULT_LOCK_EXPIRY, Door, EdgeSettings, HttpSettings, NfsSettings};
use crate::home::Home;

const NFS_PORT: u16 = 2049;
const PORTMAPPER_PORT: u16 = 111;
const HTTP_PORT: u16 = 8080;
const ADMIN_PORT: u16 = 4780;

const MISTAKEN: &[(&str, &str)] = &[
    ("port", "listen"),
    ("bind", "listen"),
    ("address", "listen"),
    ("clients", "allow"),
    ("hosts", "allow"),
    ("secure", "reserved_ports"),
    ("rpcbind", "portmapper"),
    ("proxy", "proxy_hosts"),
    ("server_name", "host_names"),
    ("cert", "certificate"),
    ("tls", "certificate"),
    ("token", "token_file"),
    ("tokens", "token_file"),
    ("password", "token_file"),
    ("token", "require_token"),
    ("tokens", "require_token"),
    ("token_file", "require_token"),
];

const NFS_KEYS: Keys = Keys {
    known: &["listen", "allow", "reserved_ports", "portmapper", "lock_expiry"],
    reserved: &[],
    mistaken: MISTAKEN,
};

const HTTP_KEYS: Keys = Keys {
    known: &["listen", "allow", "certificate", "key", "token_file", "host_names", "proxy_hosts"],
    reserved: &[],
    mistaken: MISTAKEN,
};

const ADMIN_KEYS: Keys = Keys {
    known: &["listen", "allow", "certificate", "key", "host_names", "require_token"],
    reserved: &[],
    mistaken: MISTAKEN,
};

/// The addresses that are listened on, each with what has it.
pub(super) struct Ports(Vec<(SocketAddr, &'static str)>);

impl Ports {
    /// `agent` is where peers connect.
    pub(super) fn new(agent: SocketAddr) -> Self {
        Self(vec![(agent, "the agent's own `listen`")])
    }

    fn take(&mut self, table: &Table<'_>, address: SocketAddr, user: &'static str) -> Result<(), Problem> {
        if let Some((_, other)) = self.0.iter().find(|it| clash(it.0, address)) {
            let port = address.port();
            return Err(table.problem(format_args!("cannot have port {port}, which is that of {other}")));
        }
        self.0.push((address, user));
        Ok(())
    }
}

/// Also returns the peers that the proxy trusts.
pub(super) fn read(
    top: &Table<'_>,
    ports: &mut Ports,
    peers: &Peers,
    home: &Home,
    warnings: &mut Vec<String>,
) -> Result<(EdgeSettings, Vec<PeerId>), Problem> {
    let mut settings = EdgeSettings::default();
    if let Some(table) = top.table("nfs", &NFS_KEYS)? {
        let nfs = settings.nfs.insert(nfs(&table, warnings)?);
        ports.take(&table, nfs.door.listen, "NFS")?;
        if let Some(address) = nfs.portmapper {
            ports.take(&table, address, "the portmapper")?;
        }
    }
    let table = top.table("http", &HTTP_KEYS)?;
    if let Some(table) = &table {
        ports.take(table, settings.http.insert(http(table, home, warnings)?).door.listen, "HTTP")?;
    }
    let (proxy, trusted) =
        proxy::read(top, table.and_then(|table| table.get("proxy_hosts")), peers, warnings)?;
    Ok((EdgeSettings { proxy, ..settings }, trusted))
}

fn clash(a: SocketAddr, b: SocketAddr) -> bool {
    let covers = |a: SocketAddr, b: SocketAddr| {
        a.ip() == b.ip() || (a.ip().is_unspecified() && (a.is_ipv6() || b.is_ipv4()))
    };
    a.port() == b.port() && a.port() != 0 && (covers(a, b) || covers(b, a))
}

fn nfs(table: &Table<'_>, warnings: &mut Vec<String>) -> Result<NfsSettings, Problem> {
    let door = door(table, "nfs", NFS_PORT, warnings)?;
    let portmapper = table.optional("portmapper", |field| match field.boolean() {
        Ok(is_on) => Ok(is_on.then_some(SocketAddr::new(door.listen.ip(), PORTMAPPER_PORT))),
        Err(_) => field.parse(|text| values::listen_address_like(text, PORTMAPPER_PORT)).map(Some),
    })?;
    let lock_expiry = table.parse("lock_expiry", values::duration)?;
    Ok(NfsSettings {
        door,
        portmapper: portmapper.flatten(),
        lock_expiry: lock_expiry.unwrap_or(DEFAULT_LOCK_EXPIRY),
    })
}

fn http(table: &Table<'_>, home: &Home, warnings: &mut Vec<String>) -> Result<HttpSettings, Problem> {
    let settings = HttpSettings {
        door: door(table, "http", HTTP_PORT, warnings)?,
        tls: tls(table, home)?,
        host_names: host_names(table)?,
        token_file: table.optional("token_file", |field| paths::path(field, home))?,
    };
    Credentials::load(&settings).map_err(|error| table.problem(format_args!("{error:#}")))?;
    if settings.token_file.is_some() && settings.tls.is_none() && !settings.door.listen.ip().is_loopback() {
        warnings
            .push("[http] has tokens but no `certificate`, so they cross the network in the clear".into());
    }
    Ok(settings)
}

pub(super) fn admin(
    top: &Table<'_>,
    ports: &mut Ports,
    home: &Home,
    warnings: &mut Vec<String>,
) -> Result<Option<AdminSettings>, Problem> {
    let Some(table) = top.table("admin", &ADMIN_KEYS)? else { return Ok(None) };
    let settings = AdminSettings {
        door: door(&table, "admin", ADMIN_PORT, warnings)?,
        tls: tls(&table, home)?,
        host_names: host_names(&table)?,
        requires_token: table.flag("require_token", false)?,
    };
    ports.take(&table, settings.door.listen, "the console")?;
    settings.acceptor().map_err(|error| table.problem(format_args!("{error:#}")))?;
    if settings.tls.is_none() && !settings.door.listen.ip().is_loopback() {
        warnings.push("[admin] has no `certificate`, so tokens cross the network in the clear".into());
    }
    Ok(Some(settings))
}

fn tls(table: &Table<'_>, home: &Home) -> Result<Option<[PathBuf; 2]>, Problem> {
    let file = |key: &str, meaning: &str| paths::path(&table.require(key, meaning)?, home);
    let files = || {
        Ok([
            file("certificate", "a PEM file, for TLS")?,
            file("key", "the certificate's private key, as a PEM file")?,
        ])
    };
    table.first_of(&["certificate", "key"]).map(|_| files()).transpose()
}

fn host_names(table: &Table<'_>) -> Result<Vec<String>, Problem> {
    table.items("host_names").map(|item| item.parse(host_name)).collect()
}

fn door(table: &Table<'_>, name: &str, port: u16, warnings: &mut Vec<String>) -> Result<Door, Problem> {
    let listen = table.parse("listen", |text| values::listen_address_like(text, port))?;
    let listen = listen.unwrap_or((Ipv4Addr::LOCALHOST, port).into());
    let allow = table.optional("allow", |field| {
        field.items().iter().map(|item| item.parse(network)).collect::<Result<Vec<_>, _>>()
    })?;
    match &allow {
        Some(allow) if allow.is_empty() => {
            warnings.push(format!("nobody may use [{name}], since its `allow` is empty"))
        }
        None if !listen.ip().is_loopback() => {
            warnings.push(format!(
                "only this host may use [{name}], since it has no `allow`, such as [\"192.168.1.0/24\"]"
            ));
        }
        Some(allow) if listen.ip().is_loopback() && allow.iter().any(|it| !it.addr().is_loopback()) => {
            let admits_this_host =
                allow.iter().any(|it| it.addr().is_loopback() || it.contains(&listen.ip()));
            let outcome =
                if admits_this_host { "" } else { ", which `allow` leaves out, so nobody may use it" };
            warnings.push(format!(
                "[{name}] listens only on loopback{outcome}; for other hosts, set `listen = \"0.0.0.0:{}\"`",
                listen.port()
            ));
        }
        _ => {}
    }
    let reserved_ports = table.flag("reserved_ports", false)?;
    Ok(Door { listen, clients: allow.map_or_else(Clients::loopback, Clients), reserved_ports })
}

fn host_name(text: &str) -> Result<String, String> {
    match !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    {
        true => Ok(text.trim_end_matches('.').to_ascii_lowercase()),
        false => Err(format!("{text:?} is not a name with no port, such as \"files.example.com\"")),
    }
}

fn network(text: &str) -> Result<IpNet, String> {
    let network =
        text.parse::<IpNet>().ok().or_else(|| Some(text.parse::<IpAddr>().ok()?.to_canonical().into()));
    network.map(|it| it.trunc()).ok_or_else(|| {
        format!("{text:?} is not an address or a network, such as \"192.168.1.0/24\"; all are [\"0.0.0.0/0\", \"::/0\"]")
    })
}
