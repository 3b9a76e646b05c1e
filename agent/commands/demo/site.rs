//! One site of the demo: a `longhaul run` child process, with a home and a configuration like any
//! other. It stops when its standard input closes, so it cannot outlive the demo.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use longhaul_engine::{Counters, PeerStatus};
use longhaul_transport::{Identity, PeerId};
use tokio::process::{Child, Command};

use crate::commands::sharing;
use crate::control;
use crate::errand::{Errand, Task};
use crate::exit::failure;
use crate::home::Home;
use crate::report::progress::{Finished, Progress};

pub(super) const SHARE: &str = "demo";

const MIRROR: &str = "mirror";
const LOG: &str = "log";
const START_TIME: Duration = Duration::from_secs(30);
const START_POLL_INTERVAL: Duration = Duration::from_millis(5);
/// After this, an agent that was asked to stop is killed.
const STOP_TIME: Duration = Duration::from_secs(5);
const LOG_LINES_SHOWN: usize = 10;

pub(super) struct Plan {
    pub(super) name: &'static str,
    pub(super) dials: &'static [&'static str],
    /// It is dialled too, but is a source only for what the others cannot supply.
    pub(super) fallback: Option<&'static str>,
}

impl Plan {
    fn reaches(&self, name: &str) -> bool {
        self.dials.contains(&name) || self.fallback == Some(name)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Stage<'a> {
    /// It holds the homes.
    pub(super) scratch: &'a Path,
    pub(super) source: &'a Path,
    /// If not, the source is the user's, and is only read.
    pub(super) generated: bool,
    /// Whether the origin has one, and manages the others.
    pub(super) has_console: bool,
}

pub(super) struct Site {
    plan: &'static Plan,
    home: Home,
    process: Child,
    listen: SocketAddr,
    /// As of the last sync.
    counters: Counters,
}

/// Starts the sites in order. Those that have started are in `sites` even if a later one fails.
pub(super) async fn start_all(
    topology: &'static [Plan],
    stage: Stage<'_>,
    sites: &mut Vec<Site>,
) -> anyhow::Result<()> {
    let mut members = Vec::new();
    for plan in topology {
        let home = Home::locate(Some(&stage.scratch.join(plan.name)), None)?;
        home.create()?;
        members.push((plan, Identity::create(&home.key()).map_err(failure)?.id(), home));
    }
    let ids: Vec<_> = members.iter().map(|(plan, id, _)| (plan.name, *id)).collect();
    for (plan, _, home) in members {
        let text = configuration(plan, &ids, sites, stage)?;
        fs::write(home.config(), text)
            .with_context(|| format!("cannot write {}", home.config().display()))?;
        sites.push(Site::start(plan, home).await?);
    }
    Ok(())
}

fn configuration(
    plan: &Plan,
    ids: &[(&str, PeerId)],
    started: &[Site],
    stage: Stage<'_>,
) -> anyhow::Result<String> {
    let mut text = format!("name = \"{}\"\nlisten = \"127.0.0.1:0\"\n", plan.name);
    for (name, id) in ids.iter().filter(|(name, _)| *name != plan.name) {
        text += &format!("[peers.{name}]\nid = \"{id}\"\n");
        if let Some(site) = started.iter().find(|site| site.name() == *name && plan.reaches(name)) {
            text += &format!("address = \"{}\"\n", site.listen);
        }
        if plan.fallback == Some(name) {
            text += "source = \"fallback\"\n";
        }
    }
    text += &match started.first() {
        _ if !stage.has_console => String::new(),
        Some(origin) => format!("[manager]\npeer = \"{}\"\nfolders = \"shares\"\n", origin.name()),
        None => "[admin]\nlisten = \"127.0.0.1:0\"\n".into(),
    };
    Ok(match started.first() {
        Some(origin) => {
            text + &format!("[subscribe.{SHARE}]\nfrom = \"{}\"\nmirror = \"{MIRROR}\"\n", origin.name())
        }
        None => {
            let path = toml::Value::from(sharing::text_of(stage.source)?);
            text + &format!("[publish.{SHARE}]\npath = {path}\nto = [\"*\"]\n")
        }
    })
}

impl Site {
    async fn start(plan: &'static Plan, home: Home) -> anyhow::Result<Self> {
        let spawn = || {
            Command::new(std::env::current_exe()?)
                .arg("--home")
                .arg(home.folder())
                .args(["run", "--until-stdin-closes"])
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(File::create(home.folder().join(LOG))?)
                // Ctrl-C is for the demo, which then stops its agents in order.
                .process_group(0)
                .kill_on_drop(true)
                .spawn()
        };
        let mut process = spawn().with_context(|| format!("cannot start the agent {}", plan.name))?;
        let deadline = Instant::now() + START_TIME;
        loop {
            if let Ok(status) = control::status(&home).await {
                return Ok(Self {
                    plan,
                    home,
                    process,
                    listen: status.listen,
                    counters: Counters::default(),
                });
            }
            if process.try_wait()?.is_some() || Instant::now() > deadline {
                bail!("the agent {} did not start{}", plan.name, end_of_log(&home));
            }
            tokio::time::sleep(START_POLL_INTERVAL).await;
        }
    }

    pub(super) fn name(&self) -> &'static str {
        self.plan.name
    }

    pub(super) fn home(&self) -> &Home {
        &self.home
    }

    pub(super) fn mirror(&self) -> PathBuf {
        self.home.folder().join(MIRROR)
    }

    pub(super) fn description(&self) -> [String; 3] {
        let fallback =
            self.plan.fallback.map(|name| format!(", with {name} as a fallback")).unwrap_or_default();
        let part = match self.plan.dials {
            [] => "publishes".to_owned(),
            dials => format!("keeps a mirror, fetched from {}{fallback}", dials.join(" and ")),
        };
        [self.name().to_owned(), self.listen.to_string(), part]
    }

    /// Waits for the site to catch up with what the origin has held since `started`.
    pub(super) async fn sync(&mut self, started: Instant) -> anyhow::Result<Finished> {
        let task = Task::Sync { confirm_deletions: false };
        let mut progress = Progress::since(self.name(), task, self.counters, started);
        let errand = Errand { share: SHARE.to_owned(), task };
        match control::run_errand(&self.home, errand, |share| progress.update(share)).await {
            Ok(outcome) => {
                self.counters = outcome.share.counters;
                Ok(progress.finish(outcome))
            }
            Err(error) => bail!("{}: {error:#}{}", self.name(), end_of_log(&self.home)),
        }
    }

    pub(super) async fn dialled_peers(&self) -> anyhow::Result<Vec<PeerStatus>> {
        let mut peers = control::status(&self.home).await?.engine.peers;
        peers.retain(|peer| self.plan.reaches(&peer.name));
        Ok(peers)
    }

    pub(super) async fn stop(mut self) {
        drop(self.process.stdin.take());
        if tokio::time::timeout(STOP_TIME, self.process.wait()).await.is_err() {
            self.process.kill().await.ok();
        }
    }
}

/// For an error message, since the log is removed with the rest of the demo.
fn end_of_log(home: &Home) -> String {
    let log = fs::read_to_string(home.folder().join(LOG)).unwrap_or_default();
    let skipped = log.lines().count().saturating_sub(LOG_LINES_SHOWN);
    log.lines().skip(skipped).map(|line| format!("\n  {line}")).collect()
}
