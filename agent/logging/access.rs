//! The access log: a line of JSON for each thing that a client asks for. A disk that is slow holds no client up; lines are
//! dropped and counted instead.

use std::fs::File;
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Instant;

use anyhow::Context;
use jiff::Timestamp;
use parking_lot::RwLock;
use serde::Serialize;
use serde_json::Value;

const MAX_WAITING_LINES: usize = 4096;
const MAX_TARGET_BYTES: usize = 8 << 10;

static LINES: RwLock<Option<SyncSender<Vec<u8>>>> = RwLock::new(None);
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// A token's name, or a uid.
#[derive(Clone, Serialize)]
pub(crate) struct User(pub(crate) String);

/// Its line is written when it is dropped.
#[derive(Serialize)]
pub(crate) struct Access {
    time: Timestamp,
    protocol: &'static str,
    client: IpAddr,
    pub(crate) user: Option<User>,
    action: String,
    target: String,
    /// A second path, as of a rename.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) to: Option<String>,
    /// `None` if the client has not waited for it.
    pub(crate) status: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<u64>,
    seconds: f64,
    #[serde(skip)]
    began: Instant,
}

impl Access {
    /// `None` while there is no log.
    pub(crate) fn begin(protocol: &'static str, client: IpAddr, action: &str) -> Option<Self> {
        LINES.read().as_ref()?;
        let (user, target, to, status, bytes) = Default::default();
        let (time, began) = (Timestamp::now(), Instant::now());
        Some(Self {
            time,
            protocol,
            client,
            user,
            action: action.into(),
            target,
            to,
            status,
            bytes,
            seconds: 0.0,
            began,
        })
    }

    pub(crate) fn of(mut self, mut target: String) -> Self {
        target.truncate(target.floor_char_boundary(MAX_TARGET_BYTES));
        self.target = target;
        self
    }

    pub(crate) fn count(&mut self, bytes: usize) {
        *self.bytes.get_or_insert(0) += bytes as u64;
    }
}

impl Drop for Access {
    fn drop(&mut self) {
        self.seconds = self.began.elapsed().as_micros() as f64 / 1e6;
        let mut line = serde_json::to_vec(self).unwrap_or_default();
        line.push(b'\n');
        if LINES.read().as_ref().is_some_and(|lines| lines.try_send(line).is_err()) {
            DROPPED.fetch_add(1, Relaxed);
        }
    }
}

/// Since the agent started.
pub(crate) fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

/// Opens the file anew, so that it can be rotated. If that fails, the old one goes on.
pub(super) fn open(path: Option<&Path>) -> anyhow::Result<()> {
    let start = |path: &Path| {
        let file = File::options().append(true).create(true).mode(0o640).open(path);
        let file = file.with_context(|| format!("cannot open the access log {}", path.display()))?;
        let (lines, waiting) = mpsc::sync_channel(MAX_WAITING_LINES);
        std::thread::Builder::new().name("access log".into()).spawn(move || write(file, &waiting))?;
        anyhow::Ok(lines)
    };
    let lines = path.map(start).transpose()?;
    *LINES.write() = lines;
    Ok(())
}

fn write(mut file: File, waiting: &Receiver<Vec<u8>>) {
    let mut was_failing = false;
    while let Ok(first) = waiting.recv() {
        let lines = Vec::from_iter([first].into_iter().chain(waiting.try_iter().take(MAX_WAITING_LINES)));
        let result = file.write_all(&lines.concat());
        if let Err(error) = &result {
            DROPPED.fetch_add(lines.len() as u64, Relaxed);
            if !was_failing {
                tracing::warn!("cannot write to the access log: {error}");
            }
        }
        was_failing = result.is_err();
    }
}
