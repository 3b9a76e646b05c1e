//! Answers peers' requests. A peer gets content only out of a share that it may read.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use longhaul_lar::{Cursor, Hash, Reader};
use longhaul_transport::{Connection, Identity, Priority, RecvStream, SendStream};
use prost::Message;

use crate::admission::Admission;
use crate::buffers::Buffer;
use crate::compression::compress;
use crate::error::{Error, Result};
use crate::publication::Publication;
use crate::scheduler::Class;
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

pub(crate) struct Server {
    identity: Identity,
    pub(crate) publications: DashMap<String, Arc<Publication>>,
    workers: Workers,
    /// Apart from those for blocks, so that they never wait behind them.
    metadata_workers: Workers,
    admission: Admission,
}

/// One request being answered.
struct Exchange<'a> {
    server: &'a Server,
    connection: &'a Connection,
    share: Arc<Publication>,
    stream: &'a mut SendStream,
}

impl Server {
    pub(crate) fn new(identity: Identity) -> Arc<Self> {
        let (workers, metadata_workers) = (Workers::new(), Workers::new());
        let admission = Admission::new();
        Arc::new(Self { identity, publications: DashMap::new(), workers, metadata_workers, admission })
    }

    /// Returns when the connection ends. The transport bounds how many requests are open at once.
    pub(crate) async fn serve(self: &Arc<Self>, connection: &Connection) {
        while let Ok((mut send, receive)) = connection.accept().await {
            let (server, connection) = (self.clone(), connection.clone());
            tokio::spawn(async move {
                let reason = match server.answer(&connection, receive, &mut send).await {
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

    async fn answer(
        &self,
        connection: &Connection,
        mut request: RecvStream,
        stream: &mut SendStream,
    ) -> Result<()> {
        let request = patiently(async { Ok(request.read_to_end(wire::MAX_REQUEST_BYTES).await?) }).await?;
        let Request { share: name, question } = Request::decode(&request[..]).map_err(broken)?;
        drop(request);
        let share = self.publications.get(&name).map(|share| share.clone());
        let share =
            share.filter(|share| share.may_read(connection.peer())).ok_or_else(|| not_shared(&name))?;
        let mut exchange = Exchange { server: self, connection, share, stream };
        let answer = match question {
            Some(Question::Block(wanted)) => return exchange.block(wanted).await,
            Some(Question::Follow(follow)) => return exchange.follow(follow.cursor).await,
            Some(Question::Head(follow)) => Answer::Head(exchange.head(follow.cursor).await?),
            Some(Question::Manifest(wanted)) => Answer::Manifest(exchange.manifest(wanted).await?),
            None => {
                return Err(Error::Refused("it does not know this request; upgrade longhaul there".into()));
            }
        };
        stream.set_priority(wire::METADATA);
        wire::answer(stream, answer).await?;
        stream.finish();
        Ok(())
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
        work: impl FnOnce(&mut Reader<'_>) -> Result<T, longhaul_lar::Error> + Send + 'static,
    ) -> Result<T> {
        let (store, share) = (self.share.store().await?, self.share.clone());
        workers.run(move || share.read(&store, work)).await
    }

    async fn follow(&mut self, mut cursor: Option<Cursor>) -> Result<()> {
        self.stream.set_priority(wire::METADATA);
        let (mut changes, mut first) = (self.share.changes(), true);
        let mut page_changes = FIRST_PAGE_CHANGES;
        loop {
            changes.mark_unchanged();
            if !self.share.may_read(self.connection.peer()) {
                return Err(not_shared(self.share.name()));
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
            if let Some((reached, page, rest)) = self.read(&self.server.metadata_workers, next).await? {
                wire::answer(self.stream, Answer::Catalog(page)).await?;
                (cursor, first, more) = (Some(reached), false, rest);
            }
            page_changes = if more { (page_changes * 4).min(MAX_PAGE_CHANGES) } else { FIRST_PAGE_CHANGES };
            if !more {
                tokio::select! {
                    _ = changes.changed() => {}
                    gone = self.stream.delivered() => return gone.map_err(Error::from).and(Err(Error::Stopped)),
                }
            }
        }
    }

    async fn head(&self, cursor: Option<Cursor>) -> Result<Cursor> {
        let frozen = match self.share.publish_known_changes().await {
            Err(Error::Share(why)) => Some(Error::Share(format!("its share has failed: {why}"))),
            result => result.map(|()| None)?,
        };
        let head = self.read(&self.server.metadata_workers, move |reader| reader.head(cursor)).await?;
        // A frozen catalog is still the catalog, for whoever can get to its end.
        head.ok_or(frozen.unwrap_or(Error::Stopped))
    }

    async fn manifest(&self, wanted: ManifestWanted) -> Result<Pages> {
        let (hash, budget) =
            (hash_in(&wanted.content)?, MAX_MANIFEST_BYTES.min(wanted.budget_bytes as usize));
        let pages =
            move |reader: &mut Reader<'_>| Ok(Pages::pack(&reader.manifest(hash, wanted.offset, budget)?));
        self.read(&self.server.metadata_workers, pages).await
    }

    async fn block(&mut self, wanted: BlockWanted) -> Result<()> {
        let size: u64 = wanted.ranges.iter().map(|range| u64::from(range.length)).sum();
        if size > MAX_BLOCK_BYTES || wanted.ranges.len() > MAX_BLOCK_RANGES {
            return Err(broken("the block is too large"));
        }
        let ranges: Vec<_> = wanted
            .ranges
            .iter()
            .map(|range| Ok((hash_in(&range.content)?, range.offset, range.length)))
            .collect::<Result<_>>()?;
        // Now, while requests are still in their order. A user's read goes even before metadata.
        let class = Class(wanted.class.min(Class::LOWEST.0.into()) as u8);
        self.stream.set_priority(Priority(if class.0 == 0 { 0 } else { wire::METADATA.0 + class.0 }));
        let room = self.server.admission.admit(self.connection, class, size).await;
        if self.connection.is_closed() {
            return Err(Error::Stopped);
        }
        let path = self.connection.stats();
        let link_rate = path.send_window as f64 / path.rtt.as_secs_f64().max(1e-6);
        let fill = move |reader: &mut Reader<'_>| {
            let (mut body, mut missing) = (Buffer::with_room(size as usize), Vec::new());
            for (number, (hash, offset, length)) in (0..).zip(ranges) {
                if !reader.read(hash, offset, length.into(), &mut body.0)? {
                    missing.push(number);
                }
            }
            let (content_bytes, packed) = (body.0.len() as u64, compress(&body.0, link_rate));
            let header = BlockHeader { missing, zstd: packed.is_some() };
            Ok((content_bytes, header, packed.map_or_else(|| body.freeze(), Bytes::from)))
        };
        let (content_bytes, header, body) = self.read(&self.server.workers, fill).await?;
        self.share.count_served(content_bytes);
        room.shrink(body.len() as u64);
        patiently(async {
            wire::answer(self.stream, Answer::Block(header)).await?;
            self.stream.write(body).await?;
            self.stream.finish();
            Ok(self.stream.delivered().await?)
        })
        .await
    }
}

fn hash_in(bytes: &[u8]) -> Result<Hash> {
    Hash::from_slice(bytes).ok_or_else(|| broken("a hash has the wrong length"))
}
