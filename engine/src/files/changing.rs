//! Changes a share: under a write lease while the site is connected, and into the journal in any case.

use std::time::Duration;

use longhaul_lar::{Author, Edit, Edited, Inode, Journal, Lens, Making, Refusal, brood_of};
use tokio::time::{sleep, timeout, timeout_at};

use super::{Caller, Fault, Node, Result, Volume};
use crate::class::Class;
use crate::leases::Ticket;
use crate::status::WritingMode;
use crate::writing::{Scribe, off_network};

/// A change that cannot be begun within this time is not made, and its maker is to try again.
const PATIENCE: Duration = Duration::from_secs(8);
/// A lease is asked for for this long, so that it is there for the next try.
const ASKING_TIME: Duration = Duration::from_secs(30);
/// The origin takes changes only between its scans. Past this, the lease alone keeps other sites right.
const THROUGH_PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(50);
/// A new name waits for the origin only if no more than this has to cross first.
const MAX_THROUGH_BYTES: u64 = 64 << 10;

/// One try at a change.
struct Attempt {
    author: Author,
    edit: Edit,
    of: Inode,
    new_id: u64,
    tickets: Option<Vec<Ticket>>,
    is_stable: bool,
    /// Whether a change of names is to wait for the origin, however much has to cross, or only if that is little.
    must_go_through: bool,
    may_go_through: bool,
}

enum Progress {
    Done(Done),
    /// So many bytes of this file have to be in the journal first.
    NeedsCopy(Inode, u64),
    /// It needs other leases than it has.
    Again,
}

/// What a change that is in the journal has concerned.
struct Done {
    id: u64,
    number: u64,
    /// What that is now.
    inode: Option<Inode>,
    /// Whether the journal is going to keep the origin's answer for us.
    is_awaited: bool,
}

impl Attempt {
    fn run(&self, scribe: &Scribe, journal: &mut Journal, lens: &Lens<'_>) -> Result<Progress, Refusal> {
        let (numbers, _) = journal.scope(lens, &self.edit)?;
        if self.tickets.as_ref().is_some_and(|tickets| !scribe.holds(tickets, &numbers)) {
            return Ok(Progress::Again);
        }
        // Another version may have come while the lease was waited for.
        if journal.inode(lens, self.of.id)?.is_none_or(|now| now.version != self.of.version) {
            return Err(Refusal::Stale);
        }
        let id = match journal.edit(lens, &self.author, &self.edit, self.new_id)? {
            Edited::Done(id) => id,
            Edited::NeedsCopy(inode, bytes) => return Ok(Progress::NeedsCopy(inode, bytes)),
        };
        let inode = journal.inode(lens, id)?;
        let is_naming = !matches!(self.edit, Edit::Set { .. } | Edit::Write { .. } | Edit::Fill { .. });
        let is_awaited = is_naming
            && (self.must_go_through || (self.may_go_through && journal.weight(id) <= MAX_THROUGH_BYTES));
        if self.is_stable && !matches!(self.edit, Edit::Write { .. }) {
            journal.save()?;
        }
        if is_awaited {
            journal.await_fate(id);
        }
        let number = inode.as_ref().map_or(numbers[0], |it| it.number);
        Ok(Progress::Done(Done { id, number, inode, is_awaited }))
    }
}

impl Volume {
    /// Whether a change may be tried here at all.
    pub fn is_writable(&self) -> bool {
        let rules = self.scribe.rules();
        rules.may_write
            && (self.scribe.writes_when_disconnected() || self.scribe.mode() != WritingMode::Disconnected)
    }

    /// The administrator may do anything at the origin, and at a branch what the owner may.
    fn author(&self, caller: &Caller, of: &Node) -> Result<Author> {
        let (uid, gids) = match caller {
            Caller::Trusted if self.subscription().is_none() => {
                return Ok(Author { uid: 0, gids: vec![of.inode.gid] });
            }
            _ if !self.is_writable() => return Err(Fault::ReadOnly),
            Caller::Trusted => (of.inode.uid, vec![of.inode.gid]),
            Caller::User { uid, gids } => (*uid, gids.clone()),
            Caller::Anybody => return Err(Fault::Denied),
        };
        match Caller::squashed(uid, gids) {
            Caller::User { uid, gids } => Ok(Author { uid, gids }),
            _ => Err(Fault::Denied),
        }
    }

