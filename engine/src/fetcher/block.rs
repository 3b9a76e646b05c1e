//! One request for a block, from the asking until its pieces are checked and stored.

use std::sync::Arc;

use bytes::Bytes;
use longhaul_lar::delta;
use longhaul_transport::PeerId;
use tokio::sync::oneshot;

use super::Fetcher;
use crate::compression::decompress;
use crate::error::{Error, Result};
use crate::link::Link;
use crate::scheduler::{Block, Delivery, Piece};
use crate::subscription::{Chunk, Failure, Verdict, old_bytes, store_run};
use crate::wire::{self, Answer, BlockHeader, BlockWanted, MAX_SIGNATURE_BYTES, Question, Range, broken};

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
        let ranges = if pieces.iter().any(|piece| piece.chunk.has_likeness()) {
            let ranges;
            (ranges, pieces) =
                self.workers.run(urgency.class, move || Ok((signed_ranges(&pieces), pieces))).await.ok()?;
            ranges
        } else {
            runs(&pieces).map(range_of).collect()
        };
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
    pieces.chunk_by(|a, b| {
        a.chunk.content() == b.chunk.content()
            && offset(a) + a.length == offset(b)
            && a.chunk.has_likeness() == b.chunk.has_likeness()
    })
}

fn range_of(run: &Pieces) -> Range {
    let (content, offset, length) = (run[0].chunk.content(), offset(&run[0]), length(run));
    let rest = content.size.saturating_sub(offset + length);
    Range { content: content.hash.0.to_vec(), offset, length: length as u32, rest, signature: Bytes::new() }
}

/// With signatures of the old bytes, as far as they fit in a request. It may block.
fn signed_ranges(pieces: &Pieces) -> Vec<Range> {
    let mut room = MAX_SIGNATURE_BYTES;
    let signed = |run: &Pieces| {
        let old =
            (run[0].chunk.has_likeness() && run[0].chunk.is_worth_a_signature()).then(|| old_bytes(run));
        let signature = old.flatten().and_then(|old| delta::signature(&old)).filter(|it| it.len() <= room);
        let signature = Bytes::from(signature.unwrap_or_default());
        room -= signature.len();
        Range { signature, ..range_of(run) }
    };
    runs(pieces).map(signed).collect()
}

/// Checks and writes a block. After an error, nothing of it has been used.
fn deliver(source: PeerId, pieces: &Pieces, header: &BlockHeader, body: Bytes) -> Result<Landing> {
    let wire_bytes = body.len() as u64;
    pieces[0].chunk.count_wire_bytes(wire_bytes);
    // Each with the length of what has come for it, and whether that is a delta.
    let mut runs: Vec<_> = runs(pieces).map(|run| (run, Some((length(run), false)))).collect();
    for &range in &header.missing {
        runs.get_mut(range as usize).ok_or_else(wire::unexpected)?.1 = None;
    }
    let present = runs.iter_mut().filter_map(|(run, sent)| Some((run, sent.as_mut()?)));
    for ((run, sent), &delta_length) in present.zip(&header.delta_lengths).filter(|(_, length)| **length > 0)
    {
        if u64::from(delta_length) >= sent.0 || !run[0].chunk.has_likeness() {
            return Err(broken("a delta was not asked for, or is too long"));
        }
        *sent = (delta_length.into(), true);
    }
    let expected = runs.iter().filter_map(|(_, sent)| *sent).map(|(length, _)| length as usize).sum();
    let mut body = if header.zstd { decompress(&body, expected)? } else { body };
    if body.len() != expected {
        return Err(broken("a block is not of the size asked for"));
    }
    let delivery = Delivery {
        wire_bytes,
        loss: f64::from(header.loss_permille) / 1e3,
        intake_bytes: header.intake_bytes,
        read_time: std::time::Duration::from_micros(header.read_microseconds.into()),
    };
    let mut landing = Landing { delivery: Some(delivery), ..Landing::default() };
    for (run, sent) in runs {
        let Some((sent_bytes, is_delta)) = sent else {
            landing.refused.extend_from_slice(run);
            landing.failure.get_or_insert(Failure::Unavailable);
            continue;
        };
        let bytes = body.split_to(sent_bytes as usize);
        if is_delta {
            landing.take_delta(source, run, &bytes)
        } else {
            landing.take_plain(source, run, bytes)
        }
    }
    Ok(landing)
}

impl Landing {
    fn take_plain(&mut self, source: PeerId, run: &Pieces, mut bytes: Bytes) {
        run[0].chunk.count(bytes.len() as u64, 0);
        let is_whole = |piece: &Piece<Arc<Chunk>>| piece.length == piece.chunk.extent.length;
        for run in run.chunk_by(|a, b| is_whole(a) && is_whole(b)) {
            let anew = |piece: &Piece<Arc<Chunk>>| Piece {
                start: 0,
                length: piece.chunk.extent.length,
                indivisible: true,
                ..piece.clone()
            };
            match store_run(source, run, &bytes.split_to(length(run) as usize)) {
                Verdict::Taken => self.stored_bytes += length(run),
                Verdict::Corrupt => {
                    self.refused.extend(run.iter().map(anew));
                    (self.failure, self.is_corrupt) = (Some(Failure::Corrupt), true);
                }
                Verdict::Muddled => self.again.extend(run.iter().map(anew)),
            }
        }
    }

    /// If it comes out wrong, the old version may have changed or a sum have misled, so the chunks are
    /// asked for as they are, with nobody to blame.
    fn take_delta(&mut self, source: PeerId, run: &Pieces, delta: &[u8]) {
        let new = old_bytes(run).and_then(|old| delta::patch(&old, delta, length(run) as usize));
        let (is_taken, sent) = (
            new.is_some_and(|new| matches!(store_run(source, run, &new), Verdict::Taken)),
            delta.len() as u64,
        );
        run[0].chunk.count(sent, if is_taken { length(run) - sent } else { 0 });
        if is_taken {
            self.stored_bytes += sent;
        } else {
            run.iter().for_each(|piece| piece.chunk.forget_likeness());
            self.again.extend_from_slice(run);
        }
    }
}
