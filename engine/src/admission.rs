//! Shares the memory for outgoing blocks among peers. A block is read only once it is admitted,
//! and holds its room until the peer has all of it.
//!
//! A connection may hold a few congestion windows' worth, so a slow or stalled peer ties up little
//! however much it asks for, and no peer may hold it all, however many connections it has. When room or streams
//! are short, the connection that holds least goes next. During a pause only users' reads are admitted.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::num::NonZeroU32;

use longhaul_transport::PeerId;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::class::Class;
use crate::link::Link;

/// For all peers together.
const BUDGET_BYTES: u64 = 112 << 20;
/// For all connections of one peer. With the headroom of every class, it leaves a block's room to others.
const PEER_BUDGET_BYTES: u64 = 92 << 20;
/// Each class may pass either budget by this much more than the one below, so that it never has to
/// wait for less urgent blocks to be delivered.
const CLASS_HEADROOM_BYTES: u64 = 4 << 20;
/// Under heavy loss a block is held for this many round trips,
const ALLOWANCE_WINDOWS: u64 = 6;
/// and for this many on a path that loses less than so much.
const CLEAN_ALLOWANCE_WINDOWS: u64 = 2;
const CLEAN_LOSS: f64 = 0.002;
/// Covers a window that is growing, and the time that reading takes on a short path.
const MIN_ALLOWANCE_BYTES: u64 = 4 << 20;
/// Many connections share this for that, though each may pass its part by a block. They cannot all be fast.
const SHARED_ALLOWANCE_BYTES: u64 = 32 << 20;

/// A block's place in its connection's queue.
type Turn = (Class, u64);

/// The decisions, without the waiting. `W` is what wakes a waiter.
struct Ledger<W> {
    accounts: BTreeMap<u64, Account<W>>,
    held_bytes: u64,
    held_by_peer: BTreeMap<PeerId, u64>,
    turns: u64,
}

struct Account<W> {
    conditions: Conditions,
    held: BTreeMap<Turn, u64>,
    /// Blocks and their bytes.
    held_by_class: [(u32, u64); Class::ALL.len()],
    waiting: BTreeMap<Turn, (u64, W)>,
}

/// What a connection's path and schedules allow.
#[derive(Clone, Copy, Default)]
struct Conditions {
    /// Known before any block is admitted.
    peer: Option<PeerId>,
    window_bytes: u64,
    is_clean: bool,
    paused: bool,
    streams: Option<NonZeroU32>,
    /// For all connections that have it, together.
    shared_streams: Option<NonZeroU32>,
}

impl<W> Account<W> {
    /// The blocks and bytes that it holds of this class and the more urgent ones.
    fn ahead(&self, class: Class) -> (u32, u64) {
        self.held_by_class[..=class.index()].iter().fold((0, 0), |sum, own| (sum.0 + own.0, sum.1 + own.1))
    }

    fn may_take(&self, class: Class, bytes: u64, shared_blocks: u32, connections: u64) -> bool {
        let Conditions { window_bytes, is_clean, paused, streams, shared_streams, .. } = self.conditions;
        let (blocks, held_bytes) = self.ahead(class);
        let window_bytes = window_bytes.min(BUDGET_BYTES);
        let needed_windows = if is_clean { CLEAN_ALLOWANCE_WINDOWS } else { ALLOWANCE_WINDOWS };
        held_bytes + bytes <= ALLOWANCE_WINDOWS * window_bytes + MIN_ALLOWANCE_BYTES
            && held_bytes <= needed_windows * window_bytes + SHARED_ALLOWANCE_BYTES / connections
            && (!paused || class == Class::Interactive)
            && streams.is_none_or(|streams| blocks < streams.get())
            && shared_streams.is_none_or(|streams| shared_blocks < streams.get())
    }
}

impl<W> Ledger<W> {
    fn new() -> Self {
        Self { accounts: BTreeMap::new(), held_bytes: 0, held_by_peer: BTreeMap::new(), turns: 0 }
    }

    fn request(&mut self, connection: u64, class: Class, bytes: u64, waiter: W) -> Turn {
        self.turns += 1;
        let account = self.accounts.entry(connection).or_insert_with(|| Account {
            conditions: Conditions::default(),
            held: BTreeMap::new(),
            held_by_class: Default::default(),
            waiting: BTreeMap::new(),
        });
        account.waiting.insert((class, self.turns), (bytes, waiter));
        (class, self.turns)
    }

    fn set_conditions(&mut self, connection: u64, conditions: Conditions) {
        self.accounts.entry(connection).and_modify(|account| account.conditions = conditions);
    }

    /// Lowers what a turn holds to `bytes`; `None` ends the turn, admitted or not.
    fn shrink(&mut self, connection: u64, turn: Turn, bytes: Option<u64>) {
        let Some(account) = self.accounts.get_mut(&connection) else { return };
        account.waiting.remove(&turn);
        if let Some(before) = account.held.remove(&turn) {
            account.held.extend(bytes.map(|bytes| (turn, bytes.min(before))));
            let (freed, held) =
                (before.saturating_sub(bytes.unwrap_or(0)), &mut account.held_by_class[turn.0.index()]);
            *held = (held.0 - u32::from(bytes.is_none()), held.1 - freed);
            self.held_bytes -= freed;
            if let Some(Entry::Occupied(mut held)) =
                account.conditions.peer.map(|it| self.held_by_peer.entry(it))
            {
                *held.get_mut() -= freed;
                if *held.get() == 0 {
                    held.remove();
                }
            }
        }
        if account.held.is_empty() && account.waiting.is_empty() {
            self.accounts.remove(&connection);
        }
    }

