//! `init` and `id`. Running `init` again adds what is missing and replaces nothing.

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::Context;
use longhaul_transport::Identity;

use crate::config;
use crate::exit::{Done, failure};
use crate::home::Home;
use crate::report;

pub(crate) fn run(home: &Home, name: &str) -> anyhow::Result<Done> {
    let (identity, is_new) = key(home)?;
    let key = if is_new { "Created the key" } else { "Kept the existing key" };
    let (file, written) = (home.config(), configuration(home, name)?);
    let configuration = if written {
        "Wrote the configuration"
    } else {
        "Kept the existing configuration, and the name in it:"
    };
    report::print(format_args!(
        "{key} {}\n{configuration} {}\n\nOther sites list this one by its id:\n{}\n\n\
         Add peers and shares to the configuration, then start the agent with `{}`.",
        home.key().display(),
        file.display(),
        identity.id(),
        home.run_command(),
    ))?;
    Ok(Done::Fully)
}

/// Creates the home and its key if they are missing, and says whether the key is new.
pub(super) fn key(home: &Home) -> anyhow::Result<(Identity, bool)> {
    home.create()?;
    if let Some(warning) = home.exposure() {
        report::warn(warning);
    }
    match home.find_identity()? {
        Some(identity) => Ok((identity, false)),
        None => Ok((Identity::create(&home.key()).map_err(failure)?, true)),
    }
}

/// Writes one if there is none, and says whether it has.
pub(super) fn configuration(home: &Home, name: &str) -> anyhow::Result<bool> {
    write_new(home.config(), &config::template(name))
        .with_context(|| format!("cannot write {}", home.config().display()))
}

pub(crate) fn print_id(home: &Home) -> anyhow::Result<Done> {
    report::print(home.identity()?.id())?;
    Ok(Done::Fully)
}

/// Writes the file whole or not at all. Gives `false` if there is one already.
fn write_new(path: &Path, text: &str) -> std::io::Result<bool> {
    let mut file = match std::fs::File::create_new(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
        created => created?,
    };
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).map(|()| true).inspect_err(|_| {
        // Half a file would be kept by the next attempt.
        std::fs::remove_file(path).ok();
    })
}
