//! Keeps a subscription's catalog in step with its origin's, by way of whichever peer is followed. No
//! page is used before the origin's signature on it is checked.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use longhaul_lar::{Arrival, CatalogPage, Position};
use longhaul_transport::{Backoff, PeerId, RecvStream};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, watch};

use super::command::Command;
use super::records::Record;
use super::{Session, blame};
use crate::error::{Error, Result};
use crate::link::Link;
use crate::peer::Peer;
use crate::share;
use crate::wire::{self, Answer, Follow, Question, SignedPage};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(15);
/// A page with no more files than this may be news that is urgent, and interrupts other work.
const NEWS_FILES: usize = 16;
/// The rest after a snapshot doubles between these two for as long as another is wanted at once.
const FIRST_SNAPSHOT_REST: Duration = Duration::from_secs(5);
const LONGEST_SNAPSHOT_REST: Duration = Duration::from_secs(900);

/// How following goes. It outlasts sessions.
#[derive(Default)]
pub(super) struct Following {
    /// Why the last attempt at the origin failed, if waiting for the link is not the cure. Each attempt
    /// sets it anew.
    pub(super) objection: watch::Sender<Option<Error>>,
    /// The same of a relay. Nobody gives up over that, since another may do.
    pub(super) relay_objection: Mutex<Option<(PeerId, Error)>>,
    pub(super) retry: Notify,
}

/// A page whose signature is good.
struct Opened {
    page: CatalogPage,
    signed: Vec<u8>,
    more: bool,
}

pub(super) async fn follow(session: Arc<Session>, following: Arc<Following>) {
    loop {
        session.neighbourhood.with(|it| it.followed, |peer| follow_peer(&session, &following, peer)).await;
    }
}

pub(super) async fn take_snapshots(session: Arc<Session>) {
    let mut wanted = session.snapshot_wanted.subscribe();
    let mut rest = Backoff::new(FIRST_SNAPSHOT_REST, LONGEST_SNAPSHOT_REST);
    loop {
        if tokio::time::timeout(FIRST_SNAPSHOT_REST, wanted.changed()).await.is_err() {
            rest.reset();
            let _ = wanted.changed().await;
        }
        let position = *wanted.borrow();
        if let Some(Err(error)) =
            session.neighbourhood.with(|it| it.followed, |peer| take_snapshot(&session, peer, position)).await
        {
            tracing::debug!("share {}: no snapshot of the catalog: {error}", session.share.name);
        }
        tokio::time::sleep(rest.next_delay()).await;
        wanted.mark_unchanged();
    }
}

async fn follow_peer(session: &Arc<Session>, following: &Following, peer: Arc<Peer>) {
    let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
    loop {
        let connection = peer.connection().await;
        let error = tokio::select! {
            Err(error) = receive(session, following, &connection, &mut backoff) => error,
            () = peer.superseded(&connection) => continue,
        };
        if connection.is_closed() {
            continue;
        }
        if !error.is_interruption() {
            let error = blame(&peer, error);
            let before = if peer.id == session.neighbourhood.origin.id {
                following.objection.send_replace(Some(error.clone()))
            } else {
                session.neighbourhood.pass_over(peer.id);
                following.relay_objection.lock().replace((peer.id, error.clone())).map(|(_, error)| error)
            };
            if before.as_ref() != Some(&error) {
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
    link: &Link,
    backoff: &mut Backoff,
) -> Result<std::convert::Infallible> {
    let neighbourhood = &session.neighbourhood;
    // Not from the view: a page may still be on its way to the index from the last attempt.
    let position = share::ask(&session.commands, |reply| Command::Record(Record::Position(reply))).await?;
    let mut stream = ask(session, link, position).await?;
    let firsthand = link.peer() == neighbourhood.origin.id;
    loop {
        let Opened { page, signed, more } = next_page(session, &mut stream).await?;
        // The origin can go on from where we are, which spares us comparing every file again.
        if !firsthand
            && page.starts_over()
            && position.cursor.is_some_and(|it| it.generation == page.cursor().generation)
        {
            neighbourhood.pass_over(link.peer());
            if neighbourhood.bearings.borrow().followed != link.peer() {
                return Err(Error::Stopped);
            }
        }
        if page.contents().nth(NEWS_FILES).is_none() {
            session.called.store(0, Relaxed);
        }
        let page = Box::new((page, Arrival { signed: session.relays.then_some(signed), firsthand, more }));
        share::ask(&session.commands, |reply| Command::Record(Record::Apply(page, reply))).await?;
        following.objection.send_if_modified(|objection| objection.take().is_some());
        following.relay_objection.lock().take();
        backoff.reset();
    }
}

async fn take_snapshot(session: &Arc<Session>, peer: Arc<Peer>, mut position: Position) -> Result<()> {
    let mut stream = ask(session, &peer.connection().await, position).await?;
    loop {
        let Opened { page, signed, more } = next_page(session, &mut stream).await?;
        let page = Box::new((page, position, signed));
        position =
            share::ask(&session.commands, |reply| Command::Record(Record::Snapshot(page, reply))).await?;
        if !more && position.cursor.is_some_and(|cursor| cursor.version >= cursor.horizon) {
            return Ok(());
        }
    }
}

async fn ask(session: &Session, link: &Link, position: Position) -> Result<RecvStream> {
    let origin = session.neighbourhood.origin.id.as_bytes().to_vec();
    wire::ask(link, &session.share.name, Question::Follow(Follow { position, origin })).await
}

async fn next_page(session: &Arc<Session>, stream: &mut RecvStream) -> Result<Opened> {
    let Answer::Catalog(signed) = wire::next_answer(stream).await? else { return Err(wire::unexpected()) };
    let own = session.clone();
    tokio::task::spawn_blocking(move || open(&own, signed)).await.map_err(|_| Error::Stopped)?
}

fn open(session: &Session, signed: SignedPage) -> Result<Opened> {
    let text = wire::signed_text(&session.share.name, &signed.page);
    if !session.neighbourhood.origin.id.verify(wire::CATALOG_CONTEXT, &text, &signed.signature) {
        return Err(Error::Share("the catalog is refused: it does not bear the origin's signature".into()));
    }
    let page = CatalogPage::decode(&signed.page)?;
    session.keep_manifest(signed.manifest.clone().unpack()?);
    Ok(Opened { page, signed: signed.encode_to_vec(), more: signed.more })
}