    /// `of` is the file that is written, or the folder that is changed. Returns what has been made, moved or changed.
    /// It is durable on return, except for a write that is not `is_stable` and has yet to be [committed](Self::commit).
    ///
    /// After [`Fault::Busy`] nothing has been done. It is not to be cancelled.
    pub async fn change(
        &self,
        caller: &Caller,
        of: &Node,
        edit: Edit,
        is_stable: bool,
    ) -> Result<Option<Node>> {
        let (scribe, deadline, mut has_drained) = (&self.scribe, (self.began + PATIENCE).into(), false);
        let is_bulk = scribe.runs.lock().on_edit(self.author(caller, of)?.uid, &edit);
        loop {
            let preparing = timeout_at(deadline, self.prepare(caller, of, &edit, is_stable)).await;
            let (mut attempt, mode) = preparing.unwrap_or(Err(Fault::Busy))?;
            attempt.may_go_through &= !is_bulk;
            let (is_leased, must_go_through) = (attempt.tickets.is_some(), attempt.must_go_through);
            let own = scribe.clone();
            let progress = self.with_lens(move |lens| {
                let progress = own.open_journal().map(|mut journal| attempt.run(&own, &mut journal, lens));
                own.put_back(attempt.tickets.unwrap_or_default());
                own.on_edit(is_leased);
                Ok(progress)
            });
            match progress.await?? {
                Ok(Progress::Done(done)) => {
                    return self.conclude(&edit, done, is_stable, must_go_through).await;
                }
                Ok(Progress::NeedsCopy(inode, bytes)) => {
                    let (own, node) = (self.clone(), Node { inode, handle: of.handle });
                    let copying = scribe.spawn(async move { own.copy_in(node, bytes).await });
                    let Ok(Ok(Some(copied))) = timeout_at(deadline, copying).await else {
                        return Err(Fault::Busy);
                    };
                    copied?;
                }
                Ok(Progress::Again) => sleep(RETRY).await,
                // A copy that is faster than the link is slowed down, and does not fail.
                Err(Refusal::NoSpace)
                    if !has_drained && mode == WritingMode::Connected && scribe.pause().is_none() =>
                {
                    timeout_at(deadline, scribe.drain()).await.map_err(|_| Fault::Busy)?;
                    has_drained = true;
                }
                Err(refusal) => return Err(refusal.into()),
            }
            if tokio::time::Instant::now() >= deadline {
                return Err(Fault::Busy);
            }
        }
    }

    /// Makes a change as durable as it has to be, here and at the origin.
    async fn conclude(
        &self,
        edit: &Edit,
        done: Done,
        is_stable: bool,
        must_go_through: bool,
    ) -> Result<Option<Node>> {
        let Done { id, number, inode, is_awaited } = done;
        if matches!(edit, Edit::Write { .. }) && is_stable {
            self.stabilise(number).await?;
        }
        let is_wished = is_awaited || (is_stable && self.scribe.is_contended(number));
        let sent = self.see_through(number, must_go_through && is_stable, is_wished).await;
        if is_awaited
            && let Ok(Some(refusal)) = self.scribe.with_journal(move |it| Ok(it.take_fate(id))).await
        {
            return Err(refusal.into());
        }
        sent?;
        let node = inode.map(|inode| Node::new(self.share.share(), self.known_generation(), inode));
        match edit {
            // The origin may know it by another id.
            Edit::Make { folder, name, .. } if is_awaited => {
                Ok(self.peek(*folder, name.clone()).await.ok().flatten().or(node))
            }
            _ => Ok(node),
        }
    }

