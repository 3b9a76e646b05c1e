//! How a command ends, and the exit status that says so.

use std::fmt::Display;
use std::process::ExitCode;

use crate::report;

/// A command that did its job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Done {
    Fully,
    /// Except for paths that it has listed.
    Partly,
}

/// A mistake in the command line or the configuration: trying again will not help.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(String);

pub(crate) fn usage(message: impl Display) -> anyhow::Error {
    Usage(message.to_string()).into()
}

/// A library's error, whose message already includes its cause.
pub(crate) fn failure(error: impl Display) -> anyhow::Error {
    anyhow::Error::msg(error.to_string())
}

/// Reports an error, if there is one, and gives the exit status.
pub(crate) fn code(result: anyhow::Result<Done>) -> ExitCode {
    match result {
        Ok(Done::Fully) => ExitCode::SUCCESS,
        Ok(Done::Partly) => ExitCode::from(3),
        Err(error) => {
            report::note(format_args!("error: {error:#}"));
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}
