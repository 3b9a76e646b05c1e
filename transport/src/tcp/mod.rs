//! TLS on TCP, for paths that block UDP. It has the keys, the handshake and the streams of QUIC.

mod frame;
mod info;
mod listen;
mod mux;
mod pulse;
mod session;
mod socket;
mod stream;
mod wire;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rustls::AlertDescription;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tokio_rustls::{TlsConnector, TlsStream};

pub(crate) use listen::answer;
pub(crate) use session::Session;
pub(crate) use socket::{connect, listen};
pub(crate) use stream::{Receiver, Sender};
use wire::Wire;

use crate::carrier::Carrier;
use crate::ending::Shutdown;
use crate::error::printable;
use crate::tls::{self, PROTOCOL, Tls};
use crate::{Connection, Error, PeerId};

/// The dialler's handshake on a socket that is connected to `address`.
pub(crate) async fn greet(
    socket: TcpStream,
    address: SocketAddr,
    tls: &Tls,
    expected: PeerId,
    shutdown: &Shutdown,
) -> Result<Connection, Error> {
    let (began, (config, pin)) = (Instant::now(), tls.client(expected));
    // rustls wants a server name. It is neither sent nor checked.
    let name = ServerName::from(address.ip());
    match (TlsConnector::from(Arc::new(config)).connect(name, Wire::new(socket)).await, pin.stranger()) {
        (_, Some(presented)) => Err(Error::WrongPeer { address, expected, presented }),
        (Err(error), None) => Err(explain(&error)),
        (Ok(stream), None) => establish(stream.into(), address, began, None, shutdown),
    }
}

fn establish(
    stream: TlsStream<Wire>,
    remote: SocketAddr,
    began: Instant,
    place: Option<OwnedSemaphorePermit>,
    shutdown: &Shutdown,
) -> Result<Connection, Error> {
    let (_, state) = stream.get_ref();
    // Unlike QUIC, TLS lets a peer name no protocol at all.
    if state.alpn_protocol() != Some(PROTOCOL.as_bytes()) {
        return Err(Error::ProtocolVersion);
    }
    let peer = tls::proven_id(state.peer_certificates())?;
    let session = Session::start(stream, remote, began.elapsed(), place);
    Ok(Connection::over(Carrier::Tcp(session), peer, shutdown))
}

fn explain(error: &io::Error) -> Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(
            rustls::Error::NoApplicationProtocol
            | rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol),
        ) => Error::ProtocolVersion,
        Some(error) => Error::Protocol(printable(error.to_string().as_bytes())),
        None if error.kind() == io::ErrorKind::TimedOut => Error::TimedOut,
        None => Error::Cut,
    }
}
