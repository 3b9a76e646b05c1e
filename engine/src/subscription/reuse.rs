//! Looks for chunks in all that this agent holds: any share's files and old versions, what is being fetched,
//! and the cache. A share whose index is in trouble only lends nothing.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use longhaul_lar::{Basis, Borrowers, Content, Extent, Finder, Holding, Store};
use parking_lot::RwLock;
use tokio::time::{Instant, timeout_at};

use super::download::Meter;
use super::{Session, Subscription};
use crate::class::Class;
use crate::engine::Running;
use crate::error::Result;
use crate::share::Share;
use crate::status::ShareState;

/// After a start or a reload, bulk work waits this long for the other shares to open.
const OPENING_PATIENCE: Duration = Duration::from_secs(10);
/// The places that are tried for one chunk.
const MAX_FINDS: usize = 4;

/// The shares that others may take content from.
#[derive(Default)]
pub(crate) struct Lenders {
    lenders: RwLock<Vec<Lender>>,
    mirrors: RwLock<Vec<Arc<Share>>>,
}

#[derive(Clone)]
struct Lender {
    share: Arc<Share>,
    subscription: Weak<Subscription>,
    awaited_until: Instant,
}

impl Lenders {
    pub(crate) fn set<'a>(&self, shares: impl Iterator<Item = &'a Running> + Clone) {
        let lender = |running: &Running| Lender {
            share: running.share().clone(),
            subscription: match running {
                Running::Subscription(subscription) => Arc::downgrade(subscription),
                Running::Publication(_) => Weak::new(),
            },
            awaited_until: Instant::now() + OPENING_PATIENCE,
        };
        let is_mirror =
            |share: &&Running| matches!(share, Running::Subscription(share) if share.has_mirror());
        *self.mirrors.write() = shares.clone().filter(is_mirror).map(|it| it.share().clone()).collect();
        *self.lenders.write() = shares.filter(|share| share.lends()).map(lender).collect();
    }

    pub(super) fn borrowers(&self, session: &Session) -> Borrowers {
        let state = |share: &Arc<Share>| match share.view.borrow().activity {
            Some(ShareState::Fetching) => Borrowers::Fetching,
            _ => Borrowers::Idle,
        };
        let mirrors = self.mirrors.read();
        mirrors
            .iter()
            .filter(|it| session.lends && it.id != session.share.id)
            .map(state)
            .max()
            .unwrap_or_default()
    }
}

/// The shares that are open to one that needs content.
pub(super) struct Holdings {
    /// Its own first. A publication has no session.
    shares: Vec<(Arc<Store>, Option<Arc<Session>>)>,
    class: Class,
}

impl Holdings {
    /// Enough to find whole contents.
    pub(super) async fn open(session: &Arc<Session>, class: Class) -> Self {
        let mut shares = vec![(session.store.clone(), Some(session.clone()))];
        let lenders = session.fetcher.lenders.lenders.read().clone();
        for lender in lenders.iter().filter(|lender| lender.share.id != session.share.id) {
            if class > Class::Urgent {
                let _ = timeout_at(lender.awaited_until, lender.share.store()).await;
            }
            let session = lender.subscription.upgrade().and_then(|it| it.session.borrow().clone());
            shares.extend(lender.share.view.borrow().store.clone().map(|store| (store, session)));
        }
        Self { shares, class }
    }

    /// To find chunks as well. Urgent work does not wait for an index that is being made.
    pub(super) async fn indexed(session: &Arc<Session>, class: Class) -> Result<Self> {
        let mut own = Self::open(session, class).await;
        loop {
            let is_current;
            let catch_up = move || {
                let is_behind =
                    |(finder, _): &&(Finder<'_>, _)| finder.catch_up().is_ok_and(|is_current| !is_current);
                let behind = own.search().shares.iter().filter(is_behind).count();
                Ok((behind == 0, own))
            };
            (is_current, own) = session.fetcher.workers.run(class, catch_up).await?;
            if is_current || class <= Class::Urgent {
                return Ok(own);
            }
        }
    }

    /// Keep it briefly: it holds read transactions. It and its calls may block.
    pub(super) fn search(&self) -> Search<'_> {
        let open = self.shares.iter().filter_map(|(store, session)| {
            Some((Finder::new(store.reader().ok()?, self.class > Class::Urgent), session.as_deref()))
        });
        Search { shares: open.collect(), own: self.shares[0].1.as_deref(), holders: HashMap::new() }
    }
}

