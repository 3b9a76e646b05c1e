//! Serves a catalog. The origin makes and signs pages and heads; a relay passes them on as they came.

use std::sync::Arc;
use std::time::Duration;

use longhaul_lar::{Cursor, Position, Reader};
use longhaul_transport::SendStream;
use prost::Message;

use super::{Exchange, not_shared, while_wanted};
use crate::charter::Charter;
use crate::class::Class;
use crate::engine::Running;
use crate::error::{Error, Result};
use crate::publication::Publication;
use crate::subscription::Session;
use crate::wire::{self, Answer, HeadWanted, Pages, SignedHead, SignedPage};

/// The first catalog page is small, so that content can be asked for early; then they grow.
const FIRST_PAGE_CHANGES: usize = 128;
const MAX_PAGE_CHANGES: usize = 4096;
const MAX_UNASKED_MANIFEST_BYTES: usize = 4 << 10;
/// How often a relay that has no page to suit a follower asks for a snapshot again.
const SNAPSHOT_REMINDER: Duration = Duration::from_secs(2);

impl Exchange<'_> {
    pub(super) async fn follow(&self, position: Position, stream: &mut SendStream) -> Result<()> {
        match &self.share {
            Running::Publication(origin) => self.make_pages(origin, position.cursor, stream).await,
            Running::Subscription(share) => {
                let session = share.open_session().await?;
                session.while_open(self.pass_pages_on(&session, position, stream)).await
            }
        }
    }

    pub(super) async fn head(self, wanted: HeadWanted) -> Result<SignedHead> {
        let origin = match &self.share {
            Running::Publication(origin) => origin,
            Running::Subscription(share) => return share.pass_head_on(wanted).await,
        };
        origin.on_cursor(wanted.cursor);
        let frozen = match origin.publish_known_changes().await {
            Err(Error::Share(why)) => Some(Error::Share(format!("its share has failed: {why}"))),
            result => result.map(|()| None)?,
        };
        let head = self.server.read_metadata(&self.share, move |reader| reader.head(wanted.cursor)).await?;
        // A frozen catalog is still the catalog, for whoever can get to its end.
        let cursor = head.ok_or(frozen.unwrap_or(Error::Stopped))?.encode_to_vec();
        let mut head = SignedHead { cursor, signature: Vec::new() };
        head.signature =
            self.server.identity.sign(wire::HEAD_CONTEXT, &head.text(self.name(), wanted.nonce)).into();
        Ok(head)
    }

    async fn make_pages(
        &self,
        origin: &Publication,
        mut cursor: Option<Cursor>,
        stream: &mut SendStream,
    ) -> Result<()> {
        origin.on_cursor(cursor);
        let (mut changes, mut first) = (origin.share.view.subscribe(), true);
        let mut page_changes = FIRST_PAGE_CHANGES;
        loop {
            changes.mark_unchanged();
            if !origin.may_read(self.link.peer()) {
                return Err(not_shared(self.name()));
            }
            let (identity, name) = (self.server.identity.clone(), self.name().to_owned());
            let next = move |reader: &mut Reader<'_>| {
                let next = reader.catalog_page(cursor, page_changes)?;
                let Some((page, more)) = next.filter(|(page, _)| first || cursor != Some(page.cursor()))
                else {
                    return Ok(None);
                };
                let large = page.contents().find(|content| content.has_manifest());
                let manifest = large.map(|large| reader.manifest(large, 0, MAX_UNASKED_MANIFEST_BYTES));
                let manifest = Pages::pack(&manifest.transpose()?.unwrap_or_default());
                let bytes = page.encode()?;
                let signature =
                    identity.sign(wire::CATALOG_CONTEXT, &wire::signed_text(&name, &bytes)).to_vec().into();
                Ok(Some((page.cursor(), SignedPage { page: bytes.into(), signature, manifest, more })))
            };
            let mut more = false;
            if let Some((reached, page)) = self.server.read_metadata(&self.share, next).await? {
                (cursor, first, more) = (Some(reached), false, page.more);
                self.send_page(page, stream).await?;
            }
            page_changes = if more { (page_changes * 4).min(MAX_PAGE_CHANGES) } else { FIRST_PAGE_CHANGES };
            if !more {
                while_wanted(stream, async { changes.changed().await.map_err(|_| Error::Stopped) }).await?;
            }
        }
    }

    async fn pass_pages_on(
        &self,
        session: &Arc<Session>,
        mut position: Position,
        stream: &mut SendStream,
    ) -> Result<()> {
        let mut logged = session.logged.subscribe();
        loop {
            logged.mark_unchanged();
            let own = session.share.view.borrow().summary.cursor.map(|cursor| cursor.moment());
            let next = move |reader: &mut Reader<'_>| Ok((reader.charter()?, reader.logged_page(position)?));
            let (charter, next) = self.server.read_metadata(&self.share, next).await?;
            if !Charter::read(&charter).admits(self.link.peer()) {
                return Err(not_shared(self.name()));
            }
            if let Some(next) = next {
                let page = SignedPage::decode(&next.signed[..]).map_err(|_| Error::Stopped)?;
                self.send_page(SignedPage { more: next.more, ..page }, stream).await?;
                position = next.position;
                continue;
            }
            let is_unserved = own > position.cursor.map(|it| it.moment()) && own >= Some(position.floor);
            if is_unserved {
                session.want_snapshot(position.afresh());
            }
            let news = async {
                tokio::select! {
                    _ = logged.changed() => Ok(()),
                    () = tokio::time::sleep(SNAPSHOT_REMINDER), if is_unserved => Ok(()),
                }
            };
            while_wanted(stream, news).await?;
        }
    }

    async fn send_page(&self, page: SignedPage, stream: &mut SendStream) -> Result<()> {
        if !page.more {
            self.server.protect(self.link, Class::Urgent, page.encoded_len());
        }
        wire::answer(stream, Answer::Catalog(page)).await
    }
}
