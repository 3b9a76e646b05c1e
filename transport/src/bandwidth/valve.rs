//! The point at which one connection asks the limiter before it sends, and pays afterwards.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use tokio::sync::Notify;

use super::Limiter;
use super::shaper::Id;
use crate::Priority;

/// It is open until its connection is bound to a limiter.
#[derive(Default)]
pub(crate) struct Valve {
    limiter: OnceLock<(Limiter, Id)>,
    turn: Arc<Notify>,
    /// What may be sent next; 0 until that has been asked. A pass is never taken back, so that quinn
    /// gets the same answer throughout one transmission.
    pass_bytes: AtomicU64,
    sent_bytes: AtomicU64,
    delivered_bytes: AtomicU64,
    /// How many of the bytes that leave next are worth sending twice on a lossy path.
    precious_bytes: AtomicU64,
}

impl Valve {
    pub(super) fn join(&self, join: impl FnOnce(Arc<Notify>) -> (Limiter, Id)) -> Id {
        self.limiter.get_or_init(|| join(self.turn.clone())).1
    }

    /// How many bytes may be sent now. If none, [`turn`](Self::turn) says when to ask again.
    pub(crate) fn pass(&self) -> Option<u64> {
        let Some((limiter, id)) = self.limiter.get() else { return Some(u64::MAX) };
        if let bytes @ 1.. = self.pass_bytes.load(Relaxed) {
            return Some(bytes);
        }
        let bytes = limiter.change(|shaper| shaper.ask(*id, Instant::now()))? as u64;
        self.pass_bytes.store(bytes, Relaxed);
        Some(bytes)
    }

    pub(crate) async fn turn(&self) {
        self.turn.notified().await;
    }

    /// Counts bytes as the link sees them, and ends the pass.
    pub(crate) fn on_sent(&self, bytes: u64) {
        self.sent_bytes.fetch_add(bytes, Relaxed);
        self.pass_bytes.store(0, Relaxed);
        if let Some((limiter, id)) = self.limiter.get() {
            limiter.change(|shaper| shaper.on_sent(*id, bytes as f64, Instant::now()));
        }
    }

    pub(crate) fn sent_bytes(&self) -> u64 {
        self.sent_bytes.load(Relaxed)
    }

    /// Counts those of the bytes sent that have got through.
    pub(crate) fn on_delivered(&self, bytes: u64) {
        self.delivered_bytes.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn delivered_bytes(&self) -> u64 {
        self.delivered_bytes.load(Relaxed)
    }

    /// Whether it is a budget, and not the path, that sets the connection's rate just now.
    pub(crate) fn is_held(&self) -> bool {
        self.limiter.get().is_some_and(|(limiter, id)| limiter.look(|it| it.is_held(*id, Instant::now())))
    }

    /// Of the tightest budget, in bytes a second.
    pub(crate) fn rate(&self) -> Option<f64> {
        self.limiter.get().and_then(|(limiter, id)| limiter.look(|shaper| shaper.rate(*id)))
    }

    pub(crate) fn set_urgency(&self, urgency: Priority) {
        if let Some((limiter, id)) = self.limiter.get() {
            limiter.change(|shaper| shaper.set_urgency(*id, urgency.level() as u8));
        }
    }

    pub(crate) fn protect(&self, bytes: u64) {
        self.precious_bytes.fetch_add(bytes, Relaxed);
    }

    /// Whether any of the `bytes` that leave now were to be protected.
    pub(crate) fn take_precious(&self, bytes: u64) -> bool {
        let take = |left: u64| (left > 0).then(|| left.saturating_sub(bytes));
        self.precious_bytes.fetch_update(Relaxed, Relaxed, take).is_ok()
    }
}

impl Drop for Valve {
    fn drop(&mut self) {
        if let Some((limiter, id)) = self.limiter.get() {
            limiter.leave(*id);
        }
    }
}
