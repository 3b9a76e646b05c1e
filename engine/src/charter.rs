//! What an origin lays down for all who hold its share. It travels in the signed catalog, so a relay
//! applies the origin's rules even while it is cut off.

use bytes::Bytes;
use jiff::tz::TimeZone;
use longhaul_transport::PeerId;
use prost::Message;

use crate::class::{Class, Priorities};
use crate::settings::{PublishSettings, Readers, WriteRules};

/// For each class.
const MAX_ADVISED_PATTERNS: usize = 1024;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Charter {
    #[prost(bool, tag = "1")]
    any_peer: bool,
    /// Keys, joined.
    #[prost(bytes = "bytes", tag = "2")]
    readers: Bytes,
    #[prost(uint32, optional, tag = "3")]
    default_class: Option<u32>,
    /// For each class in turn, its patterns, each ended by a newline.
    #[prost(bytes = "bytes", repeated, tag = "4")]
    patterns: Vec<Bytes>,
    /// Keys, joined.
    #[prost(bytes = "bytes", tag = "5")]
    writers: Bytes,
    #[prost(message, optional, tag = "6")]
    rules: Option<Rules>,
    /// Whether its source cannot keep symlinks or hard links.
    #[prost(bool, tag = "7")]
    pub(crate) lacks_links: bool,
    /// Keys, joined.
    #[prost(bytes = "bytes", tag = "8")]
    barred: Bytes,
}

/// [`WriteRules`], present if anybody may write.
#[derive(Clone, PartialEq, Message)]
struct Rules {
    #[prost(string, repeated, tag = "1")]
    through: Vec<String>,
    /// Each start, and then its length.
    #[prost(uint32, repeated, tag = "2")]
    windows: Vec<u32>,
    #[prost(string, tag = "3")]
    zone: String,
    #[prost(string, repeated, tag = "4")]
    local: Vec<String>,
}

impl Charter {
    pub(crate) fn text(settings: &PublishSettings) -> Vec<u8> {
        let Priorities { default, patterns } = &settings.priorities;
        let of_class = |class: Class| {
            let lists = patterns.iter().filter(|(own, _)| *own == class).flat_map(|(_, list)| list);
            lists.flat_map(|pattern| pattern.bytes().chain([b'\n'])).collect()
        };
        let readers = match &settings.to {
            Readers::AnyPeer => &[][..],
            Readers::Only(readers) => readers,
        };
        let writers = &settings.writers;
        let WriteRules { through, windows, zone, local } = settings.writers.rules.clone();
        let zone = zone.iana_name().filter(|_| !windows.is_empty()).unwrap_or_default().into();
        let rules =
            Rules { through, windows: windows.into_iter().flat_map(<[u32; 2]>::from).collect(), zone, local };
        let charter = Self {
            writers: writers.peers.values().flat_map(|id| *id.as_bytes()).collect(),
            rules: (writers.includes_origin || !writers.peers.is_empty()).then_some(rules),
            lacks_links: settings.source.remote().is_some(),
            any_peer: settings.to == Readers::AnyPeer,
            readers: readers.iter().flat_map(|id| *id.as_bytes()).collect(),
            barred: settings.barred.iter().flat_map(|id| *id.as_bytes()).collect(),
            default_class: default.map(|class| class.index() as u32),
            patterns: if patterns.is_empty() { Vec::new() } else { Class::ALL.map(of_class).into() },
        };
        charter.encode_to_vec()
    }

    /// One that is missing or cannot be read admits nobody.
    pub(crate) fn read(text: &Bytes) -> Self {
        Self::decode(text.clone()).unwrap_or_default()
    }

    pub(crate) fn admits(&self, peer: PeerId) -> bool {
        let is_among = |keys: &Bytes| keys.as_chunks().0.contains(peer.as_bytes());
        (self.any_peer || is_among(&self.readers)) && !is_among(&self.barred)
    }

    pub(crate) fn has_writer(&self, peer: PeerId) -> bool {
        self.writers.as_chunks().0.contains(peer.as_bytes())
    }

    /// `None` if nobody may write.
    pub(crate) fn write_rules(&self) -> Option<WriteRules> {
        let Rules { through, windows, zone, local } = self.rules.as_ref()?;
        let some = |patterns: &[String]| patterns.iter().take(MAX_ADVISED_PATTERNS).cloned().collect();
        Some(WriteRules {
            through: some(through),
            windows: windows.as_chunks().0.iter().map(|window: &[u32; 2]| (*window).into()).collect(),
            zone: TimeZone::get(zone).unwrap_or(TimeZone::UTC),
            local: some(local),
        })
    }

    /// No peer may lift a pause here, so what it calls interactive is merely urgent.
    pub(crate) fn priorities(&self) -> Priorities {
        let lines = |text: &[u8]| {
            String::from_utf8_lossy(text).lines().take(MAX_ADVISED_PATTERNS).map(String::from).collect()
        };
        let lists = Class::ALL.into_iter().zip(&self.patterns).filter(|(_, text)| !text.is_empty());
        Priorities {
            default: self.default_class.map(|number| Class::from_number(number).max(Class::Urgent)),
            patterns: lists.map(|(class, text)| (class.max(Class::Urgent), lines(text))).collect(),
        }
    }
}
