//! Which clock schedules and jobs go by.

use longhaul_engine::Clock;

const VARIABLE: &str = "LONGHAUL_CLOCK";

pub(crate) fn from_environment() -> Clock {
    std::env::var_os(VARIABLE)
        .filter(|path| !path.is_empty())
        .map_or(Clock::System, |path| Clock::File(path.into()))
}

/// A clock that stands still must not go unnoticed after a rehearsal.
pub(crate) fn warning() -> Option<String> {
    let Clock::File(path) = from_environment() else { return None };
    Some(format!("{VARIABLE} is set, so schedules and jobs go by the time written in {path:?}"))
}
