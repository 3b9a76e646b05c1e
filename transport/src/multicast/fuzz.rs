//! The golden packet, and what a sender or a member that has the key can do to the other end.

use std::time::{Duration, Instant};

use longhaul_fuzz::{Fuzzer, Shape, golden};
use prost::Message;

use super::assembler::{Assembler, MAX_BYTES};
use super::caster::Caster;
use super::codec::{GROUP_SHARDS, parity};
use super::packet::{Label, Opener, Seal};
use super::{Channel, Invitation, MAX_PARCEL_BYTES, Member, Report};

const CAST: u32 = 7;
const KEY: [u8; 32] = [3; 32];

fn caster(now: Instant) -> Caster {
    let channel = Channel { group: "239.47.47.1:4748".parse().unwrap(), ttl: 1, packet_bytes: 576 };
    Caster::new(channel, CAST, KEY, now)
}

#[test]
fn the_golden_packet_has_its_label_and_its_row_of_parity() {
    let label = Label { microseconds: 1000, parcel: 2, length: 12, group: 0, index: GROUP_SHARDS as u8 + 5 };
    let shard = parity(b"three shards", 4, 5);
    let fresh = Seal::new(CAST, &KEY).close(9, label, &shard);
    let mut kept = golden::kept("multicast-packet", &fresh);
    assert_eq!(kept, fresh);
    assert_eq!(Opener::new(Seal::new(CAST, &KEY)).open(&mut kept), Some((label, &shard[..])));
}

/// Each input is a run of packets before sealing: a label of 13 bytes, and a shard of up to 500.
#[test]
fn sealed_packets_make_only_parcels_of_their_stated_length_in_bounded_memory() {
    const PLAIN_BYTES: usize = 513;
    let data = Vec::from_iter((0..1500).map(|n| n as u8));
    let packet = |index: u8| {
        let shard = match usize::from(index).checked_sub(GROUP_SHARDS) {
            Some(row) => parity(&data, 500, row),
            None => data[usize::from(index) * 500..][..500].to_vec(),
        };
        [&[0; 8][..], &1500_u32.to_be_bytes()[1..], &[0, index], &shard].concat()
    };
    let samples = [[0, 1, 2], [128, 1, 255], [130, 129, 128]].map(|run| run.map(packet).concat());
    let (now, seal, mut number, mut first) = (Instant::now(), Seal::new(CAST, &KEY), 0, 0_u32);
    let mut assembler = Assembler::new(&caster(now).invitation, now).unwrap();
    Fuzzer::new(Shape::Binary, samples).run(3000, |run| {
        // The state lasts for many runs, each of which has a parcel of its own.
        first = (first + 1) % 5000;
        if first == 0 {
            assembler = Assembler::new(&caster(now).invitation, now).unwrap();
        }
        let mut is_whole = false;
        for (head, shard) in run.chunks(PLAIN_BYTES).filter_map(<[u8]>::split_first_chunk::<13>) {
            let word = |at: usize| u32::from_be_bytes(*head[at..].first_chunk().unwrap());
            let (parcel, length) = (first.wrapping_add(word(4)), word(8) as usize >> 8);
            let label = Label { microseconds: word(0), parcel, length, group: head[11], index: head[12] };
            number += 1;
            if let Some(arrival) = assembler.on_packet(now, &mut seal.close(number, label, shard)) {
                assert!(arrival.decode().len() == length && length <= MAX_PARCEL_BYTES);
                assembler.close(parcel);
                is_whole = true;
            }
            assert!(assembler.memory_bytes <= MAX_BYTES + PLAIN_BYTES);
        }
        if let Some(missing) = assembler.missing(first).filter(|_| first % 2 == 0) {
            assembler.mend(first, &missing, run).inspect(|_| assembler.close(first));
        }
        assert!(first % 500 > 0 || assembler.report().encoded_len() < 256 << 10);
        is_whole
    });
}

#[test]
fn an_invitation_that_is_taken_can_hold_the_largest_parcel() {
    let now = Instant::now();
    Fuzzer::new(Shape::Protobuf, [caster(now).invitation.encode_to_vec()]).run(1000, |bytes| {
        let Ok(invitation) = Invitation::decode(bytes) else { return false };
        assert!(invitation.group().is_none_or(|group| group.ip().is_multicast()));
        let Ok(mut assembler) = Assembler::new(&invitation, now) else { return false };
        let seal = Seal::new(invitation.cast, invitation.key[..].try_into().unwrap());
        assembler
            .on_packet(now, &mut seal.close(1, Label { length: MAX_PARCEL_BYTES, ..Label::default() }, b""));
        assert!((1..=256).contains(&assembler.report().open[0].deficits.len()));
        true
    });
}

#[test]
fn whatever_one_member_reports_another_gets_its_parcel() {
    let (liar, honest, start) = (Member(1), Member(2), Instant::now());
    let begin = || {
        let mut caster = caster(start);
        [liar, honest].into_iter().for_each(|it| caster.join(start, it, Duration::from_millis(10), 0.0));
        caster.push(vec![5; 4000], &[liar, honest], true);
        let packets = Vec::from_iter(std::iter::from_fn(|| caster.poll(start)));
        let mut assembler = Assembler::new(&caster.invitation, start).unwrap();
        packets.into_iter().skip(1).step_by(2).for_each(|mut it| drop(assembler.on_packet(start, &mut it)));
        (caster, assembler)
    };
    Fuzzer::new(Shape::Protobuf, [begin().1.report().encode_to_vec()]).run(1000, |bytes| {
        let Ok(report) = Report::decode(bytes) else { return false };
        let (mut caster, mut assembler) = begin();
        let mut arrival = None;
        for now in (1..=3).map(|step| start + Duration::from_millis(300 * step)) {
            caster.on_report(now, liar, &report);
            caster.on_report(now, honest, &assembler.report());
            assert!(caster.review(now, 0).is_none_or(|rate| rate.is_finite() && rate > 0.0));
            let packets = Vec::from_iter(std::iter::from_fn(|| caster.poll(now)).take(1000));
            assert!(packets.len() <= 2 * GROUP_SHARDS);
            arrival = arrival.or(packets.into_iter().find_map(|mut it| assembler.on_packet(now, &mut it)));
        }
        let mended = || {
            let missing = assembler.missing(0)?;
            assembler.mend(0, &missing, &caster.shards(0, &missing)?)
        };
        assert_eq!(arrival.or_else(mended).map(|it| it.decode()), Some(vec![5; 4000]));
        true
    });
}
