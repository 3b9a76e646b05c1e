//! Keeps pieces that a cast may bring from being asked for.
//!
//! While a share's upstream or origin casts, its bulk pieces are wishes, of which that source is told. A wish ends
//! when its chunk has come, or when the source settles it; what is still wanted is then queued like any piece.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use super::source::Standing;
use super::{BatchId, Piece, Scheduler, ShareId, Urgency, Wanted};
use crate::class::Class;

/// A job for less than this does not wait for company.
pub(super) const SMALL_BATCH_BYTES: u64 = 1 << 20;
/// So that news fits in one request.
const MAX_WITHDRAWALS: usize = 8192;

/// What the source has not been told yet.
pub(crate) struct WishNews<T> {
    pub(crate) wishes: Vec<(u32, Class, T)>,
    pub(crate) withdrawn: Vec<u32>,
    /// Whether more could be told at once,
    pub(crate) has_more: bool,
    /// and whether there is any wish at all.
    pub(crate) is_waiting: bool,
}

/// For chunks with the same bytes.
struct Wish<T> {
    class: Class,
    key: i64,
    pieces: Vec<(BatchId, Piece<T>)>,
}

pub(super) struct Wishlist<S, T> {
    caster: Option<S>,
    is_resting: bool,
    wishes: HashMap<u32, Wish<T>>,
    by_key: HashMap<(i64, Class), u32>,
    untold: BTreeSet<(Class, u32)>,
    withdrawn: Vec<u32>,
    last_id: u32,
}

impl<S, T> Default for Wishlist<S, T> {
    fn default() -> Self {
        let (wishes, by_key, untold, withdrawn) = Default::default();
        Self { caster: None, is_resting: false, wishes, by_key, untold, withdrawn, last_id: 0 }
    }
}

impl<S, T: Wanted> Wishlist<S, T> {
    pub(super) fn is_empty(&self) -> bool {
        self.wishes.is_empty()
    }

    fn add(&mut self, class: Class, batch: BatchId, piece: Piece<T>) {
        let key = piece.chunk.key();
        let id = *self.by_key.entry((key, class)).or_insert_with(|| {
            self.last_id = self.last_id.wrapping_add(1);
            self.untold.insert((class, self.last_id));
            self.last_id
        });
        self.wishes.entry(id).or_insert(Wish { class, key, pieces: Vec::new() }).pieces.push((batch, piece));
    }

    fn end(&mut self, id: u32) -> Vec<(BatchId, Piece<T>)> {
        let Some(wish) = self.wishes.remove(&id) else { return Vec::new() };
        self.by_key.remove(&(wish.key, wish.class));
        self.withdrawn.extend((!self.untold.remove(&(wish.class, id))).then_some(id));
        wish.pieces
    }

    /// Ends each wish that has such a piece. They come in the order in which they were made.
    fn end_if(&mut self, ends: impl Fn(Class, BatchId, &Piece<T>) -> bool) -> Vec<(BatchId, Piece<T>)> {
        let is_ended =
            |wish: &Wish<T>| wish.pieces.iter().any(|(batch, piece)| ends(wish.class, *batch, piece));
        let ids =
            BTreeSet::from_iter(self.wishes.iter().filter(|(_, wish)| is_ended(wish)).map(|(id, _)| *id));
        ids.into_iter().flat_map(|id| self.end(id)).collect()
    }
}

impl<S: Copy + Ord, T: Wanted> Scheduler<S, T> {
    /// The source that has wishes of a share to be told of.
    pub(crate) fn wished_of(&self, share: ShareId) -> Option<S> {
        self.wishlists.get(&share).filter(|list| !list.is_empty())?.caster
    }

    /// The shares that have wishes.
    pub(crate) fn wishing(&self) -> Vec<ShareId> {
        self.wishlists.iter().filter(|(_, list)| !list.is_empty()).map(|(share, _)| *share).collect()
    }

    /// At most a `portion` of new wishes. The source holds `room` at a time, and as many again of a job's. `None`
    /// once it is not the one.
    pub(crate) fn take_wish_news(
        &mut self,
        share: ShareId,
        source: S,
        room: usize,
        portion: usize,
    ) -> Option<WishNews<T>> {
        let list = self.wishlists.get_mut(&share).filter(|list| list.caster == Some(source))?;
        let withdrawn = Vec::from_iter(list.withdrawn.drain(..list.withdrawn.len().min(MAX_WITHDRAWALS)));
        let mut wishes = Vec::new();
        while let Some(&(class, id)) = list.untold.first()
            && wishes.len() < portion
            && list.wishes.len() - list.untold.len() + list.withdrawn.len()
                < room << u8::from(class < Class::Normal)
        {
            list.untold.pop_first();
            wishes.push((id, class, list.wishes[&id].pieces[0].1.chunk.clone()));
        }
        let has_more = wishes.len() == portion || !list.withdrawn.is_empty();
        Some(WishNews { wishes, withdrawn, has_more, is_waiting: !list.is_empty() })
    }

    /// A cast has brought the chunks with these keys.
    pub(crate) fn on_cast(&mut self, share: ShareId, keys: &[i64]) {
        let Some(list) = self.wishlists.get(&share) else { return };
        let ids =
            keys.iter().flat_map(|&key| Class::ALL.map(|class| list.by_key.get(&(key, class)).copied()));
        self.settle_wishes(share, &Vec::from_iter(ids.flatten()));
    }

