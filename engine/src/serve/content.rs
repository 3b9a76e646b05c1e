//! Serves blocks and manifests. Every chunk is checked as it is read.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use longhaul_lar::{Error as LarError, Reader, delta};
use longhaul_transport::SendStream;
use longhaul_transport::multicast::MAX_PARCEL_BYTES;

use super::{Exchange, Server, patiently, read, while_wanted};
use crate::buffers::Buffer;
use crate::cast::MendWanted;
use crate::class::Class;
use crate::compression::{BlockName, Outlook, Packed};
use crate::engine::Running;
use crate::error::{Error, Result};
use crate::link::Link;
use crate::subscription::{Part, Session};
use crate::wire::{
    self, Answer, BlockHeader, BlockWanted, MAX_BLOCK_BYTES, MAX_BLOCK_RANGES, MAX_MANIFEST_BYTES,
    ManifestWanted, Pages, broken, content_in,
};

/// A block that is ready to be sent.
struct Filled {
    header: BlockHeader,
    body: Body,
    content_bytes: u64,
}

enum Body {
    Plain(Bytes),
    Packed(Packed),
}

/// Some parts, packed for a cast.
pub(crate) struct Bundle {
    /// The numbers of the parts that are left out.
    pub(crate) missing: Vec<u32>,
    pub(crate) zstd: bool,
    pub(crate) body: Bytes,
}

impl Server {
    /// A relay first gets what it lacks, as if the peer on `link` had asked for it.
    pub(crate) async fn bundle(
        &self,
        share: &Running,
        link: &Link,
        mut parts: Vec<Part>,
        class: Class,
        outlook: Outlook,
    ) -> Result<Bundle> {
        let exchange = Exchange { server: self, link, share: share.clone() };
        let session = share.session().await?;
        let _in_memory = match &session {
            Some(relay) => relay.while_open(relay.procure(Some(link), &mut parts, class)).await?,
            None => None,
        };
        let filled = exchange.fill(session.as_ref(), parts, (class, outlook), false).await?;
        let Filled { header, body, content_bytes } = filled.map_err(|_| Error::Stopped)?;
        share.share().tally.served_bytes.fetch_add(content_bytes, Relaxed);
        let zstd = matches!(body, Body::Packed(_));
        let (Body::Plain(body) | Body::Packed(Packed { bytes: body, .. })) = body;
        Ok(Bundle { missing: header.missing, zstd, body })
    }
}

