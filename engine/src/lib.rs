//! longhaul's peer protocol: what to fetch from whom and when, and what to serve.
//!
//! An [`Engine`] owns one endpoint, its peers and its shares. Each share has a thread of its own
//! for its index and its folder; hashing, compression and file access run on tokio's blocking
//! threads, and the network threads only move bytes.

mod admission;
mod buffers;
mod class;
mod clock;
mod compression;
mod engine;
mod error;
mod fetcher;
mod governor;
mod job;
mod link;
mod peer;
mod publication;
mod scheduler;
mod serve;
mod settings;
mod share;
mod status;
mod subscription;
#[cfg(test)]
mod tests;
mod wire;
mod workers;

pub use class::{Class, Priorities};
pub use clock::Clock;
pub use engine::Engine;
pub use error::Error;
pub use job::{Action, Job, JobProgress, JobSettings};
pub use settings::{PeerSettings, PublishSettings, Readers, Settings, ShareSettings, SubscribeSettings};
pub use status::{
    BandwidthStatus, Counters, Outcome, PathReport, PeerStatus, Role, ShareState, ShareStatus, Status,
    Transfer,
};