    /// No cast is going to bring these.
    pub(crate) fn settle_wishes(&mut self, share: ShareId, ids: &[u32]) {
        let Some(list) = self.wishlists.get_mut(&share) else { return };
        let pieces = ids.iter().flat_map(|&id| list.end(id));
        let pieces = pieces.map(|(batch, piece)| (batch, Piece { unicast: true, ..piece })).collect();
        self.take_back(pieces);
    }

    /// The source has forgotten all wishes of a share. While that rests, none is made.
    pub(crate) fn reset_wishes(&mut self, share: ShareId, is_resting: bool) {
        let Some(list) = self.wishlists.get_mut(&share) else { return };
        let pieces = list.end_if(|_, _, _| true);
        (list.is_resting, list.withdrawn) = (is_resting, Vec::new());
        self.take_back(pieces);
    }

    /// Makes wishes of what has been queued during a rest.
    pub(crate) fn wish_again(&mut self) {
        self.sort_again();
    }

    /// Gives the piece back if it is to be queued.
    pub(super) fn unless_wished(
        &mut self,
        batch: BatchId,
        urgency: Urgency,
        piece: Piece<T>,
    ) -> Option<Piece<T>> {
        let share = self.batches[&batch].subject.share;
        if !self.is_to_be_wished(batch, urgency, &piece) {
            return Some(piece);
        }
        self.wishlists.get_mut(&share)?.add(urgency.class, batch, piece);
        None
    }

    fn is_to_be_wished(&self, id: BatchId, urgency: Urgency, piece: &Piece<T>) -> bool {
        let Some(batch) = self.batches.get(&id) else { return false };
        let list = self.wishlists.get(&batch.subject.share).filter(|list| !list.is_resting);
        let (Some(caster), Some(survey)) =
            (list.and_then(|it| it.caster), self.surveys.get(&batch.subject.share))
        else {
            return false;
        };
        let is_nearer = |relay: S| relay != caster && survey.surely_holds(relay, &batch.subject);
        !piece.unicast
            && self.may_wait(id, urgency)
            && piece.chunk.crowd().is_some()
            && !survey.relay().is_some_and(is_nearer)
    }

    fn may_wait(&self, batch: BatchId, Urgency { class, job }: Urgency) -> bool {
        self.batches
            .get(&batch)
            .is_some_and(|it| class > Class::High || (class == Class::High && !it.is_small))
            && job.is_none_or(|job| !self.throttles.contains_key(&job))
    }

    /// Ends the wishes for chunks that are no longer wanted, or have another urgency.
    pub(super) fn sweep_wishes(&mut self) {
        let mut lists = std::mem::take(&mut self.wishlists);
        let is_outdated = |class, batch, piece: &Piece<T>| {
            piece.urgency().is_none_or(|now| now.class != class || !self.may_wait(batch, now))
        };
        let pieces = lists.values_mut().flat_map(|list| list.end_if(is_outdated)).collect();
        self.wishlists = lists;
        self.take_back(pieces);
    }

    /// A peer that waits in the background can wait for the cast too.
    pub(super) fn press_wishes(&mut self, batch: BatchId, range: &Range<u64>, class: Class) {
        let Some(own) = self.batches.get(&batch).filter(|_| class < Class::Normal) else { return };
        let Some(list) = self.wishlists.get_mut(&own.subject.share) else { return };
        let is_meant = |own, piece: &Piece<T>| own == batch && piece.touches(range);
        let mut pieces = list.end_if(|wished, own, piece| class < wished && is_meant(own, piece));
        for (_, piece) in pieces.iter_mut().filter(|(own, piece)| is_meant(*own, piece)) {
            piece.pressed = Some(class);
        }
        self.take_back(pieces);
    }

    pub(super) fn choose_casters(&mut self) {
        let casts = |id: &S| {
            self.sources
                .get(id)
                .is_some_and(|it| it.restrictions.casts && it.standing() == Some(Standing::Sound))
        };
        let (mut pieces, mut has_opened) = (Vec::new(), false);
        for (list, survey) in
            self.wishlists.iter_mut().filter_map(|(share, list)| Some((list, self.surveys.get(share)?)))
        {
            let guidance = &survey.guidance;
            let caster = guidance
                .upstream
                .into_iter()
                .chain((!guidance.hesitating).then_some(guidance.origin))
                .find(casts);
            if std::mem::replace(&mut list.caster, caster) != caster {
                pieces.extend(list.end_if(|_, _, _| true));
                has_opened |= caster.is_some() && !list.is_resting;
            }
        }
        self.take_back(pieces);
        if has_opened {
            self.sort_again();
            let is_wished = |block: &super::Block<S, T>| {
                block.pieces.iter().all(|piece| self.is_to_be_wished(block.batch, block.urgency, piece))
            };
            let tickets =
                BTreeSet::from_iter(self.flying.values().filter(|it| is_wished(it)).map(|it| it.ticket));
            self.recall(|block| tickets.contains(&block.ticket));
        }
    }

    fn take_back(&mut self, pieces: Vec<(BatchId, Piece<T>)>) {
        for (id, piece) in pieces {
            match self.batches.get_mut(&id).filter(|_| piece.urgency().is_none()) {
                Some(batch) => batch.bytes_left = batch.bytes_left.saturating_sub(piece.length),
                None => self.enqueue(id, piece),
            }
        }
    }
}