impl Exchange<'_> {
    pub(super) async fn manifest(self, wanted: ManifestWanted) -> Result<Pages> {
        let content = content_in(&wanted.content, wanted.size)?;
        let budget = MAX_MANIFEST_BYTES.min(wanted.budget_bytes as usize);
        let pages = move |reader: &mut Reader<'_>| reader.manifest(content, wanted.offset, budget);
        let mut found = self.server.read_metadata(&self.share, pages).await?;
        if let Some(session) = self.share.session().await?.filter(|_| found.is_empty() && wanted.through) {
            let class = Class::from_number(wanted.class);
            found = session.while_open(session.procure_manifest(content, wanted.offset, class)).await?;
        }
        found.retain(|page| !wanted.known.contains(&page.hash().key()));
        Ok(Pages::pack(&found))
    }

    pub(super) async fn block(&self, mut wanted: BlockWanted, stream: &mut SendStream) -> Result<()> {
        let size: u64 = wanted.ranges.iter().map(|range| u64::from(range.length)).sum();
        if size > MAX_BLOCK_BYTES || wanted.ranges.len() > MAX_BLOCK_RANGES {
            return Err(broken("the block is too large"));
        }
        let part = |range: &wire::Range| {
            let end = range.offset.saturating_add(range.length.into());
            Ok(Part::new(
                content_in(&range.content, end.saturating_add(range.rest))?,
                range.offset..end,
                range.signature.clone(),
            ))
        };
        let mut parts: Vec<Part> = wanted.ranges.iter().map(part).collect::<Result<_>>()?;
        parts.shrink_to_fit();
        // Now, while requests are still in their order.
        let class = Class::from_number(wanted.class);
        stream.set_priority(wire::priority(class));
        let name = BlockName::of(self.share.share().id, &std::mem::take(&mut wanted.ranges));
        let prepare = async {
            let session = self.share.session().await?;
            let mut relay = session.clone().filter(|_| wanted.through);
            // No room is held while waiting for content, so that what is here can go out meanwhile.
            let mut in_memory = match &relay {
                Some(relay) => {
                    Box::pin(relay.while_open(relay.procure(Some(self.link), &mut parts, class))).await?
                }
                None => None,
            };
            loop {
                let room = self.server.admission.admit(self.link, class, size).await;
                drop(in_memory.take());
                // Boxed, like the work of a relay, so that a request which waits is small.
                let fill = async {
                    self.fill(session.as_ref(), parts, (class, self.outlook(class)), relay.is_some()).await
                };
                parts = match Box::pin(self.unless_shelved(name, class, size, fill)).await? {
                    Ok(filled) => return Ok((room, filled)),
                    Err(parts) => parts,
                };
                drop(room);
                // What was read is let go and read again, since nothing accounts for it now.
                let is_to_be_fetched = |part: &mut Part| part.bytes.take().is_some() == part.was_sought;
                let lacking =
                    parts.iter_mut().filter_map(|part| is_to_be_fetched(part).then_some(part)).collect();
                if let Some(relay) = relay.take() {
                    let errands = relay.run_errands(Some(self.link), lacking, class);
                    in_memory = Box::pin(relay.while_open(errands)).await?;
                }
            }
        };
        let (room, Filled { mut header, body, content_bytes }) =
            while_wanted(stream, Box::pin(prepare)).await?;
        let tally = &self.share.share().tally;
        tally.served_bytes.fetch_add(content_bytes, Relaxed);
        header.intake_bytes = if wanted.through { tally.intake_bytes.load(Relaxed) } else { 0 };
        header.loss_permille = (self.link.stats().loss * 1e3) as u32;
        header.zstd = matches!(body, Body::Packed(_));
        let (Body::Plain(body) | Body::Packed(Packed { bytes: body, .. })) = body;
        room.shrink(body.len() as u64);
        self.server.protect(self.link, class, body.len());
        Box::pin(patiently(async {
            wire::answer(stream, Answer::Block(header)).await?;
            stream.write(body).await?;
            stream.finish();
            Ok(stream.delivered().await?)
        }))
        .await
    }

    /// The shards go ahead of blocks, since their parcel is kept for only so long.
    pub(super) async fn mend(&self, wanted: MendWanted, stream: &mut SendStream) -> Result<()> {
        stream.set_priority(wire::priority(Class::High));
        let admitted = async {
            Ok(self.server.admission.admit(self.link, Class::Normal, MAX_PARCEL_BYTES as u64).await)
        };
        let room = while_wanted(stream, admitted).await?;
        let shards = self.server.casts.shards(&self.share, self.link, &wanted).unwrap_or_default();
        room.shrink(shards.len() as u64);
        patiently(async {
            wire::answer(stream, Answer::Shards(shards.into())).await?;
            stream.finish();
            Ok(stream.delivered().await?)
        })
        .await
    }

    fn outlook(&self, class: Class) -> Outlook {
        Outlook::new(&self.link.stats(), self.server.admission.is_alone(self.link, class))
    }

    /// Does not `fill` a block that was compressed for another peer, or is being compressed.
    async fn unless_shelved(
        &self,
        name: Option<BlockName>,
        class: Class,
        content_bytes: u64,
        fill: impl Future<Output = Result<Result<Filled, Vec<Part>>>>,
    ) -> Result<Result<Filled, Vec<Part>>> {
        let (Some(name), shelf) = (name, &self.server.shelf) else { return fill.await };
        let _turn = shelf.turn(name, class).await;
        if let Some(packed) = shelf.get(name, self.server.compressor.step(self.outlook(class), content_bytes))
        {
            return Ok(Ok(Filled {
                header: BlockHeader::default(),
                body: Body::Packed(packed),
                content_bytes,
            }));
        }
        let filled = fill.await?;
        if let Ok(Filled { header, body: Body::Packed(packed), .. }) = &filled
            && header.missing.is_empty()
        {
            shelf.put(name, packed.clone());
        }
        Ok(filled)
    }

    /// At a relay, what cannot be read may be on its way from staging to its name. If it is damaged instead,
    /// and `may_seek`, the parts come back.
    async fn fill(
        &self,
        session: Option<&Arc<Session>>,
        parts: Vec<Part>,
        terms: (Class, Outlook),
        may_seek: bool,
    ) -> Result<Result<Filled, Vec<Part>>> {
        match (self.read_block(session, parts, terms, session.is_some()).await?, session) {
            (Err(parts), Some(session)) => {
                session.until_placed(&parts).await;
                self.read_block(Some(session), parts, terms, may_seek).await
            }
            (result, _) => Ok(result),
        }
    }

    /// With `insists`, the parts come back if one is missing that has not been sought, each with what was read.
    async fn read_block(
        &self,
        session: Option<&Arc<Session>>,
        mut parts: Vec<Part>,
        (class, outlook): (Class, Outlook),
        insists: bool,
    ) -> Result<Result<Filled, Vec<Part>>> {
        let session = session.cloned();
        let (compressor, share) = (self.server.compressor.clone(), self.share.share().clone());
        let work = move |reader: &mut Reader<'_>| {
            let began = std::time::Instant::now();
            let (body, missing) = gather(reader, session.as_deref(), &mut parts)?;
            let read_microseconds =
                (began.elapsed().as_micros() / parts.len().max(1) as u128).try_into().unwrap_or(u32::MAX);
            if insists && missing.iter().any(|&number| !parts[number as usize].was_sought) {
                let mut body = body.freeze();
                let found =
                    (0..).zip(&mut parts).filter(|(number, _)| missing.binary_search(number).is_err());
                found.for_each(|(_, part)| part.bytes = Some(body.split_to(part.length() as usize)));
                return Ok(Err(parts));
            }
            let (body, delta_lengths) = with_deltas(body, &parts, &missing);
            let content_bytes = body.0.len() as u64;
            let body = match compressor.compress(&body.0, outlook) {
                Some(packed) => {
                    share.tally.compressed_bytes.fetch_add(content_bytes, Relaxed);
                    Body::Packed(packed)
                }
                None => Body::Plain(body.freeze()),
            };
            Ok(Ok(Filled {
                header: BlockHeader { missing, delta_lengths, read_microseconds, ..BlockHeader::default() },
                body,
                content_bytes,
            }))
        };
        read(&self.share, self.share.workers_or(&self.server.workers), class, work).await
    }
}

