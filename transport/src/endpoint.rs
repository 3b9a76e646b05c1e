//! An agent's place on the network: one port number, over UDP and TCP, that listens and dials.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::congestion::echoing_endpoint;
use crate::ending::Shutdown;
use crate::error::bind_advice;
use crate::fallback::{self, Preference};
use crate::quic::{self, DONE, Settings};
use crate::{Address, Connection, Error, Identity, PeerId, dial, listen, socket, tcp};

/// How long `close` waits for peers to acknowledge its goodbye.
const CLOSE_WAIT: Duration = Duration::from_secs(1);
/// How long `close` then stays for the closing packets to leave.
const CLOSE_LINGER: Duration = Duration::from_millis(50);
/// quinn wants a server name. It is neither sent nor checked.
const SERVER_NAME: &str = "longhaul";
/// How many of the kernel's free UDP ports are tried for one that is free for TCP too.
const MAX_PORT_TRIES: usize = 32;

/// A handle to a bound port. Dropping the last one stops listening, and leaves connections open.
#[derive(Clone)]
pub struct Endpoint(Arc<Shared>);

struct Shared {
    main: quinn::Endpoint,
    local_addr: SocketAddr,
    /// For peers that `main` cannot send to: at most one socket for IPv4 and one for IPv6.
    outgoing: Mutex<[Option<quinn::Endpoint>; 2]>,
    settings: Arc<Settings>,
    accepted: tokio::sync::Mutex<mpsc::Receiver<Connection>>,
    shutdown: Shutdown,
    warnings: Vec<String>,
}

impl Endpoint {
    /// The first words of the [warning](Self::warnings) about small buffers.
    pub const BUFFER_WARNING: &str = "the kernel limits UDP buffers to";

