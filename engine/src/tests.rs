//! Real engines against a peer that lies, on loopback.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use longhaul_lar::{Filter, Hash, Origin, OriginSettings, Scan, Store};
use longhaul_transport::{Connection, Endpoint, Identity, PeerId, SendStream};
use prost::Message;
use tempfile::TempDir;

use crate::wire::{
    self, Answer, BlockHeader, BlockWanted, Pages, Question, Range, Request, SignedHead, SignedPage,
    TableNews,
};
use crate::*;

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Lie {
    SignedByAnother,
    SignedForAnotherShare,
    FlippedByte,
    LongBlock,
    ZstdBomb,
    OtherManifest,
    OldHead,
}

fn loopback() -> std::net::SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

fn files() -> [(&'static str, Vec<u8>); 2] {
    let mut large = vec![0; 600_000];
    blake3::Hasher::new().finalize_xof().fill(&mut large);
    [("small", b"a small file".to_vec()), ("large", large)]
}

fn scratch_with_source() -> TempDir {
    let scratch = tempfile::tempdir().unwrap();
    std::fs::create_dir(scratch.path().join("source")).unwrap();
    files()
        .iter()
        .for_each(|(name, bytes)| std::fs::write(scratch.path().join("source").join(name), bytes).unwrap());
    scratch
}

fn settings(
    peer: PeerId,
    address: Option<std::net::SocketAddr>,
    shares: Vec<(&str, ShareSettings)>,
) -> Settings {
    let peer = PeerSettings::new(peer, address.into_iter().map(Into::into).collect());
    Settings {
        peers: [("hq".into(), peer)].into(),
        shares: shares.into_iter().map(|(name, it)| (name.into(), it)).collect(),
        ..Settings::default()
    }
}

struct Liar {
    identity: Identity,
    store: Store,
    lie: Lie,
    repentant: AtomicBool,
}

impl Liar {
    fn tells(&self, lie: Lie) -> bool {
        self.lie == lie && !self.repentant.load(Relaxed)
    }

    fn reply_to(&self, question: Question) -> (Answer, Vec<u8>) {
        let mut reader = self.store.reader().unwrap();
        let hash = |bytes: &[u8]| Hash::from_slice(bytes).unwrap();
        let answer = match question {
            Question::Head(wanted) => {
                let cursor = reader.catalog_page(None, 100).unwrap().unwrap().0.cursor().encode_to_vec();
                let mut head = SignedHead { cursor, signature: Vec::new() };
                let nonce = wanted.nonce ^ u64::from(self.tells(Lie::OldHead));
                head.signature = self.identity.sign(wire::HEAD_CONTEXT, &head.text("data", nonce)).into();
                Answer::Head(head)
            }
            Question::Table(_)
            | Question::Where(_)
            | Question::Poll(_)
            | Question::Mend(_)
            | Question::Letter(_)
            | Question::Bulletin(_)
            | Question::Report(_)
            | Question::Clock(())
            | Question::Order(_) => {
                Answer::Table(TableNews { headline: Some(Default::default()), ..TableNews::default() })
            }
            Question::Follow(follow) => {
                let page =
                    reader.catalog_page(follow.position.cursor, 100).unwrap().unwrap().0.encode().unwrap();
                let signer = if self.tells(Lie::SignedByAnother) {
                    Identity::generate()
                } else {
                    self.identity.clone()
                };
                let share = if self.tells(Lie::SignedForAnotherShare) { "other" } else { "data" };
                let signature =
                    signer.sign(wire::CATALOG_CONTEXT, &wire::signed_text(share, &page)).to_vec().into();
                Answer::Catalog(SignedPage {
                    page: page.into(),
                    signature,
                    manifest: Pages::pack(&[]),
                    more: false,
                })
            }
            Question::Terms(_) | Question::Usage(()) => Answer::Usage(wire::Usage::default()),
            Question::Manifest(wanted) => {
                let mut pages = reader
                    .manifest(wire::content_in(&wanted.content, wanted.size).unwrap(), wanted.offset, 1000)
                    .unwrap();
                if self.tells(Lie::OtherManifest) {
                    let mut bytes = pages[0].bytes().to_vec();
                    bytes[10] ^= 1;
                    pages[0] = longhaul_lar::Page::decode(bytes.into()).unwrap();
                }
                Answer::Manifest(Pages::pack(&pages))
            }
            Question::Block(wanted) => {
                let mut body = Vec::new();
                for range in wanted.ranges {
                    assert!(
                        reader
                            .read(hash(&range.content), range.offset, range.length.into(), &mut body)
                            .unwrap()
                    );
                }
                body[0] ^= u8::from(self.tells(Lie::FlippedByte));
                body.extend(self.tells(Lie::LongBlock).then_some(0));
                let zstd = self.tells(Lie::ZstdBomb);
                let body = if zstd { zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap() } else { body };
                return (Answer::Block(BlockHeader { zstd, ..BlockHeader::default() }), body);
            }
        };
        (answer, Vec::new())
    }

    /// On a busy machine a caller may try TCP as well, and keep either connection.
    async fn listen(self: Arc<Self>, endpoint: Endpoint) {
        while let Some(connection) = endpoint.accept().await {
            tokio::spawn(self.clone().serve(connection));
        }
    }

    async fn serve(self: Arc<Self>, connection: Connection) {
        let mut following: Vec<SendStream> = Vec::new();
        while let Ok((mut send, mut receive)) = connection.accept().await {
            let Ok(request) = receive.read_to_end(wire::MAX_REQUEST_BYTES).await else { continue };
            let (answer, body) = self.reply_to(Request::decode(&request[..]).unwrap().question.unwrap());
            let stays_open = matches!(answer, Answer::Catalog(_) | Answer::Table(_));
            let _ = (wire::answer(&mut send, answer).await, send.write(Bytes::from(body)).await);
            if stays_open { following.push(send) } else { send.finish() }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_lie_of_a_source_reaches_the_mirror_and_the_truth_is_taken_afterwards() {
    let lies = [
        (Lie::SignedByAnother, "signature"),
        (Lie::SignedForAnotherShare, "signature"),
        (Lie::FlippedByte, "does not match its hash"),
        (Lie::LongBlock, "not of the size asked for"),
        (Lie::ZstdBomb, "does not decompress to the size"),
        (Lie::OtherManifest, "cannot be read there"),
        (Lie::OldHead, "signature"),
    ];
    for (lie, complaint) in lies {
        let scratch = scratch_with_source();
        let path = |name: &str| scratch.path().join(name);
        let (filter, confirm_command) = (Filter::default(), String::new());
        let source = OriginSettings {
            source: longhaul_lar::Source::Folder(path("source")),
            filter: filter.clone(),
            rescan: HOUR,
            watch: false,
            max_deletion_percent: 50,
            confirm_command: String::new(),
            charter: Vec::new(),
        };
        let (mut origin, store) = Origin::open(&path("liar.db"), source, Arc::default()).unwrap();
        origin.scan(Scan::Full, |_| {}).unwrap();
        let liar =
            Arc::new(Liar { identity: Identity::generate(), store, lie, repentant: AtomicBool::new(false) });
        let (from, endpoint) = (liar.identity.id(), Endpoint::bind(loopback(), &liar.identity).unwrap());
        let share = SubscribeSettings {
            writing: Default::default(),
            freshness: Default::default(),
            from,
            mirror: Some(path("mirror")),
            relay: true,
            lend: true,
            filter,
            setuid: false,
            automatic: true,
            priorities: Priorities::default(),
            rescan: HOUR,
            confirm_command,
        };
        let settings =
            settings(from, Some(endpoint.local_addr()), vec![("data", ShareSettings::Subscribe(share))]);
        tokio::spawn(liar.clone().listen(endpoint));
        let branch = Engine::start(Identity::generate(), loopback(), &path("state"), settings).await.unwrap();

        let said = format!("{:?}", branch.sync("data", false).await);
        assert!(said.contains(complaint), "{lie:?}: {said}");
        let is_named = branch.status().peers[0].source_problem.is_some();
        assert_eq!(is_named, matches!(lie, Lie::FlippedByte | Lie::LongBlock | Lie::ZstdBomb), "{lie:?}");
        if lie != Lie::OldHead {
            assert!(
                !path("mirror/large").exists()
                    && path("mirror/small").exists() == (lie == Lie::OtherManifest)
            );
        }

        liar.repentant.store(true, Relaxed);
        assert_eq!(branch.sync("data", false).await.unwrap().share.outstanding_count, 0, "{lie:?}");
        assert!(
            files().iter().all(|(name, bytes)| std::fs::read(path("mirror").join(name)).unwrap() == *bytes)
        );
        branch.shutdown().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn knowing_a_hash_gets_nothing_out_of_a_share_that_one_may_not_read() {
    let (scratch, caller, identity) = (scratch_with_source(), Identity::generate(), Identity::generate());
    std::fs::create_dir(scratch.path().join("open")).unwrap();
    let publish = |folder: &str, to| {
        let (path, filter) = (scratch.path().join(folder), Filter::default());
        ShareSettings::Publish(PublishSettings {
            writers: Default::default(),
            source: longhaul_lar::Source::Folder(path),
            to,
            barred: Vec::new(),
            filter,
            priorities: Priorities::default(),
            rescan: HOUR,
            watch: false,
            lend: true,
            max_deletion_percent: 50,
            confirm_command: String::new(),
        })
    };
    let with_readers = |readers| {
        settings(
            caller.id(),
            None,
            vec![
                ("secret", publish("source", Readers::Only(readers))),
                ("open", publish("open", Readers::AnyPeer)),
            ],
        )
    };
    let hq = Engine::start(identity.clone(), loopback(), &scratch.path().join("state"), with_readers(vec![]))
        .await
        .unwrap();
    hq.sync("secret", false).await.unwrap();
    let endpoint = Endpoint::bind(loopback(), &caller).unwrap();
    let connection = endpoint.connect(&[hq.local_addr().into()], identity.id()).await.unwrap();
    let connection = link::Link::new(connection, longhaul_transport::Limiter::start().budget());
    let ask = async |share: &str, offset: u64, length: u32| {
        let ranges = vec![Range {
            content: Hash::of(b"a small file").0.to_vec(),
            offset,
            length,
            rest: 0,
            signature: Bytes::new(),
        }];
        wire::call(&connection, share, Question::Block(BlockWanted { ranges, class: 0, through: false }))
            .await
            .map(|(_, body)| body)
    };

    let (secret, unknown) =
        (ask("secret", 0, 12).await.unwrap_err(), ask("nonesuch", 0, 12).await.unwrap_err());
    assert_eq!(secret.to_string().replace("secret", "nonesuch"), unknown.to_string());
    assert_eq!(ask("open", 0, 12).await.unwrap(), "");

    hq.reconfigure(with_readers(vec![caller.id()])).await;
    assert_eq!(ask("secret", 2, 5).await.unwrap(), "small");
    assert_eq!(ask("secret", u64::MAX, 5).await.unwrap(), "");
    assert!(ask("secret", 0, u32::MAX).await.unwrap_err().to_string().contains("too large"));
    hq.shutdown().await;
}
