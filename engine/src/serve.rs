//! Answers peers' requests. A peer gets content only out of a share that it may read.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use longhaul_lar::{Cursor, Hash, Reader};
use longhaul_transport::{Identity, RecvStream, SendStream};
use prost::Message;

use crate::admission::Admission;
use crate::buffers::Buffer;
use crate::class::Class;
use crate::compression::compress;
use crate::error::{Error, Result};
use crate::governor::Governor;
use crate::link::Link;
use crate::publication::Publication;
use crate::wire::{
    self, Answer, BlockHeader, BlockWanted, MAX_BLOCK_BYTES, MAX_BLOCK_RANGES, MAX_MANIFEST_BYTES,
    ManifestWanted, Pages, Question, Request, SignedPage, broken,
};
use crate::workers::Workers;

/// A peer that takes longer than this over one request or one block has its stream reset.
const STREAM_PATIENCE: Duration = Duration::from_secs(1800);
/// The first catalog page is small, so that content can be asked for early; then they grow.
const FIRST_PAGE_CHANGES: usize = 128;
const MAX_PAGE_CHANGES: usize = 4096;
const MAX_UNASKED_MANIFEST_BYTES: usize = 4 << 10;
/// An answer up to this size that overtakes bulk work is protected against loss.
const MAX_PROTECTED_BYTES: usize = 80 << 10;

pub(crate) struct Server {
    identity: Identity,
    pub(crate) publications: DashMap<String, Arc<Publication>>,
    workers: Workers,
    /// Apart from those for blocks, so that they never wait behind them.
    metadata_workers: Workers,
    pub(crate) admission: Admission,
    governor: Arc<Governor>,
}

/// One request being answered.
struct Exchange<'a> {
    server: &'a Server,
    link: &'a Link,
    share: Arc<Publication>,
}

impl Server {
    pub(crate) fn new(identity: Identity, governor: Arc<Governor>) -> Arc<Self> {
        let (workers, metadata_workers) = (Workers::new(), Workers::new());
        let admission = Admission::new();
        Arc::new(Self {
            identity,
            publications: DashMap::new(),
            workers,
            metadata_workers,
            admission,
            governor,
        })
    }

    /// Returns when the connection ends. The transport bounds how many requests are open at once.
    pub(crate) async fn serve(self: &Arc<Self>, link: &Link) {
        while let Ok((mut send, receive)) = link.accept().await {
            let (server, link) = (self.clone(), link.clone());
            tokio::spawn(async move {
                let reason = match server.answer(&link, receive, &mut send).await {
                    Ok(()) | Err(Error::Transport(_) | Error::Stopped) => return,
                    Err(Error::Protocol(how)) => format!("the request is malformed: {how}"),
                    Err(error) => error.to_string(),
                };
                if wire::answer(&mut send, Answer::Refusal(reason)).await.is_ok() {
                    send.finish();
                }
            });
        }
    }

    async fn answer(&self, link: &Link, mut request: RecvStream, stream: &mut SendStream) -> Result<()> {
        let request = patiently(async { Ok(request.read_to_end(wire::MAX_REQUEST_BYTES).await?) }).await?;
        let Request { share: name, question, grant } = Request::decode(&request[..]).map_err(broken)?;
        drop(request);
        grant.inspect(|&grant| link.on_grant(grant));
        let exchange = || {
            let share = self.publications.get(&name).map(|share| share.clone());
            let share = share.filter(|share| share.may_read(link.peer())).ok_or_else(|| not_shared(&name))?;
            Ok::<_, Error>(Exchange { server: self, link, share })
        };
        stream.set_priority(wire::METADATA);
        let answer = match question {
            Some(Question::Block(wanted)) => return exchange()?.block(wanted, stream).await,
            Some(Question::Follow(follow)) => return exchange()?.follow(follow.cursor, stream).await,
            Some(Question::Head(follow)) => Answer::Head(exchange()?.head(follow.cursor).await?),
            Some(Question::Manifest(wanted)) => {
                // What the background is going to need must not hold up more urgent content.
                stream.set_priority(wire::priority(Class::from_number(wanted.class.saturating_sub(1))));
                Answer::Manifest(exchange()?.manifest(wanted).await?)
            }
            Some(Question::Terms(terms)) => {
                link.on_terms(terms, self.governor.now());
                Answer::Usage(link.usage())
            }
            Some(Question::Usage(())) => Answer::Usage(link.usage()),
            None => {
                return Err(Error::Refused("it does not know this request; upgrade longhaul there".into()));
            }
        };
        if matches!(answer, Answer::Head(_)) {
            self.protect(link, Class::Urgent, 1);
        }
        wire::answer(stream, answer).await?;
        stream.finish();
        Ok(())
    }

    /// Call it just before writing an answer that somebody waits for.
    fn protect(&self, link: &Link, class: Class, bytes: usize) {
        if bytes <= MAX_PROTECTED_BYTES && self.admission.overtakes(link, class) {
            link.protect(bytes as u64);
        }
    }
}

/// The same whether or not the share exists, so that its name is not given away.
fn not_shared(name: &str) -> Error {
    Error::Refused(format!(
        "it does not share {name:.100?} with this agent; check the share's name, and its `to` list there"
    ))
}

async fn patiently<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(STREAM_PATIENCE, work).await.unwrap_or(Err(Error::Stopped))
}

