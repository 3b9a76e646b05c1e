//! PUT, MKCOL and DELETE. A file gets its new bytes all at once, and only when all have come.

use std::time::Duration;

use bytes::BytesMut;
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::header::HeaderName;
use longhaul_engine::{Fault, Node};
use longhaul_lar::{Draft, Edit, Making, Refusal, Setting};
use tokio::time::timeout;

use super::notes::Notes;
use super::place::Place;
use super::request::{PAGE_ENTRIES, Request, is_folder};
use super::tree::{Tree, Visit};
use super::{Failure, Result, header, said};
use crate::edge::http::conditions::Validators;
use crate::edge::http::{Response, STALL_TIME, whole, with_any};

const WRITE_BYTES: usize = 1 << 20;
/// A PUT is tried again when another site has got in between its look and its change.
const MAX_TRIES: usize = 4;
const RETRY: Duration = Duration::from_millis(100);
const LOCK_TESTS_AT_ONCE: usize = 64;

pub(super) fn done(is_new: bool) -> Response {
    whole(if is_new { StatusCode::CREATED } else { StatusCode::NO_CONTENT }, String::new())
}

impl Request {
    pub(super) async fn put(&self, body: &mut Incoming) -> Result<Response> {
        if self.headers.contains_key("content-range") {
            return said(StatusCode::BAD_REQUEST, "a file is put whole");
        }
        // Before the upload too, so that nobody sends one in vain.
        self.check_put().await?;
        let draft = self.receive(body).await?;
        // As ownCloud's clients and rclone send it.
        let modified = header(&self.headers, "x-oc-mtime")
            .and_then(|it| it.parse::<i64>().ok()?.checked_mul(1_000_000_000));
        let _turn = self.turn(&[&self.place]).await?;
        let mut tries = 1..MAX_TRIES;
        let (old, new) = loop {
            let (old, tokens) = self.check_put().await?;
            if let Some(old) = &old {
                self.check_foreign_locks(&self.place, old, &tokens).await?;
            }
            match self.fill(&self.place, old.as_ref(), draft.clone(), modified).await {
                Err(Failure::Fault(Fault::Stale | Fault::Refused(Refusal::Exists)))
                    if tries.next().is_some() =>
                {
                    tokio::time::sleep(RETRY).await;
                }
                new => break (old, new?),
            }
        };
        let response = new.as_ref().map(Validators::of).unwrap_or_default().mark(done(old.is_none()));
        Ok(with_any(response, HeaderName::from_static("x-oc-mtime"), modified.map(|_| "accepted")))
    }

    async fn check_put(&self) -> Result<(Option<Node>, Vec<String>)> {
        self.check_writable(&self.place)?;
        let old = self.find(&self.place, true).await?;
        match &old {
            Some(old) if is_folder(old) => return said(StatusCode::METHOD_NOT_ALLOWED, "it is a folder"),
            Some(_) => {}
            None => drop(self.folder_of(&self.place).await?),
        }
        let tokens = self.check_conditions(old.as_ref()).await?;
        self.check_locks(&self.place, &tokens, old.is_none()).map(|()| (old, tokens))
    }

    async fn receive(&self, body: &mut Incoming) -> Result<Draft> {
        // macOS sends a file in chunks, and its size so.
        let size = body
            .size_hint()
            .exact()
            .or(header(&self.headers, "x-expected-entity-length").and_then(|it| it.parse().ok()));
        let mut upload = self.volume(&self.place)?.upload(size).await?;
        let mut gathered = BytesMut::new();
        let cut_short = || {
            Failure::Said(
                StatusCode::BAD_REQUEST,
                "the file has not come whole, so nothing is changed".into(),
            )
        };
        while let Some(frame) = timeout(STALL_TIME, body.frame()).await.map_err(|_| cut_short())? {
            gathered.extend_from_slice(&frame.map_err(|_| cut_short())?.into_data().unwrap_or_default());
            if gathered.len() >= WRITE_BYTES {
                upload.append(gathered.split_to(WRITE_BYTES).freeze()).await?;
            }
        }
        upload.append(gathered.freeze()).await?;
        if size.is_some_and(|size| size != upload.size()) {
            return Err(cut_short());
        }
        Ok(upload.finish().await?)
    }

    /// Gives those bytes to the `old` file, if that is still as it was, or else to a new one.
    pub(super) async fn fill(
        &self,
        place: &Place,
        old: Option<&Node>,
        draft: Draft,
        modified: Option<i64>,
    ) -> Result<Option<Node>> {
        match old {
            Some(old) if old.inode.mode & 0o200 == 0 => said(StatusCode::FORBIDDEN, "the file is read-only"),
            Some(old) => {
                self.change(
                    place,
                    old,
                    Edit::Fill { id: old.inode.id, draft, of: old.inode.content(), modified },
                )
                .await
            }
            None => self.make(place, Making::Filled(draft), modified, 0o666).await,
        }
    }

