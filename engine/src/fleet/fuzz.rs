//! The golden bulletin and report, and mutations of them.

use longhaul_fuzz::{Fuzzer, Shape, golden};
use prost::Message;

use super::messages::{Bulletin, Challenge, Report};
use crate::tests::{origin_key, site_key};

const TEXT: &[u8] = br#"{"name":"haifa","warnings":["haifa","haifa","haifa","haifa","haifa"]}"#;
const CHALLENGE: Challenge = Challenge { epoch: 31, microseconds: 32 };

#[test]
fn a_bulletin_is_accepted_only_with_the_golden_meaning() {
    let kept = golden::kept("bulletin", &Bulletin::sign(&origin_key(), 7, TEXT).unwrap().to_bytes());
    Fuzzer::new(Shape::Protobuf, [kept]).run(1000, |bytes| {
        let Some(bulletin) = Bulletin::from_bytes(origin_key().id(), bytes) else {
            // What a manager that has signed it would get.
            assert!(
                Bulletin::decode(bytes)
                    .ok()
                    .and_then(|it| it.text().ok())
                    .is_none_or(|it| it.len() <= 2 << 20)
            );
            return false;
        };
        assert_eq!((bulletin.serial(), bulletin.text()), (7, Ok(TEXT.into())));
        true
    });
}

#[test]
fn a_report_is_accepted_only_with_the_golden_meaning() {
    let fresh = Report::new(&site_key(), origin_key().id(), CHALLENGE, TEXT).unwrap();
    Fuzzer::new(Shape::Protobuf, [golden::kept("report", &fresh.encode_to_vec())]).run(1000, |bytes| {
        let Ok(report) = Report::decode(bytes) else { return false };
        let (text, Ok(site)) = (report.text(), report.signer()) else { return false };
        let meaning = (site, report.manager(), report.challenge, text);
        assert_eq!(meaning, (site_key().id(), Ok(origin_key().id()), CHALLENGE, Ok(TEXT.into())));
        true
    });
}
