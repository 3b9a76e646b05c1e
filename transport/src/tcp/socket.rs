//! TCP sockets set up for long links.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;

use rustix::net::sockopt;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::wire::MIN_UNSENT_BYTES;

const BACKLOG: u32 = 1024;
/// What is asked for each way. Linux doubles it, and uses only what is in flight.
const BUFFER_BYTES: usize = 32 << 20;
/// Keeps packets within 1,280 bytes. By default Linux never gets past a tunnel that silently
/// drops larger ones, and the extra headers cost under 1%.
const MAX_SEGMENT_BYTES: u32 = 1220;

/// Listens on `address`; `[::]` also takes IPv4.
pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = new_socket(address)?;
    if address.is_ipv6() {
        SockRef::from(&socket).set_only_v6(false)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub(crate) async fn connect(from: Option<IpAddr>, remote: SocketAddr) -> io::Result<TcpStream> {
    let socket = new_socket(remote)?;
    if let Some(from) = from {
        socket.bind((from, 0).into())?;
    }
    socket.connect(remote).await
}

/// Accepted sockets inherit these options. A kernel that refuses one only makes the link slower.
fn new_socket(address: SocketAddr) -> io::Result<TcpSocket> {
    static FIXED_IS_LARGER: LazyLock<[bool; 2]> = LazyLock::new(|| ["rmem", "wmem"].map(fixed_is_larger));
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    let options = SockRef::from(&socket);
    let _ = options.set_tcp_nodelay(true);
    let _ = options.set_tcp_mss(MAX_SEGMENT_BYTES);
    let _ = options.set_tcp_notsent_lowat(MIN_UNSENT_BYTES as u32);
    // The forcing options pass the system's limit, and need CAP_NET_ADMIN.
    if sockopt::set_socket_recv_buffer_size_force(&socket, BUFFER_BYTES).is_err() && FIXED_IS_LARGER[0] {
        let _ = options.set_recv_buffer_size(BUFFER_BYTES);
    }
    if sockopt::set_socket_send_buffer_size_force(&socket, BUFFER_BYTES).is_err() && FIXED_IS_LARGER[1] {
        let _ = options.set_send_buffer_size(BUFFER_BYTES);
    }
    Ok(socket)
}

/// Whether asking for a size gives a larger buffer than the kernel's own tuning, which it turns off.
fn fixed_is_larger(buffer: &str) -> bool {
    let limit = |name: String| -> Option<usize> {
        std::fs::read_to_string(format!("/proc/sys/net/{name}")).ok()?.split_whitespace().last()?.parse().ok()
    };
    let limits = limit(format!("core/{buffer}_max")).zip(limit(format!("ipv4/tcp_{buffer}")));
    limits.is_some_and(|(fixed, tuned)| 2 * fixed.min(BUFFER_BYTES) > tuned)
}
