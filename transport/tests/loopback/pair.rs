//! Endpoints and connections for the tests to start from.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use longhaul_transport::{Connection, Endpoint, Error, Identity, PeerId, Priority, RecvStream, SendStream};

use crate::link::Link;

/// Fails a test that would otherwise hang.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(25), future).await.expect("it never happened")
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Quic,
    Tcp,
}

pub(crate) struct Site {
    pub(crate) endpoint: Endpoint,
    pub(crate) id: PeerId,
}

impl Site {
    pub(crate) fn new() -> Self {
        Self::at("127.0.0.1:0")
    }

    pub(crate) fn at(address: &str) -> Self {
        Self::with(address.parse().unwrap(), &Identity::generate())
    }

    pub(crate) fn with(address: SocketAddr, identity: &Identity) -> Self {
        Self { endpoint: Endpoint::bind(address, identity).unwrap(), id: identity.id() }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.endpoint.local_addr()
    }

    pub(crate) async fn dial(&self, address: SocketAddr, peer: PeerId) -> Result<Connection, Error> {
        soon(self.endpoint.connect(&[address.into()], peer)).await
    }

    pub(crate) async fn accept(&self) -> Connection {
        soon(self.endpoint.accept()).await.unwrap()
    }
}

pub(crate) async fn send(stream: &mut SendStream, message: &[u8]) {
    soon(stream.write(Bytes::copy_from_slice(message))).await.unwrap();
    stream.finish();
}

/// One request and its reply.
pub(crate) async fn exchange(asker: &Connection, answerer: &Connection) {
    let (mut request, mut reply) = soon(asker.open(Priority(1))).await.unwrap();
    send(&mut request, b"question").await;
    let (mut answer, mut question) = soon(answerer.accept()).await.unwrap();
    assert_eq!(soon(question.read_to_end(100)).await.unwrap(), b"question");
    send(&mut answer, b"answer").await;
    assert_eq!(soon(reply.read_to_end(100)).await.unwrap(), b"answer");
}

/// A branch that has dialled headquarters.
pub(crate) struct Pair {
    pub(crate) hq: Site,
    pub(crate) branch: Site,
    pub(crate) dialled: Connection,
    pub(crate) accepted: Connection,
}

impl Pair {
    /// With no delay on the way.
    pub(crate) async fn new(kind: Kind) -> Self {
        if kind == Kind::Quic {
            let hq = Site::new();
            return Self::through(hq.address(), hq).await;
        }
        let (pair, link) = Self::linked(kind).await;
        link.set(|_| Some(Duration::ZERO));
        pair
    }

    pub(crate) async fn linked(kind: Kind) -> (Self, Link) {
        let hq = Site::new();
        let link = Link::to(hq.address()).await;
        if kind == Kind::Tcp {
            link.block(|packet| packet.udp);
        }
        let pair = Self::through(link.address, hq).await;
        let name = if kind == Kind::Tcp { "tcp" } else { "quic" };
        assert_eq!([pair.dialled.kind(), pair.accepted.kind()], [name; 2]);
        (pair, link)
    }

    pub(crate) async fn through(address: SocketAddr, hq: Site) -> Self {
        let branch = Site::new();
        let dialled = branch.dial(address, hq.id).await.unwrap();
        let accepted = hq.accept().await;
        Self { hq, branch, dialled, accepted }
    }

    /// The two ends of a stream from the branch, on which `start` is already written.
    pub(crate) async fn stream(&self, start: &[u8]) -> (SendStream, RecvStream) {
        let (mut sender, _) = self.dialled.open(Priority(4)).await.unwrap();
        sender.write(Bytes::copy_from_slice(start)).await.unwrap();
        (sender, soon(self.accepted.accept()).await.unwrap().1)
    }
}

/// Bytes in which a misplaced piece shows.
pub(crate) fn pattern(bytes: usize) -> Vec<u8> {
    (0u32..).flat_map(u32::to_le_bytes).take(bytes).collect()
}
