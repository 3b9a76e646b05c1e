//! `run`: the agent in the foreground, from its configuration file.

use std::net::SocketAddr;

use longhaul_transport::PeerId;
use tokio::signal::unix::SignalKind;
use tokio::sync::oneshot;
use tracing::{Level, error, info, warn};

use crate::agent::{Agent, Notes};
use crate::cli::RunArgs;
use crate::config::Config;
use crate::exit::{Done, usage};
use crate::home::Home;
use crate::signals::{self, Stop};
use crate::{clock, logging};

pub(crate) async fn run(home: Home, args: RunArgs) -> anyhow::Result<Done> {
    let mut stop = Stop::for_agent()?;
    let mut hangup = signals::catch(SignalKind::hangup())?;
    logging::start(Level::INFO)?;
    let identity = home.identity()?;
    let id = identity.id();
    let config = tokio::select! {
        config = load(&home, id) => config?,
        () = stop.requested() => return Ok(Done::Fully),
    };
    let listen = config.listen;
    let notes = notes(&config, &home, listen);
    let agent =
        Agent::start(&home, identity, listen, config.settings(), config.jobs, &config.edge, notes).await?;
    info!("{} is listening on {}, with the id {id}", config.name, agent.engine().local_addr());

    let reloads = async {
        while hangup.recv().await.is_some() {
            reload(&agent, &home, id, listen).await;
        }
    };
    tokio::select! {
        () = reloads => {}
        () = stop.requested() => {}
        () = stdin_closed(), if args.until_stdin_closes => {}
    }
    info!("stopping");
    stop.unless_repeated(agent.stop()).await?;
    Ok(Done::Fully)
}

/// On a thread that may block, since the configuration's folders may be on a mount that hangs.
async fn load(home: &Home, id: PeerId) -> anyhow::Result<Config> {
    let home = home.clone();
    tokio::task::spawn_blocking(move || Config::load(&home, Some(id))).await?.map_err(usage)
}

async fn reload(agent: &Agent, home: &Home, id: PeerId, listen: SocketAddr) {
    match load(home, id).await {
        Ok(config) => {
            agent.reconfigure(config.settings(), config.jobs.clone(), &config.edge).await;
            agent.amend_notes(|old| *old = notes(&config, home, listen));
            info!("reloaded {}", home.config().display());
        }
        Err(cause) => {
            let message = format!("the reload failed, so the old configuration stays in force: {cause}");
            error!("{message}");
            agent.amend_notes(|notes| notes.config_error = Some(message));
        }
    }
}

/// Logs every warning, and keeps for `status` those that the engine will not report itself.
/// `listen` is what the configuration said when the agent started.
fn notes(config: &Config, home: &Home, listen: SocketAddr) -> Notes {
    let moved = (config.listen != listen).then(|| {
        format!("`listen` has changed to {}, which takes effect when the agent is restarted", config.listen)
    });
    let warnings: Vec<String> = moved.into_iter().chain(home.exposure()).chain(clock::warning()).collect();
    for warning in config.warnings.iter().chain(&warnings) {
        warn!("{warning}");
    }
    let timezone = config.bandwidth.zone.iana_name().map(str::to_owned);
    Notes { name: config.name.clone(), timezone, config_error: None, warnings }
}

async fn stdin_closed() {
    let (open, closed) = oneshot::channel::<()>();
    std::thread::spawn(move || {
        std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).ok();
        drop(open);
    });
    closed.await.ok();
}
