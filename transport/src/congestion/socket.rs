//! A socket that repeats the datagrams which a controller wants protected.
//!
//! QUIC drops a packet that it has already seen, so a copy needs nothing of the peer.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, EndpointConfig, Runtime, ServerConfig, TokioRuntime, UdpPoller};

use super::PathMemory;

/// A quinn endpoint whose socket obeys the controllers that share `memory`.
pub(crate) fn echoing_endpoint(
    config: EndpointConfig,
    server: Option<ServerConfig>,
    socket: UdpSocket,
    memory: &PathMemory,
) -> io::Result<quinn::Endpoint> {
    let socket = EchoSocket { inner: TokioRuntime.wrap_udp_socket(socket)?, memory: memory.clone() };
    quinn::Endpoint::new_with_abstract_socket(config, server, Arc::new(socket), Arc::new(TokioRuntime))
}

#[derive(Debug)]
struct EchoSocket {
    inner: Arc<dyn AsyncUdpSocket>,
    memory: PathMemory,
}

impl AsyncUdpSocket for EchoSocket {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.inner.try_send(transmit)?;
        for _ in 0..self.memory.take_copies(transmit.destination.ip(), transmit.contents.len()) {
            // The original has gone, so a copy that finds the buffer full is not worth waiting for.
            let _ = self.inner.try_send(transmit);
        }
        Ok(())
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.inner.poll_recv(context, buffers, meta)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.inner.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}
