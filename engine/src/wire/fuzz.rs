//! The golden requests, replies and charter, and mutations of what an asker has to take apart.

use std::collections::HashSet;
use std::mem::discriminant;

use longhaul_fuzz::{Fuzzer, Shape, golden};

use super::framing::MAX_REASON_CHARS;
use super::*;
use crate::charter::Charter;

/// How many of the first tags a message takes as one of its alternatives.
fn kinds(has_kind: impl Fn(&[u8]) -> bool) -> usize {
    let field = |key: u64| {
        let mut bytes = Vec::new();
        prost::encoding::encode_varint(key, &mut bytes);
        [bytes, vec![0]].concat()
    };
    (1..100).filter(|tag| has_kind(&field(tag << 3)) || has_kind(&field(tag << 3 | 2))).count()
}

#[test]
fn each_kind_of_request_and_reply_has_golden_bytes_that_mean_what_they_did() {
    let questions = golden::messages::<Request>("requests").into_iter().filter_map(|it| it.question);
    let all = kinds(|bytes| Request::decode(bytes).is_ok_and(|it| it.question.is_some()));
    assert_eq!(HashSet::<_>::from_iter(questions.map(|it| discriminant(&it))).len(), all);
    let answers = golden::messages::<Reply>("replies").into_iter().filter_map(|it| it.answer);
    let all = kinds(|bytes| Reply::decode(bytes).is_ok_and(|it| it.answer.is_some()));
    assert_eq!(HashSet::<_>::from_iter(answers.map(|it| discriminant(&it))).len(), all);
}

#[test]
fn the_origin_signs_a_page_and_a_head_as_it_did() {
    let (origin, head) =
        (crate::tests::origin_key(), SignedHead { cursor: b"cursor".into(), signature: Vec::new() });
    let fresh = [
        origin.sign(CATALOG_CONTEXT, &signed_text("data", b"page")),
        origin.sign(HEAD_CONTEXT, &head.text("data", 77)),
    ];
    assert_eq!(golden::kept("origin-signatures", fresh.as_flattened()), fresh.as_flattened());
}

#[test]
fn a_reply_that_is_accepted_comes_back_the_same_and_a_refusal_is_safe_to_print() {
    Fuzzer::new(Shape::Protobuf, golden::samples("replies")).run(10_000, |bytes| {
        let answer = match decode(bytes.to_vec().into()) {
            Ok(answer) => answer,
            Err(Error::Refused(why)) => {
                assert!(why.chars().count() <= MAX_REASON_CHARS && !why.contains(char::is_control));
                return true;
            }
            Err(_) => return false,
        };
        assert_eq!(
            decode(Reply { answer: Some(answer.clone()) }.encode_to_vec().into()).as_ref(),
            Ok(&answer)
        );
        if let Answer::Manifest(pages) | Answer::Catalog(SignedPage { manifest: pages, .. }) = answer {
            assert!(
                pages
                    .clone()
                    .unpack()
                    .ok()
                    .is_none_or(|own| pages.packed.starts_with(&Pages::pack(&own).packed))
            );
        }
        true
    });
}

#[test]
fn no_charter_lifts_a_pause() {
    let samples = golden::messages::<Charter>("charters").into_iter().map(|it| it.encode_to_vec());
    Fuzzer::new(Shape::Protobuf, samples).run(2000, |bytes| {
        let charter = Charter::read(&bytes.to_vec().into());
        let crate::Priorities { default, patterns } = charter.priorities();
        assert!(patterns.iter().map(|it| it.0).chain(default).all(|class| class > Class::Interactive));
        charter.write_rules().is_some()
    });
}

#[test]
fn a_parcel_unpacks_to_a_bounded_size() {
    let samples = golden::samples("parcels");
    samples.iter().for_each(|it| assert_eq!(crate::cast::unpack(it.clone().into()).unwrap(), ["n", "ew"]));
    Fuzzer::new(Shape::Protobuf, samples).run(4000, |bytes| {
        let Ok(chunks) = crate::cast::unpack(bytes.to_vec().into()) else { return false };
        assert!(chunks.len() <= 4096 && chunks.iter().map(Bytes::len).sum::<usize>() <= 2 << 20);
        true
    });
}

#[test]
fn the_golden_handle_names_its_share_and_its_entry() {
    let fresh = [&[1][..], [11_u64, 12, 13, 14].map(u64::to_be_bytes).as_flattened()].concat();
    let kept = golden::kept("handle", &fresh);
    let handle = crate::Handle::from_bytes(&kept).unwrap();
    assert_eq!((handle.volume_id(), handle.id(), handle.to_bytes()), (11, 13, kept));
}
