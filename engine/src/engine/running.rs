//! A share that has been started, whether it is published here or subscribed to.

use std::sync::Arc;

use longhaul_transport::PeerId;

use crate::error::{Error, Result};
use crate::link::Link;
use crate::publication::Publication;
use crate::share::Share;
use crate::status::ShareStatus;
use crate::subscription::{Session, Subscription};
use crate::workers::Workers;

#[derive(Clone)]
pub(crate) enum Running {
    Publication(Arc<Publication>),
    Subscription(Arc<Subscription>),
}

impl Running {
    pub(crate) fn share(&self) -> &Arc<Share> {
        match self {
            Self::Publication(it) => &it.share,
            Self::Subscription(it) => &it.share,
        }
    }

    /// `None` at the origin.
    pub(crate) fn subscription(&self) -> Option<&Arc<Subscription>> {
        match self {
            Self::Publication(_) => None,
            Self::Subscription(it) => Some(it),
        }
    }

    /// `None` at the origin. It waits while the index is being opened.
    pub(crate) async fn session(&self) -> Result<Option<Arc<Session>>> {
        match self {
            Self::Publication(_) => Ok(None),
            Self::Subscription(it) => it.open_session().await.map(Some),
        }
    }

    /// The connection by which the origin is asked, if that is another agent.
    pub(crate) fn herald(&self) -> Option<Link> {
        self.subscription()?.herald()
    }

    pub(crate) fn may_read(&self, peer: PeerId) -> bool {
        match self {
            Self::Publication(it) => it.may_read(peer),
            Self::Subscription(it) => it.may_read(peer),
        }
    }

    pub(crate) fn lends(&self) -> bool {
        match self {
            Self::Publication(it) => it.lends(),
            Self::Subscription(it) => it.lends(),
        }
    }

    /// For reading content.
    pub(crate) fn workers_or<'a>(&'a self, shared: &'a Workers) -> &'a Workers {
        match self {
            Self::Publication(it) => it.workers.as_ref().unwrap_or(shared),
            Self::Subscription(_) => shared,
        }
    }

    pub(crate) fn status(&self) -> ShareStatus {
        match self {
            Self::Publication(it) => it.status(),
            Self::Subscription(it) => it.status(),
        }
    }

    pub(super) fn as_cache(&self) -> Result<&Arc<Subscription>> {
        match self {
            Self::Subscription(share) if !share.has_mirror() => Ok(share),
            _ => Err(Error::Refused(format!(
                "{} is kept in a folder here, and not in the cache",
                self.share().name
            ))),
        }
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(self.share(), other.share())
    }

    pub(super) async fn stop(&self) {
        match self {
            Self::Publication(share) => share.stop().await,
            Self::Subscription(share) => share.stop().await,
        }
    }
}