    /// Listens on `address`; `[::]` takes both IPv6 and IPv4. Whatever the address, the endpoint
    /// can dial peers of both families. If only the TCP port cannot be bound, that is a warning.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn bind(address: SocketAddr, identity: &Identity) -> Result<Self, Error> {
        let failed = |cause| Error::bind(address, &cause);
        let (socket, listener, warnings) = bind_both(socket::canonical(address)).map_err(failed)?;
        let local_addr = socket.local_addr().map_err(failed)?;
        let settings = Arc::new(Settings::new(identity));
        let config = quic::endpoint_config(identity, local_addr.port());
        let main = echoing_endpoint(config, Some(settings.listening()), socket, settings.memory())
            .map_err(failed)?;
        let shutdown = Shutdown::default();
        let (ready, accepted) = mpsc::channel(1);
        if let Some(listener) = listener {
            tokio::spawn(tcp::answer(listener, settings.tls.server(), shutdown.clone(), ready.clone()));
        }
        tokio::spawn(listen::listen(main.clone(), settings.clone(), shutdown.clone(), ready));
        Ok(Self(Arc::new(Shared {
            main,
            local_addr,
            outgoing: Mutex::default(),
            settings,
            accepted: accepted.into(),
            shutdown,
            warnings,
        })))
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.0.local_addr
    }

    /// Limits of this machine that an administrator should hear of, each with its remedy.
    pub fn warnings(&self) -> Vec<String> {
        self.0.warnings.clone()
    }

    /// The next dialler that has proved a key, whichever key that is; `None` once closed.
    /// Cancel-safe.
    pub async fn accept(&self) -> Option<Connection> {
        let next = async { self.0.accepted.lock().await.recv().await };
        self.0.shutdown.begun.run_until_cancelled(next).await.flatten()
    }

    /// Makes one attempt, of at most 12 s, to reach `peer` at any of `addresses`. Success means that
    /// the peer proved its key; it may still refuse ours. The connection is over TCP if UDP is blocked.
    pub async fn connect(&self, addresses: &[Address], peer: PeerId) -> Result<Connection, Error> {
        self.dial(addresses, peer, Preference::Quic).await
    }

    pub(crate) async fn dial(
        &self,
        addresses: &[Address],
        peer: PeerId,
        preference: Preference,
    ) -> Result<Connection, Error> {
        let race = dial::race(addresses, |remote| fallback::attempt(self.clone(), remote, peer, preference));
        self.0.shutdown.begun.run_until_cancelled(race).await.unwrap_or(Err(Error::Closed))
    }

    pub(crate) async fn dial_quic(&self, address: SocketAddr, expected: PeerId) -> Result<Connection, Error> {
        let failed = |cause: String| Error::Dial { address, cause };
        if address.ip().is_unspecified() {
            return Err(failed("that address is for listening; give one of the peer's own".into()));
        }
        let (config, pin) = self.0.settings.dialling(address.ip(), expected);
        let connecting = self.socket_for(address.ip())?.connect_with(config, address, SERVER_NAME);
        match (connecting.map_err(|error| failed(error.to_string()))?.await, pin.stranger()) {
            (_, Some(presented)) => Err(Error::WrongPeer { address, expected, presented }),
            (Err(error), None) => Err(quic::explain(&error)),
            (Ok(connection), None) => Connection::new(connection, &self.0.shutdown),
        }
    }

    /// The TLS handshake on a TCP socket that is connected to `address`.
    pub(crate) async fn greet(
        &self,
        socket: TcpStream,
        address: SocketAddr,
        expected: PeerId,
    ) -> Result<Connection, Error> {
        tcp::greet(socket, address, &self.0.settings.tls, expected, &self.0.shutdown).await
    }

    /// The address that QUIC to `remote` is sent from, unless the kernel chooses it.
    pub(crate) fn source_for(&self, remote: IpAddr) -> Option<IpAddr> {
        Some(self.0.local_addr.ip()).filter(|&own| !own.is_unspecified() && socket::reaches(own, remote))
    }

    fn socket_for(&self, remote: IpAddr) -> Result<quinn::Endpoint, Error> {
        if socket::reaches(self.0.local_addr.ip(), remote) {
            return Ok(self.0.main.clone());
        }
        let mut outgoing = self.0.outgoing.lock();
        if self.0.shutdown.begun.is_cancelled() {
            return Err(Error::Closed);
        }
        let (slot, any) = match remote {
            IpAddr::V4(_) => (&mut outgoing[0], SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0))),
            IpAddr::V6(_) => (&mut outgoing[1], SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0))),
        };
        if let Some(endpoint) = slot {
            return Ok(endpoint.clone());
        }
        // Its port does not outlast the process, so random reset keys will do.
        let config = quinn::EndpointConfig::default();
        let endpoint = socket::bind(any)
            .and_then(|(socket, _)| echoing_endpoint(config, None, socket, self.0.settings.memory()))
            .map_err(|cause| Error::bind(any, &cause))?;
        Ok(slot.insert(endpoint).clone())
    }

    /// Closes every connection and tells the peers, waiting only briefly for them. The port is free
    /// once the handles of the endpoint and of its connections are dropped too.
    pub async fn close(&self) {
        let _ = timeout(CLOSE_WAIT, self.0.shutdown.run()).await;
        let mut sockets = vec![self.0.main.clone()];
        sockets.extend(self.0.outgoing.lock().iter().flatten().cloned());
        for socket in &sockets {
            socket.close(DONE, b"");
        }
        let all_idle = async {
            for socket in &sockets {
                socket.wait_idle().await;
            }
        };
        let _ = timeout(CLOSE_LINGER, all_idle).await;
    }
}

/// Binds one port number for UDP and, if it can, for TCP. The strings are warnings.
fn bind_both(address: SocketAddr) -> io::Result<(UdpSocket, Option<TcpListener>, Vec<String>)> {
    let mut tries_left = if address.port() == 0 { MAX_PORT_TRIES } else { 1 };
    loop {
        let (udp, mut warnings) = socket::bind(address)?;
        let bound = udp.local_addr()?;
        tries_left -= 1;
        match tcp::listen(bound) {
            Ok(listener) => return Ok((udp, Some(listener), warnings)),
            Err(cause) if cause.kind() == io::ErrorKind::AddrInUse && tries_left > 0 => {}
            Err(cause) => {
                warnings.push(format!(
                    "cannot bind TCP {bound}, so peers whose UDP is blocked cannot dial this agent: {cause}{}",
                    bind_advice(cause.kind())
                ));
                return Ok((udp, None, warnings));
            }
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Endpoint({})", self.local_addr())
    }
}
