//! Collects members' wishes, and decides which are cast. A pure state machine.
//!
//! A chunk is cast once enough members wish for it, and either all who may read the share do or it has waited a
//! second, and longer while new members keep coming. One that finds no company is settled, so that its wisher fetches it by unicast.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use longhaul_lar::Content;
use longhaul_transport::multicast::Member;

use super::parcel::MAX_CHUNKS;
use crate::class::Class;

const GATHERING_TIME: Duration = Duration::from_secs(1);
/// Up to that age, a chunk also waits until no member has come for this long. What one misses goes by unicast, on the
/// same uplink.
const LONGEST_GATHERING_TIME: Duration = Duration::from_secs(3);
const NEWCOMER_TIME: Duration = Duration::from_millis(700);
/// While a cast is under way, a member that is ahead of the others waits this long for them.
const BUSY_GATHERING_TIME: Duration = Duration::from_secs(5);
/// The open wishes of all members together, unless that leaves each less than the first room.
const MAX_WISHES: usize = 1 << 20;
pub(crate) const FIRST_ROOM: usize = 2048;
const MAX_ROOM: usize = 1 << 16;
/// What the wishes for a chunk must be worth together.
const QUORUM: u32 = 240;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Item {
    pub(super) content: Content,
    pub(super) offset: u64,
    pub(super) length: u64,
}

struct Entry {
    item: Item,
    class: Class,
    since: Instant,
    /// Each member's wish, and what that is worth.
    wishers: Vec<(Member, u32, u32)>,
    worth: u32,
}

#[derive(Default)]
struct Wisher {
    /// The entry of each wish. That is gone once it has been taken for a parcel.
    wishes: HashMap<u32, u64>,
    settled: Vec<u32>,
}

/// The makings of one parcel.
pub(super) struct Load {
    pub(super) class: Class,
    pub(super) items: Vec<Item>,
    pub(super) wishes: BTreeMap<Member, Vec<u32>>,
}

#[derive(Default)]
pub(super) struct Gathering {
    /// How many peers may read the share.
    pub(super) readers: usize,
    entries: HashMap<u64, Entry>,
    by_item: HashMap<Item, u64>,
    /// The entries that have a quorum, in the order in which they are to be cast, and the others by age.
    crowded: BTreeSet<(Class, u64)>,
    lone: BTreeSet<u64>,
    members: HashMap<Member, Wisher>,
    /// When the newest of them made its first wish.
    joined: Option<Instant>,
    made: u64,
}

impl Gathering {
    pub(super) fn room(&self) -> usize {
        (MAX_WISHES / self.members.len().max(1)).clamp(FIRST_ROOM, MAX_ROOM)
    }

    /// Returns `false` if the member has far more wishes than it was ever given room for.
    pub(super) fn wish(
        &mut self,
        now: Instant,
        member: Member,
        id: u32,
        item: Item,
        class: Class,
        crowd: u32,
    ) -> bool {
        self.withdraw(member, id);
        if !self.members.contains_key(&member) {
            self.joined = Some(now);
        }
        let (worth, own) = (QUORUM / crowd.max(2), self.members.entry(member).or_default());
        let is_twice = |entry: &Entry| entry.wishers.iter().any(|wisher| wisher.0 == member);
        if self.readers < crowd.max(2) as usize
            || self.by_item.get(&item).is_some_and(|it| is_twice(&self.entries[it]))
        {
            own.settled.push(id);
            return true;
        }
        self.made += 1;
        let number = *self.by_item.entry(item).or_insert(self.made);
        own.wishes.insert(id, number);
        let has_room = own.wishes.len() <= 2 * MAX_ROOM;
        self.entries.entry(number).or_insert(Entry {
            item,
            class,
            since: now,
            wishers: Vec::new(),
            worth: 0,
        });
        self.change(number, |entry| {
            entry.wishers.push((member, id, worth));
            (entry.class, entry.worth) = (entry.class.min(class), entry.worth + worth);
        });
        has_room
    }

