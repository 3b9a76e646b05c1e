//! What all methods need: finding things, taking turns, conditions, and making one change.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::{HeaderMap, StatusCode};
use longhaul_engine::{Caller, Fault, Node, Permission, Volume};
use longhaul_lar::{After, Edit, Form};
use parking_lot::RwLockReadGuard;

use super::conditions::{self, Condition};
use super::notes::{Lock, Notes};
use super::place::Place;
use super::{Dav, Failure, Result, header, said};
use crate::edge::http::conditions::Validators;

pub(super) const PAGE_ENTRIES: usize = 1000;
/// For another site to give way, or for content to come.
const PATIENCE: Duration = Duration::from_secs(50);
const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Request {
    pub(super) dav: Arc<Dav>,
    pub(super) headers: HeaderMap,
    pub(super) place: Place,
    /// For reading.
    pub(super) caller: Caller,
    pub(super) reader: u64,
}

/// The right to change some places, until it is dropped.
pub(super) struct Turn(Arc<Dav>, Vec<Place>);

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.busy.lock().retain(|place| !self.1.contains(place));
        self.0.freed.notify_waiters();
    }
}

pub(super) fn is_folder(node: &Node) -> bool {
    node.inode.form == Form::Folder
}

/// WebDAV names no user, so a change is made as the owner of what it changes.
fn owner_of(node: &Node) -> Caller {
    match node.inode.uid {
        0 => Caller::Trusted,
        uid => Caller::User { uid, gids: vec![node.inode.gid] },
    }
}

pub(super) async fn patiently<T, F: Future<Output = Result<T, Fault>>>(
    work: impl Fn() -> F,
) -> Result<T, Fault> {
    let began = Instant::now();
    loop {
        match work().await {
            Err(Fault::Busy) if began.elapsed() < PATIENCE => tokio::time::sleep(RETRY).await,
            result => return result,
        }
    }
}

