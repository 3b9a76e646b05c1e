//! The log, on standard error.

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::exit::usage;

const VARIABLE: &str = "LONGHAUL_LOG";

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
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        // It would report a closed standard error on standard error, and panic.
        .log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(targets).init();
    Ok(())
}
