//! Puts files' content in the origin's inbox: only the chunks that it lacks, as deltas where it has older bytes,
//! compressed, and in their turn among all else that the link carries.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use longhaul_lar::{Content, Draft, Extent, Lack, MAX_CHUNK_BYTES, Page, Parcel, Walk, delta};
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;

use super::Scribe;
use super::letters::{
    Ask, Delta, MAX_OFFERED_CHUNKS, MAX_PIECE_BYTES, MAX_PIECE_PARTS, Offer, Offered, Part, Piece, Told,
};
use crate::class::Class;
use crate::compression::Outlook;
use crate::error::{Error, Result};
use crate::wire::{self, broken};

/// Of each class.
const MAX_SHIPMENTS: usize = 4;
/// For all the shipments of one class. It covers a gigabit at 300 ms.
const MAX_PIECES_AT_ONCE: usize = 96;
/// A smaller file is sent without asking what the origin has of it.
const MIN_OFFERED_BYTES: u64 = 4 << 10;

pub(super) struct Lanes {
    shipments: [Semaphore; Class::ALL.len()],
    pieces: [Arc<Semaphore>; Class::ALL.len()],
}

impl Default for Lanes {
    fn default() -> Self {
        let pieces = Class::ALL.map(|_| Arc::new(Semaphore::new(MAX_PIECES_AT_ONCE)));
        Self { shipments: Class::ALL.map(|_| Semaphore::new(MAX_SHIPMENTS)), pieces }
    }
}

/// An extent of a file, and what the origin has said of it.
#[derive(Clone)]
struct Chunk {
    draft: Draft,
    content: Content,
    like: Option<Content>,
    extent: Extent,
    lack: Lack,
}

/// Whole contents as plain pieces.
pub(super) fn pieces_of(contents: &[(Content, Vec<u8>)]) -> Vec<Piece> {
    let mut pieces = vec![(Vec::new(), Vec::new())];
    for (content, bytes) in contents {
        for (offset, slice) in
            (0..).step_by(MAX_CHUNK_BYTES as usize).zip(bytes.chunks(MAX_CHUNK_BYTES as usize))
        {
            if pieces.last().is_some_and(|last| {
                last.0.len() >= MAX_PIECE_PARTS || last.1.len() + slice.len() > MAX_PIECE_BYTES
            }) {
                pieces.push(Default::default());
            }
            let (parts, joined) = pieces.last_mut().expect("there is always one");
            parts.push(Part { content: (*content).into(), offset, length: slice.len() as u32, delta: None });
            joined.extend_from_slice(slice);
        }
    }
    pieces.into_iter().map(|(parts, bytes)| Piece { parts, zstd: false, bytes: bytes.into() }).collect()
}

fn piece_of(chunks: &[Chunk]) -> Result<Piece> {
    let (mut parts, mut joined) = (Vec::new(), Vec::new());
    for Chunk { draft, content, like, extent, lack } in chunks {
        let bytes = draft.read(extent.offset..extent.offset + extent.length)?;
        let shorter =
            like.zip(extent.hash).and_then(|basis| Some((basis, delta::delta(&lack.signature, &bytes)?)));
        let delta = shorter.as_ref().map(|((like, hash), delta)| Delta {
            length: delta.len() as u32,
            like: (*like).into(),
            old_offset: lack.old_offset,
            old_length: lack.old_length,
            hash: hash.0.into(),
        });
        parts.push(Part {
            content: (*content).into(),
            offset: extent.offset,
            length: bytes.len() as u32,
            delta,
        });
        joined.extend(shorter.map_or(bytes, |it| it.1));
    }
    Ok(Piece { parts, zstd: false, bytes: joined.into() })
}

fn offer_of(chunks: &[Chunk]) -> Offer {
    let file = |run: &[Chunk]| Offered {
        content: run[0].content.into(),
        like: run[0].like.map(Into::into),
        offset: run[0].extent.offset,
        lengths: run.iter().map(|it| it.extent.length << 1 | u64::from(it.extent.hash.is_none())).collect(),
        hashes: run.iter().filter_map(|it| it.extent.hash).flat_map(|hash| hash.0).collect(),
    };
    Offer { files: chunks.chunk_by(|a, b| a.draft == b.draft).map(file).collect() }
}

impl Scribe {
    /// Returns their contents. It begins again if the class changes, and so finds what has arrived already.
    pub(super) async fn ship(
        self: &Arc<Self>,
        parcels: &[Parcel],
        class: &watch::Sender<Class>,
    ) -> Result<Vec<Content>> {
        let (mut changes, digests) = (class.subscribe(), tokio::sync::OnceCell::new());
        loop {
            let class = *changes.borrow_and_update();
            let attempt = async {
                let _turn = self.sending.lanes.shipments[class.index()].acquire().await;
                let drafts = Vec::from_iter(parcels.iter().map(|parcel| parcel.draft.clone()));
                let digest = move || Ok(drafts.iter().map(Draft::digest).collect::<Result<Vec<_>, _>>()?);
                let digests = digests.get_or_try_init(|| self.server.workers.run(class, digest)).await?;
                tokio::try_join!(
                    self.send_contents(parcels, digests, class),
                    self.keep_contents(parcels, digests)
                )?;
                Ok(digests.iter().map(|digest| digest.0).collect())
            };
            tokio::select! {
                shipped = attempt => return shipped,
                Ok(()) = changes.changed() => {}
            }
        }
    }

