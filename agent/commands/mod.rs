//! One module for each command, or for a few that belong together.

pub(crate) mod cast;
pub(crate) mod check;
pub(crate) mod conflicts;
pub(crate) mod demo;
pub(crate) mod doctor;
pub(crate) mod enrolment;
pub(crate) mod fetch;
pub(crate) mod get;
pub(crate) mod holdings;
pub(crate) mod init;
pub(crate) mod jobs;
pub(crate) mod manuals;
pub(crate) mod policy;
pub(crate) mod run;
pub(crate) mod schedule;
pub(crate) mod send;
pub(crate) mod sharing;
pub(crate) mod sites;
pub(crate) mod status;
pub(crate) mod sync;
pub(crate) mod tokens;
pub(crate) mod whereabouts;