    /// Checks that a change may be made, and gets the leases for it.
    async fn prepare(
        &self,
        caller: &Caller,
        of: &Node,
        edit: &Edit,
        is_stable: bool,
    ) -> Result<(Attempt, WritingMode)> {
        let (scribe, generation) = (&self.scribe, self.generation().await?);
        let (mode, rules, own) = (scribe.join().await, scribe.rules(), edit.clone());
        let author = self.author(caller, of)?;
        if rules.lacks_links
            && matches!(edit, Edit::Link { .. } | Edit::Make { what: Making::Symlink(_), .. })
        {
            return Err(Refusal::NoLinks.into());
        }
        let scope = move |journal: &Journal, lens: &Lens<'_>| {
            Ok((!journal.is_outdated(generation)).then(|| journal.scope(lens, &own)))
        };
        let (mut numbers, paths) = self.view(scope).await?.ok_or(Fault::Busy)??;
        let must_go_through = paths.iter().any(|path| rules.requires_through(path, scribe.now()));
        if must_go_through && mode == WritingMode::Disconnected {
            return Err(Fault::ReadOnly);
        }
        let new_id = if matches!(edit, Edit::Make { .. } | Edit::Link { .. }) { scribe.mint() } else { 0 };
        numbers.extend(brood_of(new_id));
        let tickets = match mode {
            WritingMode::Connected if rules.has_writers => {
                let own = scribe.clone();
                let leasing =
                    scribe.spawn(async move { timeout(ASKING_TIME, own.lease(numbers)).await.ok() });
                match leasing.await.ok().flatten().flatten() {
                    Some(None) if must_go_through || !self.is_writable() => return Err(Fault::Busy),
                    tickets => tickets.ok_or(Fault::Busy)?,
                }
            }
            _ => None,
        };
        let may_go_through = mode == WritingMode::Connected;
        let (edit, of) = (edit.clone(), of.inode.clone());
        Ok((Attempt { author, edit, of, new_id, tickets, is_stable, must_go_through, may_go_through }, mode))
    }

    /// It is another whenever writes that were not [committed](Self::commit) may have been lost.
    pub fn incarnation(&self) -> u64 {
        self.scribe.incarnation
    }

    /// Makes all writes to a file durable, and gives what it is then.
    pub async fn commit(&self, node: &Node) -> Result<Node> {
        let (number, inode) = (node.inode.number, node.inode.clone());
        if node.inode.draft.is_some() {
            self.stabilise(number).await?;
            let path = self.view(move |journal, lens| journal.path_of(lens, &inode)).await?;
            let is_required = self.scribe.rules().requires_through(&path, self.scribe.now());
            self.see_through(number, is_required, self.scribe.is_contended(number)).await?;
        }
        Ok(self.open_node(&node.handle).await.unwrap_or_else(|_| node.clone()))
    }

    async fn stabilise(&self, number: u64) -> Result<()> {
        let own = self.scribe.clone();
        let sync = move || {
            let draft = own.open_journal()?.stabilise(number);
            let synced = draft.map_or(Ok(()), |draft| draft.sync());
            let mut journal = own.open_journal()?;
            Ok(synced.and_then(|()| journal.save()))
        };
        Ok(off_network(sync).await?.map_err(Refusal::from)?)
    }

    /// Waits for the origin to have a change. Unless that `is_required`, the journal will do if it cannot.
    async fn see_through(&self, number: u64, is_required: bool, is_wished: bool) -> Result<()> {
        let flush = self.scribe.flush(Some(number), u64::MAX, Class::Interactive);
        if is_required {
            let why = match self.scribe.while_in(&[WritingMode::Connected, WritingMode::Weak], flush).await {
                Some(Ok(())) => return Ok(()),
                Some(Err(error)) => error.to_string(),
                None => "the origin is out of reach".into(),
            };
            return Err(Fault::Unavailable(format!("it has to be written through, but {why}")));
        }
        if is_wished {
            self.scribe.while_connected(timeout(THROUGH_PATIENCE, flush)).await;
        }
        Ok(())
    }
}

pub(super) async fn on_disk(
    work: impl FnOnce() -> Result<(), longhaul_lar::Error> + Send + 'static,
) -> Result<()> {
    Ok(off_network(|| Ok(work())).await?.map_err(Refusal::from)?)
}
