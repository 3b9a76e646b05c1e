//! An agent's part in a fleet, both as a site and as a manager.
//!
//! As a manager it keeps a [`Register`] of what has been decided, signs that as an edict, and has a [`Roster`] of what
//! its sites report. As a site it has a [`Steward`], which keeps it running by its own configuration and its manager's
//! edict. The register is always locked before the steward.

mod edict;
pub(crate) mod enrolment;
#[cfg(test)]
mod fuzz;
mod governing;
mod history;
mod invitations;
mod links;
mod overview;
mod preview;
mod register;
mod report;
mod reporting;
mod requests;
mod revocations;
mod roster;
mod steward;
mod tokens;

use std::sync::Arc;

use longhaul_engine::Courier;
use longhaul_transport::PeerId;
use tokio::sync::{Mutex, watch};
use tokio::task::JoinSet;

pub(crate) use self::governing::PolicyRecord;
pub(crate) use self::history::Span;
pub(crate) use self::invitations::{Invited, Inviting};
pub(crate) use self::overview::{Overview, Presence, Site, SiteState};
pub(crate) use self::preview::Preview;
use self::register::Register;
pub(crate) use self::requests::{Missing, Outdated, Request};
pub(crate) use self::revocations::Revoked;
use self::roster::Roster;
pub(crate) use self::steward::{InForce, PolicyState, Steward};
pub(crate) use self::tokens::{Role, TokenInfo};
use crate::admin::Admin;
use crate::agent::View;
use crate::exit::failure;
use crate::home::Home;
use crate::{hooks, logging};

pub(crate) struct Fleet {
    pub(crate) view: View,
    home: Home,
    id: PeerId,
    courier: Courier,
    register: Mutex<Register>,
    /// A copy of the register's, so that a request need not wait for its lock.
    tokens: parking_lot::RwLock<Vec<tokens::Token>>,
    steward: Mutex<Steward>,
    in_force: watch::Sender<Arc<InForce>>,
    roster: parking_lot::Mutex<Roster>,
    observer: parking_lot::Mutex<report::Observer>,
    admin: Admin,
    tasks: Mutex<JoinSet<()>>,
}

/// What is read from the home before an agent starts.
pub(crate) struct Papers {
    pub(crate) steward: Steward,
    register: Register,
    roster: Roster,
}

impl Papers {
    /// It blocks.
    pub(crate) fn load(home: &Home, id: PeerId) -> anyhow::Result<Self> {
        let register = Register::load(home)?;
        Ok(Self {
            steward: Steward::load(home, id, register.revoked.clone())?,
            register,
            roster: Roster::load(home),
        })
    }
}

impl Fleet {
    /// The agent must have been started with the steward's configuration.
    pub(crate) async fn start(
        view: View,
        home: Home,
        id: PeerId,
        papers: Papers,
    ) -> anyhow::Result<Arc<Self>> {
        let Papers { steward, register, roster } = papers;
        let in_force = steward.in_force();
        let fleet = Arc::new_cyclic(|own| Self {
            courier: view.engine.courier(),
            view,
            home,
            id,
            tokens: register.tokens.clone().into(),
            register: register.into(),
            steward: steward.into(),
            in_force: watch::Sender::new(in_force.clone()),
            roster: roster.into(),
            observer: Default::default(),
            admin: Admin::new(own.clone()),
            tasks: Mutex::default(),
        });
        if let Some(problem) = fleet.open_console().await {
            return Err(failure(problem));
        }
        let (reports, guests) = (fleet.courier.reports(), fleet.courier.guests());
        fleet.expect_guests(&*fleet.register.lock().await);
        let mut tasks = fleet.tasks.lock().await;
        tasks.spawn(fleet.clone().follow_manager());
        tasks.spawn(fleet.clone().keep_edict_current());
        tasks.spawn(fleet.clone().receive_guests(guests));
        tasks.spawn(fleet.clone().take_reports(reports));
        tasks.spawn(fleet.clone().keep_reporting());
        tasks.spawn(fleet.clone().watch_conflicts());
        tasks.spawn(hooks::run(fleet.view.clone(), fleet.home.clone(), fleet.in_force.subscribe()));
        drop(tasks);
        Ok(fleet)
    }

    pub(crate) fn in_force(&self) -> Arc<InForce> {
        self.in_force.borrow().clone()
    }

    /// Reads the configuration file again. If that fails, the old one stays in force.
    pub(crate) async fn reload(&self) -> anyhow::Result<()> {
        let mut steward = self.steward.lock().await;
        if let Err(cause) = steward.reload().await {
            let message = format!("the reload failed, so the old configuration stays in force: {cause}");
            tracing::error!("{message}");
            self.view.amend_notes(|notes| notes.config_error = Some(message));
            return Err(cause);
        }
        let in_force = steward.in_force();
        let log = in_force.config.log.clone();
        let problem = tokio::task::spawn_blocking(move || logging::configure(&log)).await?.err();
        in_force.log_warnings();
        self.put_in_force(in_force, true).await;
        let problems =
            Vec::from_iter(self.open_console().await.into_iter().chain(problem.map(|it| format!("{it:#}"))));
        problems.iter().for_each(|problem| tracing::error!("{problem}"));
        self.view.amend_notes(|notes| (notes.config_error, notes.problems) = (None, problems));
        tracing::info!("reloaded {}", self.home.config().display());
        Ok(())
    }

    /// Call it with the steward locked.
    async fn put_in_force(&self, new: Arc<InForce>, even_unchanged: bool) {
        if even_unchanged || new.config != self.in_force().config {
            self.view.reconfigure(&new.config).await;
        }
        self.view.amend_notes(|notes| new.describe(notes));
        self.in_force.send_replace(new);
    }

    /// Says what could not be done.
    async fn open_console(&self) -> Option<String> {
        let (address, problem) = self.admin.reconfigure(self.in_force().config.admin.as_ref()).await;
        self.view.amend_notes(|notes| notes.admin = address);
        problem
    }

    /// Has the steward take each edict of the manager that the configuration names, or else this agent's own.
    async fn follow_manager(self: Arc<Self>) {
        let mut changes = self.in_force.subscribe();
        loop {
            let (signer, kept) = self.steward.lock().await.following();
            let mut bulletins = self.courier.bulletins(signer, kept);
            bulletins.mark_changed();
            let is_another = |in_force: &Arc<InForce>| {
                in_force.config.manager.as_ref().map_or(self.id, |it| it.id) != signer
            };
            while tokio::select! {
                changed = bulletins.changed() => changed.is_ok(),
                _ = changes.wait_for(is_another) => false,
            } {
                let Some(bulletin) = bulletins.borrow_and_update().clone() else { continue };
                let mut steward = self.steward.lock().await;
                steward.receive(signer, bulletin).await;
                self.put_in_force(steward.in_force(), false).await;
            }
        }
    }

    /// Call it before the agent is stopped.
    pub(crate) async fn stop(&self) {
        self.admin.reconfigure(None).await;
        self.tasks.lock().await.shutdown().await;
        self.save_roster().await;
    }
}
