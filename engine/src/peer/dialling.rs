//! Dials a peer whenever no connection to it answers, and goes back from TCP to QUIC.

use std::sync::Arc;
use std::time::Duration;

use longhaul_transport::{Backoff, Connection, Dialler, Endpoint};
use tokio::time::{Instant, sleep, timeout};

use super::{Links, Peer, STEADY_AFTER};
use crate::serve::Server;

const FIRST_REDIAL: Duration = Duration::from_millis(250);
const LONGEST_REDIAL: Duration = Duration::from_secs(15);
/// A connection that has a successor is closed once it moves less than this in that time,
const DRAINED_BYTES: u64 = 1 << 10;
const DRAINED_TIME: Duration = Duration::from_secs(2);
/// or after this. Requests that it has not answered by then are asked again.
const LONGEST_DRAIN: Duration = Duration::from_secs(30);
/// The pause after a successor that ended first doubles between these two.
const FIRST_HOLD: Duration = Duration::from_secs(15);
const LONGEST_HOLD: Duration = Duration::from_secs(900);

impl Peer {
    pub(super) async fn keep_dialling(self: Arc<Self>, endpoint: Endpoint, server: Arc<Server>) {
        let (mut settings, mut links) = (self.settings.subscribe(), self.links.subscribe());
        let dialler = Arc::new(Dialler::new(&endpoint, self.id));
        let mut backoff = Backoff::new(FIRST_REDIAL, LONGEST_REDIAL);
        loop {
            let _ = links.wait_for(|links| !links.is_answering()).await;
            let replacing = links.borrow().current().is_some();
            settings.mark_unchanged();
            let addresses = self.addresses();
            let attempt = async {
                match replacing {
                    _ if addresses.is_empty() => std::future::pending().await,
                    true => dialler.replace(&addresses).await,
                    false => dialler.connect(&addresses).await,
                }
            };
            let attempt = tokio::select! {
                attempt = attempt => attempt,
                _ = settings.changed() => continue,
                _ = links.wait_for(Links::is_answering) => continue,
            };
            match attempt {
                Ok(connection) => {
                    let connected = Instant::now();
                    self.keep(connection.clone(), server.clone());
                    if connection.is_over_tcp() {
                        tokio::spawn(self.clone().leave_tcp(connection, dialler.clone(), server.clone()));
                    }
                    let _ = links.wait_for(|links| !links.is_answering()).await;
                    if connected.elapsed() > STEADY_AFTER {
                        backoff.reset();
                    }
                }
                Err(error) => self.links.send_modify(|links| self.fail(links, error.into())),
            }
            tokio::select! {
                () = sleep(backoff.next_delay()) => {}
                () = self.redial.notified() => {}
                _ = settings.changed() => backoff.reset(),
            }
        }
    }

    /// Runs for as long as `tcp` is open.
    async fn leave_tcp(self: Arc<Self>, tcp: Connection, dialler: Arc<Dialler>, server: Arc<Server>) {
        let leave = async {
            let mut hold = Backoff::new(FIRST_HOLD, LONGEST_HOLD);
            loop {
                let quic = dialler.regain_quic(&tcp).await;
                self.keep(quic.clone(), server.clone());
                tokio::select! {
                    _ = timeout(LONGEST_DRAIN, drained(&tcp)) => return tcp.close(),
                    _ = quic.closed() => sleep(hold.next_delay()).await,
                }
            }
        };
        tokio::select! {
            () = leave => {}
            _ = tcp.closed() => {}
        }
    }
}

async fn drained(connection: &Connection) {
    loop {
        let before = connection.stats();
        sleep(DRAINED_TIME.max(2 * before.rtt)).await;
        if connection.stats().total_bytes() - before.total_bytes() < DRAINED_BYTES {
            return;
        }
    }
}
