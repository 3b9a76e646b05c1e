//! Finds who holds a file by asking every peer that may read its share, which asks its own in turn.
//! Tables cannot tell: they go only between neighbours, and list no small file.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use longhaul_lar::{Presence, Reader, escape, printable};
use longhaul_transport::PeerId;
use parking_lot::Mutex;
use prost::Message;
use tokio::task::JoinSet;

use crate::engine::Running;
use crate::error::{Error, Result};
use crate::serve::Server;
use crate::status::{Holds, Site, Whereabouts};
use crate::wire::{self, Answer, Question, content_in, key_in};

/// How long peers are waited for. Each keeps back two of its round trips and this margin for its answer.
const PATIENCE: Duration = Duration::from_secs(5);
const MARGIN: Duration = Duration::from_millis(100);
const REMEMBERED_INQUIRIES: usize = 256;
const MAX_SITES: usize = 16 << 10;
const MAX_NAME_CHARS: usize = 64;
const HOLDS: [Holds; 5] = [Holds::Unknown, Holds::All, Holds::Fetching, Holds::Part, Holds::Nothing];

#[derive(Clone, PartialEq, Message)]
pub(crate) struct WhereWanted {
    #[prost(bytes = "vec", tag = "1")]
    content: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) origin: Vec<u8>,
    #[prost(uint64, tag = "3")]
    size: u64,
    /// An agent passes each inquiry on only once.
    #[prost(fixed64, tag = "4")]
    nonce: u64,
    #[prost(uint32, tag = "5")]
    patience_milliseconds: u32,
}

/// The answerer comes first.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Sites {
    #[prost(message, repeated, tag = "1")]
    sites: Vec<Found>,
}

#[derive(Clone, PartialEq, Message)]
struct Found {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(string, tag = "2")]
    name: String,
    /// Its place in [`HOLDS`].
    #[prost(uint32, tag = "3")]
    holds: u32,
    #[prost(uint64, tag = "4")]
    held_bytes: u64,
    /// The answerer's name for the peer that it heard this from, if that is another.
    #[prost(string, optional, tag = "5")]
    via: Option<String>,
}

/// The nonces of the last inquiries.
#[derive(Default)]
pub(crate) struct Inquiries(Mutex<VecDeque<u64>>);

impl Inquiries {
    fn is_new(&self, nonce: u64) -> bool {
        let mut nonces = self.0.lock();
        let is_new = !nonces.contains(&nonce);
        if is_new {
            nonces.push_front(nonce);
            nonces.truncate(REMEMBERED_INQUIRIES);
        }
        is_new
    }
}

impl Server {
    pub(crate) async fn locate(&self, share: &Running, path: &[u8]) -> Result<Whereabouts> {
        let (own, shown, origin) = (path.to_vec(), escape(path), self.origin_of(share));
        let content = match self.read_metadata(share, move |reader| reader.content_at(&own)).await? {
            Some(Some(content)) => content,
            Some(None) => {
                return Err(Error::Share(format!("{shown} is a folder or a symlink; name a regular file")));
            }
            None => {
                return Err(Error::Share(format!("{shown} is not in the catalog of {}", share.share().name)));
            }
        };
        let wanted = WhereWanted {
            content: content.hash.0.to_vec(),
            origin: origin.as_bytes().to_vec(),
            size: content.size,
            nonce: rand::random(),
            patience_milliseconds: PATIENCE.as_millis() as u32,
        };
        let site = |found: Found| {
            let id = key_in(&found.id).ok()?;
            Some(Site {
                name: found.name,
                id: id.to_string(),
                is_origin: id == origin,
                via: found.via,
                holds: HOLDS.get(found.holds as usize).copied().unwrap_or_default(),
                held_bytes: found.held_bytes.min(content.size),
            })
        };
        let mut sites: Vec<_> =
            self.survey(share, None, wanted).await?.sites.into_iter().filter_map(site).collect();
        sites[1..].sort_by(|a, b| (&a.via, &a.name).cmp(&(&b.via, &b.name)));
        Ok(Whereabouts { path: shown, bytes: content.size, sites })
    }

    pub(crate) async fn survey(
        &self,
        share: &Running,
        asker: Option<PeerId>,
        wanted: WhereWanted,
    ) -> Result<Sites> {
        let own = self.own_holding(share, &wanted).await?;
        let (mut asking, is_new) = (JoinSet::new(), self.inquiries.is_new(wanted.nonce));
        let patience = Duration::from_millis(wanted.patience_milliseconds.into()).min(PATIENCE);
        for peer in self.peers.iter().filter(|it| is_new && Some(it.id) != asker && share.may_read(it.id)) {
            let (id, name, link) = (peer.id, peer.name(), peer.link());
            let (share, mut wanted) = (share.share().name.clone(), wanted.clone());
            asking.spawn(async move {
                let ask = async {
                    let link = link.ok_or(Error::Stopped)?;
                    let left = patience.saturating_sub(2 * link.stats().rtt + MARGIN);
                    wanted.patience_milliseconds = left.as_millis() as u32;
                    wire::call(&link, &share, Question::Where(wanted)).await
                };
                (id, name, tokio::time::timeout(patience, ask).await.unwrap_or(Err(Error::Stopped)))
            });
        }
        let mut known = BTreeMap::<Vec<u8>, Found>::new();
        for (id, name, answer) in asking.join_all().await {
            let sites = match answer {
                Ok((Answer::Sites(Sites { sites }), _)) => sites,
                Err(Error::Refused(_)) => continue,
                _ => vec![Found { id: id.as_bytes().to_vec(), ..Found::default() }],
            };
            for mut site in sites.into_iter().filter(|site| site.id != own.id) {
                let peer = key_in(&site.id).ok().and_then(|id| self.peers.get(&id));
                site.name = peer.map_or_else(
                    || printable(&site.name).chars().take(MAX_NAME_CHARS).collect(),
                    |it| it.name(),
                );
                site.via = (site.id != id.as_bytes()).then(|| name.clone());
                let order = |site: &Found| (site.holds == 0, site.via.is_some());
                if known.get(&site.id).map_or(known.len() < MAX_SITES, |other| order(&site) < order(other)) {
                    known.insert(site.id.clone(), site);
                }
            }
        }
        Ok(Sites { sites: [own].into_iter().chain(known.into_values()).collect() })
    }

    async fn own_holding(&self, share: &Running, wanted: &WhereWanted) -> Result<Found> {
        let content = content_in(&wanted.content, wanted.size)?;
        let session = share.session().await?;
        let look = move |reader: &mut Reader<'_>| {
            Ok(match (reader.presence(content)?, session) {
                (Presence::Held, _) => (Holds::All, content.size),
                (Presence::Awaited, Some(session)) => (Holds::Fetching, session.staged_bytes(content)),
                (Presence::Listed, Some(session)) => match session.cached_bytes(content) {
                    bytes if bytes == content.size => (Holds::All, bytes),
                    0 => (Holds::Nothing, 0),
                    bytes => (Holds::Part, bytes),
                },
                _ => (Holds::Nothing, 0),
            })
        };
        let (holds, held_bytes) = self.read_metadata(share, look).await?;
        let holds = HOLDS.iter().position(|it| *it == holds).unwrap_or(0) as u32;
        Ok(Found { id: self.id().as_bytes().to_vec(), holds, held_bytes, ..Found::default() })
    }
}
