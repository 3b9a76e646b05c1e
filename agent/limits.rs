//! Keeps the engine's settings equal to the configuration with the overrides on top. An override is
//! on the disk before it is in force.

use std::path::PathBuf;
use std::sync::Arc;

use longhaul_engine::{Engine, Settings};
use tokio::sync::Mutex;

use crate::exit::usage;
use crate::overrides::{Change, Overrides};
use crate::report::{units, week};
use crate::saved;

#[derive(Clone)]
pub(crate) struct Limits {
    engine: Engine,
    file: PathBuf,
    state: Arc<Mutex<State>>,
}

struct State {
    configured: Settings,
    overrides: Overrides,
}

/// The settings with the overrides on top.
pub(crate) fn in_force(configured: &Settings, overrides: &Overrides) -> Settings {
    let mut settings = configured.clone();
    overrides.apply(&mut settings);
    settings
}

pub(crate) fn no_such_peer(name: &str, settings: &Settings) -> anyhow::Error {
    let known = units::all_of(settings.peers.keys());
    usage(format_args!("there is no peer {name:?} (the configuration has: {known})"))
}

impl Limits {
    /// The engine must have been started with both.
    pub(crate) fn new(engine: Engine, file: PathBuf, configured: Settings, overrides: Overrides) -> Self {
        Self { engine, file, state: Arc::new(Mutex::new(State { configured, overrides })) }
    }

    pub(crate) async fn reconfigure(&self, configured: Settings) {
        let mut state = self.state.lock().await;
        state.configured = configured;
        self.engine.reconfigure(in_force(&state.configured, &state.overrides)).await;
    }

    /// Says what is in force afterwards.
    pub(crate) async fn change(&self, peer: Option<&str>, change: Change) -> anyhow::Result<String> {
        let mut state = self.state.lock().await;
        let State { configured, overrides } = &mut *state;
        let schedule = match peer {
            Some(name) => {
                &configured.peers.get(name).ok_or_else(|| no_such_peer(name, configured))?.bandwidth
            }
            None => &configured.bandwidth,
        };
        let (now, mut changed) = (configured.clock.now(), overrides.clone());
        changed.change(peer, change, schedule, now);
        saved::save(self.file.clone(), &changed).await?;
        *overrides = changed;
        let settings = in_force(configured, overrides);
        self.engine.reconfigure(settings.clone()).await;
        let lines = week::in_force(&settings, peer, now);
        tracing::info!("by command, {}", lines.iter().map(|line| line.trim()).collect::<Vec<_>>().join("; "));
        Ok(lines.join("\n"))
    }
}
