//! Takes incoming connections: a peer's is kept, a fleet guest's is handed over, and any other is refused.

use std::sync::Arc;
use std::time::{Duration, Instant};

use longhaul_transport::Endpoint;

use crate::peer::unlisted;
use crate::serve::Server;

/// Strangers are logged no more often than this, so that they cannot flood the log.
const STRANGER_LOG_INTERVAL: Duration = Duration::from_secs(60);

pub(super) async fn admit(endpoint: Endpoint, server: Arc<Server>) {
    let mut logged: Option<Instant> = None;
    while let Some(connection) = endpoint.accept().await {
        let id = connection.peer();
        if let Some(peer) = server.peers.get(&id) {
            peer.keep(connection, server.clone());
            continue;
        }
        if server.fleet.receive_guest(&connection) {
            continue;
        }
        connection.refuse(&unlisted(id));
        if logged.is_none_or(|then| then.elapsed() > STRANGER_LOG_INTERVAL) {
            tracing::warn!("refused {}: its id {id} is not among the peers", connection.remote());
            logged = Some(Instant::now());
        }
    }
}
