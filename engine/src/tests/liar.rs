//! A source of the test's own. It has the origin's key, so as a relay it can pass on pages that it never had.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use longhaul_lar::{Origin, OriginSettings, Page, Scan, Store, Table};
use longhaul_transport::{Connection, SendStream};
use prost::Message;

use super::*;
use crate::error::Result;
use crate::routing::{Headline, Route};
use crate::wire::{BlockHeader, Pages, Request, SignedHead, SignedPage, TableNews};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Lie {
    SignedByAnother,
    SignedForAnotherShare,
    CatalogBomb,
    /// A catalog's frame claims 4 GiB, and goes on.
    EndlessFrame,
    FlippedByte,
    LongBlock,
    EndlessBlock,
    ZstdBomb,
    OtherManifest,
    LongManifest,
    OldHead,
    /// What it says of its path, its usage and its table.
    ExtremeNumbers,
    /// These two are of blocks.
    Stall,
    Trickle,
}

pub(super) struct Liar {
    store: Arc<Store>,
    lie: Lie,
    pub(super) repentant: AtomicBool,
    pub(super) blocks_asked: AtomicU64,
    /// The most of one endless answer that it could send.
    pub(super) longest_answer_bytes: AtomicU64,
    /// Open, so that a test can send more news.
    pub(super) tables: parking_lot::Mutex<Vec<SendStream>>,
}

/// The catalog of the scratch folder's source.
pub(super) fn scanned(scratch: &TempDir) -> (Origin, Arc<Store>) {
    let settings = OriginSettings {
        source: Source::Folder(scratch.path().join("source")),
        filter: Filter::default(),
        rescan: HOUR,
        watch: false,
        max_deletion_percent: 50,
        confirm_command: String::new(),
        charter: Vec::new(),
    };
    let (mut origin, store) =
        Origin::open(&scratch.path().join("liar.db"), settings, Arc::default()).unwrap();
    origin.scan(Scan::Full, |_| {}).unwrap();
    (origin, store.into())
}

fn bomb() -> Vec<u8> {
    zstd::bulk::compress(&vec![0; 16 << 20], 1).unwrap()
}

impl Liar {
    pub(super) fn start(key: &Identity, store: &Arc<Store>, lie: Lie) -> (Arc<Self>, SocketAddr) {
        let (repentant, blocks_asked, longest_answer_bytes, tables) = Default::default();
        let liar = Arc::new(Self {
            store: store.clone(),
            lie,
            repentant,
            blocks_asked,
            longest_answer_bytes,
            tables,
        });
        let (own, endpoint) = (liar.clone(), Endpoint::bind(loopback(), key).unwrap());
        let address = endpoint.local_addr();
        // On a busy machine a caller may try TCP as well, and keep either connection.
        tokio::spawn(async move {
            while let Some(connection) = endpoint.accept().await {
                tokio::spawn(own.clone().serve(connection));
            }
        });
        (liar, address)
    }

    fn tells(&self, lie: Lie) -> bool {
        self.lie == lie && !self.repentant.load(Relaxed)
    }

    /// It holds everything.
    pub(super) fn table(&self) -> TableNews {
        let cursor = self.store.reader().unwrap().head(None).unwrap();
        let (mut table, stamp) = (Table::new(1), cursor.map(|it| it.moment()));
        table.set_complete(cursor);
        let headline = Headline { route: Some(Route::default()), stamp, ..Headline::default() };
        let stale_seconds = self.tells(Lie::ExtremeNumbers).then_some(u64::MAX);
        TableNews {
            headline: Some(headline),
            delta: table.delta(Default::default()),
            stale_seconds,
            has_failed: false,
        }
    }

