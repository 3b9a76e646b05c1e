//! One configured peer: its connections, whoever dialled them.

mod dialling;
#[cfg(test)]
mod tests;
mod traffic;

use std::sync::Arc;
use std::time::Duration;

use longhaul_transport::{Address, Connection, Endpoint, PeerId};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use traffic::{METER_INTERVAL, Totals, Traffic};

use crate::error::{Error, Result};
use crate::fetcher::{Fetcher, SourceReport};
use crate::link::Link;
use crate::serve::{Backlog, Server};
use crate::settings::{PeerSettings, SourcePolicy};
use crate::status::PeerStatus;

/// A connection that ends sooner than this counts as a failed attempt.
const STEADY_AFTER: Duration = Duration::from_secs(3);
/// One key may have several: both ends can dial, a dead one lingers, and a ticket can be shared.
const MAX_CONNECTIONS: usize = 64;
const REVOKED: &str = "this site has been revoked; ask its administrator";

pub(crate) struct Peer {
    pub(crate) id: PeerId,
    settings: watch::Sender<(String, PeerSettings)>,
    links: watch::Sender<Links>,
    traffic: parking_lot::Mutex<Traffic>,
    backlog: Backlog,
    redial: Notify,
    fetcher: Arc<Fetcher>,
    removed: CancellationToken,
}

#[derive(Default)]
struct Links {
    /// Requests use the last.
    connections: Vec<Link>,
    error: Option<Error>,
    /// How many attempts and connections have ended.
    failures: u64,
}

impl Peer {
    pub(crate) fn start(
        name: &str,
        settings: &PeerSettings,
        endpoint: &Endpoint,
        server: &Arc<Server>,
        fetcher: &Arc<Fetcher>,
    ) -> Arc<Self> {
        let peer = Arc::new(Self {
            id: settings.id,
            settings: watch::Sender::new((name.into(), settings.clone())),
            links: watch::Sender::default(),
            traffic: parking_lot::Mutex::default(),
            backlog: Backlog::default(),
            redial: Notify::new(),
            fetcher: fetcher.clone(),
            removed: CancellationToken::new(),
        });
        let dialling = peer.clone().keep_dialling(endpoint.clone(), server.clone());
        tokio::spawn(peer.removed.clone().run_until_cancelled_owned(dialling));
        peer
    }

    pub(crate) fn name(&self) -> String {
        self.settings.borrow().0.clone()
    }

    pub(crate) fn reconfigure(&self, name: &str, settings: &PeerSettings) {
        let new = (name.to_owned(), settings.clone());
        if self.settings.send_if_modified(|old| std::mem::replace(old, new.clone()) != new) {
            let links = self.links.borrow();
            self.refusal().inspect(|why| links.connections.iter().for_each(|link| link.refuse(why)));
            self.route(&links);
        }
    }

    pub(crate) fn preference(&self) -> (u32, SourcePolicy) {
        let settings = &self.settings.borrow().1;
        (settings.cost, settings.source)
    }

    pub(crate) fn is_dialled(&self) -> bool {
        !self.addresses().is_empty()
    }

    /// Those that it is dialled at.
    pub(crate) fn addresses(&self) -> Vec<Address> {
        let settings = &self.settings.borrow().1;
        if settings.is_revoked { Vec::new() } else { settings.addresses.clone() }
    }

    pub(crate) fn is_revoked(&self) -> bool {
        self.settings.borrow().1.is_revoked
    }

    /// What it is told, if it may not connect.
    fn refusal(&self) -> Option<String> {
        let settings = &self.settings.borrow().1;
        if settings.is_revoked {
            Some(REVOKED.into())
        } else {
            settings.is_key_only.then(|| unlisted(self.id))
        }
    }

    /// Its connection, unless that is silent or the peer keeps turning us away.
    pub(crate) fn answering_link(&self) -> Option<Link> {
        let links = self.links.borrow();
        links.current().filter(|link| !link.is_silent() && links.error.as_ref().is_none_or(Error::is_passing))
    }

    /// With a reason, the peer is told that it is no longer welcome.
    pub(crate) fn remove(&self, reason: Option<&str>) {
        self.removed.cancel();
        if let Some(reason) = reason {
            self.links.borrow().connections.iter().for_each(|connection| connection.refuse(reason));
        }
    }

