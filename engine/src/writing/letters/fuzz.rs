//! The golden letters and responses, and mutations of them that are signed and sent to a real origin.

use std::time::Duration;

use longhaul_fuzz::{Fuzzer, Shape, golden};

use super::*;
use crate::tests::{SHARE, Stage, origin_key, site_key};
use crate::wire::{Answer, Question};

/// A check-in rightly gets no answer until there is news.
const ANSWER_TIME: Duration = Duration::from_millis(50);

fn signed(body: &[u8]) -> Letter {
    let blank = Letter::new(&site_key(), origin_key().id(), SHARE, Ask::Offer(Offer::default()), None);
    let letter = Letter { body: body.to_vec().into(), ..blank };
    Letter { signature: site_key().sign(LETTER_CONTEXT, &letter.text(SHARE)).into(), ..letter }
}

#[test]
fn the_golden_letters_and_responses_mean_what_they_did() {
    let (asking, telling) =
        (golden::messages::<Asking>("asks").remove(0), golden::messages::<Telling>("tellings").remove(0));
    let (fresh, told) = (signed(&asking.encode_to_vec()), telling.told.unwrap());
    let letter = Letter::decode(&golden::kept("letter", &fresh.encode_to_vec())[..]).unwrap();
    assert_eq!((letter.open(SHARE), &letter), (Ok((site_key().id(), asking.ask)), &fresh));
    let fresh = letter.respond(&origin_key(), told.clone());
    let response = Response::decode(&golden::kept("response", &fresh.encode_to_vec())[..]).unwrap();
    assert_eq!((letter.read_response(origin_key().id(), response.clone()), response), (Ok(told), fresh));
}

#[test]
fn an_origin_survives_any_letter_of_a_writer() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let stage = runtime.block_on(Stage::new());
    let link = runtime.block_on(stage.connect());
    Fuzzer::new(Shape::Protobuf, golden::samples("asks")).run(400, |body| {
        let letter = signed(body);
        let call = async {
            tokio::time::timeout(ANSWER_TIME, wire::call(&link, SHARE, Question::Letter(letter.clone())))
                .await
        };
        if let Ok(Ok((answer, _))) = runtime.block_on(call) {
            let Answer::Response(response) = answer else { panic!("{answer:?}") };
            letter.read_response(origin_key().id(), response).unwrap();
        }
        Asking::decode(body).is_ok_and(|it| it.ask.is_some())
    });
    runtime.block_on(stage.assert_others_are_served());
    runtime.block_on(stage.hq.shutdown());
}
