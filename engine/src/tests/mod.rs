//! Real engines against a peer that misbehaves, on loopback.

mod access;
mod clients;
mod fuzz;
mod liar;
mod sources;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use longhaul_lar::{Content, Filter, Hash, Source};
use longhaul_transport::{Endpoint, Identity, Limiter, PeerId};
use tempfile::TempDir;

use crate::link::Link;
use crate::wire::{self, Answer, Follow, Question};
use crate::*;

const HOUR: Duration = Duration::from_secs(3600);
/// It only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const SHARE: &str = "data";

fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

/// The keys that the golden samples name.
pub(crate) fn origin_key() -> Identity {
    Identity::from_seed([1; 32])
}

pub(crate) fn site_key() -> Identity {
    Identity::from_seed([2; 32])
}

fn honest_key() -> Identity {
    Identity::from_seed([3; 32])
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&length.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

fn files() -> [(&'static str, Vec<u8>); 2] {
    [("small", b"a small file".to_vec()), ("large", noise(600_000))]
}

fn scratch_with_source() -> TempDir {
    let scratch = tempfile::tempdir().unwrap();
    std::fs::create_dir(scratch.path().join("source")).unwrap();
    for (name, bytes) in files() {
        std::fs::write(scratch.path().join("source").join(name), bytes).unwrap();
    }
    scratch
}

fn has_files(mirror: &Path) -> bool {
    files().iter().all(|(name, bytes)| std::fs::read(mirror.join(name)).is_ok_and(|own| own == *bytes))
}

fn settings(peers: &[(&str, PeerId, Option<SocketAddr>)], shares: Vec<(&str, ShareSettings)>) -> Settings {
    let peer = |&(name, id, address): &(&str, PeerId, Option<SocketAddr>)| {
        (name.into(), PeerSettings::new(id, address.into_iter().map(Into::into).collect()))
    };
    Settings {
        peers: peers.iter().map(peer).collect(),
        shares: shares.into_iter().map(|(name, it)| (name.into(), it)).collect(),
        ..Settings::default()
    }
}

fn publishing(folder: PathBuf, to: Readers, writers: WriterSettings) -> ShareSettings {
    ShareSettings::Publish(PublishSettings {
        writers,
        source: Source::Folder(folder),
        to,
        barred: Vec::new(),
        filter: Filter::default(),
        priorities: Priorities::default(),
        rescan: HOUR,
        watch: false,
        lend: true,
        max_deletion_percent: 100,
        confirm_command: String::new(),
    })
}

fn subscribing(mirror: Option<PathBuf>) -> ShareSettings {
    ShareSettings::Subscribe(SubscribeSettings {
        writing: Default::default(),
        freshness: Default::default(),
        from: origin_key().id(),
        mirror,
        relay: true,
        lend: true,
        filter: Filter::default(),
        setuid: false,
        automatic: true,
        priorities: Priorities::default(),
        rescan: HOUR,
        confirm_command: String::new(),
    })
}

async fn soon<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.unwrap_or_else(|_| panic!("gave up waiting until {what}"))
}

async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let mut looks = tokio::time::interval(Duration::from_millis(5));
    soon(what, async {
        while !holds() {
            looks.tick().await;
        }
    })
    .await;
}

/// A real origin, and the test's own peer, which may read and write there.
pub(crate) struct Stage {
    pub(crate) hq: Engine,
    endpoint: Endpoint,
    scratch: TempDir,
}

impl Stage {
    pub(crate) async fn new() -> Self {
        longhaul_fuzz::assert_no_background_panic();
        let scratch = scratch_with_source();
        let writers =
            WriterSettings { peers: [("site".into(), site_key().id())].into(), ..Default::default() };
        let settings = settings(
            &[("site", site_key().id(), None), ("honest", honest_key().id(), None)],
            vec![(SHARE, publishing(scratch.path().join("source"), Readers::AnyPeer, writers))],
        );
        let hq =
            Engine::start(origin_key(), loopback(), &scratch.path().join("state"), settings).await.unwrap();
        hq.sync(SHARE, false).await.unwrap();
        Self { hq, endpoint: Endpoint::bind(loopback(), &site_key()).unwrap(), scratch }
    }

    pub(crate) async fn connect(&self) -> Link {
        self.connect_to(&self.hq, origin_key().id()).await
    }

    async fn connect_to(&self, engine: &Engine, id: PeerId) -> Link {
        let connection = self.endpoint.connect(&[engine.local_addr().into()], id).await.unwrap();
        Link::new(connection, Limiter::start().budget())
    }

    /// The largest content in the catalog.
    async fn largest(&self) -> Content {
        let follow = Follow { position: Default::default(), origin: origin_key().id().as_bytes().into() };
        let mut stream = wire::ask(&self.connect().await, SHARE, Question::Follow(follow)).await.unwrap();
        let Ok(Answer::Catalog(signed)) = wire::next_answer(&mut stream).await else { panic!("no page") };
        longhaul_lar::CatalogPage::decode(&signed.page).unwrap().contents().max_by_key(|it| it.size).unwrap()
    }

    /// A real subscriber, in a folder of that name, that has caught up.
    async fn subscriber(&self, name: &str, mirror: Option<PathBuf>) -> Engine {
        let peers = [("hq", origin_key().id(), Some(self.hq.local_addr())), ("site", site_key().id(), None)];
        let (state, settings) =
            (self.scratch.path().join(name), settings(&peers, vec![(SHARE, subscribing(mirror))]));
        let engine = Engine::start(honest_key(), loopback(), &state, settings).await.unwrap();
        let outcome = soon("an honest peer is served", engine.sync(SHARE, false)).await.unwrap();
        assert_eq!(outcome.share.outstanding_count, 0);
        engine
    }

    /// A new mirror gets all the files. Call it once.
    pub(crate) async fn assert_others_are_served(&self) {
        let (source, mirror) = (self.scratch.path().join("source"), self.scratch.path().join("mirror"));
        self.subscriber("branch", Some(mirror.clone())).await.shutdown().await;
        assert_eq!(
            std::fs::read(mirror.join("large")).unwrap(),
            std::fs::read(source.join("large")).unwrap()
        );
        longhaul_fuzz::assert_no_background_panic();
    }
}

fn range(hash: Hash, offset: u64, length: u32) -> wire::Range {
    wire::Range { content: hash.0.to_vec(), offset, length, ..Default::default() }
}

fn block(ranges: Vec<wire::Range>, class: Class) -> Question {
    Question::Block(wire::BlockWanted { ranges, class: class.index() as u32, through: false })
}
