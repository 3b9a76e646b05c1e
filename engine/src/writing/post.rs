//! Carries letters to the origin, and answers them there.

use std::sync::Arc;

use longhaul_lar::{Batch, Extent, Hash, Inbox, MergeTerms, Reader, Settlement, Slice};
use longhaul_transport::PeerId;
use prost::Message;

use super::letters::{
    Ask, Commit, Lacks, Letter, MAX_BATCH_BYTES, MAX_OFFERED_CHUNKS, MAX_PIECE_BYTES, Misfits, Named, Offer,
    Offered, Piece, Response, Told,
};
use crate::class::Class;
use crate::compression::decompress;
use crate::engine::Running;
use crate::error::{Error, Result};
use crate::publication::Publication;
use crate::serve::{self, Server};
use crate::wire::{self, Answer, Question, broken};

/// From this site or from a follower. It waits for as long as there is no way to the origin.
pub(crate) async fn deliver(server: &Server, share: &Running, letter: Letter) -> Result<Response> {
    let (name, bytes) = (&share.share().name, letter.encoded_len() as u64);
    let work = async {
        match share {
            Running::Publication(origin) => Post { server, share, origin }.answer(&letter).await,
            Running::Subscription(share) => {
                share
                    .with_herald(async |link| {
                        let _room = match letter.turn() {
                            Some(class) => Some(server.admission.admit(&link, class, bytes).await),
                            None => None,
                        };
                        if letter.is_awaited {
                            server.protect(&link, Class::Interactive, bytes as usize);
                        }
                        match wire::call(&link, name, Question::Letter(letter)).await?.0 {
                            Answer::Response(response) => Ok(response),
                            _ => Err(wire::unexpected()),
                        }
                    })
                    .await
            }
        }
    };
    share.share().while_running(work).await
}

struct Post<'a> {
    server: &'a Server,
    share: &'a Running,
    origin: &'a Arc<Publication>,
}

