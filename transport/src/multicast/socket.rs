//! UDP sockets that send to a group, or have joined one.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use rustix::io::Errno;
use rustix::net::sockopt;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::Channel;
use crate::socket::deepen;

/// Without an interface, the routing table chooses.
pub(super) fn for_sending(channel: Channel, interface: Option<&str>) -> io::Result<UdpSocket> {
    let socket = open(channel.group)?;
    let index = interface.map_or(Ok(0), |name| index_of(&socket, name))?;
    if channel.group.is_ipv4() {
        socket.set_multicast_ttl_v4(channel.ttl.into())?;
        let any = Ipv4Addr::UNSPECIFIED;
        sockopt::set_ip_multicast_if_with_ifindex(&socket, &any, &any, index)?;
    } else {
        socket.set_multicast_hops_v6(channel.ttl.into())?;
        socket.set_multicast_if_v6(index)?;
    }
    socket.connect(&scoped(channel.group, index).into()).map_err(advise)?;
    Ok(socket.into())
}

/// Without an interface, it is the one that the routing table has for the group, or else for `sender`.
pub(super) fn for_receiving(
    group: SocketAddr,
    interface: Option<&str>,
    sender: SocketAddr,
) -> io::Result<UdpSocket> {
    let join = |index: u32| {
        let socket = open(group)?;
        // Other casts, and other agents on this host, may use the same group.
        socket.set_reuse_address(true)?;
        socket.bind(&scoped(group, index).into())?;
        // By default, Linux also passes on what they have joined on other interfaces.
        match group.ip() {
            IpAddr::V4(ip) => {
                socket.set_multicast_all_v4(false)?;
                socket.join_multicast_v4_n(&ip, &InterfaceIndexOrAddress::Index(index))?;
            }
            IpAddr::V6(ip) => socket.join_multicast_v6(&ip, index)?,
        }
        Ok(UdpSocket::from(socket))
    };
    match interface {
        Some(name) => join(index_of(&open(group)?, name)?),
        None => join(0).or_else(|error| join(index_towards(sender).ok_or(error)?)).map_err(advise),
    }
}

fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    deepen(&socket)?;
    Ok(socket)
}

/// A group of link-local scope means nothing without an interface.
fn scoped(mut group: SocketAddr, index: u32) -> SocketAddr {
    if let SocketAddr::V6(group) = &mut group {
        group.set_scope_id(index);
    }
    group
}

fn index_of(socket: &Socket, name: &str) -> io::Result<u32> {
    let by_address = || index_with(name.parse().ok()?);
    by_address().or_else(|| rustix::net::netdevice::name_to_index(socket, name).ok()).ok_or_else(|| {
        io::Error::other(format!("this host has no interface {name:?}; `ip address` lists those that it has"))
    })
}

fn index_with(ip: IpAddr) -> Option<u32> {
    if_addrs::get_if_addrs().ok()?.into_iter().find(|interface| interface.ip() == ip)?.index
}

/// Connecting a UDP socket sends nothing.
fn index_towards(peer: SocketAddr) -> Option<u32> {
    let probe = Socket::new(Domain::for_address(peer), Type::DGRAM, None).ok()?;
    probe.connect(&peer.into()).ok()?;
    index_with(probe.local_addr().ok()?.as_socket()?.ip())
}

fn advise(error: io::Error) -> io::Error {
    match Errno::from_io_error(&error) {
        Some(Errno::NETUNREACH | Errno::NODEV | Errno::INVAL | Errno::ADDRNOTAVAIL) => {
            io::Error::other(format!("{error}; add a route for the group, or set `interface` in [multicast]"))
        }
        Some(Errno::ADDRINUSE) => {
            io::Error::other(format!("{error}; give the group a port that no other program here uses"))
        }
        _ => error,
    }
}