    pub(crate) fn link(&self) -> Option<Link> {
        self.links.borrow().current()
    }

    /// Waits for as long as it takes.
    pub(crate) async fn connection(&self) -> Link {
        let mut links = self.links.subscribe();
        loop {
            if let Some(connection) = links.borrow_and_update().current() {
                return connection;
            }
            links.changed().await.expect("the sender is part of self");
        }
    }

    /// Dials at once if need be, and fails if a new attempt meets an error that waiting cannot mend.
    pub(crate) async fn connection_now(&self) -> Result<Link> {
        let mut links = self.links.subscribe();
        let failures = links.borrow().failures;
        self.redial.notify_one();
        let rejected = links.wait_for(|links| {
            links.failures > failures && links.error.as_ref().is_some_and(|error| !error.is_passing())
        });
        let rejected =
            async { rejected.await.ok().and_then(|links| links.error.clone()).unwrap_or(Error::Stopped) };
        tokio::select! {
            biased;
            connection = self.connection() => Ok(connection),
            error = rejected => Err(error),
        }
    }

    /// Resolves once requests should no longer use `connection`.
    pub(crate) async fn superseded(&self, connection: &Connection) {
        let newer = |links: &Links| links.current().is_some_and(|current| current.id() != connection.id());
        let _ = self.links.subscribe().wait_for(newer).await;
    }

    /// Why there is no connection, if there is none.
    pub(crate) fn absence(&self) -> Option<String> {
        let links = self.links.borrow();
        links.current().is_none().then(|| match &links.error {
            _ if self.is_revoked() => "it has been revoked".into(),
            _ if self.refusal().is_some() => "it is not listed here, so only a relay can lead to it".into(),
            Some(error) => error.to_string(),
            None if !self.is_dialled() => "waiting for it to dial".into(),
            None => "dialling".into(),
        })
    }

    /// Serves a connection and offers it for our own requests, until it ends.
    pub(crate) fn keep(self: &Arc<Self>, connection: Connection, server: Arc<Server>) {
        if let Some(why) = self.refusal() {
            return connection.refuse(&why);
        }
        let connection = self.fetcher.governor.add(connection);
        self.links.send_modify(|links| {
            // A refusal comes only after the handshake; until it stops coming, it is not news.
            if links.connections.is_empty() && links.error.as_ref().is_none_or(Error::is_passing) {
                let how =
                    if connection.is_over_tcp() { " over TCP, since UDP does not get through" } else { "" };
                tracing::info!("connected to {} at {}{how}", self.name(), connection.remote());
                links.error = None;
            } else if links.connections.last().is_some_and(|last| last.kind() != connection.kind()) {
                match connection.is_over_tcp() {
                    true => {
                        tracing::warn!("UDP no longer gets through to {}; going on over TCP", self.name())
                    }
                    false => tracing::info!("back on QUIC with {}", self.name()),
                }
            }
            // One that is closed stays listed until its goodbye has arrived.
            links.connections.iter().rev().skip(MAX_CONNECTIONS - 1).for_each(|oldest| oldest.close());
            links.connections.push(connection.clone());
            self.route(links);
        });
        // It may have been revoked since the first look.
        self.refusal().inspect(|why| connection.refuse(why));
        tokio::spawn(self.clone().attend(connection, server));
    }

    async fn attend(self: Arc<Self>, connection: Link, server: Arc<Server>) {
        let restricting = async {
            let mut limits = connection.watch_limits();
            limits.mark_changed();
            while limits.changed().await.is_ok() {
                self.fetcher.restrict(&connection);
                server.admission.restrict(&connection);
            }
        };
        let metering = async {
            let since = Instant::now();
            loop {
                let (now, totals) = (Instant::now(), self.totals());
                self.traffic.lock().meter(now, totals);
                tokio::time::sleep(METER_INTERVAL).await;
                if since.elapsed() > STEADY_AFTER {
                    self.links.send_if_modified(|links| links.error.take().is_some());
                }
            }
        };
        tokio::select! {
            () = server.serve(&connection, &self.backlog) => {}
            () = self.removed.cancelled() => {}
            () = metering => {}
            () = restricting => {}
            () = connection.keep_peer_informed() => {}
            () = self.outlived(&connection) => {}
        }
        connection.close();
        self.fetcher.governor.remove(&connection);
        let (error, path) = (connection.closed().await, connection.stats());
        self.links.send_modify(|links| {
            let was_in_use = links.connections.last().is_some_and(|last| last.id() == connection.id());
            links.connections.retain(|other| other.id() != connection.id());
            let closed = &mut self.traffic.lock().of_closed_connections;
            *closed = closed.and(&path);
            if was_in_use {
                self.route(links);
            }
            self.fail(links, error.into());
        });
    }

