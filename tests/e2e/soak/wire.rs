//! A blocking socket for nfs3_client, whose own reads on for ever once the server has hung up.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use nfs3_client::io::{AsyncRead, AsyncWrite};
use nfs3_client::net::Connector;

/// It only turns a hang into a failure. A call that was given up could still take effect at any later time.
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Dialler;

pub(super) struct Wire(TcpStream);

impl Connector for Dialler {
    type Connection = Wire;

    async fn connect(&self, address: SocketAddr) -> io::Result<Wire> {
        let stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(PATIENCE)).and(stream.set_nodelay(true)).map(|()| Wire(stream))
    }

    async fn connect_with_port(&self, _: SocketAddr, _: u16) -> io::Result<Wire> {
        Err(ErrorKind::Unsupported.into())
    }
}

impl AsyncRead for Wire {
    async fn async_read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read_exact(buffer).map(|()| buffer.len());
        let is_hung = read.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        assert!(!is_hung, "the server at {:?} does not answer", self.0.peer_addr());
        read
    }
}

impl AsyncWrite for Wire {
    async fn async_write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write_all(bytes).map(|()| bytes.len())
    }
}
