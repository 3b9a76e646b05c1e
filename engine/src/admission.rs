//! Shares the memory for outgoing blocks among peers. A block is read only once it is admitted,
//! and holds its room until the peer has all of it.
//!
//! A connection may hold a few congestion windows' worth, so a slow or stalled peer ties up little
//! however much it asks for. When room is short, the connection that holds least goes next.

use std::collections::BTreeMap;

use longhaul_transport::Connection;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::scheduler::Class;

/// For all peers together.
const BUDGET_BYTES: u64 = 112 << 20;
/// Each class may pass the budget by this much more than the one below, so that it never has to
/// wait for less urgent blocks to be delivered.
const CLASS_HEADROOM_BYTES: u64 = 4 << 20;
/// Under heavy loss a block is held for this many round trips.
const ALLOWANCE_WINDOWS: u64 = 6;
/// Covers a window that is growing, and the time that reading takes on a short path.
const MIN_ALLOWANCE_BYTES: u64 = 4 << 20;

/// A block's place in its connection's queue.
type Turn = (Class, u64);

/// The decisions, without the waiting. `W` is what wakes a waiter.
struct Ledger<W> {
    accounts: BTreeMap<u64, Account<W>>,
    held_bytes: u64,
    turns: u64,
}

struct Account<W> {
    allowance_bytes: u64,
    held: BTreeMap<Turn, u64>,
    held_by_class: [u64; Class::COUNT],
    waiting: BTreeMap<Turn, (u64, W)>,
}

impl<W> Ledger<W> {
    fn new() -> Self {
        Self { accounts: BTreeMap::new(), held_bytes: 0, turns: 0 }
    }

    fn request(&mut self, connection: u64, class: Class, bytes: u64, waiter: W) -> Turn {
        self.turns += 1;
        let account = self.accounts.entry(connection).or_insert_with(|| Account {
            allowance_bytes: MIN_ALLOWANCE_BYTES,
            held: BTreeMap::new(),
            held_by_class: [0; Class::COUNT],
            waiting: BTreeMap::new(),
        });
        account.waiting.insert((class, self.turns), (bytes, waiter));
        (class, self.turns)
    }

    fn set_window(&mut self, connection: u64, window_bytes: u64) {
        let allowance = MIN_ALLOWANCE_BYTES + ALLOWANCE_WINDOWS * window_bytes.min(BUDGET_BYTES);
        self.accounts.entry(connection).and_modify(|account| account.allowance_bytes = allowance);
    }

    /// Lowers what a turn holds to `bytes`; `None` ends the turn, admitted or not.
    fn shrink(&mut self, connection: u64, turn: Turn, bytes: Option<u64>) {
        let Some(account) = self.accounts.get_mut(&connection) else { return };
        account.waiting.remove(&turn);
        let before = account.held.remove(&turn).unwrap_or(0);
        account.held.extend(bytes.map(|bytes| (turn, bytes.min(before))));
        let freed = before.saturating_sub(bytes.unwrap_or(0));
        account.held_by_class[usize::from(turn.0.0)] -= freed;
        self.held_bytes -= freed;
        if account.held.is_empty() && account.waiting.is_empty() {
            self.accounts.remove(&connection);
        }
    }

    /// The next waiter that may go ahead.
    fn poll(&mut self) -> Option<W> {
        let candidates = self.accounts.values_mut().filter_map(|account| {
            let (&(class, _), &(bytes, _)) = account.waiting.first_key_value()?;
            let ahead: u64 = account.held_by_class[..=usize::from(class.0)].iter().sum();
            (ahead + bytes <= account.allowance_bytes).then_some((class, ahead, bytes, account))
        });
        let (class, _, bytes, account) = candidates.min_by_key(|&(class, ahead, ..)| (class, ahead))?;
        if self.held_bytes + bytes
            > BUDGET_BYTES + u64::from(Class::LOWEST.0 - class.0) * CLASS_HEADROOM_BYTES
        {
            return None;
        }
        let (turn, (_, waiter)) = account.waiting.pop_first()?;
        account.held.insert(turn, bytes);
        account.held_by_class[usize::from(class.0)] += bytes;
        self.held_bytes += bytes;
        Some(waiter)
    }
}

pub(crate) struct Admission(Mutex<Ledger<oneshot::Sender<()>>>);

/// Gives its room back when it is dropped.
pub(crate) struct Room<'a> {
    admission: &'a Admission,
    connection: &'a Connection,
    turn: Turn,
}

impl Admission {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Ledger::new()))
    }

    pub(crate) async fn admit<'a>(
        &'a self,
        connection: &'a Connection,
        class: Class,
        bytes: u64,
    ) -> Room<'a> {
        let (waiter, admitted) = oneshot::channel();
        let turn = self.update(connection, |ledger| ledger.request(connection.id(), class, bytes, waiter));
        let room = Room { admission: self, connection, turn };
        let _ = admitted.await;
        room
    }

    fn update<T>(
        &self,
        connection: &Connection,
        change: impl FnOnce(&mut Ledger<oneshot::Sender<()>>) -> T,
    ) -> T {
        let window_bytes = connection.stats().send_window;
        let mut ledger = self.0.lock();
        let result = change(&mut ledger);
        ledger.set_window(connection.id(), window_bytes);
        while let Some(waiter) = ledger.poll() {
            let _ = waiter.send(());
        }
        result
    }
}

impl Room<'_> {
    pub(crate) fn shrink(&self, bytes: u64) {
        self.resize(Some(bytes));
    }

    fn resize(&self, bytes: Option<u64>) {
        self.admission
            .update(self.connection, |ledger| ledger.shrink(self.connection.id(), self.turn, bytes));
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

    fn ask(ledger: &mut Ledger<u64>, connection: u64, class: u8, blocks: usize, window: u64) -> Vec<Turn> {
        let turns = (0..blocks).map(|_| ledger.request(connection, Class(class), MIB, connection)).collect();
        ledger.set_window(connection, window);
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
    fn an_urgent_block_does_not_wait_for_bulk_ones() {
        let mut ledger = Ledger::new();
        ask(&mut ledger, 1, 3, 1000, 100 * MIB);
        admitted(&mut ledger);
        ask(&mut ledger, 1, 0, 1, 10_000);
        assert_eq!(admitted(&mut ledger), [1]);
    }
}
