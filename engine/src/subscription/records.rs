//! What a subscription's thread does to its catalog, whether or not it has a mirror.

use std::time::SystemTime;

use longhaul_lar::{Arrival, CatalogPage, Error as LarError, Page, Position, Subscriber};

use super::Session;
use crate::share::Reply;

pub(super) enum Record {
    Position(Reply<Position>),
    Apply(Box<(CatalogPage, Arrival)>, Reply<()>),
    /// A page of a snapshot, the position before it, and its signed bytes.
    Snapshot(Box<(CatalogPage, Position, Vec<u8>)>, Reply<Position>),
    Pages(Vec<Page>),
    /// The catalog was current at this time.
    Confirm(SystemTime),
    /// A reader has found an index damaged in this way.
    Check(String),
}

/// A page that has been applied. The caller brings the share's view up to date, and then concludes it.
pub(super) struct Applied {
    pub(super) starts_over: bool,
    has_trimmed_log: bool,
    reply: Reply<()>,
}

impl Record {
    pub(super) fn keep(
        self,
        subscriber: &mut impl Subscriber,
        session: &Session,
    ) -> Result<Option<Applied>, LarError> {
        match self {
            Self::Position(reply) => drop(reply.send(Ok(subscriber.position()))),
            // Its sender belongs to an earlier session, or has moved to another connection.
            Self::Apply(_, reply) if reply.is_closed() => {}
            Self::Apply(page, reply) => match subscriber.apply(&page.0, &page.1) {
                Err(error @ LarError::BadCatalog(_)) => drop(reply.send(Err(error.into()))),
                result => {
                    return Ok(Some(Applied {
                        starts_over: page.0.starts_over(),
                        has_trimmed_log: result?,
                        reply,
                    }));
                }
            },
            Self::Snapshot(page, reply) => {
                match subscriber.notebook().keep_snapshot(page.1, &page.0, &page.2) {
                    Err(error @ LarError::BadCatalog(_)) => drop(reply.send(Err(error.into()))),
                    result => {
                        let _ = reply.send(Ok(result?));
                        session.logged.send_replace(());
                    }
                }
            }
            Self::Pages(pages) => subscriber.notebook().keep_pages(&pages)?,
            Self::Confirm(time) => subscriber.notebook().confirm(time)?,
            Self::Check(how) => subscriber.notebook().check_index().map_err(|_| LarError::Damaged(how))?,
        }
        Ok(None)
    }
}

impl Applied {
    pub(super) fn conclude(self, session: &Session) {
        session.logged.send_replace(());
        // Now, since the origin may be out of reach when a new follower needs the catalog's beginning.
        if self.has_trimmed_log && session.logged.receiver_count() > 0 {
            let cursor = session.share.view.borrow().summary.cursor;
            session.want_snapshot(Position { cursor: None, floor: cursor.unwrap_or_default().moment() });
        }
        let _ = self.reply.send(Ok(()));
    }
}