    /// Returns whether the wish was open.
    pub(super) fn withdraw(&mut self, member: Member, id: u32) -> bool {
        let Some(number) = self.members.get_mut(&member).and_then(|own| own.wishes.remove(&id)) else {
            return false;
        };
        self.change(number, |entry| {
            entry.worth -= entry.wishers.extract_if(.., |it| it.0 == member).map(|it| it.2).sum::<u32>();
        });
        true
    }

    pub(super) fn leave(&mut self, member: Member) {
        let ids =
            Vec::from_iter(self.members.get(&member).into_iter().flat_map(|own| own.wishes.keys().copied()));
        for id in ids {
            self.withdraw(member, id);
        }
        self.members.remove(&member);
    }

    /// Has the member told of those that are still open.
    pub(super) fn settle(&mut self, member: Member, mut ids: Vec<u32>) {
        ids.retain(|&id| self.withdraw(member, id));
        self.members.entry(member).and_modify(|own| own.settled.extend(ids));
    }

    pub(super) fn take_settled(&mut self, member: Member) -> Vec<u32> {
        self.members.get_mut(&member).map(|own| std::mem::take(&mut own.settled)).unwrap_or_default()
    }

    /// Settles the wishes that have found no company.
    pub(super) fn expire(&mut self, now: Instant, is_busy: bool) {
        let old = self
            .lone
            .iter()
            .map(|number| &self.entries[number])
            .take_while(|it| now - it.since >= GATHERING_TIME);
        let may_wait =
            |it: &Entry| is_busy && it.class >= Class::Normal && now - it.since < BUSY_GATHERING_TIME;
        for (member, id, _) in
            Vec::from_iter(old.filter(|it| !may_wait(it)).flat_map(|it| it.wishers.clone()))
        {
            self.settle(member, vec![id]);
        }
    }

    /// Settles all that is waiting to be cast.
    pub(super) fn give_up(&mut self) {
        for (member, id, _) in
            Vec::from_iter(self.crowded.iter().flat_map(|(_, number)| self.entries[number].wishers.clone()))
        {
            self.settle(member, vec![id]);
        }
    }

    pub(super) fn is_any_open(&self, member: Member, ids: &[u32]) -> bool {
        self.members.get(&member).is_some_and(|own| ids.iter().any(|id| own.wishes.contains_key(id)))
    }

    pub(super) fn has_crowds(&self) -> bool {
        !self.crowded.is_empty()
    }

    /// Up to so many bytes of what is to be cast now. `all_hear` is whether every member has said that it does.
    pub(super) fn take(&mut self, now: Instant, max_bytes: u64, all_hear: bool) -> Option<Load> {
        let is_growing =
            self.members.len() < self.readers && self.joined.is_some_and(|then| now - then < NEWCOMER_TIME);
        let patience = if is_growing { LONGEST_GATHERING_TIME } else { GATHERING_TIME };
        let is_ripe = |entry: &Entry| {
            now - entry.since >= patience || (all_hear && entry.wishers.len() >= self.readers)
        };
        let mut ripe = self.crowded.iter().filter(|(_, number)| is_ripe(&self.entries[number])).peekable();
        let (class, mut bytes) = (ripe.peek()?.0, 0);
        let fits = |(own, number): &&(Class, u64)| {
            let before = bytes;
            bytes += self.entries[number].item.length;
            *own == class && (before == 0 || bytes <= max_bytes)
        };
        let mut load = Load { class, items: Vec::new(), wishes: BTreeMap::new() };
        for number in Vec::from_iter(ripe.take(MAX_CHUNKS).take_while(fits).map(|(_, number)| *number)) {
            self.change(number, |entry| {
                load.items.push(entry.item);
                entry
                    .wishers
                    .drain(..)
                    .for_each(|(member, id, _)| load.wishes.entry(member).or_default().push(id));
            });
        }
        Some(load)
    }