    async fn keep_contents(&self, parcels: &[Parcel], digests: &[(Content, Vec<Page>)]) -> Result<()> {
        let Ok(Some(session)) = self.share.session().await else { return Ok(()) };
        let files =
            Vec::from_iter(parcels.iter().map(|parcel| parcel.draft.clone()).zip(digests.iter().cloned()));
        super::off_network(move || {
            let mut files = files.into_iter();
            Ok(files.try_for_each(|(draft, (content, pages))| {
                session.keep_written(content, pages, |range| draft.read(range))
            })?)
        })
        .await
    }

    async fn send_contents(
        self: &Arc<Self>,
        parcels: &[Parcel],
        digests: &[(Content, Vec<Page>)],
        class: Class,
    ) -> Result<()> {
        let (mut offered, mut plain, mut pieces) = (Vec::new(), Vec::new(), JoinSet::new());
        for (parcel, (content, pages)) in parcels.iter().zip(digests) {
            let is_offered =
                content.has_manifest() || (parcel.like.is_some() && content.size >= MIN_OFFERED_BYTES);
            for extent in Walk::new(*content, 0).among(content.size, pages)? {
                let chunk = Chunk {
                    draft: parcel.draft.clone(),
                    content: *content,
                    like: parcel.like,
                    extent,
                    lack: Lack::default(),
                };
                if is_offered { &mut offered } else { &mut plain }.push(chunk);
                if offered.len() == MAX_OFFERED_CHUNKS {
                    if self.journal.try_read().is_some_and(|journal| !journal.is_wanted(parcel)) {
                        return Err(Error::Stopped);
                    }
                    let lacking = self.offer(std::mem::take(&mut offered), class).await?;
                    self.send_chunks(lacking, class, &mut pieces).await?;
                }
            }
        }
        self.send_chunks(plain, class, &mut pieces).await?;
        self.send_chunks(self.offer(offered, class).await?, class, &mut pieces).await?;
        while let Some(sent) = pieces.join_next().await {
            sent.unwrap_or(Err(Error::Stopped))?;
        }
        Ok(())
    }

    /// Returns those that the origin lacks.
    async fn offer(&self, chunks: Vec<Chunk>, class: Class) -> Result<Vec<Chunk>> {
        if chunks.is_empty() {
            return Ok(chunks);
        }
        let Told::Lacks(lacks) = self.ask(Ask::Offer(offer_of(&chunks)), Some(class)).await? else {
            return Err(wire::unexpected());
        };
        let lacking = |lack: Lack| {
            let chunk = chunks.get(lack.index as usize).filter(|chunk| chunk.extent.hash.is_some());
            Ok(Chunk {
                lack,
                ..chunk.ok_or_else(|| broken("it lacks a chunk that was not offered"))?.clone()
            })
        };
        lacks.lacks.into_iter().take(chunks.len()).map(lacking).collect()
    }

    async fn send_chunks(
        self: &Arc<Self>,
        chunks: Vec<Chunk>,
        class: Class,
        pieces: &mut JoinSet<Result<()>>,
    ) -> Result<()> {
        let mut chunks = chunks.into_iter().peekable();
        while chunks.peek().is_some() {
            let (mut own, mut bytes) = (Vec::new(), 0);
            while let Some(chunk) = chunks.next_if(|it| {
                own.len() < MAX_PIECE_PARTS && bytes + it.extent.length <= MAX_PIECE_BYTES as u64
            }) {
                bytes += chunk.extent.length;
                own.push(chunk);
            }
            let turn = self.sending.lanes.pieces[class.index()].clone().acquire_owned().await;
            while let Some(sent) = pieces.try_join_next() {
                sent.unwrap_or(Err(Error::Stopped))?;
            }
            let (scribe, is_alone) = (self.clone(), pieces.is_empty() && chunks.peek().is_none());
            pieces.spawn(async move {
                let _turn = turn;
                let misfits = scribe.send_piece(own.clone(), class, is_alone).await?;
                let misfits = misfits.iter().filter_map(|at| own.get(*at as usize)).take(own.len());
                let plain = Vec::from_iter(misfits.map(|chunk| Chunk { like: None, ..chunk.clone() }));
                if plain.is_empty() { Ok(()) } else { scribe.send_piece(plain, class, false).await.map(drop) }
            });
        }
        Ok(())
    }

    async fn send_piece(
        self: &Arc<Self>,
        chunks: Vec<Chunk>,
        class: Class,
        is_alone: bool,
    ) -> Result<Vec<u32>> {
        let own = self.clone();
        let piece =
            self.server.workers.run(class, move || Ok(own.compress(piece_of(&chunks)?, is_alone))).await?;
        match self.ask(Ask::Piece(piece), Some(class)).await? {
            Told::Misfits(misfits) => Ok(misfits.parts),
            _ => Err(wire::unexpected()),
        }
    }

    /// It may block.
    pub(super) fn compress(&self, piece: Piece, is_alone: bool) -> Piece {
        let packed = self.share.herald().and_then(|link| {
            self.server.compressor.compress(&piece.bytes, Outlook::new(&link.stats(), is_alone))
        });
        let piece =
            Piece { zstd: packed.is_some(), bytes: packed.map_or(piece.bytes, |it| it.bytes), ..piece };
        self.sent_bytes.fetch_add(piece.bytes.len() as u64, Relaxed);
        piece
    }
}
