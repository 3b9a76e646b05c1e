//! Keeps a subscription's catalog in step with its origin's. No page is used before its
//! signature is checked.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use longhaul_lar::CatalogPage;
use longhaul_transport::Backoff;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::Session;
use super::worker::Command;
use crate::class::Priorities;
use crate::error::{Error, Result};
use crate::link::Link;
use crate::share;
use crate::wire::{self, Answer, Follow, Question, SignedPage};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(15);
/// A page with no more files than this may be news that is urgent, and interrupts other work.
const NEWS_FILES: usize = 16;

/// How following goes. It outlasts sessions.
#[derive(Default)]
pub(super) struct Following {
    /// Why the last attempt failed, if waiting for the link is not the cure. Each attempt sets it anew.
    pub(super) objection: watch::Sender<Option<Error>>,
    pub(super) retry: Notify,
    /// The origin's priorities.
    pub(super) advice: Mutex<Priorities>,
}

pub(super) async fn follow(session: Arc<Session>, following: Arc<Following>) {
    let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
    loop {
        let connection = session.origin.connection().await;
        let error = tokio::select! {
            Err(error) = receive(&session, &following, &connection, &mut backoff) => error,
            () = session.origin.superseded(&connection) => continue,
        };
        if connection.is_closed() {
            continue;
        }
        if !error.is_passing() && error != Error::Stopped {
            let error = session.blame(error);
            if following.objection.send_replace(Some(error.clone())).as_ref() != Some(&error) {
                tracing::error!("share {}: {error}", session.share.name);
            }
        }
        tokio::select! {
            () = tokio::time::sleep(backoff.next_delay()) => {}
            () = following.retry.notified() => {}
            _ = connection.closed() => {}
        }
    }
}

async fn receive(
    session: &Arc<Session>,
    following: &Following,
    connection: &Link,
    backoff: &mut Backoff,
) -> Result<std::convert::Infallible> {
    // Not from the view: a page may still be on its way to the index from the last attempt.
    let cursor = share::ask(&session.commands, Command::Cursor).await?;
    let mut stream = wire::ask(connection, &session.share.name, Question::Follow(Follow { cursor })).await?;
    loop {
        let signed = match wire::next_answer(&mut stream).await? {
            Answer::Catalog(signed) => signed,
            Answer::Advice(advice) => {
                *following.advice.lock() = advice.into();
                let _ = session.commands.send(Command::Reconfigure);
                continue;
            }
            _ => return Err(wire::unexpected()),
        };
        let own = session.clone();
        let page =
            tokio::task::spawn_blocking(move || open(&own, signed)).await.map_err(|_| Error::Stopped)??;
        if page.contents().nth(NEWS_FILES).is_none() {
            session.called.store(0, Relaxed);
        }
        share::ask(&session.commands, |reply| Command::Apply(Box::new(page), reply)).await?;
        following.objection.send_if_modified(|objection| objection.take().is_some());
        backoff.reset();
    }
}

fn open(session: &Session, signed: SignedPage) -> Result<CatalogPage> {
    let text = wire::signed_text(&session.share.name, &signed.page);
    if !session.origin.id.verify(wire::CATALOG_CONTEXT, &text, &signed.signature) {
        return Err(Error::Share("the catalog is refused: it does not bear the origin's signature".into()));
    }
    let page = CatalogPage::decode(&signed.page)?;
    let manifest = signed.manifest.unpack()?;
    if !manifest.is_empty() {
        let _ = session.commands.send(Command::Pages(manifest));
    }
    Ok(page)
}
