//! Two multiplexers joined directly, and one that a peer sends forbidden frames.

use bytes::{Bytes, BytesMut};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::Priority;

/// Moves up to `most` frames, by way of their bytes. Says how many it moved.
fn carry(from: &mut Mux, to: &mut Mux, most: usize) -> usize {
    let mut bytes = Vec::new();
    let count = std::iter::from_fn(|| from.poll_frame(usize::MAX))
        .take(most)
        .map(|frame| frame.encode(&mut bytes))
        .count();
    let mut bytes = BytesMut::from(&bytes[..]);
    while let Some(frame) = Frame::decode(&mut bytes).unwrap() {
        to.handle(frame).unwrap();
    }
    count
}

fn settle(a: &mut Mux, b: &mut Mux) {
    while carry(a, b, 64) + carry(b, a, 64) > 0 {}
}

/// The complaint of a listener that is sent `frames` and neither reads nor writes.
fn complaint(frames: impl IntoIterator<Item = Frame>) -> String {
    let mut mux = Mux::new(false);
    frames.into_iter().try_for_each(|frame| mux.handle(frame)).unwrap_err().to_string()
}

#[test]
fn a_peer_that_breaks_a_rule_is_told_which() {
    let open = |count: u64| (0..count).map(|number| Frame::Open(2 * number + 1));
    let full = Bytes::from(vec![0; STREAM_WINDOW_BYTES]);
    let byte = || Frame::Data(1, Bytes::from_static(b"x"));
    for (complaint, expected) in [
        (complaint([Frame::Open(2)]), "out of turn"),
        (complaint([Frame::Open(1), Frame::Open(1)]), "out of turn"),
        (complaint(open(MAX_STREAMS as u64 + 1)), "too many streams"),
        (complaint([Frame::Release]), "not open"),
        (complaint([Frame::Credit(CONNECTION, 1)]), "never sent"),
        (complaint([Frame::Open(1), Frame::Credit(1, 1)]), "never sent"),
        (complaint([Frame::Open(1), Frame::Delivered(1)]), "not finished"),
        (complaint([Frame::Open(1), Frame::Finish(1), byte()]), "after the end"),
        (complaint([Frame::Open(1), Frame::Data(1, full.clone()), byte()]), "a stream's window"),
        (
            complaint(open(9).chain((0..9).map(|n| Frame::Data(2 * n + 1, full.clone())))),
            "connection's window",
        ),
        (complaint(std::iter::repeat_n(Frame::Data(7, full.clone()), 1 << 20)), "does not read"),
    ] {
        assert!(complaint.contains(expected), "{complaint}");
    }
}

#[test]
fn frames_that_are_too_long_or_unknown_are_refused_by_their_header() {
    for (kind, expected) in [(1, "too long"), (10, "too long"), (11, "unknown kind")] {
        let mut header = BytesMut::from(&[&[kind][..], &[0xff; 12]].concat()[..]);
        assert_eq!(Frame::decode(&mut header.clone().split_to(12)), Ok(None));
        assert!(Frame::decode(&mut header).unwrap_err().to_string().contains(expected));
    }
}

#[test]
fn writes_wait_at_each_window_and_are_woken_when_there_is_room() {
    let (mut a, mut b) = (Mux::new(true), Mux::new(false));
    let more = Bytes::from(vec![0; STREAM_WINDOW_BYTES + 1]);
    let mut write_anew = || {
        let (id, mut bytes) = (a.open().unwrap(), more.clone());
        a.write(id, &mut bytes).unwrap();
        (id, more.len() - bytes.len())
    };
    for _ in 0..CONNECTION_WINDOW_BYTES / STREAM_WINDOW_BYTES {
        assert_eq!(write_anew().1, STREAM_WINDOW_BYTES);
    }
    let (waiting, taken) = write_anew();
    assert_eq!(taken, 0);
    carry(&mut a, &mut b, 100);
    let first = b.accept().unwrap();
    let read = b.read(first, usize::MAX).unwrap().unwrap().len();
    carry(&mut b, &mut a, 100);
    assert!(std::iter::from_fn(|| a.poll_woken()).any(|id| id == waiting));
    let mut bytes = more.clone();
    a.write(waiting, &mut bytes).unwrap();
    assert_eq!(more.len() - bytes.len(), read);
}

