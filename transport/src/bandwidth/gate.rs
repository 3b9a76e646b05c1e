//! A place under the limiter for a sender that is not a connection.

use std::sync::Arc;

use super::{Budget, Limiter, Valve};
use crate::Priority;

/// It is open until it is bound.
#[derive(Clone, Default)]
pub struct Gate(pub(crate) Arc<Valve>);

impl Gate {
    /// As [`Limiter::bind`] does for a connection.
    pub fn bind(&self, limiter: &Limiter, budgets: &[&Budget]) {
        limiter.bind_valve(&self.0, budgets, |id| limiter.change(|shaper| shaper.keep_place(id)));
    }

    /// As [`Connection::set_urgency`](crate::Connection::set_urgency).
    pub fn set_urgency(&self, urgency: Priority) {
        self.0.set_urgency(urgency);
    }
}
