//! Answering diallers over TCP. Handshakes run side by side, bounded in number and in time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::wire::Wire;
use super::{establish, explain};
use crate::ending::Shutdown;
use crate::listen::HANDSHAKE_TIMEOUT;
use crate::{Connection, Error, socket};

/// Handshakes under way, plus finished ones that wait for `accept`. One more ousts the oldest, so
/// that sockets which say nothing cannot keep a dialler out.
const MAX_HANDSHAKES: usize = 256;
/// Accepted sockets of any age. They also never take more than half of the process's descriptors.
const MAX_SOCKETS: u64 = 16_384;
/// The pause after a failure to accept, which is mostly for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Runs until the endpoint is closed or the receiver of `ready` is dropped.
pub(crate) async fn answer(
    listener: TcpListener,
    config: rustls::ServerConfig,
    shutdown: Shutdown,
    ready: mpsc::Sender<Connection>,
) {
    let acceptor = TlsAcceptor::from(Arc::new(config));
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let places = Arc::new(Semaphore::new(MAX_SOCKETS.min(descriptors / 2) as usize));
    let (mut handshakes, mut by_age) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    loop {
        let accepted = tokio::select! {
            biased;
            () = ready.closed() => return,
            () = shutdown.begun.cancelled() => return,
            Some(_) = handshakes.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        let Ok((stream, remote)) = accepted else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        by_age.retain(|handshake| !handshake.is_finished());
        let place = places.clone().try_acquire_owned();
        if (by_age.len() >= MAX_HANDSHAKES || place.is_err())
            && let Some(oldest) = by_age.pop_front()
        {
            oldest.abort();
        }
        let Ok(place) = place else { continue };
        let (remote, began) = (socket::canonical(remote), Instant::now());
        let (handshake, shutdown, ready) =
            (acceptor.accept(Wire::new(stream)), shutdown.clone(), ready.clone());
        by_age.push_back(handshakes.spawn(async move {
            let connection = match timeout(HANDSHAKE_TIMEOUT, handshake).await {
                Ok(Ok(stream)) => establish(stream.into(), remote, began, Some(place), &shutdown),
                Ok(Err(error)) => Err(explain(&error)),
                Err(_) => Err(Error::TimedOut),
            };
            match connection {
                Ok(connection) => drop(ready.send(connection).await),
                Err(error) => tracing::debug!(%remote, %error, "incoming TCP handshake failed"),
            }
        }));
    }
}
