//! The `longhaul` binary: configuration and commands around one engine.

mod admin;
mod agent;
mod cli;
mod clock;
mod commands;
mod config;
mod conflicts;
mod control;
mod edge;
mod errand;
mod exit;
mod fleet;
mod home;
mod hooks;
mod jobs;
mod limits;
mod lock;
mod logging;
mod memory;
mod overrides;
mod pins;
mod remote;
mod report;
mod saved;
mod shell;
mod signals;
mod ticket;
mod web;

use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;

use crate::cli::{Cli, Command};
use crate::errand::Task;
use crate::exit::Done;
use crate::home::Home;
use crate::overrides::Change;

fn main() -> ExitCode {
    exit::code(start(Cli::parse()))
}

fn start(cli: Cli) -> anyhow::Result<Done> {
    let mut builder = match cli.command {
        Command::Run(_) | Command::Send(_) | Command::Get(_) => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    // These threads only move bytes. The other cores are for hashing and the disk.
    builder.worker_threads(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)));
    let runtime = builder.enable_all().build().context("cannot start the runtime")?;
    let result = runtime.block_on(dispatch(cli));
    // A name look-up or a read from a dead mount must not keep the process alive.
    runtime.shutdown_background();
    result
}

async fn dispatch(cli: Cli) -> anyhow::Result<Done> {
    let home = || Home::locate(cli.home.as_deref(), cli.config.as_deref());
    match cli.command {
        Command::Demo(args) => commands::demo::run(args).await,
        Command::Send(args) => Box::pin(commands::send::run(args)).await,
        Command::Get(args) => commands::get::run(args).await,
        Command::Init(args) => commands::init::run(&home()?, &args.name),
        Command::Id => commands::init::print_id(&home()?),
        Command::Check(format) => commands::check::run(&home()?, format),
        Command::Run(args) => Box::pin(commands::run::run(home()?, args)).await,
        Command::Reload => commands::sharing::reload(&home()?).await,
        Command::Publish(args) => commands::sharing::publish(&home()?, args).await,
        Command::Subscribe(args) => commands::sharing::subscribe(&home()?, args).await,
        Command::Invite(args) => commands::enrolment::invite(&home()?, args).await,
        Command::Join(args) => commands::enrolment::join(&home()?, args).await,
        Command::Revoke(args) => commands::enrolment::revoke(&home()?, args).await,
        Command::Sites(args) => commands::sites::run(&home()?, args).await,
        Command::Policy(args) => commands::policy::run(&home()?, args).await,
        Command::Token(command) => commands::tokens::run(&home()?, command).await,
        Command::Doctor(args) => commands::doctor::run(&home()?, args).await,
        Command::Completions { shell } => commands::manuals::completions(shell),
        Command::Man { dir } => commands::manuals::man(&dir),
        Command::Status(format) => commands::status::run(&home()?, format).await,
        Command::Sync(args) => {
            let task = Task::Sync { confirm_deletions: args.confirm_deletions };
            commands::sync::run(&home()?, task, args.errand).await
        }
        Command::Verify(args) => commands::sync::run(&home()?, Task::Verify, args).await,
        Command::Fetch(args) => commands::fetch::run(&home()?, args).await,
        Command::Ls(args) => commands::holdings::list(&home()?, args).await,
        Command::Unpin(args) => commands::holdings::unpin(&home()?, args).await,
        Command::Evict(args) => commands::holdings::evict(&home()?, args).await,
        Command::Conflicts(args) => commands::conflicts::run(&home()?, args).await,
        Command::Discard(args) => commands::conflicts::discard(&home()?, args).await,
        Command::Cast(args) => commands::cast::run(&home()?, args).await,
        Command::Where(args) => commands::whereabouts::run(&home()?, args).await,
        Command::Jobs(args) => commands::jobs::run(&home()?, args).await,
        Command::Schedule(args) => commands::schedule::draw(&home()?, args),
        Command::Pause(args) => commands::schedule::change(&home()?, args.change(), args.scope.peer).await,
        Command::Resume(scope) => commands::schedule::change(&home()?, Change::Resume, scope.peer).await,
        Command::Limit(args) => {
            commands::schedule::change(&home()?, args.change(), args.extent.scope.peer).await
        }
    }
}