    /// Resolves once `connection` is silent while another answers. Each end finds that out for
    /// itself, and closing the connection has its requests asked again. One that is merely silent
    /// is kept, since the link may be down and come back.
    async fn outlived(&self, connection: &Link) {
        let mut links = self.links.subscribe();
        loop {
            connection.until_silent_is(true).await;
            // The dialling and the other connections wait for such changes.
            let announce = || self.links.send_modify(|_| self.fetcher.restrict(connection));
            announce();
            tokio::select! {
                biased;
                () = connection.until_silent_is(false) => announce(),
                _ = links.wait_for(Links::is_answering) => return,
            }
        }
    }

    fn route(&self, links: &Links) {
        let (name, settings) = self.settings.borrow().clone();
        self.fetcher.route(&name, &settings, links.connections.last());
    }

    /// Logs an error once, however often it recurs.
    fn fail(&self, links: &mut Links, error: Error) {
        if links.connections.is_empty() {
            if links.error.as_ref() != Some(&error) && !self.removed.is_cancelled() && !self.is_revoked() {
                match error {
                    Error::Transport(longhaul_transport::Error::ClosedByPeer) => {
                        tracing::info!("{} has disconnected", self.name());
                    }
                    _ => tracing::warn!("no connection to {}: {error}", self.name()),
                }
            }
            links.error = Some(error);
            links.failures += 1;
        }
    }

    fn totals(&self) -> Totals {
        let links = self.links.borrow();
        let closed = self.traffic.lock().of_closed_connections;
        links.connections.iter().fold(closed, |sum, link| sum.and(&link.stats()))
    }

    pub(crate) fn status(&self) -> PeerStatus {
        let connection = self.links.borrow().current();
        let path = connection.as_ref().map(|link| link.stats());
        let totals = self.totals();
        let SourceReport { load, fetched_bytes, trouble } = self.fetcher.report(self.id);
        let per_second =
            if connection.is_some() { self.traffic.lock().per_second } else { Totals::default() };
        PeerStatus {
            name: self.name(),
            id: self.id.to_string(),
            connected: connection.is_some(),
            address: connection.as_ref().map(|connection| connection.remote().to_string()),
            transport: connection.as_ref().map(|connection| connection.kind().into()),
            error: self.absence(),
            rtt_ms: path.as_ref().map(|path| path.rtt.as_micros() as f64 / 1e3),
            loss: path.map(|path| path.loss),
            packet_bytes: path.and_then(|path| path.packet_bytes),
            is_revoked: self.is_revoked(),
            send_bits_per_second: per_second.sent_bytes * 8,
            receive_bits_per_second: per_second.received_bytes * 8,
            block_bytes: load.map(|(block_bytes, _)| block_bytes),
            blocks_in_flight: load.map_or(0, |(_, blocks)| blocks as u64),
            fetched_bytes,
            source_problem: trouble.map(|trouble| trouble.to_string()),
            sent_bytes: totals.sent_bytes,
            received_bytes: totals.received_bytes,
            ..self.fetcher.governor.peer_status(self.id, connection.as_ref())
        }
    }
}

pub(crate) fn unlisted(id: PeerId) -> String {
    format!(
        "the id {id} is not among its peers; have it added there, or if you hold a ticket, ask for a new one"
    )
}

impl Links {
    fn is_answering(&self) -> bool {
        self.connections.iter().any(|connection| !connection.is_closed() && !connection.is_silent())
    }

    fn current(&self) -> Option<Link> {
        self.connections.iter().rev().find(|connection| !connection.is_closed()).cloned()
    }
}