    fn reply_to(&self, question: Question) -> (Answer, Vec<u8>) {
        let (mut reader, most) =
            (self.store.reader().unwrap(), if self.tells(Lie::ExtremeNumbers) { u64::MAX } else { 0 });
        let answer = match question {
            Question::Head(wanted) => {
                let cursor = reader.catalog_page(None, 100).unwrap().unwrap().0.cursor().encode_to_vec();
                let mut head = SignedHead { cursor, signature: Vec::new() };
                let nonce = wanted.nonce ^ u64::from(self.tells(Lie::OldHead));
                head.signature = origin_key().sign(wire::HEAD_CONTEXT, &head.text(SHARE, nonce)).into();
                Answer::Head(head)
            }
            Question::Follow(follow) => {
                let page = reader.catalog_page(follow.position.cursor, 100).unwrap().unwrap().0;
                let page = if self.tells(Lie::CatalogBomb) {
                    [vec![1], bomb()].concat()
                } else {
                    page.encode().unwrap()
                };
                let signer = if self.tells(Lie::SignedByAnother) { site_key() } else { origin_key() };
                let share = if self.tells(Lie::SignedForAnotherShare) { "other" } else { SHARE };
                let signature =
                    signer.sign(wire::CATALOG_CONTEXT, &wire::signed_text(share, &page)).to_vec().into();
                Answer::Catalog(SignedPage {
                    page: page.into(),
                    signature,
                    manifest: Pages::pack(&[]),
                    more: false,
                })
            }
            Question::Terms(_) | Question::Usage(()) => {
                Answer::Usage(wire::Usage { sent_link_bytes: most, microseconds: most, wants_more: most > 0 })
            }
            Question::Manifest(wanted) => {
                let content = wire::content_in(&wanted.content, wanted.size).unwrap();
                let mut pages = reader.manifest(content, wanted.offset, 1000).unwrap();
                if self.tells(Lie::OtherManifest) {
                    let mut bytes = pages[0].bytes().to_vec();
                    bytes[10] ^= 1;
                    pages[0] = Page::decode(bytes.into()).unwrap();
                } else if self.tells(Lie::LongManifest) {
                    pages = vec![pages[0].clone(); (1 << 20) / pages[0].bytes().len()];
                }
                Answer::Manifest(Pages::pack(&pages))
            }
            Question::Block(wanted) => {
                let mut body = Vec::new();
                for range in wanted.ranges {
                    let hash = Hash::from_slice(&range.content).unwrap();
                    assert!(reader.read(hash, range.offset, range.length.into(), &mut body).unwrap());
                }
                body[0] ^= u8::from(self.tells(Lie::FlippedByte));
                body.extend(self.tells(Lie::LongBlock).then_some(0));
                let header = BlockHeader {
                    zstd: self.tells(Lie::ZstdBomb),
                    loss_permille: most as u32,
                    intake_bytes: most,
                    read_microseconds: most as u32,
                    ..BlockHeader::default()
                };
                self.blocks_asked.fetch_add(1, Relaxed);
                let body = if header.zstd { bomb() } else { body };
                return (Answer::Block(header), body);
            }
            Question::Table(_) => Answer::Table(self.table()),
            _ => Answer::Refusal("it does not know this request".into()),
        };
        (answer, Vec::new())
    }

    async fn serve(self: Arc<Self>, connection: Connection) {
        while let Ok((send, mut receive)) = connection.accept().await {
            let Ok(request) = receive.read_to_end(wire::MAX_REQUEST_BYTES).await else { continue };
            let (answer, body) = self.reply_to(Request::decode(&request[..]).unwrap().question.unwrap());
            tokio::spawn(self.clone().send(send, answer, body.into()));
        }
    }

    async fn send(self: Arc<Self>, mut stream: SendStream, answer: Answer, mut body: Bytes) -> Result<()> {
        let [is_catalog, is_block, is_table] = [
            matches!(answer, Answer::Catalog(_)),
            matches!(answer, Answer::Block(_)),
            matches!(answer, Answer::Table(_)),
        ];
        if is_catalog && self.tells(Lie::EndlessFrame) {
            return self.pour(stream).await;
        }
        wire::answer(&mut stream, answer).await?;
        if is_table {
            self.tables.lock().push(stream);
            return Ok(());
        }
        if is_catalog || (is_block && self.tells(Lie::Stall)) {
            return Ok(stream.delivered().await?);
        }
        if is_block && self.tells(Lie::EndlessBlock) {
            return self.pour(stream).await;
        }
        let mut drips = tokio::time::interval(Duration::from_millis(50));
        while self.tells(Lie::Trickle) && !body.is_empty() {
            drips.tick().await;
            stream.write(body.split_to(1)).await?;
        }
        stream.write(body).await?;
        stream.finish();
        Ok(())
    }

    async fn pour(&self, mut stream: SendStream) -> Result<()> {
        let (piece, mut sent) = (Bytes::from(vec![0xff; 64 << 10]), 0);
        loop {
            stream.write(piece.clone()).await?;
            sent += piece.len() as u64;
            self.longest_answer_bytes.fetch_max(sent, Relaxed);
        }
    }
}
