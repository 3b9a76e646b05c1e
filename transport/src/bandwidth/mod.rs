//! How fast an agent may send: rates, the weekly schedules that choose them, and the limiter that
//! holds connections to them.

mod rate;
mod schedule;

pub use rate::{Allowance, Limit, Rate};
pub use schedule::{Override, Schedule, WEEK_MINUTES, Window};
