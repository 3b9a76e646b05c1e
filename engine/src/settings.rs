//! What an engine is told to do. Whoever builds these has already checked names and paths.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use jiff::tz::TimeZone;
use longhaul_lar::{Filter, Policy, Source, Space};
use longhaul_transport::multicast::Channel;
use longhaul_transport::{Address, PeerId, Rate, Schedule};
use serde::{Deserialize, Serialize};

use crate::class::Priorities;
use crate::clock::Clock;

/// Everything that can change while an engine runs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// By name. Only these keys may connect.
    pub peers: BTreeMap<String, PeerSettings>,
    /// By name. A share's name is also the name of its state file.
    pub shares: BTreeMap<String, ShareSettings>,
    /// For all peers together, except the exempt ones.
    pub bandwidth: Schedule,
    /// Whether a peer is exempt while its address is on one of this host's own subnets.
    pub exempt_lan: bool,
    pub clock: Clock,
    pub cache: CacheSettings,
    pub multicast: MulticastSettings,
    /// Whether people here read the shares through [volumes](crate::Volume), so that leases are worth renewing.
    pub has_readers: bool,
    /// The folder for what has been written here and is nowhere else. With `None`, it is in the state folder.
    pub journals: Option<PathBuf>,
    /// The peers that may read our [stash](crate::Stash), and whose own we believe.
    pub stash_peers: Vec<PeerId>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct MulticastSettings {
    /// With `None`, this agent does not cast.
    pub send: Option<CastSettings>,
    /// Whether it listens to its sources' casts.
    pub receive: bool,
    /// A name or an address. With `None`, the routing table chooses.
    pub interface: Option<String>,
}

