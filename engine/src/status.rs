//! What an engine reports. These types are also the JSON of `longhaul status`.
//!
//! Paths are relative to their share. Bytes that are not UTF-8, control characters and backslashes
//! are escaped (`\xff`, `\n`, `\\`), so every string here is safe to print.
//!
//! Sites report these to a manager that may be of another version, so a field that is missing reads as its default.
//! A value that it does not know makes the report unreadable, so a new role, state or mode needs a new field.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub peers: Vec<PeerStatus>,
    pub shares: Vec<ShareStatus>,
    /// For all peers together.
    pub bandwidth: BandwidthStatus,
    /// Limits of this host that slow the agent down, each with its remedy.
    pub warnings: Vec<String>,
    /// Those of the warnings that tell of unsent changes to a share that is no longer configured.
    pub stranded: Vec<String>,
    pub cache: CacheStatus,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct CacheStatus {
    pub size_bytes: u64,
    pub used_bytes: u64,
    /// What the pinned files take once they are all here.
    pub pinned_bytes: u64,
    /// What of them is neither here nor being brought by a job.
    pub lacking_pinned_bytes: u64,
}

/// The limits in force. A rate of 0 is a pause, and none is no limit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct BandwidthStatus {
    pub up_bits_per_second: Option<u64>,
    pub down_bits_per_second: Option<u64>,
    pub streams: Option<u32>,
    /// Whether a command has overridden the schedule.
    pub overridden: bool,
    pub next_change: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PeerStatus {
    pub name: String,
    pub id: String,
    pub connected: bool,
    /// Where the peer is, while it is connected.
    pub address: Option<String>,
    /// `quic` or `tcp`, while it is connected.
    pub transport: Option<String>,
    /// Why it is not connected, if that is known.
    pub error: Option<String>,
    pub rtt_ms: Option<f64>,
    /// The recent share of our packets that were lost, from 0 to 1.
    pub loss: Option<f64>,
    /// The largest IP packet that QUIC has found the path to carry.
    pub packet_bytes: Option<u16>,
    pub is_revoked: bool,
    pub receive_bits_per_second: u64,
    pub send_bits_per_second: u64,
    /// The wire bytes that we ask this peer for in one request.
    pub block_bytes: Option<u64>,
    pub blocks_in_flight: u64,
    /// Content that it has supplied since the agent started, after decompression.
    pub fetched_bytes: u64,
    /// Why others are asked for content in its place for now: it stalled, or sent something wrong.
    pub source_problem: Option<String>,
    /// Our limits for this peer alone.
    pub bandwidth: BandwidthStatus,
    /// Whether it is outside our limits for all peers together.
    pub exempt: bool,
    /// The most that the peer, by its own settings, lets us send and sends us. As in `bandwidth`.
    pub its_down_bits_per_second: Option<u64>,
    pub its_up_bits_per_second: Option<u64>,
    /// Since the agent started, as a link sees them: with headers and retransmissions.
    pub sent_bytes: u64,
    pub received_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ShareStatus {
    pub name: String,
    pub role: Role,
    /// The published folder or the mirror. Empty for a cache.
    pub path: String,
    pub state: ShareState,
    /// What keeps the share as a whole from being current, and what to do about it.
    pub reason: Option<String>,
    /// The catalog's generation and version. Both are 0 before there is a catalog.
    pub generation: String,
    pub version: u64,
    /// At a subscriber: the peer that new content comes through, be it the origin or a relay.
    pub upstream: Option<String>,
    /// While no peer leads to the origin: how long ago the catalog was last known to be current.
    pub stale_seconds: Option<u64>,
    /// Regular files in the catalog, and their total size.
    pub files: u64,
    pub bytes: u64,
    /// Files still to be hashed (at an origin) or fetched (at a mirror), and their bytes left.
    pub pending_files: u64,
    pub pending_bytes: u64,
    /// At a mirror, by the rate so far and the schedules of both ends.
    pub seconds_left: Option<u64>,
    pub counters: Counters,
    pub multicast: MulticastStatus,
    /// Present if anybody may write to the share, or something written here is unsent.
    pub writing: Option<WritingStatus>,
    /// The largest files being fetched now.
    pub transfers: Vec<Transfer>,
    /// Paths that are not as they should be. The list is bounded; the count is not.
    pub outstanding: Vec<PathReport>,
    pub outstanding_count: u64,
    /// Paths worth knowing of that keep nothing from being complete: special files that are
    /// skipped, and local files left alone or moved aside. The list is bounded; the count is not.
    pub notices: Vec<PathReport>,
    pub notice_count: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    #[default]
    Origin,
    Mirror,
    Cache,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ShareState {
    /// Comparing the folder with the records, or hashing.
    #[default]
    Scanning,
    /// Receiving the catalog or content.
    Fetching,
    /// The origin cannot be reached, even through relays, or refuses us.
    Waiting,
    /// There is content to fetch, and a schedule or a command has paused that.
    Paused,
    /// There is content to fetch, which is left until a job asks for it.
    Deferred,
    /// A mass deletion awaits confirmation.
    Held,
    /// The folder or the state cannot be used. It is tried again unaided.
    Failed,
    /// Nothing is left to do but the outstanding paths, which are tried again unaided.
    Incomplete,
    Current,
}

/// Work done for one share since the agent started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    /// Bytes read from local files to name or check them.
    pub hashed_bytes: u64,
    /// Content received, before and after decompression.
    pub wire_bytes: u64,
    pub fetched_bytes: u64,
    /// Content found in local files instead.
    pub reused_bytes: u64,
    /// Content sent to peers, before compression.
    pub served_bytes: u64,
    /// The part of that which was compressed for the occasion. A block that several peers ask for counts once.
    pub compressed_bytes: u64,
    /// The part of `fetched_bytes` that came by multicast.
    pub cast_bytes: u64,
    /// Sent to the multicast group, as a link sees it.
    pub multicast_bytes: u64,
    /// Given to readers at this site.
    pub read_bytes: u64,
    /// The part of that which was neither here nor on its way when it was asked for.
    pub demanded_bytes: u64,
    /// Fetched because readers' habits called for it, and the part of that which they have read since.
    pub predicted_bytes: u64,
    pub predicted_used_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transfer {
    pub path: String,
    pub bytes: u64,
    pub done_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathReport {
    pub path: String,
    pub reason: String,
}

/// How a `sync` or `verify` ended. It is complete if `share.outstanding_count` is 0.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub share: ShareStatus,
    /// Files that `verify` found to differ from their records. The list is bounded.
    pub mismatched: Vec<String>,
}

/// Who holds the current version of a file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Whereabouts {
    pub path: String,
    pub bytes: u64,
    /// This agent comes first, with an empty name.
    pub sites: Vec<Site>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Site {
    /// As we call it or, if it is not our peer, as the agent that asked it does.
    pub name: String,
    pub id: String,
    pub is_origin: bool,
    /// Our peer through which it was asked, unless it is one itself.
    pub via: Option<String>,
    pub holds: Holds,
    pub held_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Holds {
    All,
    /// It is fetching the file, or is about to.
    Fetching,
    /// It has some, and is not fetching the rest.
    Part,
    Nothing,
    /// It is not connected, or has not answered.
    #[default]
    Unknown,
}

/// One share's casts, from here and to here.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct MulticastStatus {
    /// The peers that hear our cast.
    pub receivers: Vec<String>,
    /// While they all report congestion: the limit for the cast and for all else that they are sent.
    pub slowed_to_bits_per_second: Option<u64>,
    /// Why the last cast could not be sent.
    pub sending_problem: Option<String>,
    /// The peer whose cast is being heard.
    pub from: Option<String>,
    /// Why the last cast was not listened to.
    pub receiving_problem: Option<String>,
}

/// How a cast on request has ended.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CastOutcome {
    /// Sent to the group for this share meanwhile, as a link sees it.
    pub multicast_bytes: u64,
    /// Every peer that may read the share, by name.
    pub receivers: Vec<Reception>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reception {
    pub name: String,
    pub state: ReceptionState,
    /// Why it is not complete, or why multicast was of no use to it.
    pub reason: Option<String>,
    /// The files that it was to have, and how many paths it could not bring.
    pub files: u64,
    pub outstanding_count: u64,
    /// The content of the share that came meanwhile, in each way.
    pub cast_bytes: u64,
    pub unicast_bytes: u64,
    pub seconds: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReceptionState {
    Complete,
    /// It has all but its outstanding paths.
    Incomplete,
    /// It keeps no mirror that this agent may fill.
    NotSubscribed,
    Unreachable,
    TimedOut,
    #[default]
    Failed,
}

/// What `evict` has done.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Eviction {
    pub files: u64,
    pub bytes: u64,
    /// The selected files that stay, since they are pinned.
    pub pinned_files: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WritingStatus {
    /// Whether this site is among the writers.
    pub may_write: bool,
    pub mode: WritingMode,
    /// Files and folders that are new, changed, moved or removed here and not yet at the origin, and their bytes.
    pub unsent_changes: u64,
    pub unsent_bytes: u64,
    /// The first few of them, and the age of the oldest.
    pub unsent_paths: Vec<String>,
    pub unsent_seconds: Option<u64>,
    /// New files and folders that patterns keep at this site.
    pub local_changes: u64,
    pub journal_bytes: u64,
    pub journal_free_bytes: u64,
    /// The write leases that this site holds, and the ranges that its clients have locked.
    pub leases: u64,
    pub locks: u64,
    /// Since the agent started: the conflict copies that changes from here have led to, and the content that has been
    /// sent, after deltas and compression.
    pub conflicts: u64,
    pub sent_bytes: u64,
    /// Why changes are not getting to the origin, or a lock does not hold there.
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WritingMode {
    /// Other sites see what is written here as soon as they look.
    #[default]
    Connected,
    /// Reads are fetched, and writes are held.
    Weak,
    Disconnected,
    /// It is connected again, and is sending what was written meanwhile.
    Reintegrating,
}
