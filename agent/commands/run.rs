//! `run`: the agent in the foreground, from its configuration file.

use sd_notify::NotifyState;
use tokio::signal::unix::SignalKind;
use tokio::sync::oneshot;
use tracing::{Level, info};

use crate::agent::{Agent, Notes};
use crate::cli::RunArgs;
use crate::exit::Done;
use crate::fleet::{Fleet, Papers};
use crate::home::Home;
use crate::logging;
use crate::signals::{self, Stop};

pub(crate) async fn run(home: Home, args: RunArgs) -> anyhow::Result<Done> {
    let mut stop = Stop::for_agent()?;
    let mut hangup = signals::catch(SignalKind::hangup())?;
    logging::start(Level::INFO)?;
    let identity = home.identity()?;
    let (id, own) = (identity.id(), home.clone());
    // On a thread that may block, since the configuration's folders may be on a mount that hangs.
    let load = move || {
        let papers = Papers::load(&own, id)?;
        logging::configure(&papers.steward.in_force().config.log).map(|()| papers)
    };
    let papers = tokio::select! {
        papers = tokio::task::spawn_blocking(load) => papers??,
        () = stop.requested() => return Ok(Done::Fully),
    };
    let (in_force, mut notes) = (papers.steward.in_force(), Notes::default());
    in_force.log_warnings();
    in_force.describe(&mut notes);
    let config = &in_force.config;
    let mut agent = Agent::start(
        &home,
        identity,
        config.listen,
        config.settings(),
        config.jobs.clone(),
        &config.edge,
        notes,
    )
    .await?;
    let fleet = match Fleet::start(agent.view(), home, id, papers).await {
        Ok(fleet) => fleet,
        Err(error) => {
            agent.stop().await;
            return Err(error);
        }
    };
    agent.answer(Some(fleet.clone()));
    info!("{} is listening on {}, with the id {id}", config.name, agent.engine().local_addr());
    // Without systemd, there is nobody to tell.
    sd_notify::notify(&[NotifyState::Ready]).ok();

    let reloads = async {
        while hangup.recv().await.is_some() {
            // It logs its own failure.
            fleet.reload().await.ok();
        }
    };
    tokio::select! {
        () = reloads => {}
        () = stop.requested() => {}
        () = stdin_closed(), if args.until_stdin_closes => {}
    }
    info!("stopping");
    sd_notify::notify(&[NotifyState::Stopping]).ok();
    stop.unless_repeated(agent.stop()).await?;
    Ok(Done::Fully)
}

async fn stdin_closed() {
    let (open, closed) = oneshot::channel::<()>();
    std::thread::spawn(move || {
        std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).ok();
        drop(open);
    });
    closed.await.ok();
}
