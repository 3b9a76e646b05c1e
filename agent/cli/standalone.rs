//! The arguments of the commands that need no home: `demo`, `send` and `get`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use longhaul_transport::{Address, Allowance, Limit, Schedule};

use super::{Format, Patterns, timeout};
use crate::config::{quantities, values};

#[derive(Args)]
pub(crate) struct FixedLimit {
    /// Use no more of the link than this in each direction, such as 20Mbit/s or 2.5MB/s
    #[arg(long, value_name = "RATE", value_parser = quantities::moving_limit)]
    limit: Option<Limit>,
}

impl FixedLimit {
    pub(crate) fn schedule(&self) -> Schedule {
        let limit = self.limit.unwrap_or_default();
        Schedule { otherwise: Allowance { up: limit, down: limit, streams: None }, ..Schedule::default() }
    }
}

#[derive(Args)]
pub(crate) struct DemoArgs {
    /// The folder to distribute, which is only read [default: generated files]
    pub(crate) dir: Option<PathBuf>,

    /// Keep running until stopped, and print the address of the console
    #[arg(long)]
    pub(crate) stay: bool,
}

#[derive(Args)]
pub(crate) struct SendArgs {
    /// The file or folder to offer
    pub(crate) path: PathBuf,

    /// The address to listen on [default: any free port, on every interface]
    #[arg(long, value_name = "ADDR", value_parser = values::listen_address)]
    pub(crate) listen: Option<SocketAddr>,

    /// Put this address in the ticket instead of our own, as behind a forwarded port; may be repeated
    #[arg(long, value_name = "HOST:PORT")]
    pub(crate) advertise: Vec<Address>,

    #[command(flatten)]
    pub(crate) limit: FixedLimit,

    #[command(flatten)]
    pub(crate) patterns: Patterns,
}

#[derive(Args)]
pub(crate) struct GetArgs {
    /// What `longhaul send` printed, or - to read it from standard input
    // Not parsed here, since clap would repeat the secret in its error message.
    pub(crate) ticket: String,

    /// The folder to fill; created if it is missing
    pub(crate) dir: PathBuf,

    /// Give up after this long, such as 30s or 2h [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    pub(crate) timeout: Option<Duration>,

    /// Go ahead with a mass deletion that is being held
    #[arg(long)]
    pub(crate) confirm_deletions: bool,

    #[command(flatten)]
    pub(crate) limit: FixedLimit,

    #[command(flatten)]
    pub(crate) patterns: Patterns,

    #[command(flatten)]
    pub(crate) format: Format,
}
