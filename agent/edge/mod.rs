//! How people at a site reach its shares: NFS and HTTP, each a translation onto the engine's volumes.

mod door;
mod http;
mod nfs;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use door::{Clients, Door, Listener, Service};
pub(crate) use http::proxy::{
    DEFAULT_NOT_FOUND, Host, Preload, Proxy, ProxySettings, ProxyStatus, Rule, Url,
};
pub(crate) use http::{Credentials, Notebook, acceptor, converse, writers};
use longhaul_engine::Engine;
use serde::{Deserialize, Serialize};

pub(crate) const DEFAULT_LOCK_EXPIRY: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct EdgeSettings {
    pub(crate) nfs: Option<NfsSettings>,
    pub(crate) http: Option<HttpSettings>,
    pub(crate) proxy: ProxySettings,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NfsSettings {
    pub(crate) door: Door,
    pub(crate) portmapper: Option<SocketAddr>,
    /// How long a client that does not answer keeps its locks.
    pub(crate) lock_expiry: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HttpSettings {
    pub(crate) door: Door,
    /// The certificate and its key.
    pub(crate) tls: Option<[PathBuf; 2]>,
    pub(crate) token_file: Option<PathBuf>,
    /// Under which it takes changes, besides its addresses and the name of the machine. In lower case.
    pub(crate) host_names: Vec<String>,
}

/// Where it listens, with real ports even if the configuration says 0.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Addresses {
    pub(crate) nfs: Option<SocketAddr>,
    pub(crate) portmapper: Option<SocketAddr>,
    pub(crate) http: Option<SocketAddr>,
}

pub(crate) struct Edge {
    nfs: Arc<nfs::Server>,
    http: Arc<http::Server>,
    /// NFS, the portmapper and HTTP.
    listeners: tokio::sync::Mutex<[Option<Listener>; 3]>,
    status: parking_lot::Mutex<(Addresses, Vec<String>)>,
}

impl Edge {
    pub(crate) fn new(engine: Engine, notebook: Notebook) -> Self {
        let (nfs, http) = (nfs::Server::start(engine.clone()), Arc::new(http::Server::new(engine, notebook)));
        Self { nfs, http, listeners: Default::default(), status: Default::default() }
    }

    /// Clients that are still allowed at an unchanged address are not disturbed. Returns what could not be done.
    pub(crate) async fn reconfigure(&self, settings: &EdgeSettings) -> Vec<String> {
        let [nfs, portmapper, http] = &mut *self.listeners.lock().await;
        self.http.proxy.reconfigure(settings.proxy.clone());
        let own = settings.http.clone();
        let credentials =
            tokio::task::spawn_blocking(move || own.as_ref().map(Credentials::load).transpose()).await;
        let credentials = credentials
            .unwrap_or_else(|error| Err(error.into()))
            .map_err(|error| format!("[http] {error:#}"));
        let mapper = settings.nfs.as_ref().and_then(|nfs| {
            Some(Door { listen: nfs.portmapper?, reserved_ports: false, ..nfs.door.clone() })
        });
        let doors = [
            settings.nfs.as_ref().map(|it| &it.door),
            mapper.as_ref(),
            settings.http.as_ref().map(|it| &it.door),
        ];
        // All first, since one may be taking another's address.
        let former = [
            Listener::close_if_moved(nfs, doors[0]).await,
            Listener::close_if_moved(portmapper, doors[1]).await,
            if credentials.is_ok() { Listener::close_if_moved(http, doors[2]).await } else { None },
        ];
        let results = [
            Listener::keep(nfs, former[0], "NFS", doors[0], &self.nfs, false).await,
            Listener::keep(portmapper, former[1], "the portmapper", doors[1], &self.nfs, true).await,
            match credentials.map(|credentials| self.http.set_credentials(credentials)) {
                Ok(()) => Listener::keep(http, former[2], "HTTP", doors[2], &self.http, false).await,
                failure => failure,
            },
        ];
        let [nfs, portmapper, http] =
            [nfs, portmapper, http].map(|it| it.as_ref().map(|listener| listener.address));
        self.nfs.set_ports(nfs, portmapper);
        self.nfs.set_lock_expiry(settings.nfs.as_ref().map_or(DEFAULT_LOCK_EXPIRY, |it| it.lock_expiry));
        let problems = Vec::from_iter(results.into_iter().filter_map(Result::err));
        *self.status.lock() = (Addresses { nfs, portmapper, http }, problems.clone());
        problems
    }

    pub(crate) fn proxy(&self) -> &Arc<Proxy> {
        &self.http.proxy
    }

    /// Where it listens, and what the last reload could not do.
    pub(crate) fn status(&self) -> (Addresses, Vec<String>) {
        self.status.lock().clone()
    }
}

/// What the engine tells readers apart by.
fn reader_at(client: IpAddr) -> u64 {
    let mut hasher = DefaultHasher::new();
    client.hash(&mut hasher);
    hasher.finish()
}
