//! What a stream delivers, and in what order.

use std::time::Duration;

use bytes::Bytes;
use longhaul_transport::{Connection, Error, Priority, SendStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::pair::{Kind, Pair, exchange, pattern, send, soon};

async fn a_header_and_a_body_larger_than_the_window_arrive_whole_under_loss(kind: Kind) {
    let (pair, link) = Pair::linked(kind).await;
    link.degrade(20, 0.05, 1);
    let message = pattern(3 << 20);
    let (mut sender, mut receiver) = pair.stream(&message[..10]).await;
    let receive = async {
        let mut header = [0; 7];
        receiver.read_exact(&mut header).await.unwrap();
        // Cancelled reads lose nothing.
        loop {
            if let Ok(body) =
                timeout(Duration::from_millis(30), receiver.read_to_end(message.len() - 7)).await
            {
                return [header.as_slice(), &body.unwrap()].concat();
            }
        }
    };
    let ((), received) = tokio::join!(send(&mut sender, &message[10..]), soon(receive));
    assert!(received == message);
    assert_eq!(soon(sender.delivered()).await, Ok(()));
    assert_eq!(receiver.read_exact(&mut [0]).await, Err(Error::StreamEnded));
}

#[tokio::test(start_paused = true)]
async fn a_stream_whose_start_arrives_twice_still_ends() {
    let (pair, link) = Pair::linked(Kind::Quic).await;
    sleep(Duration::from_secs(1)).await;
    // The first packet is so late that it is taken for lost and sent again.
    let mut late = true;
    link.set(move |packet| {
        let is_late = packet.to_listener && packet.bytes > 1000 && std::mem::take(&mut late);
        Some(Duration::from_millis(if is_late { 200 } else { 10 }))
    });
    let message = pattern(20_000);
    let (mut sender, mut receiver) = pair.stream(&message).await;
    sender.finish();
    sleep(Duration::from_secs(1)).await;
    receiver.read_exact(&mut [0; 4]).await.unwrap();
    assert!(soon(receiver.read_to_end(message.len())).await.unwrap() == message[4..]);
}

async fn a_short_stream_ends_and_an_abandoned_one_never_looks_whole(kind: Kind) {
    let pair = Pair::new(kind).await;
    let (mut sender, mut receiver) = pair.stream(b"abc").await;
    sender.finish();
    drop(sender);
    assert_eq!(soon(receiver.read_exact(&mut [0; 4])).await, Err(Error::StreamEnded));

    let (sender, mut receiver) = pair.stream(b"abc").await;
    drop(sender);
    for _ in 0..2 {
        assert_eq!(soon(receiver.read_to_end(100)).await, Err(Error::StreamReset));
    }
}

async fn finishing_after_a_cancelled_write_resets_the_stream(kind: Kind) {
    let pair = Pair::new(kind).await;
    let (mut sender, mut receiver) = pair.stream(b"abc").await;
    assert!(timeout(Duration::ZERO, sender.write(vec![0; 64 << 20].into())).await.is_err());
    sender.finish();
    assert_eq!(soon(receiver.read_to_end(usize::MAX)).await, Err(Error::StreamReset));
}

async fn a_reader_that_leaves_or_has_had_too_much_stops_the_sender(kind: Kind) {
    let pair = Pair::new(kind).await;
    let (mut too_long, mut receiver) = pair.stream(&[0; 101]).await;
    assert_eq!(soon(receiver.read_to_end(100)).await, Err(Error::TooLarge { limit: 100 }));
    assert_eq!(receiver.read_to_end(1000).await, Err(Error::TooLarge { limit: 100 }));
    let (mut unwanted, _) = pair.stream(b"abc").await;
    for sender in [&mut too_long, &mut unwanted] {
        assert_eq!(soon(sender.delivered()).await, Ok(()));
        assert_eq!(sender.write(Bytes::from_static(b"more")).await, Err(Error::StreamStopped));
    }
}

async fn abandoned_streams_give_their_places_back(kind: Kind) {
    let pair = Pair::new(kind).await;
    for _ in 0..2500 {
        drop(soon(pair.stream(b"abc")).await);
    }
    exchange(&pair.dialled, &pair.accepted).await;
}

async fn send_block(stream: &mut SendStream, label: u8) {
    send(stream, &vec![label; 200_000]).await;
}

/// The labels of `count` blocks, in the order in which they are completed.
async fn arrivals(connection: &Connection, count: usize) -> Vec<u8> {
    let mut blocks = JoinSet::new();
    for _ in 0..count {
        let (_, mut block) = soon(connection.accept()).await.unwrap();
        blocks.spawn(async move { block.read_to_end(usize::MAX).await.unwrap()[0] });
    }
    soon(blocks.join_all()).await
}

async fn streams_go_by_priority_and_then_by_when_it_was_given_not_by_when_they_are_ready(kind: Kind) {
    let (pair, _link) = Pair::linked(kind).await;
    let mut streams = Vec::new();
    for priority in [5, 5, 7, 5, 2, 7] {
        streams.push(pair.dialled.open(Priority(priority)).await.unwrap().0);
    }
    streams[0].set_priority(Priority(5));
    for label in [5, 0, 3, 2, 1, 4] {
        send_block(&mut streams[usize::from(label)], label).await;
    }
    assert_eq!(arrivals(&pair.accepted, 6).await, [4, 1, 3, 0, 2, 5]);
}

async fn an_urgent_stream_interrupts_a_block_that_has_begun(kind: Kind) {
    let (pair, _link) = Pair::linked(kind).await;
    let (_bulk, _begun) = pair.stream(&vec![0; 1 << 20]).await;
    let (mut urgent, _) = pair.dialled.open(Priority(0)).await.unwrap();
    send(&mut urgent, b"now").await;
    let (_, mut arrived) = soon(pair.accepted.accept()).await.unwrap();
    assert_eq!(arrived.read_to_end(3).await.unwrap(), b"now");
    assert!(pair.accepted.stats().received_bytes < 1 << 19);
}

over_both! {
    real:
        a_short_stream_ends_and_an_abandoned_one_never_looks_whole,
        finishing_after_a_cancelled_write_resets_the_stream,
        a_reader_that_leaves_or_has_had_too_much_stops_the_sender,
        abandoned_streams_give_their_places_back;
    paused:
        a_header_and_a_body_larger_than_the_window_arrive_whole_under_loss,
        streams_go_by_priority_and_then_by_when_it_was_given_not_by_when_they_are_ready,
        an_urgent_stream_interrupts_a_block_that_has_begun;
    always_paused:;
}
