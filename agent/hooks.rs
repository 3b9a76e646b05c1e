//! Runs the configured commands when a share completes or fails.
//!
//! A share completes once for each version at which it is seen to be current. That is noted only after its commands have
//! ended, so a restart may repeat an event but does not miss it. One share's commands run one at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use longhaul_engine::{ShareState, ShareStatus};
use rustix::process::{Pid, Signal, kill_process_group};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::agent::View;
use crate::fleet::InForce;
use crate::home::Home;
use crate::report::units;
use crate::saved;

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// A file that is still being written at the origin is outstanding for a while, and that is no failure.
const INCOMPLETE_PATIENCE: Duration = Duration::from_secs(60);
/// How much of the end of a failing command's standard error is logged.
const MAX_COMPLAINT_BYTES: usize = 1000;
/// How long that is still read once the command has ended, since a program that it has left running may hold it open.
const COMPLAINT_TIME: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Hook {
    pub(crate) program: Program,
    pub(crate) events: Vec<Event>,
    /// With `None`, all.
    pub(crate) shares: Option<Vec<String>>,
    pub(crate) timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum Program {
    Shell(String),
    /// There is at least one.
    Words(Vec<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Complete,
    Fail,
}

impl Event {
    pub(crate) const ALL: [Self; 2] = [Self::Complete, Self::Fail];

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Complete => "complete",
            Self::Fail => "fail",
        }
    }
}

/// Each share's last event: the generation and version that it has completed, or `None` for a failure.
#[derive(Default, Serialize, Deserialize)]
struct Told {
    shares: BTreeMap<String, Option<(String, u64)>>,
}

pub(crate) async fn run(view: View, home: Home, mut in_force: watch::Receiver<Arc<InForce>>) {
    let file = home.state().join("hooks.json");
    let mut told: Told =
        saved::load(&file).inspect_err(|error| tracing::warn!("{error:#}")).unwrap_or_default();
    let (mut running, mut busy, mut incomplete) = (JoinSet::new(), BTreeSet::new(), BTreeMap::new());
    while let Ok(now) = in_force.wait_for(|it| !it.config.hooks.is_empty()).await.map(|it| it.clone()) {
        while let Some(Ok((share, mark))) = running.try_join_next() {
            busy.remove(&share);
            told.shares.insert(share, mark);
            saved::save(file.clone(), &told).await.unwrap_or_else(|error| tracing::warn!("{error:#}"));
        }
        for share in view.engine.status().shares {
            let since = *incomplete.entry(share.name.clone()).or_insert_with(Instant::now);
            if share.outstanding_count == 0 {
                incomplete.remove(&share.name);
            }
            let (event, mark) = match share.state {
                ShareState::Current if share.version > 0 => {
                    (Event::Complete, Some((share.generation.clone(), share.version)))
                }
                ShareState::Failed | ShareState::Held => (Event::Fail, None),
                ShareState::Incomplete if since.elapsed() > INCOMPLETE_PATIENCE => (Event::Fail, None),
                _ => continue,
            };
            if told.shares.get(&share.name) != Some(&mark) && busy.insert(share.name.clone()) {
                let (now, home) = (now.clone(), home.clone());
                running.spawn(async move {
                    tell(&now, &home, event, &share).await;
                    (share.name, mark)
                });
            }
        }
        sleep(LOOK_INTERVAL).await;
    }
}

async fn tell(in_force: &InForce, home: &Home, event: Event, share: &ShareStatus) {
    let applies = |hook: &&Hook| {
        hook.events.contains(&event) && hook.shares.as_ref().is_none_or(|it| it.contains(&share.name))
    };
    for hook in in_force.config.hooks.iter().filter(applies) {
        let words = match &hook.program {
            Program::Shell(line) => &["/bin/sh".into(), "-c".into(), line.clone()][..],
            Program::Words(words) => words,
        };
        let first = share.outstanding.first().map(|it| format!("{}: {}", it.path, it.reason));
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).current_dir(home.config().parent().unwrap_or(home.folder()));
        command.env_remove("NOTIFY_SOCKET").env("LONGHAUL_HOME", home.folder()).envs([
            ("LONGHAUL_EVENT", event.word()),
            ("LONGHAUL_SITE", &in_force.config.name),
            ("LONGHAUL_SHARE", &share.name),
            ("LONGHAUL_PATH", &share.path),
            ("LONGHAUL_VERSION", &share.version.to_string()),
            ("LONGHAUL_STATE", units::share_state(share.state)),
            ("LONGHAUL_REASON", &share.reason.clone().or(first).unwrap_or_default()),
        ]);
        if let Err(error) =
            execute(command, serde_json::to_vec(share).unwrap_or_default(), hook.timeout).await
        {
            tracing::warn!(
                "the hook {:?} for `{}` of share {} {error:#}",
                words.join(" "),
                event.word(),
                share.name
            );
        }
    }
}

/// Ends a command's process group when it is dropped.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(group) = self.0 {
            kill_process_group(group, Signal::KILL).ok();
        }
    }
}

async fn execute(mut command: Command, input: Vec<u8>, limit: Duration) -> anyhow::Result<()> {
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).process_group(0);
    let mut child = command.spawn().context("cannot be started")?;
    let mut group = Group(child.id().and_then(|id| Pid::from_raw(id as i32)));
    let (stdin, stderr, mut complaint) = (child.stdin.take(), child.stderr.take(), Vec::new());
    let feed = async { stdin?.write_all(&input).await.ok() };
    let listen = async {
        let (mut stderr, mut bytes) = (stderr?, [0; MAX_COMPLAINT_BYTES]);
        while let Ok(length @ 1..) = stderr.read(&mut bytes).await {
            complaint.extend(&bytes[..length]);
            complaint.drain(..complaint.len().saturating_sub(MAX_COMPLAINT_BYTES));
        }
        Some(())
    };
    let status = {
        let mut pipes =
            std::pin::pin!(futures_util::future::maybe_done(async { tokio::join!(feed, listen) }));
        let ended = tokio::select! {
            ended = timeout(limit, child.wait()) => ended,
            () = async { (&mut pipes).await; std::future::pending().await } => unreachable!("it is pending"),
        };
        let Ok(status) = ended else { bail!("has been killed, since it ran for {}", units::elapsed(limit)) };
        group.0 = None;
        timeout(COMPLAINT_TIME, pipes).await.ok();
        status?
    };
    if !status.success() {
        bail!("has failed ({status}): {}", longhaul_lar::escape(complaint.trim_ascii()));
    }
    Ok(())
}