    /// Of a connection's blocks that are admitted or next in line.
    fn most_urgent(&self, connection: u64) -> Option<Class> {
        let account = self.accounts.get(&connection)?;
        account.held.keys().next().into_iter().chain(account.waiting.keys().next()).map(|turn| turn.0).min()
    }

    fn least_urgent(&self, connection: u64) -> Option<Class> {
        Some(self.accounts.get(&connection)?.held.last_key_value()?.0.0)
    }

    /// The next waiter that may go ahead.
    fn poll(&mut self) -> Option<W> {
        let sharing = self.accounts.values().filter(|account| account.conditions.shared_streams.is_some());
        let shared = Class::ALL.map(|class| sharing.clone().map(|account| account.ahead(class).0).sum());
        let connections = self.accounts.len() as u64;
        let candidates = self.accounts.values_mut().filter_map(|account| {
            let (&(class, number), &(bytes, _)) = account.waiting.first_key_value()?;
            let rank = (class, account.ahead(class).1, number);
            let of_peer = account.conditions.peer.and_then(|peer| self.held_by_peer.get(&peer));
            let fits = of_peer.is_none_or(|held| held + bytes <= PEER_BUDGET_BYTES + headroom(class));
            (fits && account.may_take(class, bytes, shared[class.index()], connections))
                .then_some((rank, bytes, account))
        });
        let ((class, ..), bytes, account) = candidates.min_by_key(|(rank, ..)| *rank)?;
        if self.held_bytes + bytes > BUDGET_BYTES + headroom(class) {
            return None;
        }
        let (turn, (_, waiter)) = account.waiting.pop_first()?;
        account.held.insert(turn, bytes);
        let held = &mut account.held_by_class[class.index()];
        *held = (held.0 + 1, held.1 + bytes);
        self.held_bytes += bytes;
        if let Some(peer) = account.conditions.peer {
            *self.held_by_peer.entry(peer).or_default() += bytes;
        }
        Some(waiter)
    }
}

fn headroom(class: Class) -> u64 {
    (Class::Low.index() - class.index()) as u64 * CLASS_HEADROOM_BYTES
}

pub(crate) struct Admission(Mutex<Ledger<oneshot::Sender<()>>>);

/// Gives its room back when it is dropped.
pub(crate) struct Room<'a> {
    admission: &'a Admission,
    link: &'a Link,
    turn: Turn,
}

impl Admission {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Ledger::new()))
    }

    pub(crate) async fn admit<'a>(&'a self, link: &'a Link, class: Class, bytes: u64) -> Room<'a> {
        let (waiter, admitted) = oneshot::channel();
        let turn = self.update(link, |ledger| ledger.request(link.id(), class, bytes, waiter));
        let room = Room { admission: self, link, turn };
        let _ = admitted.await;
        room
    }

    /// Call it when a link's limits have changed.
    pub(crate) fn restrict(&self, link: &Link) {
        self.update(link, |_| {});
    }

    /// Whether a link has blocks on their way that are less urgent than `class`.
    pub(crate) fn overtakes(&self, link: &Link, class: Class) -> bool {
        self.0.lock().least_urgent(link.id()).is_some_and(|least| class < least)
    }

    /// Whether a link has no block on its way that is as urgent as `class`, but for one.
    pub(crate) fn is_alone(&self, link: &Link, class: Class) -> bool {
        self.0.lock().accounts.get(&link.id()).is_none_or(|account| account.ahead(class).0 <= 1)
    }

    fn update<T>(&self, link: &Link, change: impl FnOnce(&mut Ledger<oneshot::Sender<()>>) -> T) -> T {
        let path = link.stats();
        let mut ledger = self.0.lock();
        let result = change(&mut ledger);
        let limits = link.limits();
        let (streams, shared_streams) = (limits.ours.streams, limits.ours.shared_streams_up);
        let conditions = Conditions {
            peer: Some(link.peer()),
            window_bytes: path.send_window,
            is_clean: path.loss < CLEAN_LOSS,
            paused: limits.sending_is_paused(),
            streams,
            shared_streams,
        };
        drop(limits);
        ledger.set_conditions(link.id(), conditions);
        while let Some(waiter) = ledger.poll() {
            let _ = waiter.send(());
        }
        link.set_sending(ledger.most_urgent(link.id()));
        result
    }
}

impl Room<'_> {
    pub(crate) fn shrink(&self, bytes: u64) {
        self.resize(Some(bytes));
    }

    fn resize(&self, bytes: Option<u64>) {
        self.admission.update(self.link, |ledger| ledger.shrink(self.link.id(), self.turn, bytes));
    }
}

