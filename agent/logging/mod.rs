//! The log, on standard error.

mod access;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::Level;
use tracing_subscriber::filter::{Targets, dynamic_filter_fn};
use tracing_subscriber::prelude::*;

pub(crate) use self::access::{Access, User, dropped_lines};
use crate::exit::usage;

const VARIABLE: &str = "LONGHAUL_LOG";

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct LogSettings {
    pub(crate) is_json: bool,
    pub(crate) access: Option<PathBuf>,
}

/// It blocks.
pub(crate) fn configure(settings: &LogSettings) -> anyhow::Result<()> {
    IS_JSON.store(settings.is_json, Ordering::Relaxed);
    access::open(settings.access.as_deref())
}

/// Logs our own events from `level` up. `LONGHAUL_LOG` overrides that with a level, or with a list such
/// as `info,longhaul_engine=debug`.
pub(crate) fn start(level: Level) -> anyhow::Result<()> {
    let ours = |level| Targets::new().with_default(Level::ERROR).with_target("longhaul", level);
    let targets = match std::env::var(VARIABLE).ok().filter(|wish| !wish.is_empty()) {
        None => ours(level),
        Some(wish) if wish.contains('=') => {
            wish.parse().map_err(|error| usage(format!("{VARIABLE}: {error}")))?
        }
        Some(wish) => ours(wish.parse().map_err(|_| {
            usage(format!("{VARIABLE} is {wish:?}, but must be error, warn, info, debug or trace"))
        })?),
    };
    let when_json_is = |wanted| dynamic_filter_fn(move |_, _| IS_JSON.load(Ordering::Relaxed) == wanted);
    // It would report a closed standard error on standard error, and panic.
    let lines = || tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    let text = lines().with_target(false).with_filter(when_json_is(false));
    let json = lines().json().flatten_event(true).with_span_list(false).with_filter(when_json_is(true));
    tracing_subscriber::registry().with(text.and_then(json)).with(targets).init();
    Ok(())
}
