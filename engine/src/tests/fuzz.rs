//! Mutations of the golden requests and tables, sent to real engines. Extreme numbers come into every field that way.

use longhaul_fuzz::{Fuzzer, Shape, golden};
use longhaul_transport::Priority;
use prost::Message;
use tokio::runtime::Runtime;

use super::liar::{Liar, Lie, scanned};
use super::*;
use crate::wire::{BlockWanted, ManifestWanted, Request, TableNews};

/// Some questions rightly get no answer until something changes.
const ANSWER_TIME: Duration = Duration::from_millis(50);

fn requests(large: Content) -> Vec<Vec<u8>> {
    let signature = longhaul_lar::delta::signature(&noise(600_000)[..2000]).unwrap().into();
    let ranges = vec![wire::Range { rest: large.size - 2100, signature, ..range(large.hash, 100, 2000) }];
    let (content, size) = (large.hash.0.to_vec(), large.size);
    let manifest = ManifestWanted {
        content,
        size,
        offset: 1,
        budget_bytes: 99,
        class: 1,
        through: true,
        known: vec![1],
    };
    let own =
        [Question::Block(BlockWanted { ranges, class: 1, through: true }), Question::Manifest(manifest)]
            .map(|it| Request { share: SHARE.into(), question: Some(it), grant: None }.encode_to_vec());
    [golden::samples("requests"), own.into()].concat()
}

fn fuzz_requests(runtime: &Runtime, stage: &Stage, engine: &Engine, id: PeerId) {
    let connect = || runtime.block_on(stage.connect_to(engine, id));
    let mut link = connect();
    Fuzzer::new(Shape::Protobuf, requests(runtime.block_on(stage.largest()))).run(500, |bytes| {
        let request = Request::decode(bytes).unwrap_or_default();
        runtime.block_on(async {
            let (mut stream, mut answer) = link.open(Priority(0)).await.unwrap();
            stream.write(bytes.to_vec().into()).await.ok();
            stream.finish();
            let answer = tokio::time::timeout(ANSWER_TIME, wire::next_answer(&mut answer)).await;
            assert!(!matches!(answer, Ok(Err(Error::Protocol(_)))), "{answer:?}");
        });
        if matches!(request.question, Some(Question::Terms(_))) {
            assert_eq!(engine.status().peers.len(), 2);
        }
        // It would hold back the answers to those that follow.
        if request.grant.is_some() {
            std::mem::replace(&mut link, connect()).close();
        }
        request.question.is_some()
    });
    let ranges = vec![range(Hash::of(b"a small file"), 0, 12)];
    let (link, last) = (connect(), Question::Block(BlockWanted { ranges, class: 0, through: true }));
    assert_eq!(
        runtime.block_on(soon("it answers", wire::call(&link, SHARE, last))).unwrap().1,
        "a small file"
    );
}

#[test]
fn an_origin_survives_any_request() {
    let runtime = Runtime::new().unwrap();
    let stage = runtime.block_on(Stage::new());
    fuzz_requests(&runtime, &stage, &stage.hq, origin_key().id());
    runtime.block_on(stage.assert_others_are_served());
    runtime.block_on(stage.hq.shutdown());
}

#[test]
fn a_relay_survives_any_request() {
    let runtime = Runtime::new().unwrap();
    let stage = runtime.block_on(Stage::new());
    let relay = runtime.block_on(stage.subscriber("relay", None));
    fuzz_requests(&runtime, &stage, &relay, honest_key().id());
    [relay, stage.hq].iter().for_each(|engine| runtime.block_on(engine.shutdown()));
}

#[test]
fn a_subscriber_survives_any_table_of_its_relay() {
    let (runtime, scratch) = (Runtime::new().unwrap(), scratch_with_source());
    let (path, (_origin, store), _inside) =
        (|name: &str| scratch.path().join(name), scanned(&scratch), runtime.enter());
    let (relay, address) = Liar::start(&site_key(), &store, Lie::Stall);
    let peers = [("hq", origin_key().id(), None), ("relay", site_key().id(), Some(address))];
    let settings = settings(&peers, vec![(SHARE, subscribing(Some(path("mirror"))))]);
    let branch = runtime.block_on(Engine::start(honest_key(), loopback(), &path("state"), settings)).unwrap();
    runtime.block_on(until("it is fetching", || {
        relay.blocks_asked.load(std::sync::atomic::Ordering::Relaxed) > 0
    }));
    let mut stream = relay.tables.lock().pop().unwrap();
    let golden =
        golden::samples("replies").into_iter().filter_map(|reply| match wire::decode(reply.into()) {
            Ok(Answer::Table(news)) => Some(news),
            _ => None,
        });
    Fuzzer::new(Shape::Protobuf, golden.chain([relay.table()]).map(|it| it.encode_to_vec())).run(
        1000,
        |bytes| {
            let Ok(news) = TableNews::decode(bytes) else { return false };
            runtime.block_on(wire::answer(&mut stream, Answer::Table(news))).unwrap();
            assert_ne!(branch.status().shares[0].state, ShareState::Failed);
            true
        },
    );
    runtime.block_on(branch.shutdown());
}
