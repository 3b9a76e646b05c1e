//! How fast an agent may send: rates, the weekly schedules that choose them, and the limiter that
//! holds connections to them.

mod gate;
mod limiter;
mod rate;
mod schedule;
mod shaper;
mod valve;

pub use gate::Gate;
pub use limiter::{Budget, Limiter};
pub use rate::{Allowance, Limit, Rate};
pub use schedule::{Override, Schedule, WEEK_MINUTES, Window};
pub(crate) use valve::Valve;