    /// It is as open as its folder, but no more than `mask`.
    pub(super) async fn make(
        &self,
        place: &Place,
        what: Making,
        modified: Option<i64>,
        mask: u32,
    ) -> Result<Option<Node>> {
        let folder = self.folder_of(place).await?;
        let mode = Some((folder.inode.mode | 0o700) & mask);
        let setting = Setting { mode, modified: modified.map(Some), ..Setting::default() };
        let made = self
            .change(place, &folder, Edit::Make { folder: folder.inode.id, name: place.name(), what, setting })
            .await?;
        // Properties may be left from something of that name that was removed in another way.
        if self.notes().properties.contains_key(place) {
            self.dav.notebook.change(|notes| drop(notes.properties.remove(place))).await?;
        }
        Ok(made)
    }

    pub(super) async fn mkcol(&self, body: &[u8]) -> Result<Response> {
        self.check_writable(&self.place)?;
        if !body.is_empty() {
            return said(StatusCode::UNSUPPORTED_MEDIA_TYPE, "MKCOL takes no body");
        }
        let _turn = self.turn(&[&self.place]).await?;
        let taken = || said(StatusCode::METHOD_NOT_ALLOWED, "the name is taken");
        if self.find(&self.place, false).await?.is_some() {
            return taken();
        }
        self.check_locks(&self.place, &self.check_conditions(None).await?, true)?;
        match self.make(&self.place, Making::Folder, None, 0o777).await {
            Err(Failure::Fault(Fault::Refused(Refusal::Exists))) => taken(),
            made => made.map(|_| done(true)),
        }
    }

    pub(super) async fn delete(&self) -> Result<Response> {
        self.check_writable(&self.place)?;
        let _turn = self.turn(&[&self.place]).await?;
        let node = self.find(&self.place, false).await?.ok_or(Fault::NotFound)?;
        if is_folder(&node)
            && header(&self.headers, "depth").is_some_and(|depth| !depth.eq_ignore_ascii_case("infinity"))
        {
            return said(StatusCode::BAD_REQUEST, "a folder is deleted with all that it holds");
        }
        let tokens = self.check_conditions(Some(&node)).await?;
        self.check_locks(&self.place, &tokens, true)?;
        let folder = self.folder_of(&self.place).await?;
        self.check_tree(&self.place, &node, &tokens).await?;
        self.remove(&folder, &self.place, &node).await?;
        self.amend_notes(&[&self.place], |notes| notes.forget(&self.place, false)).await.map(|()| done(false))
    }

    /// Checks that the caller may read all of it, and that none of its files is locked elsewhere.
    pub(super) async fn check_tree(&self, top: &Place, node: &Node, tokens: &[String]) -> Result<()> {
        let check = |(place, node): (Place, Node)| async move {
            let checked = async { self.check_foreign_locks(&place, &self.readable(node)?, tokens).await };
            checked.await.map_err(|failure| failure.at(&place, top))
        };
        let (mut tree, mut files) = (Tree::new(self, top, node, true), Vec::new());
        while let Some(visit) = tree.next().await? {
            match visit {
                Visit::Enter(place, node) if is_folder(&node) => check((place, node)).await?,
                Visit::Enter(place, node) => files.push((place, node)),
                Visit::Leave(place, _) if place == *top || files.len() >= PAGE_ENTRIES => {
                    let checks = stream::iter(std::mem::take(&mut files)).map(check);
                    checks.buffered(LOCK_TESTS_AT_ONCE).try_collect::<()>().await?;
                }
                Visit::Leave(..) => {}
            }
        }
        Ok(())
    }

    /// Removes it with all that is beneath it.
    pub(super) async fn remove(&self, folder: &Node, top: &Place, node: &Node) -> Result<()> {
        let mut tree = Tree::new(self, top, node, true);
        while let Some(visit) = tree.next().await? {
            let Visit::Leave(place, node) = visit else { continue };
            let folder = tree.folder().unwrap_or(folder);
            let edit =
                Edit::Remove { folder: folder.inode.id, name: place.name(), is_folder: is_folder(&node) };
            self.change(&place, folder, edit).await.map_err(|failure| failure.at(&place, top))?;
        }
        Ok(())
    }

    /// Brings locks and properties into line after a change to those places, if they have any.
    pub(super) async fn amend_notes(&self, places: &[&Place], change: impl FnOnce(&mut Notes)) -> Result<()> {
        if places.iter().any(|place| self.notes().has_any_within(place)) {
            self.dav.notebook.change(change).await?;
            self.dav.free_claims().await;
        }
        Ok(())
    }
}
