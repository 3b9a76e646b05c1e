//! NFSv3, MOUNT and the lock manager (RFC 1813), the status monitor and a portmapper (RFC 1833), over TCP.

mod access;
mod attributes;
mod budget;
mod callback;
mod changes;
mod connection;
mod listing;
mod locks;
mod monitor;
mod mount;
mod portmap;
mod procedures;
mod replays;
mod rpc;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use budget::Budget;
use bytes::Bytes;
use longhaul_engine::Engine;
use parking_lot::Mutex;
use rpc::{Call, Refusal, Reply};
use tokio::net::TcpStream;

use super::door::Service;

/// For each [purpose](budget::Purpose), over all connections.
const BUDGET_BYTES: usize = 128 << 20;

pub(super) struct Server {
    engine: Engine,
    budget: Budget,
    /// Of NFS, and of the portmapper.
    ports: Mutex<[u16; 2]>,
    replays: replays::Replays,
    waiters: locks::Waiters,
    presence: monitor::Presence,
    lock_expiry: Mutex<Duration>,
}

impl Server {
    pub(super) fn start(engine: Engine) -> Arc<Self> {
        let (ports, replays, waiters, presence) = Default::default();
        let budget = Budget::new(BUDGET_BYTES);
        let lock_expiry = super::DEFAULT_LOCK_EXPIRY.into();
        let server = Arc::new(Self { engine, budget, ports, replays, waiters, presence, lock_expiry });
        tokio::spawn(monitor::watch(Arc::downgrade(&server)));
        server
    }

    pub(super) fn set_lock_expiry(&self, expiry: Duration) {
        *self.lock_expiry.lock() = expiry;
    }

    pub(super) fn set_ports(&self, nfs: Option<SocketAddr>, portmapper: Option<SocketAddr>) {
        *self.ports.lock() = [nfs, portmapper].map(|address| address.map_or(0, |it| it.port()));
    }

    async fn dispatch(
        self: &Arc<Self>,
        call: Call<'_>,
        record: &Bytes,
        client: &connection::Client,
    ) -> Result<Reply, Refusal> {
        match call.program {
            nfs3_types::nfs3::PROGRAM => {
                procedures::call(self, call.of_version(nfs3_types::nfs3::VERSION)?, record, client).await
            }
            nfs3_types::mount::PROGRAM => {
                mount::call(&self.engine, call.of_version(nfs3_types::mount::VERSION)?, client.address).await
            }
            locks::PROGRAM => locks::call(self, call, client.address).await,
            monitor::PROGRAM => {
                let (reply, restarted) = monitor::call(call)?;
                if let Some((name, state)) = restarted {
                    monitor::on_restart(&self.engine, client.address, &name, Some(state)).await;
                }
                Ok(reply)
            }
            _ => portmap::call(*self.ports.lock(), call),
        }
    }
}

impl Service for Server {
    async fn serve(self: Arc<Self>, stream: TcpStream, client: IpAddr) {
        let _visit = self.presence.visit(client);
        connection::serve(self.clone(), stream, client).await;
    }

    /// Notices of restarts come by UDP too.
    fn answer(&self, datagram: &[u8], client: IpAddr) -> Option<Vec<u8>> {
        let (xid, call) = Call::parse(datagram)?;
        let answer = |call: Call<'_>| {
            if call.program != monitor::PROGRAM {
                return portmap::call(*self.ports.lock(), call);
            }
            let ((reply, restarted), engine) = (monitor::call(call)?, self.engine.clone());
            if let Some((name, state)) = restarted {
                tokio::spawn(async move { monitor::on_restart(&engine, client, &name, Some(state)).await });
            }
            Ok(reply)
        };
        Some(rpc::envelop(xid, call.and_then(answer)).parts.concat())
    }
}
