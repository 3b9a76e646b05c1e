//! The thread of a subscription that has no mirror, and so only keeps the catalog.

use std::sync::mpsc::Receiver;

use longhaul_lar::{Error as LarError, Listing, Reports};

use super::Subscription;
use super::command::Command;
use super::session::Opening;
use crate::error::Error;
use crate::share::{Command as _, View};
use crate::status::ShareState;

/// Works until something fails.
pub(super) fn run(
    subscription: &Subscription,
    commands: &Receiver<Command>,
    carried: &mut Vec<Command>,
) -> Result<(), LarError> {
    let share = &subscription.share;
    let (mut listing, store) = Listing::open(&share.index, &subscription.origin.id.to_string())?;
    let opening = Opening::new(subscription, store, None);
    let session = opening.session.clone();
    let view = |listing: &Listing| {
        let summary = listing.summary()?;
        let activity = (!summary.settled).then_some(ShareState::Fetching);
        Ok::<_, LarError>(View { summary, store: Some(session.store.clone()), fault: None, activity })
    };
    opening.announce(view(&listing)?)?;
    while share.progress.check().is_ok() {
        match carried.pop().or_else(|| commands.recv().ok()) {
            Some(Command::Record(record)) => {
                if let Some(applied) = record.keep(&mut listing, &session)? {
                    share.view.send_replace(view(&listing)?);
                    applied.conclude(&session);
                }
            }
            Some(Command::Audit { reply, .. }) => drop(reply.send(Ok(Reports::default()))),
            Some(Command::Finish(finish)) => drop(finish.reply.send(Ok(false))),
            Some(command) => {
                command.fail(&Error::Share(format!("{} has no `mirror` to put files in", share.name)))
            }
            None => break,
        }
    }
    opening.close(&listing);
    Ok(())
}
