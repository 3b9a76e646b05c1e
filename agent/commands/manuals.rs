//! `completions` and `man`, which are made from the same source as the help.

use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Cli;
use crate::exit::Done;
use crate::report;

pub(crate) fn completions(shell: Shell) -> anyhow::Result<Done> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "longhaul", &mut script);
    report::print(String::from_utf8_lossy(&script).trim_end()).map(|()| Done::Fully)
}

pub(crate) fn man(folder: &Path) -> anyhow::Result<Done> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), folder))
        .with_context(|| format!("cannot write the man pages to {}", folder.display()))?;
    Ok(Done::Fully)
}
