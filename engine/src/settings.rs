//! What an engine is told to do. Whoever builds these has already checked names and paths.

use std::collections::BTreeMap;
use std::path::PathBuf;

use longhaul_lar::Filter;
use longhaul_transport::{Address, PeerId};

/// Everything that can change while an engine runs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// By name. Only these keys may connect.
    pub peers: BTreeMap<String, PeerSettings>,
    /// By name. A share's name is also the name of its state file.
    pub shares: BTreeMap<String, ShareSettings>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PeerSettings {
    pub id: PeerId,
    /// Dialled together; the first to answer is used. With none, we wait for the peer to dial.
    pub addresses: Vec<Address>,
    /// Cheaper sources are used first.
    pub cost: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ShareSettings {
    Publish(PublishSettings),
    Subscribe(SubscribeSettings),
}

#[derive(Clone, Debug, PartialEq)]
pub struct PublishSettings {
    pub path: PathBuf,
    pub to: Readers,
    pub filter: Filter,
    /// How often the whole folder is scanned, whatever the watcher reports.
    pub rescan: std::time::Duration,
    /// Whether to listen for change events as well.
    pub watch: bool,
    /// Losing more than this share of the files needs confirming; 100 never asks.
    pub max_deletion_percent: u8,
    /// The command line that confirms a mass deletion, for messages.
    pub confirm_command: String,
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
    /// The origin, whose key signs the catalog. It must be one of the peers.
    pub from: PeerId,
    /// Created if it is missing.
    pub mirror: PathBuf,
    pub filter: Filter,
    /// Whether files keep their setuid and setgid bits.
    pub setuid: bool,
    /// How often the mirror is checked for local changes.
    pub rescan: std::time::Duration,
    /// The command line that confirms a mass deletion, for messages.
    pub confirm_command: String,
}
