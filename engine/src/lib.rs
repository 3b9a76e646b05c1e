//! longhaul's peer protocol: what to fetch from whom and when, and what to serve.
//!
//! An [`Engine`] owns one endpoint, its peers and its shares. Each share has a thread of its own
//! for its index and its folder; hashing, compression and file access run on tokio's blocking
//! threads, and the network threads only move bytes.
//!
//! | to find | begin at |
//! | --- | --- |
//! | what the agent calls | `engine`, with `settings` going in and `status` coming out |
//! | connections and messages | `peer`, `link`, `wire` |
//! | a share's thread | `share`, then `publication` or `subscription` |
//! | what is asked of whom | `routing` and `scheduler`, which `fetcher` carries out |
//! | answers to peers | `serve`, `admission`, `compression`, `cast` |
//! | limits on links | `governor` |
//! | shares as file systems | `files`, then `writing` and `leases` |

mod admission;
mod buffers;
mod cache;
mod cast;
mod charter;
mod class;
mod clock;
mod compression;
mod engine;
mod error;
mod fetcher;
mod files;
mod fleet;
mod governor;
mod job;
mod leases;
mod link;
mod peer;
mod publication;
mod routing;
mod scheduler;
mod serve;
mod settings;
mod share;
#[cfg(test)]
mod simulation;
mod stash;
mod status;
mod subscription;
#[cfg(test)]
mod tests;
mod transient;
mod whereabouts;
mod wire;
mod workers;
mod writing;

pub use class::{Class, Priorities};
pub use clock::{Clock, clock_offset};
pub use engine::Engine;
pub use error::Error;
pub use files::{Caller, ConflictCopy, Fault, Handle, Listed, Node, Permission, Read, Upload, Usage, Volume};
pub use fleet::{Bulletin, Courier};
pub use job::{Action, Job, JobProgress, JobSettings};
#[cfg(feature = "bench")]
#[doc(hidden)]
pub use scheduler::model::schedule;
pub use settings::{
    CacheSettings, CastSettings, Freshness, FreshnessRules, MulticastSettings, PeerSettings, PublishSettings,
    Readers, Settings, ShareSettings, SourcePolicy, SubscribeSettings, WriteRules, WriterSettings,
    WritingSettings,
};
pub use stash::{Borrowed, Label, Neighbour, Stash};
pub use status::{
    BandwidthStatus, CacheStatus, CastOutcome, Counters, Eviction, Holds, MulticastStatus, Outcome,
    PathReport, PeerStatus, Reception, ReceptionState, Role, ShareState, ShareStatus, Site, Status, Transfer,
    Whereabouts, WritingMode, WritingStatus,
};
pub use writing::{LockHolder, LockOwner};