impl Drop for Room<'_> {
    fn drop(&mut self) {
        self.resize(None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn ask(ledger: &mut Ledger<u64>, connection: u64, class: u32, blocks: usize, window: u64) -> Vec<Turn> {
        let turns = (0..blocks)
            .map(|_| ledger.request(connection, Class::from_number(class), MIB, connection))
            .collect();
        ledger.set_conditions(connection, Conditions { window_bytes: window, ..Conditions::default() });
        turns
    }

    fn admitted(ledger: &mut Ledger<u64>) -> Vec<u64> {
        std::iter::from_fn(|| ledger.poll()).collect()
    }

    #[test]
    fn a_slow_peer_ties_up_little_however_much_it_asks() {
        let mut ledger = Ledger::new();
        let turns = ask(&mut ledger, 1, 2, 1000, 10_000);
        assert_eq!(admitted(&mut ledger).len(), 4);
        ledger.shrink(1, turns[0], Some(0));
        assert_eq!(admitted(&mut ledger), [1]);
        turns.into_iter().for_each(|turn| ledger.shrink(1, turn, None));
        assert!(ledger.accounts.is_empty() && ledger.held_bytes == 0);
    }

    #[test]
    fn many_slow_peers_do_not_fill_the_memory_together() {
        let mut ledger = Ledger::new();
        (0..50).for_each(|connection| drop(ask(&mut ledger, connection, 3, 10, 10_000)));
        assert_eq!(admitted(&mut ledger), Vec::from_iter(0..50));
    }

    #[test]
    fn one_of_many_peers_reads_further_ahead_only_if_its_path_loses_packets() {
        let mut ledger = Ledger::new();
        for connection in 0..40 {
            ask(&mut ledger, connection, 3, 10, MIB / 2);
            let is_clean = connection > 0;
            ledger.set_conditions(
                connection,
                Conditions { window_bytes: MIB / 2, is_clean, ..Conditions::default() },
            );
        }
        let admitted = admitted(&mut ledger);
        assert_eq!([0, 1].map(|connection| admitted.iter().filter(|it| **it == connection).count()), [4, 2]);
    }

    #[test]
    fn a_latecomer_gets_the_room_that_frees_until_it_has_its_half() {
        let mut ledger = Ledger::new();
        let first = ask(&mut ledger, 1, 4, 1000, 100 * MIB);
        assert_eq!(admitted(&mut ledger).len() as u64 * MIB, BUDGET_BYTES);
        ask(&mut ledger, 2, 4, 1000, 100 * MIB);
        let mut order = Vec::new();
        for &turn in &first[..70] {
            ledger.shrink(1, turn, None);
            order.extend(admitted(&mut ledger));
        }
        assert_eq!(order, [vec![2; 56], vec![1; 14]].concat());
    }

    #[test]
    fn a_peer_with_a_wide_window_leaves_room_for_the_least_urgent_blocks_of_another() {
        let (mut ledger, mut turns) = (Ledger::new(), Vec::new());
        for (connection, class, expected) in [(1, 0, 108), (2, 4, 4)] {
            turns.push(ask(&mut ledger, connection, class, 1000, 0));
            let peer = Some(PeerId::from_bytes([connection as u8; 32]));
            ledger.set_conditions(
                connection,
                Conditions { peer, window_bytes: 100 * MIB, ..Conditions::default() },
            );
            assert_eq!(admitted(&mut ledger), vec![connection; expected]);
        }
        for (connection, turns) in (1..).zip(turns) {
            turns.into_iter().for_each(|turn| ledger.shrink(connection, turn, None));
        }
        assert!(ledger.held_by_peer.is_empty());
    }

    #[test]
    fn scarce_streams_go_to_peers_by_turns_and_a_pause_lets_only_reads_through() {
        let (mut ledger, mut turns) = (Ledger::new(), BTreeMap::<u64, Vec<Turn>>::new());
        let conditions = Conditions { shared_streams: NonZeroU32::new(2), ..Conditions::default() };
        for connection in 1..=3 {
            turns.insert(connection, ask(&mut ledger, connection, 3, 1, 0));
            ledger.set_conditions(connection, conditions);
        }
        assert_eq!(admitted(&mut ledger), [1, 2]);
        ledger.request(1, Class::Normal, MIB, 1);
        ledger.shrink(1, turns[&1][0], None);
        assert_eq!(admitted(&mut ledger), [3]);
        ledger.set_conditions(1, Conditions { paused: true, ..conditions });
        ledger.shrink(2, turns[&2][0], None);
        assert_eq!(admitted(&mut ledger), [0; 0]);
        ledger.request(1, Class::Interactive, MIB, 7);
        assert_eq!(admitted(&mut ledger), [7]);
    }

    #[test]
    fn an_urgent_block_does_not_wait_for_bulk_ones() {
        let mut ledger = Ledger::new();
        ask(&mut ledger, 1, 3, 1000, 100 * MIB);
        admitted(&mut ledger);
        ask(&mut ledger, 1, 0, 1, 10_000);
        assert_eq!(admitted(&mut ledger), [1]);
    }
}