impl Default for MulticastSettings {
    fn default() -> Self {
        Self { send: None, receive: true, interface: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CastSettings {
    pub channel: Channel,
    /// For all shares together. The schedules apply as well.
    pub rate: Rate,
}

/// Where content is kept that was fetched for readers and peers, and that no mirror here wants.
#[derive(Clone, Debug, PartialEq)]
pub struct CacheSettings {
    /// For all shares together. With a size of 0, content only passes through.
    pub space: Space,
    /// The cache makes a folder of its own in it. With `None`, that is in the state folder.
    pub path: Option<PathBuf>,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self { space: Space { size_bytes: 1 << 30, ..Space::default() }, path: None }
    }
}

/// When a peer may be asked for content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SourcePolicy {
    /// Whenever that helps, by its cost and its measured rate.
    #[default]
    Auto,
    /// Only for what no other peer can supply.
    Fallback,
    Never,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PeerSettings {
    pub id: PeerId,
    /// Dialled together; the first to answer is used. With none, we wait for the peer to dial.
    pub addresses: Vec<Address>,
    /// Cheaper sources are used first.
    pub cost: u32,
    pub source: SourcePolicy,
    /// For this peer alone. It applies even if the peer is exempt.
    pub bandwidth: Schedule,
    /// Whether it is outside the agent's own schedule. With `None`, `exempt_lan` decides.
    pub exempt: Option<bool>,
    /// If so, it is neither dialled nor admitted, and its connections are ended.
    pub is_revoked: bool,
    /// If so, it is an origin that is known only to check its signatures, and is not admitted.
    pub is_key_only: bool,
}

impl PeerSettings {
    /// With no cost and no limits.
    pub fn new(id: PeerId, addresses: Vec<Address>) -> Self {
        Self {
            id,
            addresses,
            cost: 0,
            source: SourcePolicy::Auto,
            bandwidth: Schedule::default(),
            exempt: None,
            is_revoked: false,
            is_key_only: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum ShareSettings {
    Publish(PublishSettings),
    Subscribe(SubscribeSettings),
}

#[derive(Clone, Debug, PartialEq)]
pub struct PublishSettings {
    pub source: Source,
    pub to: Readers,
    /// Who may not read it, whatever `to` says, not even from a relay.
    pub barred: Vec<PeerId>,
    pub filter: Filter,
    /// How often the whole folder is scanned, whatever the watcher reports.
    pub rescan: Duration,
    /// Whether to listen for change events as well.
    pub watch: bool,
    /// Whether other shares here may take from this one the content that they have in common.
    pub lend: bool,
    /// Losing more than this share of the files needs confirming; 100 never asks.
    pub max_deletion_percent: u8,
    /// For subscribers that have none of their own.
    pub priorities: Priorities,
    pub writers: WriterSettings,
    /// The command line that confirms a mass deletion, for messages.
    pub confirm_command: String,
}

/// Who may write to a published share, and how.
#[derive(Clone, Debug, PartialEq)]
pub struct WriterSettings {
    /// By the names that their conflict copies bear.
    pub peers: BTreeMap<String, PeerId>,
    /// Whether the origin's own volume may be written to.
    pub includes_origin: bool,
    pub own_name: String,
    pub policy: Policy,
    /// How long a silent site is waited for.
    pub term: Duration,
    pub rules: WriteRules,
}

impl Default for WriterSettings {
    fn default() -> Self {
        let (peers, own_name, policy, rules) = Default::default();
        Self { peers, includes_origin: false, own_name, policy, term: Duration::from_secs(15), rules }
    }
}

/// Both the origin's and a subscriber's own apply. Patterns are in gitignore syntax.
#[derive(Clone, Debug, PartialEq)]
pub struct WriteRules {
    /// What is not acknowledged until the origin has it,
    pub through: Vec<String>,
    /// and when that is everything: stretches of the week, as their first minute from Monday 00:00 and their length.
    pub windows: Vec<(u32, u32)>,
    pub zone: TimeZone,
    /// New files that are never sent, for as long as they have such a name.
    pub local: Vec<String>,
}

impl Default for WriteRules {
    fn default() -> Self {
        Self { through: Vec::new(), windows: Vec::new(), zone: TimeZone::UTC, local: Vec::new() }
    }
}

/// How a subscriber writes, if the origin lets it.
#[derive(Clone, Debug, PartialEq)]
pub struct WritingSettings {
    /// If not, the share is read-only while there is no way to the origin.
    pub when_disconnected: bool,
    /// Whether writes are held. With `None`, they are while the link is slower or lossier than these.
    pub weak: Option<bool>,
    pub weak_rtt: Duration,
    pub weak_loss_percent: u8,
    pub journal_bytes: u64,
    pub rules: WriteRules,
}

impl Default for WritingSettings {
    fn default() -> Self {
        Self {
            when_disconnected: true,
            weak: None,
            weak_rtt: Duration::from_secs(2),
            weak_loss_percent: 50,
            journal_bytes: 20 << 30,
            rules: WriteRules::default(),
        }
    }
}

/// Who may read a share.
#[derive(Clone, Debug, PartialEq)]
pub enum Readers {
    AnyPeer,
    Only(Vec<PeerId>),
}

impl Readers {
    pub(crate) fn include(&self, peer: PeerId) -> bool {
        match self {
            Self::AnyPeer => true,
            Self::Only(readers) => readers.contains(&peer),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SubscribeSettings {
    /// The origin, whose key signs the catalog. It must be one of the peers, but need not be reachable.
    pub from: PeerId,
    /// Created if it is missing. Without it, only the catalog is kept, and content that readers and peers
    /// ask for goes through the cache.
    pub mirror: Option<PathBuf>,
    /// Whether peers that may read the share can have it from here.
    pub relay: bool,
    /// Whether other shares here may take from this one the content that they have in common. If not, nothing of
    /// it is cached, since the cache is for all.
    pub lend: bool,
    pub filter: Filter,
    /// Whether files keep their setuid and setgid bits.
    pub setuid: bool,
    /// Whether content is fetched as it changes. If not, only jobs and `sync` fetch it.
    pub automatic: bool,
    pub priorities: Priorities,
    pub freshness: FreshnessRules,
    pub writing: WritingSettings,
    /// How often the mirror is checked for local changes.
    pub rescan: Duration,
    /// The command line that confirms a mass deletion, for messages.
    pub confirm_command: String,
}

/// How sure a reader can be that it sees the origin's latest version. From the strictest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Freshness {
    /// The origin is asked on each access, and without it there is none.
    Strict,
    /// The origin pushes changes, and is asked in the background whether all have come.
    #[default]
    Lease,
    /// It is asked only on access, and only once its last answer has aged.
    Relaxed,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct FreshnessRules {
    /// For paths that match no pattern.
    pub default: Freshness,
    /// Of those that match a path, the strictest wins.
    pub patterns: Vec<(Freshness, Filter)>,
    /// For `Relaxed`. With `None`, a fifth of the time since a file changed, and at most a day.
    pub max_age: Option<Duration>,
}
