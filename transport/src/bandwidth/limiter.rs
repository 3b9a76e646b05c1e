//! Holds connections to rates. The shell around the [`Shaper`].

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::shaper::{Id, Shaper};
use super::{Rate, Valve};
use crate::Connection;

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// Shares [`Budget`]s among connections. What it counts is what a link sees: IP packets, with
/// acknowledgements and retransmissions.
#[derive(Clone)]
pub struct Limiter {
    shared: Arc<Shared>,
    _dispatching: Arc<DropGuard>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    shaper: Shaper,
    turns: HashMap<Id, Arc<Notify>>,
}

/// A rate that the connections bound to it stay under together. It begins without a limit.
pub struct Budget {
    limiter: Limiter,
    id: Id,
}

impl Limiter {
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn start() -> Self {
        let (shared, dropped) = (Arc::<Shared>::default(), CancellationToken::new());
        tokio::spawn(dropped.clone().run_until_cancelled_owned(dispatch(shared.clone())));
        Self { shared, _dispatching: Arc::new(dropped.drop_guard()) }
    }

    pub fn budget(&self) -> Budget {
        Budget { limiter: self.clone(), id: NEXT_ID.fetch_add(1, Relaxed) }
    }

    /// From now on, what `connection` sends is drawn from each of `budgets`, and from no others.
    /// A connection stays with the first limiter that binds it.
    pub fn bind(&self, connection: &Connection, budgets: &[&Budget]) {
        self.bind_valve(connection.valve(), budgets, |_| connection.wake_at_each_turn());
    }

    pub(super) fn bind_valve(&self, valve: &Valve, budgets: &[&Budget], on_joining: impl FnOnce(Id)) {
        let id = valve.join(|turn| {
            let id = NEXT_ID.fetch_add(1, Relaxed);
            self.shared.state.lock().turns.insert(id, turn);
            on_joining(id);
            (self.clone(), id)
        });
        self.change(|shaper| shaper.bind(id, budgets.iter().map(|budget| budget.id).collect()));
    }

    pub(super) fn leave(&self, id: Id) {
        self.shared.state.lock().turns.remove(&id);
        self.change(|shaper| shaper.remove(id));
    }

    pub(super) fn look<T>(&self, look: impl FnOnce(&Shaper) -> T) -> T {
        look(&self.shared.state.lock().shaper)
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Shaper) -> T) -> T {
        let shaper = &mut self.shared.state.lock().shaper;
        let result = change(shaper);
        if shaper.has_waiting() {
            self.shared.changed.notify_one();
        }
        result
    }
}

impl Budget {
    /// Whether it is this budget that holds its connections back just now.
    pub fn is_binding(&self) -> bool {
        self.limiter.look(|shaper| shaper.is_binding(self.id, Instant::now()))
    }

    pub fn set_rate(&self, rate: Option<Rate>) {
        self.limiter.change(|shaper| shaper.set_rate(self.id, rate, Instant::now()));
    }
}

impl Drop for Budget {
    fn drop(&mut self) {
        self.set_rate(None);
    }
}

async fn dispatch(shared: Arc<Shared>) {
    loop {
        let next = {
            let mut state = shared.state.lock();
            let (woken, next) = state.shaper.poll(Instant::now());
            woken.iter().filter_map(|id| state.turns.get(id)).for_each(|turn| turn.notify_one());
            next
        };
        match next {
            Some(next) => drop(tokio::time::timeout_at(next.into(), shared.changed.notified()).await),
            None => shared.changed.notified().await,
        }
    }
}