#[test]
fn a_stream_opens_only_when_the_peer_has_let_one_go() {
    let (mut a, mut b) = (Mux::new(true), Mux::new(false));
    assert_eq!(std::iter::from_fn(|| a.open()).count(), MAX_STREAMS);
    a.drop_sender(1);
    a.drop_receiver(1);
    settle(&mut a, &mut b);
    assert_eq!(a.open(), None);
    let id = b.accept().unwrap();
    b.drop_sender(id);
    b.drop_receiver(id);
    settle(&mut a, &mut b);
    assert!(a.open().is_some());
}

/// What one end has done with one stream.
#[derive(Default)]
struct Model {
    written: usize,
    finished: bool,
    read: usize,
    reading: bool,
    writing: bool,
}

#[test]
fn any_order_of_calls_delivers_what_was_written_and_leaves_nothing_behind() {
    let content = Bytes::from_iter((0u32..1 << 20).flat_map(u32::to_le_bytes));
    for seed in 0..20 {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut ends = [Mux::new(true), Mux::new(false)];
        let mut models: [BTreeMap<StreamId, Model>; 2] = Default::default();
        for _ in 0..3000 {
            let ([mux, other], [own, theirs]) = (&mut ends, &mut models);
            let fresh = || Model { reading: true, writing: true, ..Model::default() };
            if random.random_bool(0.03) {
                own.insert(mux.open().unwrap(), fresh());
            }
            own.extend(mux.accept().map(|id| (id, fresh())));
            let recent = random.random_range(0..6);
            if let Some((&id, model)) = own.iter_mut().nth_back(recent) {
                match random.random_range(0..20) {
                    0..8 if model.writing && !model.finished => {
                        let mut bytes =
                            content.slice(model.written..).split_to(random.random_range(0..60_000));
                        let offered = bytes.len();
                        let _ = mux.write(id, &mut bytes);
                        model.written += offered - bytes.len();
                    }
                    8..16 if model.reading => match mux.read(id, random.random_range(1..100_000)) {
                        Ok(bytes) => {
                            let bytes = bytes.unwrap_or_default();
                            assert!(content[model.read..].starts_with(&bytes));
                            model.read += bytes.len();
                        }
                        Err(Error::StreamEnded) => {
                            assert!(theirs[&id].finished && theirs[&id].written == model.read)
                        }
                        Err(_) => assert!(!theirs[&id].writing && !theirs[&id].finished),
                    },
                    16 if model.writing => {
                        mux.finish(id);
                        model.finished = true;
                    }
                    17 if std::mem::take(&mut model.writing) => mux.drop_sender(id),
                    18 if std::mem::take(&mut model.reading) => mux.drop_receiver(id),
                    19 => mux.set_priority(id, Priority(random.random_range(0..8))),
                    _ => {}
                }
            }
            carry(mux, other, random.random_range(0..4));
            if random.random() {
                ends.swap(0, 1);
                models.swap(0, 1);
            }
        }
        let [a, b] = &mut ends;
        settle(a, b);
        for mux in [&mut *a, &mut *b] {
            for id in mux.streams.keys().copied().collect::<Vec<_>>() {
                mux.drop_sender(id);
                mux.drop_receiver(id);
            }
        }
        settle(a, b);
        assert_eq!((a.sent_bytes, b.sent_bytes), (b.consumed_bytes, a.consumed_bytes), "seed {seed}");
        for mux in [a, b] {
            let left = [mux.streams.len(), mux.own_streams, mux.peer_streams, mux.queued_bytes];
            assert_eq!(left, [0; 4], "seed {seed}");
        }
    }
}
