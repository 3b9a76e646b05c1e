//! A running agent: an engine that holds a home and answers on its control socket.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use longhaul_engine::{Engine, Settings, ShareStatus, Status};
use longhaul_transport::{Identity, PeerId};
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::Config;
use crate::control::{AgentStatus, Listener, Server};
use crate::edge::{Edge, EdgeSettings, Notebook};
use crate::exit::failure;
use crate::fleet::{Fleet, PolicyState};
use crate::home::Home;
use crate::jobs::{Definition, JobState, Jobs};
use crate::limits::{self, Limits};
use crate::lock::Lock;
use crate::pins::Pins;
use crate::saved;

pub(crate) struct Agent {
    view: View,
    /// Commands wait in its backlog until the agent [answers](Self::answer).
    listener: Option<Listener>,
    control: Option<Server>,
    fleet: Option<Arc<Fleet>>,
    _lock: Lock,
}

/// What `status` says of the configuration, which the engine knows nothing about.
#[derive(Clone, Debug, Default)]
pub(crate) struct Notes {
    pub(crate) name: String,
    /// The name of the zone in which to show times, unless it is the system's and has none.
    pub(crate) timezone: Option<String>,
    /// Why the last reload was refused.
    pub(crate) config_error: Option<String>,
    pub(crate) warnings: Vec<String>,
    /// What the last reload could not do.
    pub(crate) problems: Vec<String>,
    pub(crate) admin: Option<SocketAddr>,
    pub(crate) manager: Option<String>,
    pub(crate) policy: PolicyState,
    pub(crate) report_error: Option<String>,
    /// By share, the origins that have no address here.
    pub(crate) undialled_origins: BTreeMap<String, String>,
}

/// The agent as those who answer questions about it see it.
#[derive(Clone)]
pub(crate) struct View {
    pub(crate) engine: Engine,
    pub(crate) limits: Limits,
    pub(crate) jobs: Jobs,
    pub(crate) pins: Pins,
    edge: Arc<Edge>,
    id: PeerId,
    started: Instant,
    notes: Arc<Mutex<Notes>>,
}

impl Agent {
    pub(crate) async fn start(
        home: &Home,
        identity: Identity,
        listen: SocketAddr,
        settings: Settings,
        definitions: Vec<Definition>,
        doors: &EdgeSettings,
        notes: Notes,
    ) -> anyhow::Result<Self> {
        let lock = home.claim()?;
        let (overrides, ledger) = (saved::load(&home.overrides())?, saved::load(&home.jobs())?);
        let (pinned, notebook) = (saved::load(&home.pins())?, Notebook::load(home.webdav())?);
        // Bound first, so that a command which arrives while the engine starts waits for its answer.
        let listener = Listener::bind(&home.socket())?;
        let id = identity.id();
        let engine =
            start_engine(identity, listen, &home.state(), limits::in_force(&settings, &overrides)).await?;
        let edge = Arc::new(Edge::new(engine.clone(), notebook));
        let pins = Pins::start(engine.clone(), home.pins(), pinned);
        if let Some(problem) = edge.reconfigure(doors).await.pop() {
            engine.shutdown().await;
            return Err(failure(problem));
        }
        let jobs =
            Jobs::start(engine.clone(), edge.proxy().clone(), home.jobs(), ledger, &settings, definitions);
        let limits = Limits::new(engine.clone(), home.overrides(), settings, overrides);
        let view = View {
            engine,
            limits,
            jobs,
            pins,
            edge,
            id,
            started: Instant::now(),
            notes: Arc::new(notes.into()),
        };
        Ok(Self { view, listener: Some(listener), control: None, fleet: None, _lock: lock })
    }

    /// Begins to answer commands. The fleet is stopped with the agent.
    pub(crate) fn answer(&mut self, fleet: Option<Arc<Fleet>>) {
        self.control =
            self.listener.take().map(|listener| Server::start(listener, self.view(), fleet.clone()));
        self.fleet = fleet;
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.view.engine
    }

    pub(crate) fn view(&self) -> View {
        self.view.clone()
    }

    /// Releases the home only once the engine has written its state.
    pub(crate) async fn stop(self) {
        if let Some(control) = self.control {
            control.stop().await;
        }
        if let Some(fleet) = self.fleet {
            fleet.stop().await;
        }
        self.view.jobs.stop().await;
        self.view.edge.reconfigure(&EdgeSettings::default()).await;
        self.view.engine.shutdown().await;
    }
}

impl View {
    /// Overrides stay in force, and jobs that have not changed go on.
    pub(crate) async fn reconfigure(&self, config: &Config) {
        let settings = config.settings();
        self.limits.reconfigure(settings.clone()).await;
        self.pins.tell_engine();
        self.edge.reconfigure(&config.edge).await.iter().for_each(|problem| tracing::error!("{problem}"));
        self.jobs.configure(&settings, config.jobs.clone());
    }

    pub(crate) fn amend_notes(&self, amend: impl FnOnce(&mut Notes)) {
        amend(&mut self.notes.lock());
    }

    pub(crate) fn id(&self) -> PeerId {
        self.id
    }

    pub(crate) fn name(&self) -> String {
        self.notes.lock().name.clone()
    }

    pub(crate) fn timezone(&self) -> Option<String> {
        self.notes.lock().timezone.clone()
    }

    pub(crate) fn status(&self) -> AgentStatus {
        let Notes {
            name,
            timezone,
            config_error,
            warnings,
            problems,
            admin,
            manager,
            policy,
            report_error,
            undialled_origins,
        } = self.notes.lock().clone();
        let (edge, of_edge) = self.edge.status();
        let mut engine = self.engine.status();
        engine
            .warnings
            .extend(warnings.into_iter().chain(self.jobs.warning()).chain(problems).chain(of_edge));
        let mut jobs = self.jobs.list();
        jobs.retain(|job| matches!(job.state, JobState::Queued | JobState::Running | JobState::Retrying));
        AgentStatus {
            name,
            id: self.id.to_string(),
            listen: self.engine.local_addr(),
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.started.elapsed().as_secs(),
            config_error,
            timezone,
            jobs,
            edge,
            admin,
            report_error: report_error.filter(|_| manager.is_some()),
            manager,
            policy,
            proxy: self.edge.proxy().status(),
            pins: self.pins.list(&engine.shares),
            reached_through: relays(&engine, &undialled_origins),
            engine,
        }
    }
}

/// The upstream that leads to each of those origins. One that has had a link of its own is left out: that link is down.
fn relays(status: &Status, origins: &BTreeMap<String, String>) -> BTreeMap<String, String> {
    let relay = |share: &ShareStatus| {
        let origin = origins.get(&share.name)?;
        let peer = status.peers.iter().find(|peer| peer.name == *origin)?;
        let upstream = share.upstream.clone().filter(|it| it != origin && share.stale_seconds.is_none())?;
        (!peer.connected && !peer.is_revoked && peer.received_bytes == 0).then(|| (origin.clone(), upstream))
    };
    status.shares.iter().filter_map(relay).collect()
}

/// Starts an engine, in a process prepared for it.
pub(crate) async fn start_engine(
    identity: Identity,
    listen: SocketAddr,
    state: &Path,
    settings: Settings,
) -> anyhow::Result<Engine> {
    // The usual soft limit of 1,024 is there for select(2), which we do not use.
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    tokio::spawn(crate::memory::return_when_idle());
    Engine::start(identity, listen, state, settings).await.map_err(failure)
}
