//! One request for a block, from the asking until its pieces are checked and stored.

use std::sync::Arc;

use bytes::Bytes;
use longhaul_transport::PeerId;
use tokio::sync::oneshot;

use super::Fetcher;
use crate::compression::decompress;
use crate::error::{Error, Result};
use crate::link::Link;
use crate::scheduler::{Block, Delivery, Piece};
use crate::subscription::{Chunk, Failure, Verdict, store_run};
use crate::wire::{self, Answer, BlockHeader, BlockWanted, Question, Range, broken};

type Pieces = [Piece<Arc<Chunk>>];

/// What came of a request.
#[derive(Default)]
pub(super) struct Landing {
    /// `None` if the answer was no block.
    pub(super) delivery: Option<Delivery>,
    pub(super) stored_bytes: u64,
    /// What the source has not supplied, and why.
    pub(super) refused: Vec<Piece<Arc<Chunk>>>,
    pub(super) failure: Option<Failure>,
    pub(super) is_corrupt: bool,
    /// What has to be fetched again, with nobody to blame.
    pub(super) again: Vec<Piece<Arc<Chunk>>>,
}

impl Fetcher {
    /// `None` if the block is to be asked for again.
    pub(super) async fn request(
        &self,
        link: &Link,
        block: Block<PeerId, Arc<Chunk>>,
        recalled: oneshot::Receiver<()>,
    ) -> Option<Landing> {
        let Block { source, through, urgency, mut pieces, bytes, .. } = block;
        pieces.retain(|piece| piece.chunk.is_wanted());
        let share = pieces.first()?.chunk.share().to_owned();
        let ranges = runs(&pieces).map(range_of).collect();
        let question = Question::Block(BlockWanted { ranges, class: urgency.class.index() as u32, through });
        let reply = tokio::select! {
            biased;
            reply = self.call(link, &share, question, urgency.class, bytes) => reply,
            _ = recalled => return None,
        };
        if reply.is_err() && link.is_closed() {
            return None;
        }
        let work = move || {
            let landing = reply.and_then(|(answer, body)| {
                let Answer::Block(header) = answer else { return Err(wire::unexpected()) };
                deliver(source, &pieces, &header, body)
            });
            Ok(landing.unwrap_or_else(|error| Landing {
                refused: pieces,
                is_corrupt: matches!(error, Error::Protocol(_)),
                failure: Some(error.into()),
                ..Landing::default()
            }))
        };
        self.workers.run(urgency.class, work).await.ok()
    }
}

fn offset(piece: &Piece<Arc<Chunk>>) -> u64 {
    piece.chunk.extent.offset + piece.start
}

fn length(run: &Pieces) -> u64 {
    run.iter().map(|piece| piece.length).sum()
}

/// Pieces that follow each other in one file are asked for as one range.
fn runs(pieces: &Pieces) -> impl Iterator<Item = &Pieces> {
    pieces.chunk_by(|a, b| a.chunk.content() == b.chunk.content() && offset(a) + a.length == offset(b))
}

fn range_of(run: &Pieces) -> Range {
    let (content, offset, length) = (run[0].chunk.content(), offset(&run[0]), length(run));
    let rest = content.size.saturating_sub(offset + length);
    Range { content: content.hash.0.to_vec(), offset, length: length as u32, rest }
}

/// Checks and writes a block. After an error, nothing of it has been used.
fn deliver(source: PeerId, pieces: &Pieces, header: &BlockHeader, body: Bytes) -> Result<Landing> {
    let wire_bytes = body.len() as u64;
    pieces[0].chunk.count_wire_bytes(wire_bytes);
    let mut runs: Vec<_> = runs(pieces).map(|run| (run, true)).collect();
    for &range in &header.missing {
        runs.get_mut(range as usize).ok_or_else(wire::unexpected)?.1 = false;
    }
    let expected = runs.iter().filter(|(_, present)| *present).map(|(run, _)| length(run) as usize).sum();
    let mut body = if header.zstd { decompress(&body, expected)? } else { body };
    if body.len() != expected {
        return Err(broken("a block is not of the size asked for"));
    }
    let delivery = Delivery {
        wire_bytes,
        loss: f64::from(header.loss_permille) / 1e3,
        intake_bytes: header.intake_bytes,
    };
    let mut landing = Landing { delivery: Some(delivery), ..Landing::default() };
    for (run, present) in runs {
        if !present {
            landing.refused.extend_from_slice(run);
            landing.failure.get_or_insert(Failure::Unavailable);
            continue;
        }
        let is_whole = |piece: &Piece<Arc<Chunk>>| piece.length == piece.chunk.extent.length;
        for run in run.chunk_by(|a, b| is_whole(a) && is_whole(b)) {
            let anew = |piece: &Piece<Arc<Chunk>>| Piece {
                start: 0,
                length: piece.chunk.extent.length,
                indivisible: true,
                ..piece.clone()
            };
            match store_run(source, run, &body.split_to(length(run) as usize)) {
                Verdict::Taken => landing.stored_bytes += length(run),
                Verdict::Corrupt => {
                    landing.refused.extend(run.iter().map(anew));
                    (landing.failure, landing.is_corrupt) = (Some(Failure::Corrupt), true);
                }
                Verdict::Muddled => landing.again.extend(run.iter().map(anew)),
            }
        }
    }
    Ok(landing)
}
