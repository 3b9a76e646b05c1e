//! A real origin, with a client that floods it or stalls. Each test has an honest peer served meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use longhaul_transport::{Error as Broken, Priority};
use prost::Message;
use tokio::task::JoinSet;

use super::*;
use crate::wire::{
    HeadWanted, MAX_BLOCK_BYTES, MAX_BLOCK_RANGES, MAX_REQUEST_BYTES, ManifestWanted, Request,
};

const MIB: u64 = 1 << 20;

async fn is_answered(link: &Link) -> bool {
    matches!(wire::call(link, "", Question::Clock(())).await, Ok((Answer::Clock(_), _)))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_never_reads_leaves_room_for_others_however_many_connections_it_has() {
    let stage = Stage::new().await;
    std::fs::write(stage.scratch.path().join("source/block"), noise(MAX_BLOCK_BYTES as usize)).unwrap();
    stage.hq.sync(SHARE, false).await.unwrap();
    let whole = block(vec![range(stage.largest().await.hash, 0, MAX_BLOCK_BYTES as u32)], Class::Interactive);
    let (read, mut unread) = (|| stage.hq.status().shares[0].counters.served_bytes, Vec::new());
    for _ in 0..40 {
        let link = stage.connect().await;
        for _ in 0..10 {
            unread.push(wire::ask(&link, SHARE, whole.clone()).await.unwrap());
        }
        assert!(is_answered(&link).await);
    }
    until("it has tied up what it can", || read() >= 108 * MIB).await;
    stage.assert_others_are_served().await;
    // The honest peer has had one such block, and the other files.
    assert_eq!(read() / MIB, 108 + 4);
    stage.hq.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn unfinished_requests_take_at_most_128_mib_over_all_connections_of_a_peer() {
    let (stage, unfinished) = (Stage::new().await, Bytes::from(vec![0; MAX_REQUEST_BYTES]));
    let (links, mut stalled) = ([stage.connect().await, stage.connect().await], JoinSet::new());
    let (room, excess) = (128 * MIB as usize / MAX_REQUEST_BYTES, 8);
    for link in links.iter().cycle().take(room + excess) {
        let (mut request, mut answer) = link.open(Priority(0)).await.unwrap();
        request.write(unfinished.clone()).await.ok();
        stalled.spawn(async move { (answer.read_to_end(1000).await, drop(request)).0 });
    }
    for _ in 0..excess {
        let ended = soon("the excess is turned away", stalled.join_next()).await;
        assert_eq!(ended.unwrap().unwrap(), Err(Broken::StreamReset));
    }
    stage.assert_others_are_served().await;
    assert!(stalled.len() == room && links.iter().all(|link| !link.is_closed()));
    stalled.shutdown().await;
    soon("its room is free again", async { while !is_answered(&links[0]).await {} }).await;
    stage.hq.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_has_at_most_1024_stalled_streams() {
    let stage = Stage::new().await;
    let (link, mut stalled) = (stage.connect().await, Vec::new());
    for _ in 0..1024 {
        let mut stream = link.open(Priority(0)).await.unwrap();
        stream.0.write(Bytes::from_static(b"\x0a")).await.unwrap();
        stalled.push(stream);
    }
    tokio::select! {
        _ = link.open(Priority(0)) => panic!("there is room for another"),
        () = stage.assert_others_are_served() => drop(stalled),
    }
    assert!(soon("a stream is free", is_answered(&link)).await);
    stage.hq.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_keeps_only_64_of_the_connections_that_it_opens_at_once() {
    let stage = Arc::new(Stage::new().await);
    let dial = |stage: Arc<Stage>| async move { stage.connect().await };
    let links = JoinSet::from_iter((0..100).map(|_| dial(stage.clone()))).join_all().await;
    until("the rest are closed", || links.iter().filter(|link| !link.is_closed()).count() <= 64).await;
    stage.assert_others_are_served().await;
    assert!(links.iter().any(|link| !link.is_closed()));
    stage.hq.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_requests_does_not_keep_others_waiting() {
    let stage = Stage::new().await;
    let (link, large, answered) = (stage.connect().await, stage.largest().await, Arc::new(AtomicU64::new(0)));
    let (content, origin) = (large.hash.0.to_vec(), origin_key().id().as_bytes().to_vec());
    let questions = [
        Question::Head(HeadWanted { origin, ..Default::default() }),
        Question::Manifest(ManifestWanted {
            content,
            size: large.size,
            budget_bytes: u32::MAX,
            ..Default::default()
        }),
        block(vec![range(large.hash, 1, 1)], Class::Interactive),
    ];
    let mut flood = JoinSet::new();
    for question in questions.into_iter().cycle().take(600) {
        let (link, answered) = (link.clone(), answered.clone());
        flood.spawn(async move {
            while wire::call(&link, SHARE, question.clone()).await.is_ok() {
                answered.fetch_add(1, Relaxed);
            }
        });
    }
    until("the flood is under way", || answered.load(Relaxed) > 600).await;
    stage.assert_others_are_served().await;
    assert!(flood.try_join_next().is_none(), "a request of the flood has failed");
    flood.shutdown().await;
    stage.hq.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_at_each_limit_is_answered_and_one_past_it_is_refused() {
    let stage = Stage::new().await;
    let (link, large) = (stage.connect().await, stage.largest().await);
    let send = async |bytes: Vec<u8>| {
        let (mut request, mut answer) = link.open(Priority(0)).await.unwrap();
        request.write(bytes.into()).await.ok();
        request.finish();
        wire::next_answer(&mut answer).await.map(drop).map_err(|error| error.to_string())
    };
    let request =
        |share: String, question| Request { share, question: Some(question), grant: None }.encode_to_vec();
    for excess in [0, 1] {
        let ranges = |count, length| {
            request(SHARE.into(), block(vec![range(large.hash, 0, length); count], Class::Low))
        };
        let long = request("x".repeat(MAX_REQUEST_BYTES - 7 + excess), Question::Clock(()));
        assert_eq!(long.len(), MAX_REQUEST_BYTES + excess);
        let whole = MAX_BLOCK_BYTES as u32 + excess as u32;
        for bytes in [long, ranges(MAX_BLOCK_RANGES + excess, 0), ranges(1, whole)] {
            assert_eq!(send(bytes).await.is_ok(), excess == 0);
        }
    }
    assert!(send(vec![0xff; 100]).await.unwrap_err().contains("malformed"));
    assert!(send(Vec::new()).await.unwrap_err().contains("does not know this request"));
    stage.assert_others_are_served().await;
    assert!(is_answered(&link).await);
    stage.hq.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_fetches_nothing_for_a_place_beyond_the_end_of_a_file() {
    let stage = Stage::new().await;
    let (relay, large) = (stage.subscriber("relay", None).await, stage.largest().await);
    let link = stage.connect_to(&relay, honest_key().id()).await;
    for offset in [large.size, u64::MAX - 1, u64::MAX] {
        let (content, size) = (large.hash.0.to_vec(), large.size);
        let wanted = ManifestWanted { content, size, offset, through: true, ..Default::default() };
        let answer = wire::call(&link, SHARE, Question::Manifest(wanted)).await;
        assert_eq!(answer.unwrap().0, Answer::Manifest(wire::Pages::pack(&[])));
    }
    relay.shutdown().await;
    stage.hq.shutdown().await;
}
