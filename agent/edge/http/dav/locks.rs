//! LOCK and UNLOCK. A lock on a file is also a byte-range lock on all of it, and so holds against NFS clients, other
//! sites and programs at the origin. One on a folder holds among this site's WebDAV clients.

use std::collections::HashSet;
use std::sync::Weak;
use std::time::Duration;

use hyper::StatusCode;
use hyper::header::HeaderName;
use jiff::{SignedDuration, Timestamp};
use longhaul_engine::{Caller, Fault, LockOwner, Node};
use longhaul_lar::{Claim, Making, Refusal};

use super::changes::done;
use super::notes::{Lock, Notes};
use super::place::Place;
use super::request::{Request, patiently};
use super::{Dav, Failure, Result, header, said, xml};
use crate::edge::http::{Response, with};

const MAX_LOCKS: usize = 2000;
const MAX_OWNER_BYTES: usize = 1024;
/// A client that has died keeps others out for this long.
const MAX_SECONDS: i64 = 3600;
const DEFAULT_SECONDS: i64 = 600;
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
/// In the place of an NFS client's address.
const ADDRESS: &str = "webdav";

fn owner(token: &str) -> LockOwner {
    LockOwner { host: token.into(), address: ADDRESS.into(), process: 0, boot: 0 }
}

fn new_token() -> String {
    let hex = format!("{:032x}", rand::random::<u128>());
    format!("urn:uuid:{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

fn elsewhere() -> Failure {
    Failure::Locked("it is locked over NFS, at another site, or by a program at the origin".into())
}

impl Lock {
    pub(super) fn as_xml(&self) -> String {
        let seconds = (self.expires.duration_since(Timestamp::now()).as_secs_f64().ceil() as i64).max(0);
        format!(
            "<D:activelock><D:locktype><D:write/></D:locktype><D:lockscope><D:{}/></D:lockscope><D:depth>{}</D:depth>{}\
             <D:timeout>Second-{seconds}</D:timeout><D:locktoken><D:href>{}</D:href></D:locktoken>\
             <D:lockroot><D:href>{}</D:href></D:lockroot></D:activelock>",
            if self.is_exclusive { "exclusive" } else { "shared" },
            if self.is_deep { "infinity" } else { "0" },
            self.owner.as_ref().map(|owner| xml::Name::dav("owner").element(owner)).unwrap_or_default(),
            self.token,
            self.place,
        )
    }

    fn answer(&self, status: StatusCode) -> Response {
        xml::answer(
            status,
            &format!(
                "<D:prop xmlns:D=\"DAV:\"><D:lockdiscovery>{}</D:lockdiscovery></D:prop>\n",
                self.as_xml()
            ),
        )
    }
}

impl Request {
    /// Checks the locks of this site's WebDAV clients. A change `of_name` also concerns the folder above, and all beneath.
    pub(super) fn check_locks(&self, place: &Place, tokens: &[String], of_name: bool) -> Result<()> {
        let notes = self.notes();
        let parent = place.parent();
        let shown = Vec::from_iter(notes.live_locks().filter(|lock| tokens.contains(&lock.token)));
        let is_in_the_way = |lock: &&Lock| {
            let is_concerned = lock.covers(place)
                || (of_name && (lock.place.is_within(place) || parent.as_ref() == Some(&lock.place)));
            let is_met = |own: &&Lock| {
                own.token == lock.token
                    || (!lock.is_exclusive && (own.covers(&lock.place) || own.covers(place)))
            };
            is_concerned && !shown.iter().any(is_met)
        };
        notes
            .live_locks()
            .find(is_in_the_way)
            .map_or(Ok(()), |lock| Err(Failure::Locked(format!("{} is locked", lock.place))))
    }

    /// Other programs' locks are advisory, but a WebDAV client has no way to ask about them.
    pub(super) async fn check_foreign_locks(
        &self,
        place: &Place,
        node: &Node,
        tokens: &[String],
    ) -> Result<()> {
        self.reclaim(place, node, tokens).await?;
        let volume = self.volume(place)?;
        if node.inode.content().is_none()
            || tokens.iter().any(|token| !volume.claims_of(&node.handle, &owner(token)).is_empty())
        {
            return Ok(());
        }
        let test =
            || async { volume.test_lock(&Caller::Trusted, node, &owner(""), Claim::new(0, 0, true)).await };
        patiently(test).await?.map_or(Ok(()), |_| Err(elsewhere()))
    }

    /// Moves the claims of the locks that are shown to the file that has their name now, which may be another.
    pub(super) async fn reclaim(&self, place: &Place, node: &Node, tokens: &[String]) -> Result<()> {
        let is_shown = |lock: &&Lock| {
            lock.place == *place && tokens.contains(&lock.token) && node.inode.content().is_some()
        };
        let volume = self.volume(place)?;
        let locks = Vec::from_iter(self.notes().live_locks().filter(is_shown).cloned());
        for lock in locks {
            let owner = owner(&lock.token);
            if volume.claims_of(&node.handle, &owner).is_empty() {
                volume.free_locks(|other| *other == owner).await?;
                self.claim(&lock, node).await?;
            }
        }
        Ok(())
    }

    async fn claim(&self, lock: &Lock, file: &Node) -> Result<()> {
        let claim = Claim::new(0, 0, lock.is_exclusive);
        let claim = || async {
            self.volume(&lock.place)?.lock(&Caller::Trusted, file, &owner(&lock.token), claim).await
        };
        patiently(claim).await?.map_or(Ok(()), |_| Err(elsewhere()))
    }

    pub(super) async fn lock(&self, body: &[u8]) -> Result<Response> {
        self.check_writable(&self.place)?;
        // A refresh must not wait for a long change.
        let _turn = if body.is_empty() { None } else { Some(self.turn(&[&self.place]).await?) };
        let node = self.find(&self.place, true).await?;
        let tokens = self.check_conditions(node.as_ref()).await?;
        if body.is_empty() {
            if let Some(node) = &node {
                self.reclaim(&self.place, node, &tokens).await?;
            }
            return self.refresh(&tokens).await;
        }
        let lock = self.wish(body)?;
        self.check_room(&lock)?;
        let (is_new, mut node) = (node.is_none(), node);
        if is_new {
            self.check_locks(&self.place, &tokens, true)?;
            node = match self.make(&self.place, Making::File, None, 0o666).await {
                Err(Failure::Fault(Fault::Refused(Refusal::Exists))) => return Err(elsewhere()),
                made => made?,
            };
        }
        // First, since a claim that has no lock is freed.
        self.dav.notebook.change(|notes| notes.locks.push(lock.clone())).await?;
        if let Some(file) = node.filter(|node| node.inode.content().is_some())
            && let Err(failure) = self.claim(&lock, &file).await
        {
            self.dav.notebook.change(|notes| notes.locks.retain(|other| other.token != lock.token)).await?;
            return Err(failure);
        }
        let response = lock.answer(if is_new { StatusCode::CREATED } else { StatusCode::OK });
        Ok(with(response, HeaderName::from_static("lock-token"), format!("<{}>", lock.token)))
    }

    fn wish(&self, body: &[u8]) -> Result<Lock> {
        let is_deep = match header(&self.headers, "depth").map(str::to_ascii_lowercase).as_deref() {
            None | Some("infinity") => true,
            Some("0") => false,
            Some(_) => return said(StatusCode::BAD_REQUEST, "Depth must be 0 or infinity"),
        };
        xml::read(body, "lockinfo", |top| {
            let has = |outer, inner| xml::child(top, outer).and_then(|it| xml::child(it, inner)).is_some();
            let is_exclusive = has("lockscope", "exclusive");
            let owner = xml::child(top, "owner").map(xml::inner);
            if !has("locktype", "write") || is_exclusive == has("lockscope", "shared") {
                return said(StatusCode::BAD_REQUEST, "a lock is for writing, and is exclusive or shared");
            }
            if owner.as_ref().is_some_and(|owner| owner.len() > MAX_OWNER_BYTES) {
                return said(StatusCode::BAD_REQUEST, "the description of the lock's owner is too long");
            }
            Ok(Lock {
                token: new_token(),
                place: self.place.clone(),
                is_exclusive,
                is_deep,
                owner,
                expires: self.expiry(),
            })
        })
    }

    fn expiry(&self) -> Timestamp {
        let wished = header(&self.headers, "timeout").map(|list| {
            let first = list.split(',').next().unwrap_or_default().trim().to_ascii_lowercase();
            first.strip_prefix("second-").and_then(|it| it.parse().ok()).unwrap_or(MAX_SECONDS)
        });
        Timestamp::now() + SignedDuration::from_secs(wished.unwrap_or(DEFAULT_SECONDS).clamp(1, MAX_SECONDS))
    }

    fn check_room(&self, new: &Lock) -> Result<()> {
        let notes = self.notes();
        let clashes = |lock: &&Lock| {
            (lock.is_exclusive || new.is_exclusive) && (lock.covers(&new.place) || new.covers(&lock.place))
        };
        match notes.live_locks().find(clashes) {
            Some(lock) => Err(Failure::Locked(format!("{} is locked", lock.place))),
            None if notes.locks.len() >= MAX_LOCKS => Err(Failure::Said(
                StatusCode::INSUFFICIENT_STORAGE,
                format!("a site keeps at most {MAX_LOCKS} locks"),
            )),
            None => Ok(()),
        }
    }

    async fn refresh(&self, tokens: &[String]) -> Result<Response> {
        let (mut refreshed, now) = (None, Timestamp::now());
        let is_meant =
            |lock: &&mut Lock| lock.expires > now && tokens.contains(&lock.token) && lock.covers(&self.place);
        let refresh = |notes: &mut Notes| {
            refreshed = notes.locks.iter_mut().find(is_meant).map(|lock| {
                lock.expires = self.expiry();
                lock.answer(StatusCode::OK)
            });
        };
        self.dav.notebook.change(refresh).await?;
        refreshed
            .map_or_else(|| said(StatusCode::PRECONDITION_FAILED, "the If header names no lock on it"), Ok)
    }

    pub(super) async fn unlock(&self) -> Result<Response> {
        let Some(token) = header(&self.headers, "lock-token").map(|it| it.trim_matches(['<', '>'])) else {
            return said(StatusCode::BAD_REQUEST, "it needs a Lock-Token");
        };
        if !self.notes().live_locks().any(|lock| lock.token == token && lock.covers(&self.place)) {
            return said(StatusCode::CONFLICT, "it has no such lock");
        }
        self.dav.notebook.change(|notes| notes.locks.retain(|lock| lock.token != token)).await?;
        self.dav.free_claims().await;
        Ok(done(false))
    }
}

impl Dav {
    /// Frees the byte-range claims whose locks have ended.
    pub(super) async fn free_claims(&self) {
        for volume in self.engine.volumes() {
            let mut ended = HashSet::<Vec<u8>>::from_iter(
                volume.lock_owners().into_iter().filter(|it| it.address == ADDRESS).map(|it| it.host),
            );
            self.notebook.notes.read().live_locks().for_each(|lock| drop(ended.take(lock.token.as_bytes())));
            if !ended.is_empty() {
                // It is tried again.
                volume.free_locks(|owner| owner.address == ADDRESS && ended.contains(&owner.host)).await.ok();
            }
        }
    }
}

pub(super) async fn expire(dav: Weak<Dav>) {
    while let Some(dav) = dav.upgrade() {
        let now = Timestamp::now();
        if dav.notebook.notes.read().locks.iter().any(|lock| lock.expires <= now) {
            dav.notebook.change(|notes| notes.locks.retain(|lock| lock.expires > now)).await.ok();
        }
        dav.free_claims().await;
        drop(dav);
        tokio::time::sleep(EXPIRY_INTERVAL).await;
    }
}
