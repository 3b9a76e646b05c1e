//! Jobs: work on some files of a subscription, which the agent keeps until it is done, whoever waits.
//!
//! An [`Order`] says what to do, and a [`When`] when. The ledger decides what is due, and is what is
//! saved. [`Jobs`] has the engine do it.

mod ledger;
#[cfg(test)]
mod ledger_tests;
mod order;
mod paths;
mod record;
mod runner;
mod when;

pub(crate) use self::ledger::Instruction;
pub(crate) use self::order::{Definition, Order, no_mirror, verb};
pub(crate) use self::paths::{SharePath, read_list, read_urls};
pub(crate) use self::record::{Ending, JobState, JobStatus};
pub(crate) use self::runner::Jobs;
pub(crate) use self::when::When;
