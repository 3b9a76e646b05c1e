//! COPY and MOVE. A file takes another's place in one step, and nothing leaves a share before all of it is in the other.

use hyper::StatusCode;
use longhaul_engine::{Caller, Fault, Node, Volume};
use longhaul_lar::{Draft, Edit, Form, Making, TOP_INODE};

use super::changes::done;
use super::notes::Notes;
use super::place::Place;
use super::request::{Request, is_folder};
use super::tree::{Tree, Visit};
use super::{Failure, Result, header, said};
use crate::edge::http::{Response, writers};

struct Transfer<'a> {
    node: Node,
    to: &'a Place,
    /// That of the destination.
    folder: Node,
    is_move: bool,
    is_deep: bool,
    tokens: Vec<String>,
}

impl Request {
    pub(super) async fn transfer(&self, is_move: bool) -> Result<Response> {
        let (from, to) = (&self.place, &self.destination()?);
        self.check_writable(to)?;
        if is_move {
            self.check_writable(from)?;
        }
        let (is_deep, overwrites) = self.depth_and_overwrite(is_move)?;
        let _turn = self.turn(&[to, from][..if is_move { 2 } else { 1 }]).await?;
        let node = self.find(from, !is_move).await?.ok_or(Fault::NotFound)?;
        let folder = self.folder_of(to).await?;
        let old = self.find(to, false).await?;
        let tokens = self.check_conditions(Some(&node)).await?;
        let is_new = old.is_none();
        if !is_new && !overwrites {
            return said(StatusCode::PRECONDITION_FAILED, "the destination exists");
        }
        let holds_source = match &old {
            Some(old) => self.is_within(from, &node, old).await?,
            None => false,
        };
        if holds_source || from.overlaps(to) || self.is_within(to, &folder, &node).await? {
            return said(
                StatusCode::FORBIDDEN,
                "the source and the destination are the same, or one holds the other",
            );
        }
        self.check_locks(to, &tokens, is_new || old.as_ref().is_some_and(is_folder))?;
        if is_move {
            self.check_locks(from, &tokens, true)?;
            self.check_foreign_locks(from, &node, &tokens).await?;
        }
        if let Some(old) = &old {
            self.check_tree(to, old, &tokens).await?;
        }
        let transfer = Transfer { node, to, folder, is_move, is_deep, tokens };
        let copied = match old {
            Some(old) if old.inode.content().is_none() || transfer.node.inode.content().is_none() => {
                self.supplant(&transfer, &old).await?
            }
            old => self.deliver(&transfer, old.as_ref()).await?,
        };
        self.remove_copied(copied).await?;
        let amend = |notes: &mut Notes| {
            notes.forget(to, true);
            notes.copy_properties(from, to, is_deep);
            if is_move {
                notes.forget(from, false);
            }
        };
        self.amend_notes(&[from, to], amend).await?;
        // Whoever saves by renaming keeps the lock on the name.
        if let Some(new) = self.find(to, false).await.ok().flatten() {
            self.reclaim(to, &new, &transfer.tokens).await.ok();
        }
        Ok(done(is_new))
    }

    /// Whether a folder's members go too, and whether what is at the destination may be replaced.
    fn depth_and_overwrite(&self, is_move: bool) -> Result<(bool, bool)> {
        let flag = |name| header(&self.headers, name).map(str::to_ascii_lowercase);
        match (flag("depth").as_deref(), flag("overwrite").as_deref()) {
            (depth @ (None | Some("infinity" | "0")), overwrite @ (None | Some("t" | "f"))) => {
                Ok((is_move || depth != Some("0"), overwrite != Some("f")))
            }
            _ => said(StatusCode::BAD_REQUEST, "Depth must be 0 or infinity, and Overwrite T or F"),
        }
    }

    /// `old` is a file. Returns what a move has yet to remove.
    async fn deliver(&self, transfer: &Transfer<'_>, old: Option<&Node>) -> Result<Vec<(Place, Node)>> {
        let from = &self.place;
        let Transfer { node, to, folder, is_move, tokens, .. } = transfer;
        if *is_move {
            let source = self.folder_of(from).await?;
            if from.share() == to.share() {
                match self.rename(from, &source, to, folder).await {
                    // Each owner can do a half of it.
                    Err(Failure::Said(StatusCode::FORBIDDEN, _)) if source.inode.uid != folder.inode.uid => {}
                    renamed => return renamed.map(|()| Vec::new()),
                }
            }
            self.check_tree(from, node, tokens).await?;
        }
        let copied = self.copy(transfer, old).await?;
        Ok(if *is_move { copied } else { Vec::new() })
    }

    /// What cannot be replaced in one step is put aside, and comes back if the new one fails.
    async fn supplant(&self, transfer: &Transfer<'_>, old: &Node) -> Result<Vec<(Place, Node)>> {
        let Transfer { to, folder, .. } = transfer;
        let aside = to
            .parent()
            .unwrap_or_default()
            .join(format!("replaced-{:016x}", rand::random::<u64>()).as_bytes());
        self.rename(to, folder, &aside, folder).await?;
        let delivered = self.deliver(transfer, None).await;
        if delivered.is_ok() {
            return self.remove(folder, &aside, old).await.and(delivered);
        }
        // A rename can fail after it has been made, and there is then no other copy.
        if let Some(part) = self.find(to, false).await?
            && self.find(&self.place, false).await?.is_some()
        {
            self.remove(folder, to, &part).await?;
        }
        if self.find(to, false).await?.is_none() {
            self.rename(&aside, folder, to, folder).await?;
        }
        delivered
    }