impl Exchange<'_> {
    async fn read<T: Send + 'static>(
        &self,
        workers: &Workers,
        class: Class,
        work: impl FnOnce(&mut Reader<'_>) -> Result<T, longhaul_lar::Error> + Send + 'static,
    ) -> Result<T> {
        let (store, share) = (self.share.store().await?, self.share.clone());
        workers.run(class, move || share.read(&store, work)).await
    }

    async fn follow(&self, mut cursor: Option<Cursor>, stream: &mut SendStream) -> Result<()> {
        let mut advised = None;
        let (mut changes, mut first) = (self.share.changes(), true);
        let mut page_changes = FIRST_PAGE_CHANGES;
        loop {
            changes.mark_unchanged();
            if !self.share.may_read(self.link.peer()) {
                return Err(not_shared(self.share.name()));
            }
            let advice = self.share.advice();
            if advised.replace(advice.clone()).as_ref() != Some(&advice) {
                wire::answer(stream, Answer::Advice(advice)).await?;
            }
            let (identity, name) = (self.server.identity.clone(), self.share.name().to_owned());
            let next = move |reader: &mut Reader<'_>| {
                let next = reader.catalog_page(cursor, page_changes)?;
                let Some((page, more)) = next.filter(|(page, _)| first || cursor != Some(page.cursor()))
                else {
                    return Ok(None);
                };
                let large = page.contents().find(|content| content.has_manifest());
                let manifest = large.map(|large| reader.manifest(large.hash, 0, MAX_UNASKED_MANIFEST_BYTES));
                let manifest = Pages::pack(&manifest.transpose()?.unwrap_or_default());
                let bytes = page.encode()?;
                let signature =
                    identity.sign(wire::CATALOG_CONTEXT, &wire::signed_text(&name, &bytes)).to_vec().into();
                Ok(Some((page.cursor(), SignedPage { page: bytes.into(), signature, manifest }, more)))
            };
            let mut more = false;
            if let Some((reached, page, rest)) =
                self.read(&self.server.metadata_workers, Class::Normal, next).await?
            {
                if !rest {
                    self.server.protect(self.link, Class::Urgent, page.encoded_len());
                }
                wire::answer(stream, Answer::Catalog(page)).await?;
                (cursor, first, more) = (Some(reached), false, rest);
            }
            page_changes = if more { (page_changes * 4).min(MAX_PAGE_CHANGES) } else { FIRST_PAGE_CHANGES };
            if !more {
                tokio::select! {
                    _ = changes.changed() => {}
                    gone = stream.delivered() => return gone.map_err(Error::from).and(Err(Error::Stopped)),
                }
            }
        }
    }

    async fn head(&self, cursor: Option<Cursor>) -> Result<Cursor> {
        let frozen = match self.share.publish_known_changes().await {
            Err(Error::Share(why)) => Some(Error::Share(format!("its share has failed: {why}"))),
            result => result.map(|()| None)?,
        };
        let head = self
            .read(&self.server.metadata_workers, Class::Normal, move |reader| reader.head(cursor))
            .await?;
        // A frozen catalog is still the catalog, for whoever can get to its end.
        head.ok_or(frozen.unwrap_or(Error::Stopped))
    }

    async fn manifest(&self, wanted: ManifestWanted) -> Result<Pages> {
        let (hash, budget) =
            (hash_in(&wanted.content)?, MAX_MANIFEST_BYTES.min(wanted.budget_bytes as usize));
        let pages =
            move |reader: &mut Reader<'_>| Ok(Pages::pack(&reader.manifest(hash, wanted.offset, budget)?));
        self.read(&self.server.metadata_workers, Class::Normal, pages).await
    }

    async fn block(&self, wanted: BlockWanted, stream: &mut SendStream) -> Result<()> {
        let size: u64 = wanted.ranges.iter().map(|range| u64::from(range.length)).sum();
        if size > MAX_BLOCK_BYTES || wanted.ranges.len() > MAX_BLOCK_RANGES {
            return Err(broken("the block is too large"));
        }
        let ranges: Vec<_> = wanted
            .ranges
            .iter()
            .map(|range| Ok((hash_in(&range.content)?, range.offset, range.length)))
            .collect::<Result<_>>()?;
        // Now, while requests are still in their order.
        let class = Class::from_number(wanted.class);
        stream.set_priority(wire::priority(class));
        let room = tokio::select! {
            biased;
            _ = stream.delivered() => return Err(Error::Stopped),
            room = self.server.admission.admit(self.link, class, size) => room,
        };
        let path = self.link.stats();
        let link_rate = path.send_window as f64 / path.rtt.as_secs_f64().max(1e-6);
        let fill = move |reader: &mut Reader<'_>| {
            let (mut body, mut missing) = (Buffer::with_room(size as usize), Vec::new());
            for (number, (hash, offset, length)) in (0..).zip(ranges) {
                if !reader.read(hash, offset, length.into(), &mut body.0)? {
                    missing.push(number);
                }
            }
            let (content_bytes, packed) = (body.0.len() as u64, compress(&body.0, link_rate));
            let header =
                BlockHeader { missing, zstd: packed.is_some(), loss_permille: (path.loss * 1e3) as u32 };
            Ok((content_bytes, header, packed.map_or_else(|| body.freeze(), Bytes::from)))
        };
        let (content_bytes, header, body) = self.read(&self.server.workers, class, fill).await?;
        self.share.count_served(content_bytes);
        room.shrink(body.len() as u64);
        self.server.protect(self.link, class, body.len());
        patiently(async {
            wire::answer(stream, Answer::Block(header)).await?;
            stream.write(body).await?;
            stream.finish();
            Ok(stream.delivered().await?)
        })
        .await
    }
}

fn hash_in(bytes: &[u8]) -> Result<Hash> {
    Hash::from_slice(bytes).ok_or_else(|| broken("a hash has the wrong length"))
}