pub(super) struct Search<'a> {
    shares: Vec<(Finder<'a>, Option<&'a Session>)>,
    own: Option<&'a Session>,
    /// By the share's place in `shares`; with `None`, in the cache.
    holders: HashMap<(Option<usize>, Content), Vec<Rc<Holder>>>,
}

/// A file, and how much it has of its content.
pub(super) struct Holder {
    pub(super) basis: Basis,
    part: Option<Part>,
    is_own: bool,
}

enum Part {
    Staged(Arc<Meter>),
    Cached(Holding),
}

/// Where a chunk should be.
#[derive(Clone)]
pub(super) struct Find {
    pub(super) holder: Rc<Holder>,
    pub(super) offset: u64,
}

impl Holder {
    /// Whether deltas may be asked for against it. Their signatures tell a source much about the old bytes, so those
    /// must be the share's own.
    pub(super) fn may_be_model(&self) -> bool {
        self.part.is_none() && self.is_own
    }

    /// A whole file of the share's own.
    pub(super) fn own(basis: Basis) -> Rc<Self> {
        Rc::new(Self { basis, part: None, is_own: true })
    }

    fn holds(&self, range: &Range<u64>) -> bool {
        match &self.part {
            Some(Part::Staged(meter)) => meter.holds(range),
            Some(Part::Cached(holding)) => holding.covers(range),
            None => true,
        }
    }
}

impl Search<'_> {
    /// Some places of a chunk of `content`. Those for which `preference` is least come first.
    pub(super) fn find<P: Ord>(
        &mut self,
        content: Content,
        chunk: Extent,
        preference: impl Fn(&Find) -> P,
    ) -> Vec<Find> {
        let Some(hash) = chunk.hash else { return Vec::new() };
        let (mut finds, alone) = (Vec::new(), Content { hash, size: chunk.length });
        for share in 0..self.shares.len() {
            let mut places = vec![(alone, 0)];
            if content.has_manifest() {
                places.push((content, chunk.offset));
                let others = self.shares[share].0.places(hash).unwrap_or_default().into_iter();
                places.extend(others.filter(|place| *place != (content, chunk.offset)));
            }
            for (content, offset) in places {
                for share in [Some(share), None] {
                    let range = offset..offset.saturating_add(chunk.length);
                    let holders = self.holders(share, content).iter().filter(|holder| holder.holds(&range));
                    finds.extend(holders.map(|holder| Find { holder: holder.clone(), offset }));
                }
            }
        }
        finds.sort_by_key(preference);
        finds.truncate(MAX_FINDS);
        finds
    }

    /// A chunk's bytes, checked.
    pub(super) fn read(&mut self, content: Content, chunk: Extent) -> Option<Vec<u8>> {
        self.find(content, chunk, |_| ()).iter().find_map(|find| find.holder.basis.read(chunk, find.offset))
    }

    fn holders(&mut self, share: Option<usize>, content: Content) -> &[Rc<Holder>] {
        let look = || match share {
            Some(share) => {
                let (finder, session) = &self.shares[share];
                let whole = finder.bases(content).unwrap_or_default().into_iter().map(|basis| Holder {
                    basis,
                    part: None,
                    is_own: share == 0,
                });
                whole.chain(session.and_then(|session| staged(session, content))).map(Rc::new).collect()
            }
            None => self.own.and_then(|session| cached(session, content)).into_iter().map(Rc::new).collect(),
        };
        self.holders.entry((share, content)).or_insert_with(look)
    }
}

fn staged(session: &Session, content: Content) -> Option<Holder> {
    let meter = session.downloads.get(&content)?.clone();
    Some(Holder {
        basis: session.staging.as_ref()?.basis(content),
        part: Some(Part::Staged(meter)),
        is_own: false,
    })
}

fn cached(session: &Session, content: Content) -> Option<Holder> {
    let (holding, basis) =
        session.fetcher.cache.if_used(|cache, _| Ok((cache.holding(content)?, cache.basis(content))))?;
    (holding.bytes() > 0).then_some(Holder { basis, part: Some(Part::Cached(holding)), is_own: false })
}