    async fn rename(&self, from: &Place, source: &Node, to: &Place, folder: &Node) -> Result<()> {
        let edit = Edit::Rename {
            folder: source.inode.id,
            name: from.name(),
            to_folder: folder.inode.id,
            to_name: to.name(),
        };
        self.change(from, source, edit).await.map(drop)
    }

    fn destination(&self) -> Result<Place> {
        let own = writers::host(&self.headers).map(|host| host.host().to_ascii_lowercase());
        match self.headers.get("destination").and_then(|url| Place::in_url(url.as_bytes())) {
            Some((host, place)) if host.is_none() || host == own => Ok(place),
            Some(_) => said(StatusCode::BAD_GATEWAY, "the destination is on another server"),
            None => said(StatusCode::BAD_REQUEST, "it needs a Destination, which is a URL of this server"),
        }
    }

    /// Whether `node` is `other`, or beneath it. Paths cannot tell, because of symlinks.
    async fn is_within(&self, place: &Place, node: &Node, other: &Node) -> Result<bool> {
        let (volume, mut node) = (self.volume(place)?, node.clone());
        if node.handle.volume_id() != other.handle.volume_id() {
            return Ok(false);
        }
        while node.inode.number != other.inode.number && node.inode.id != TOP_INODE {
            node = volume.folder_of(&node).await?;
        }
        Ok(node.inode.number == other.inode.number)
    }

    /// `old` is a file. Returns what it has copied, each folder after its members.
    async fn copy(&self, transfer: &Transfer<'_>, old: Option<&Node>) -> Result<Vec<(Place, Node)>> {
        let mut tree = Tree::new(self, &self.place, &transfer.node, transfer.is_deep);
        let (mut destinations, mut copied) = (Vec::<Place>::new(), Vec::new());
        while let Some(visit) = tree.next().await? {
            match (visit, destinations.last()) {
                (Visit::Enter(from, node), None) => {
                    self.copy_one(&from, &node, transfer.to, old).await?;
                    destinations.push(transfer.to.clone());
                }
                (Visit::Enter(from, node), Some(folder)) => {
                    let to = folder.join(&node.inode.name);
                    let copy = async { self.copy_one(&from, &self.readable(node)?, &to, None).await };
                    copy.await.map_err(|failure| failure.of_member(&from))?;
                    destinations.push(to);
                }
                (Visit::Leave(from, node), _) => {
                    destinations.pop();
                    copied.push((from, node));
                }
            }
        }
        Ok(copied)
    }

    /// Of a folder, it copies no member.
    async fn copy_one(&self, from: &Place, node: &Node, to: &Place, old: Option<&Node>) -> Result<()> {
        // No more people can read a copy than its original.
        let mask = (node.inode.mode | 0o722) & 0o777;
        let modified = i64::try_from(node.inode.modified).ok();
        match &node.inode.form {
            Form::Folder => drop(self.make(to, Making::Folder, None, mask).await?),
            Form::Symlink(target) => drop(self.make(to, Making::Symlink(target.clone()), None, mask).await?),
            _ if old.is_some() => {
                drop(self.fill(to, old, self.draft_of(from, node, to).await?, modified).await?)
            }
            _ => {
                let mask = node.inode.mode & 0o777 | 0o600;
                self.make(to, Making::Filled(self.draft_of(from, node, to).await?), modified, mask).await?;
            }
        }
        Ok(())
    }

    async fn draft_of(&self, from: &Place, node: &Node, to: &Place) -> Result<Draft> {
        let volume = self.volume(from)?;
        // Another site may have been writing to it when it was listed.
        let node = volume.node(&node.handle).await?;
        let size = node.inode.content().ok_or(Fault::NotFile)?.size;
        let mut upload = self.volume(to)?.upload(Some(size)).await?;
        for offset in (0..size).step_by(Volume::MAX_READ_BYTES as usize) {
            let read = volume
                .read(&Caller::Trusted, self.reader, &node, offset..size, Volume::MAX_READ_BYTES)
                .await?;
            upload.append(read.finish().await?.concat().into()).await?;
        }
        if node.is_unchanged() { Ok(upload.finish().await?) } else { Err(Fault::Stale.into()) }
    }

    /// What has been changed or added since it was copied stays.
    async fn remove_copied(&self, copied: Vec<(Place, Node)>) -> Result<()> {
        for (place, node) in copied {
            let remove = async {
                let Some(now) = self.find(&place, false).await? else { return Ok(()) };
                if !is_folder(&node) && (now.inode.id, now.tag()) != (node.inode.id, node.tag()) {
                    return said(
                        StatusCode::CONFLICT,
                        "it has been changed since it was copied, and is in both places",
                    );
                }
                let folder = self.folder_of(&place).await?;
                let edit =
                    Edit::Remove { folder: folder.inode.id, name: place.name(), is_folder: is_folder(&node) };
                self.change(&place, &folder, edit).await.map(drop)
            };
            remove.await.map_err(|failure| failure.of_member(&place))?;
        }
        Ok(())
    }
}