    /// Keeps the entry in its right place, and drops it once nobody wishes for it.
    fn change(&mut self, number: u64, change: impl FnOnce(&mut Entry)) {
        let Some(entry) = self.entries.get_mut(&number) else { return };
        self.crowded.remove(&(entry.class, number));
        self.lone.remove(&number);
        change(entry);
        if entry.wishers.is_empty() {
            self.by_item.remove(&entry.item);
            self.entries.remove(&number);
        } else if entry.worth >= QUORUM {
            self.crowded.insert((entry.class, number));
        } else {
            self.lone.insert(number);
        }
    }
}

#[cfg(test)]
mod tests {
    use longhaul_lar::Hash;

    use super::*;

    /// Each wish is a member, a chunk, and a crowd. Its id is that of its chunk.
    fn gathered(readers: usize, now: Instant, wishes: &[(u64, u32, u32)]) -> Gathering {
        let mut gathering = Gathering { readers, ..Gathering::default() };
        for &(member, chunk, crowd) in wishes {
            let item =
                Item { content: Content { hash: Hash([1; 32]), size: 999 }, offset: chunk.into(), length: 1 };
            assert!(gathering.wish(now, Member(member), chunk, item, Class::Normal, crowd));
        }
        gathering
    }

    fn chunks(load: Option<Load>) -> Vec<u64> {
        load.into_iter().flat_map(|load| load.items).map(|item| item.offset).collect()
    }

    #[test]
    fn what_all_wish_for_goes_at_once_what_some_do_after_a_second_and_the_rest_never() {
        let now = Instant::now();
        let mut gathering =
            gathered(3, now, &[(0, 1, 2), (1, 1, 2), (0, 2, 2), (1, 2, 2), (2, 2, 2), (2, 3, 2)]);
        assert_eq!(chunks(gathering.take(now, 99, false)), [0; 0]);
        assert_eq!(chunks(gathering.take(now, 99, true)), [2]);
        assert_eq!(chunks(gathering.take(now + GATHERING_TIME, 99, false)), [1]);
        gathering.expire(now + GATHERING_TIME, true);
        assert_eq!(gathering.take_settled(Member(2)), [0; 0]);
        gathering.expire(now + GATHERING_TIME, false);
        assert_eq!(gathering.take_settled(Member(2)), [3]);
    }

    #[test]
    fn a_chunk_waits_while_new_members_keep_coming_but_not_for_ever() {
        for (members, cast_at_ms) in [(2, 1200), (4, 2200), (9, 3000)] {
            let (start, mut gathering) = (Instant::now(), Gathering { readers: 20, ..Gathering::default() });
            let item = Item { content: Content { hash: Hash([1; 32]), size: 1 }, offset: 0, length: 1 };
            let is_cast = |&ms: &u64| {
                let (now, member) = (start + Duration::from_millis(ms), ms / 500);
                if ms % 500 == 0 && member < members {
                    gathering.wish(now, Member(member), 0, item, Class::Normal, 2);
                }
                gathering.take(now, 99, true).is_some()
            };
            assert_eq!((0..5000).step_by(100).find(is_cast), Some(cast_at_ms));
        }
    }

    #[test]
    fn a_chunk_that_deltas_bring_cheaply_takes_a_larger_crowd() {
        let (now, wishes) =
            (Instant::now(), Vec::from_iter((0..4).flat_map(|member| [(member, 1, 4), (member, 2, 16)])));
        let mut gathering = gathered(4, now, &wishes);
        assert_eq!(gathering.take_settled(Member(0)), [2]);
        assert_eq!(chunks(gathering.take(now, 99, true)), [1]);
    }

    #[test]
    fn nothing_is_cast_for_those_who_have_left_or_have_it_by_now() {
        let now = Instant::now();
        let mut gathering = gathered(2, now, &[(0, 1, 2), (1, 1, 2), (0, 2, 2), (1, 2, 2)]);
        gathering.withdraw(Member(0), 1);
        gathering.leave(Member(1));
        gathering.expire(now + GATHERING_TIME, false);
        assert_eq!(gathering.take_settled(Member(0)), [2]);
        assert!(gathering.entries.is_empty() && gathering.by_item.is_empty() && !gathering.has_crowds());
    }
}
