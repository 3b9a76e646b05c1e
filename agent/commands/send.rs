//! `send`: an agent with a throw-away key and home, whose only peer is whoever holds the ticket.
//! Neither key is ever written to disk.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::Context;
use longhaul_engine::{PeerSettings, Priorities, PublishSettings, Readers, Settings, ShareSettings};
use longhaul_lar::Filter;
use longhaul_transport::{Address, Identity};
use tracing::Level;

use crate::agent::{Agent, Notes};
use crate::cli::{Patterns, SendArgs};
use crate::config::{DEFAULT_MAX_DELETION_PERCENT, DEFAULT_RESCAN, values};
use crate::exit::{Done, usage};
use crate::home::Home;
use crate::signals::Stop;
use crate::ticket::{GUEST, MAX_ADDRESSES, SENDER, SHARE, Ticket};
use crate::{logging, report};

const HOME_PREFIX: &str = "longhaul-send-";

pub(crate) async fn run(args: SendArgs) -> anyhow::Result<Done> {
    let mut stop = Stop::for_command()?;
    logging::start(Level::INFO)?;
    if args.advertise.len() > MAX_ADDRESSES {
        return Err(usage(format_args!("a ticket holds at most {MAX_ADDRESSES} addresses")));
    }
    let scratch = Home::temporary(&std::env::temp_dir(), HOME_PREFIX)?;
    let home = Home::locate(Some(scratch.path()), None)?;
    let (path, filter) = offer(&args.path, args.patterns, home.folder())?;

    let (identity, guest) = (Identity::generate(), Identity::generate());
    let share = PublishSettings {
        writers: Default::default(),
        source: longhaul_lar::Source::Folder(path),
        to: Readers::Only(vec![guest.id()]),
        filter,
        rescan: DEFAULT_RESCAN,
        watch: true,
        lend: true,
        max_deletion_percent: DEFAULT_MAX_DELETION_PERCENT,
        priorities: Priorities::default(),
        confirm_command: home.confirm_command(SHARE),
    };
    let settings = Settings {
        peers: [(GUEST.to_owned(), PeerSettings::new(guest.id(), Vec::new()))].into(),
        shares: [(SHARE.to_owned(), ShareSettings::Publish(share))].into(),
        bandwidth: args.limit.schedule(),
        ..Settings::default()
    };
    let (sender, listen) = (identity.id(), args.listen.unwrap_or_else(|| values::every_interface(0)));
    let notes = Notes { name: SENDER.to_owned(), ..Notes::default() };
    let agent =
        Agent::start(&home, identity, listen, settings, Vec::new(), &Default::default(), notes).await?;

    let announce = || {
        let addresses = if args.advertise.is_empty() {
            own_addresses(agent.engine().local_addr())?
        } else {
            args.advertise
        };
        let places = addresses.iter().map(Address::to_string).collect::<Vec<_>>().join(", ");
        report::print(Ticket { sender, guest_seed: guest.seed(), addresses })?;
        report::note(format_args!(
            "Serving {} at {places} until stopped.\n\
             Anyone who has the ticket above can fetch it with `longhaul get TICKET DIR`.",
            args.path.display()
        ));
        Ok(Done::Fully)
    };
    let announced = announce();
    if announced.is_ok() {
        stop.requested().await;
    }
    stop.unless_repeated(agent.stop()).await?;
    announced
}

/// The folder to publish, and the part of it that is offered.
fn offer(path: &Path, patterns: Patterns, home: &Path) -> anyhow::Result<(PathBuf, Filter)> {
    let Patterns { include, mut exclude } = patterns;
    let refuse = |why: &dyn std::fmt::Display| usage(format_args!("cannot send {}: {why}", path.display()));
    let real = fs::canonicalize(path).map_err(|error| refuse(&error))?;
    match (real.parent(), real.file_name()) {
        _ if real.is_dir() => {
            fs::read_dir(&real).map_err(|error| refuse(&error))?;
            if fs::canonicalize(home).map_or(true, |home| home.starts_with(&real)) {
                // The name is random and holds no wildcard, so it matches nothing else.
                exclude.extend(home.file_name().map(|name| format!("{}/", name.display())));
            }
            Ok((real, Filter::new(&include, &exclude).map_err(usage)?))
        }
        (Some(folder), Some(name)) if real.is_file() => {
            if !include.is_empty() || !exclude.is_empty() {
                return Err(refuse(&"--include and --exclude apply only to a folder"));
            }
            fs::File::open(&real).map_err(|error| refuse(&error))?;
            fs::read_dir(folder)
                .map_err(|error| refuse(&format_args!("its folder cannot be read: {error}")))?;
            Ok((folder.to_owned(), Filter::only(name)))
        }
        _ => Err(refuse(&"it is neither a file nor a folder")),
    }
}

fn own_addresses(listen: SocketAddr) -> anyhow::Result<Vec<Address>> {
    if !listen.ip().is_unspecified() {
        return Ok(vec![listen.into()]);
    }
    let interfaces =
        if_addrs::get_if_addrs().context("cannot list this host's addresses; give one with --advertise")?;
    let ips = interfaces.iter().filter(|interface| interface.is_oper_up()).map(if_addrs::Interface::ip);
    Ok(reachable(listen, ips).into_iter().map(Address::from).collect())
}

/// Those of this host's addresses on which a wildcard socket can be reached, and then loopback.
fn reachable(listen: SocketAddr, ips: impl Iterator<Item = IpAddr>) -> Vec<SocketAddr> {
    let usable = |ip: &IpAddr| match ip {
        IpAddr::V4(ip) => !ip.is_loopback(),
        // A link-local address means nothing without the other host's name for the interface.
        IpAddr::V6(ip) => listen.is_ipv6() && !ip.is_loopback() && !ip.is_unicast_link_local(),
    };
    let ips = ips.filter(usable).take(MAX_ADDRESSES - 1).chain([IpAddr::from([127, 0, 0, 1])]);
    ips.map(|ip| SocketAddr::new(ip, listen.port())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_the_usable_addresses_of_its_families() {
        let advertised = |listen: &str| {
            let ips =
                ["127.0.0.1", "192.0.2.7", "::1", "fe80::1", "2001:db8::7"].map(|ip| ip.parse().unwrap());
            reachable(listen.parse().unwrap(), ips.into_iter())
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
        };
        assert_eq!(advertised("0.0.0.0:9"), ["192.0.2.7:9", "127.0.0.1:9"]);
        assert_eq!(advertised("[::]:9"), ["192.0.2.7:9", "[2001:db8::7]:9", "127.0.0.1:9"]);
    }

    #[test]
    fn a_host_with_many_addresses_still_fits_in_a_ticket() {
        let addresses = reachable(([0, 0, 0, 0], 9).into(), (1..100).map(|n| IpAddr::from([192, 0, 2, n])));
        assert_eq!(addresses.len(), MAX_ADDRESSES);
        assert!(addresses.last().unwrap().ip().is_loopback());
    }
}