/// The bytes of the parts that are to be had, and the numbers of the rest.
fn gather(
    reader: &mut Reader<'_>,
    session: Option<&Session>,
    parts: &mut [Part],
) -> Result<(Buffer, Vec<u32>), LarError> {
    let (mut body, mut missing) =
        (Buffer::with_room(parts.iter().map(|it| it.length() as usize).sum()), Vec::new());
    for (number, part) in (0..).zip(parts) {
        if let Some(bytes) = part.bytes.take() {
            body.0.extend_from_slice(&bytes);
        } else if !reader.read(part.content.hash, part.range.start, part.length(), &mut body.0)?
            && !session.map_or(Ok(false), |session| session.read_unplaced(reader, part, &mut body.0))?
        {
            missing.push(number);
        }
    }
    Ok((body, missing))
}

/// Puts a delta in the place of each part for which that is shorter.
fn with_deltas(plain: Buffer, parts: &[Part], missing: &[u32]) -> (Buffer, Vec<u32>) {
    if parts.iter().all(|part| part.signature.is_empty()) {
        return (plain, Vec::new());
    }
    let (mut body, mut lengths, mut rest) = (Vec::new(), Vec::new(), &plain.0[..]);
    for (_, part) in (0..).zip(parts).filter(|(number, _)| missing.binary_search(number).is_err()) {
        let bytes;
        (bytes, rest) = rest.split_at(part.length() as usize);
        let delta = delta::delta(&part.signature, bytes);
        lengths.push(delta.as_ref().map_or(0, |delta| delta.len() as u32));
        body.extend_from_slice(delta.as_deref().unwrap_or(bytes));
    }
    lengths.truncate(lengths.iter().rposition(|&length| length > 0).map_or(0, |last| last + 1));
    (Buffer(body), lengths)
}
