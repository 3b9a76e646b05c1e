//! NFSv3 and MOUNT (RFC 1813) and a portmapper (RFC 1833), read-only, over TCP.

mod attributes;
mod budget;
mod connection;
mod listing;
mod mount;
mod portmap;
mod procedures;
mod rpc;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use budget::Budget;
use longhaul_engine::Engine;
use parking_lot::Mutex;
use rpc::{Call, Refusal, Reply};
use tokio::net::TcpStream;

use super::door::Service;

/// For the replies that are being made or sent, over all connections.
const MAX_REPLY_BYTES: usize = 256 << 20;

pub(super) struct Server {
    engine: Engine,
    budget: Budget,
    /// Of NFS, and of the portmapper.
    ports: Mutex<[u16; 2]>,
}

impl Server {
    pub(super) fn new(engine: Engine) -> Self {
        Self { engine, budget: Budget::new(MAX_REPLY_BYTES), ports: Mutex::default() }
    }

    pub(super) fn set_ports(&self, nfs: Option<SocketAddr>, portmapper: Option<SocketAddr>) {
        *self.ports.lock() = [nfs, portmapper].map(|address| address.map_or(0, |it| it.port()));
    }

    async fn dispatch(
        self: &Arc<Self>,
        call: Call<'_>,
        client: &connection::Client,
    ) -> Result<Reply, Refusal> {
        match call.program {
            nfs3_types::nfs3::PROGRAM => {
                procedures::call(self, call.of_version(nfs3_types::nfs3::VERSION)?, client).await
            }
            nfs3_types::mount::PROGRAM => {
                mount::call(&self.engine, call.of_version(nfs3_types::mount::VERSION)?).await
            }
            _ => portmap::call(*self.ports.lock(), call),
        }
    }
}

impl Service for Server {
    async fn serve(self: Arc<Self>, stream: TcpStream, client: IpAddr) {
        connection::serve(self, stream, client).await;
    }

    fn answer(&self, datagram: &[u8]) -> Option<Vec<u8>> {
        let (xid, call) = Call::parse(datagram)?;
        Some(rpc::envelop(xid, call.and_then(|call| portmap::call(*self.ports.lock(), call))).parts.concat())
    }
}