impl Post<'_> {
    async fn answer(&self, letter: &Letter) -> Result<Response> {
        let (site, ask) = letter.open(&self.origin.share.name)?;
        let told = match self.tell(site, ask, letter.turn().unwrap_or(Class::Interactive)).await {
            Err(Error::Refused(why) | Error::Share(why)) => Told::Refusal(why),
            told => told?,
        };
        Ok(letter.respond(&self.server.identity, told))
    }

    async fn tell(&self, site: PeerId, ask: Option<Ask>, class: Class) -> Result<Told> {
        let is_own = site == self.server.id();
        if !is_own && !self.origin.may_read(site) {
            return Err(Error::Refused("this site is not in the share's `to` list".into()));
        }
        let name = {
            let writers = &self.origin.settings().writers;
            if !is_own && writers.peers.is_empty() && !writers.includes_origin {
                return Err(Error::Refused("the share has no `writers`".into()));
            }
            let peer = writers.peers.iter().find(|it| *it.1 == site).map(|it| it.0);
            is_own.then_some(&writers.own_name).or(peer).cloned()
        };
        let (registry, may_write) = (&self.origin.registry, name.is_some());
        let unknown = || Error::Refused("it does not know this letter; upgrade longhaul there".into());
        let told = match (ask.ok_or_else(unknown)?, &name) {
            (Ask::CheckIn(check_in), _) => {
                return registry.check_in(self.origin, site, may_write, check_in).await;
            }
            (Ask::Locks(locks), _) if may_write || locks.claims.iter().all(|claim| !claim.is_exclusive) => {
                return registry.lock(self.origin, site, locks).await;
            }
            (Ask::Offer(offer), Some(_)) => self.offer(site, offer, class).await,
            (Ask::Piece(piece), Some(_)) => {
                self.piece(site, piece, class).await.map(|parts| Told::Misfits(Misfits { parts }))
            }
            (Ask::Commit(commit), Some(name)) => {
                self.commit(site, name.clone(), commit).await.map(Told::Settlement)
            }
            _ => return Err(Error::Refused("this site is not among the share's `writers`".into())),
        };
        match (name, &told) {
            (Some(name), Ok(Told::Settlement(settlement))) => {
                registry.set_fault(&name, settlement.fault().map(Into::into))
            }
            (Some(name), Err(Error::Share(why))) => registry.set_fault(&name, Some(why.clone())),
            _ => {}
        }
        told
    }

    async fn with_inbox<T: Send + 'static>(
        &self,
        site: PeerId,
        class: Class,
        work: impl FnOnce(&Inbox, &mut Reader<'_>, &str) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let inbox = self.origin.registry.inbox.clone();
        serve::read(self.share, self.share.workers_or(&self.server.workers), class, move |reader| {
            Ok(work(&inbox, reader, &site.to_string()))
        })
        .await?
    }

    async fn offer(&self, site: PeerId, offer: Offer, class: Class) -> Result<Told> {
        if offer.files.iter().map(|file| file.lengths.len().max(1)).sum::<usize>() > MAX_OFFERED_CHUNKS {
            return Err(broken("an offer has too many chunks"));
        }
        let work = move |inbox: &Inbox, reader: &mut Reader<'_>, site: &str| {
            let (mut lacks, mut first) = (Vec::new(), 0);
            for file in &offer.files {
                let like = file.like.as_ref().map(Named::content).transpose()?;
                let own = inbox.offer(reader, site, file.content.content()?, like, &extents(file)?)?;
                lacks.extend(
                    own.into_iter().map(|lack| longhaul_lar::Lack { index: first + lack.index, ..lack }),
                );
                first += file.lengths.len() as u32;
            }
            Ok(Told::Lacks(Lacks { lacks }))
        };
        self.with_inbox(site, class, work).await
    }

    async fn piece(&self, site: PeerId, piece: Piece, class: Class) -> Result<Vec<u32>> {
        let work = move |inbox: &Inbox, reader: &mut Reader<'_>, site: &str| {
            let length = piece.parts.iter().map(|part| part.sent_bytes()).sum();
            if length > MAX_PIECE_BYTES || (!piece.zstd && length != piece.bytes.len()) {
                return Err(broken("a piece has the wrong size"));
            }
            let bytes = if piece.zstd { decompress(&piece.bytes, length)? } else { piece.bytes };
            let (mut slices, mut rest) = (Vec::new(), &bytes[..]);
            for part in &piece.parts {
                let basis = match &part.delta {
                    Some(delta) => {
                        let old = delta.old_offset..delta.old_offset.saturating_add(delta.old_length);
                        Some((delta.like.content()?, old, wire::content_in(&delta.hash, 0)?.hash))
                    }
                    None => None,
                };
                let range = part.offset..part.offset.saturating_add(part.length.into());
                let bytes = rest.split_off(..part.sent_bytes());
                slices.push(Slice {
                    content: part.content.content()?,
                    range,
                    bytes: bytes.unwrap_or_default(),
                    basis,
                });
            }
            Ok(inbox.put(reader, site, &slices)?)
        };
        self.with_inbox(site, class, work).await
    }

    async fn commit(
        &self,
        site: PeerId,
        site_name: String,
        Commit { batch, piece }: Commit,
    ) -> Result<Settlement> {
        let content = Some(batch.content()?)
            .filter(|it| it.size <= MAX_BATCH_BYTES)
            .ok_or_else(|| broken("a batch is too large"))?;
        self.piece(site, piece, Class::Interactive).await?;
        let take = move |inbox: &Inbox, _: &mut Reader<'_>, site: &str| {
            // An earlier attempt may just have taken it. The site sends it again.
            let batch =
                Batch::decode(&inbox.take(site, content)?.ok_or(Error::Stopped)?[..]).map_err(broken)?;
            if batch.is_sound() { Ok(batch) } else { Err(broken("a batch has an impossible change")) }
        };
        let batch = self.with_inbox(site, Class::Interactive, take).await?;
        let (own_name, policy) = {
            let writers = &self.origin.settings().writers;
            (writers.own_name.clone(), writers.policy)
        };
        let (own, is_trusted) = (self.origin.clone(), site == self.server.id());
        // First, so that they do not pass for the site's own. The merge says what is wrong, if this fails.
        let _ = self.origin.publish_known_changes().await;
        self.origin
            .perform(Some(site), move |origin, show| {
                let (inbox, site_key) = (&own.registry.inbox, &site.to_string());
                let terms = MergeTerms {
                    inbox,
                    site_key,
                    site_name: &site_name,
                    own_name: &own_name,
                    policy,
                    is_trusted,
                };
                origin.merge(&terms, &batch, show)
            })
            .await
    }
}

fn extents(file: &Offered) -> Result<Vec<Extent>> {
    let (mut offset, mut hashes) = (file.offset, file.hashes.chunks(32));
    let extent = |tagged: &u64| {
        let hash = (tagged & 1 == 0)
            .then(|| hashes.next().and_then(Hash::from_slice).ok_or_else(|| broken("a hash is missing")));
        let extent = Extent { offset, length: tagged >> 1, hash: hash.transpose()? };
        offset = offset.saturating_add(extent.length);
        Ok(extent)
    };
    file.lengths.iter().map(extent).collect()
}