impl Request {
    pub(super) fn notes(&self) -> RwLockReadGuard<'_, Notes> {
        self.dav.notebook.notes.read()
    }

    pub(super) fn volume(&self, place: &Place) -> Result<Volume, Fault> {
        place.share().and_then(|share| self.dav.engine.volume(&share).ok()).ok_or(Fault::NotFound)
    }

    pub(super) fn check_writable(&self, place: &Place) -> Result<()> {
        if place.share().is_none() {
            return said(StatusCode::FORBIDDEN, "shares are made in the configuration");
        }
        match self.volume(place).map(|volume| volume.is_writable()) {
            Ok(true) => Ok(()),
            Ok(false) => said(
                StatusCode::FORBIDDEN,
                "the share is read-only here: this site is not among its `writers`, or is cut off",
            ),
            Err(_) if place.parent().is_none() => {
                said(StatusCode::FORBIDDEN, "shares are made in the configuration")
            }
            Err(_) => said(StatusCode::CONFLICT, "there is no such share"),
        }
    }

    /// With `follows`, a symlink at the end is followed too. It fails for what the caller may not read.
    pub(super) async fn find(&self, place: &Place, follows: bool) -> Result<Option<Node>> {
        let volume = self.volume(place)?;
        let found = match place.parent().filter(|_| !follows) {
            None => volume.resolve(&self.caller, &place.path(), true).await,
            Some(parent) => match volume.resolve(&self.caller, &parent.path(), true).await {
                Ok(folder) => volume.lookup(&self.caller, &folder, &place.name()).await,
                failure => failure,
            },
        };
        match found {
            Err(Fault::NotFound | Fault::NotFolder) => Ok(None),
            found => Ok(Some(self.readable(found?)?)),
        }
    }

    pub(super) fn readable(&self, node: Node) -> Result<Node, Fault> {
        let is_link = matches!(node.inode.form, Form::Symlink(_));
        if is_link || node.allows(&self.caller, Permission::Read) { Ok(node) } else { Err(Fault::Denied) }
    }

    pub(super) async fn folder_of(&self, place: &Place) -> Result<Node> {
        let Some(parent) = place.parent() else {
            return said(StatusCode::FORBIDDEN, "a share's top stays where it is");
        };
        let folder = self.find(&parent, true).await?.filter(is_folder);
        folder.map_or_else(|| said(StatusCode::CONFLICT, "the folder for it does not exist"), Ok)
    }

    /// The next page of a folder. It is empty at the end.
    pub(super) async fn members(
        &self,
        place: &Place,
        folder: &Node,
        after: &mut Vec<u8>,
    ) -> Result<Vec<Node>, Fault> {
        let page =
            self.volume(place)?.list(&self.caller, folder, After::Name(after.clone()), PAGE_ENTRIES).await?;
        if let Some(last) = page.last() {
            after.clone_from(&last.inode.name);
        }
        Ok(page)
    }

    pub(super) async fn turn(&self, places: &[&Place]) -> Result<Turn, Fault> {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        loop {
            let freed = self.dav.freed.notified();
            {
                let mut busy = self.dav.busy.lock();
                if !busy.iter().any(|other| places.iter().any(|place| place.overlaps(other))) {
                    busy.extend(places.iter().copied().cloned());
                    return Ok(Turn(self.dav.clone(), places.iter().copied().cloned().collect()));
                }
            }
            tokio::time::timeout_at(deadline, freed).await.map_err(|_| Fault::Busy)?;
        }
    }

    /// Checks those of HTTP and of WebDAV. `node` is what is at the request's own place. Returns the lock tokens that
    /// have been shown.
    pub(super) async fn check_conditions(&self, node: Option<&Node>) -> Result<Vec<String>> {
        let failed = || said(StatusCode::PRECONDITION_FAILED, "it is not as the request's conditions say");
        if !Validators::allow_change(node, &self.headers) {
            return failed();
        }
        let Some(lists) = header(&self.headers, "if") else { return Ok(Vec::new()) };
        let Some(lists) = conditions::parse(lists, &self.place) else {
            return said(StatusCode::BAD_REQUEST, "the If header is malformed");
        };
        let (mut holds, mut tokens) = (false, Vec::new());
        for conditions::List { place, conditions } in lists {
            let has_tag = conditions.iter().any(|it| matches!(it.0, Condition::Tag(_)));
            let node = if has_tag { self.find(&place, true).await.ok().flatten() } else { None };
            let tag = node.and_then(|node| Validators::of(&node).etag);
            let notes = self.notes();
            // Clients show a folder's lock as if it were that of the name that they add to it.
            let is_on_it = |lock: &&Lock| lock.covers(&place) || place.parent().as_ref() == Some(&lock.place);
            holds |= conditions.iter().all(|(condition, is_so)| match condition {
                Condition::Token(token) => {
                    notes.live_locks().filter(is_on_it).any(|lock| lock.token == *token) == *is_so
                }
                Condition::Tag(wanted) => (tag.as_ref() == Some(wanted)) == *is_so,
            });
            tokens.extend(
                conditions
                    .into_iter()
                    .filter_map(|it| if let Condition::Token(token) = it.0 { Some(token) } else { None }),
            );
        }
        if holds { Ok(tokens) } else { failed() }
    }

    /// `of` is the file that is written, or the folder that is changed.
    pub(super) async fn change(&self, place: &Place, of: &Node, edit: Edit) -> Result<Option<Node>> {
        self.check_writable(place)?;
        let change = || async { self.volume(place)?.change(&owner_of(of), of, edit.clone(), true).await };
        patiently(change).await.map_err(|fault| refusal(fault, of))
    }
}

/// No token would help with what the owner may not do.
fn refusal(fault: Fault, of: &Node) -> Failure {
    let why = match (&fault, of.inode.uid) {
        (Fault::Denied, 0) => {
            "it belongs to root, and a branch never writes as root; at the origin, give it to another user"
        }
        (Fault::Denied, _) => "its owner may not change it, or the origin refuses",
        _ => return fault.into(),
    };
    Failure::Said(StatusCode::FORBIDDEN, why.into())
}
