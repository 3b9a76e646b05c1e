//! The golden frames, and whatever else a peer may send inside TLS.

use bytes::{Bytes, BytesMut};
use longhaul_fuzz::{Fuzzer, Shape, golden};

use super::*;

fn encoded(frames: &[Frame]) -> Vec<u8> {
    let mut bytes = Vec::new();
    frames.iter().for_each(|frame| frame.encode(&mut bytes));
    bytes
}

/// A dialler's side of two exchanges, which has every kind of frame.
fn conversation() -> [Frame; 13] {
    [
        Frame::Open(1),
        Frame::Data(1, "request".into()),
        Frame::Finish(1),
        Frame::Credit(1, 2),
        Frame::Delivered(1),
        Frame::Open(3),
        Frame::Reset(3),
        Frame::Stop(3),
        Frame::Credit(CONNECTION, 2),
        Frame::Release,
        Frame::Ping(7),
        Frame::Pong(8),
        Frame::Goodbye("farewell".into()),
    ]
}

#[test]
fn the_golden_frames_are_of_every_kind() {
    let fresh = encoded(&conversation());
    let mut kept = BytesMut::from(&golden::kept("tcp-frames", &fresh)[..]);
    assert_eq!(kept, fresh);
    assert_eq!(Vec::from_iter(std::iter::from_fn(|| Frame::decode(&mut kept).unwrap())), conversation());
}

/// The listener answers each stream at once, and has one of its own open.
#[test]
fn no_run_of_frames_leaves_anything_behind_once_both_ends_have_let_go() {
    let samples = [encoded(&conversation()), encoded(&conversation()[..3])];
    Fuzzer::new(Shape::Binary, samples).run(5000, |input| {
        let (mut mux, mut input, mut open) = (Mux::new(false), BytesMut::from(input), Vec::new());
        open.extend(mux.open());
        loop {
            match Frame::decode(&mut input).and_then(|frame| frame.map(|it| mux.handle(it)).transpose()) {
                Ok(Some(())) => {}
                Ok(None) => break,
                Err(_) => return false,
            }
            if let Some(id) = mux.accept() {
                mux.write(id, &mut Bytes::from("answer")).unwrap();
                mux.finish(id);
                open.push(id);
            }
            open.iter().for_each(|&id| drop(mux.read(id, 3)));
            while mux.poll_frame(4).is_some() {}
        }
        for id in open {
            mux.drop_sender(id);
            mux.drop_receiver(id);
            [Frame::Reset(id), Frame::Stop(id)].into_iter().for_each(|frame| mux.handle(frame).unwrap());
        }
        while mux.poll_frame(4).is_some() {}
        assert_eq!([mux.streams.len(), mux.peer_streams, mux.queued_bytes], [0; 3]);
        assert_eq!(mux.received_bytes, mux.consumed_bytes);
        true
    });
}
