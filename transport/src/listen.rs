//! Answering diallers over QUIC. Handshakes run side by side, bounded in number and in time.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::ending::Shutdown;
use crate::quic::{self, Settings};
use crate::{Connection, Error};

/// Handshakes under way, plus finished ones that wait for `accept`. More diallers are turned away.
const MAX_HANDSHAKES: usize = 1024;
/// From this many on, a dialler must first show that it receives at its address. That costs it a
/// round trip, and keeps packets with forged senders from taking the remaining places.
const MAX_UNVALIDATED_HANDSHAKES: usize = 128;
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);

/// Runs until the endpoint is closed or the receiver of `ready` is dropped.
pub(crate) async fn listen(
    endpoint: quinn::Endpoint,
    settings: Arc<Settings>,
    shutdown: Shutdown,
    ready: mpsc::Sender<Connection>,
) {
    let mut handshakes = JoinSet::new();
    loop {
        let incoming = tokio::select! {
            biased;
            () = ready.closed() => break,
            Some(_) = handshakes.join_next() => continue,
            incoming = endpoint.accept() => incoming,
        };
        let Some(incoming) = incoming else { break };
        if handshakes.len() >= MAX_UNVALIDATED_HANDSHAKES && !incoming.remote_address_validated() {
            let _ = incoming.retry();
        } else if handshakes.len() >= MAX_HANDSHAKES {
            incoming.refuse();
        } else {
            let (settings, shutdown, ready) = (settings.clone(), shutdown.clone(), ready.clone());
            handshakes.spawn(async move {
                let remote = incoming.remote_address();
                match handshake(incoming, &settings, &shutdown).await {
                    Ok(connection) => drop(ready.send(connection).await),
                    Err(error) => tracing::debug!(%remote, %error, "incoming handshake failed"),
                }
            });
        }
    }
    // Connections may outlive the listener, and new diallers must not pile up on their socket.
    endpoint.set_server_config(None);
}

async fn handshake(
    incoming: quinn::Incoming,
    settings: &Settings,
    shutdown: &Shutdown,
) -> Result<Connection, Error> {
    let config = Arc::new(settings.accepting(incoming.remote_address().ip()));
    let connecting = incoming.accept_with(config).map_err(|error| quic::explain(&error))?;
    let outcome = tokio::time::timeout(HANDSHAKE_TIMEOUT, connecting).await.map_err(|_| Error::TimedOut)?;
    Connection::new(outcome.map_err(|error| quic::explain(&error))?, shutdown)
}
