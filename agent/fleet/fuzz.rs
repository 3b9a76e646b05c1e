//! The golden texts of a report, a bulletin and an enrolment, and mutations of them.

use jiff::{SignedDuration, Timestamp};
use longhaul_fuzz::{Fuzzer, Shape, golden};
use longhaul_transport::Identity;
use serde_json::{Value, json};

use super::edict::Edict;
use super::enrolment::{Application, Welcome};
use super::history::{History, Span};
use super::links::Links;
use super::report::Report;

fn kept(name: &str) -> String {
    golden::text(&format!("{name}.json"))
}

/// Later versions may say more.
fn assert_says(fresh: &Value, kept: &Value, path: &str) {
    match kept {
        Value::Object(fields) => fields.iter().for_each(|(key, it)| assert_says(&fresh[key], it, key)),
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(at, it)| assert_says(&fresh[at], it, path))
        }
        _ => assert_eq!(fresh, kept, "{path}"),
    }
}

#[test]
fn nothing_is_lost_of_the_golden_report_and_edict() {
    let [report, edict] = ["report", "edict"].map(kept);
    assert_says(&json!(Report::read(report.as_bytes()).unwrap()), &report.parse().unwrap(), "");
    assert_says(&json!(serde_json::from_str::<Edict>(&edict).unwrap()), &edict.parse().unwrap(), "");
}

#[test]
fn the_golden_application_proves_its_key_and_nothing_is_lost_of_the_welcome() {
    let [site, inviter, guest] = [1, 2, 3].map(|seed| Identity::from_seed([seed; 32]));
    let fresh = serde_json::to_vec(&Application::new(&site, inviter.id(), guest.id())).unwrap();
    let application = golden::kept("application", &fresh);
    assert_eq!(application, fresh);
    Fuzzer::new(Shape::Text, [application]).run(300, |text| {
        let Ok(application) = serde_json::from_slice::<Application>(text) else { return false };
        let applicant = application.applicant(inviter.id(), guest.id());
        assert!(applicant == Some(site.id()) || (applicant.is_none() && text != fresh));
        true
    });
    let welcome = kept("welcome");
    assert_says(&json!(serde_json::from_str::<Welcome>(&welcome).unwrap()), &welcome.parse().unwrap(), "");
}

#[test]
fn a_report_is_safe_to_print_and_can_be_charted_mapped_and_saved() {
    let [own, site] = [1, 2].map(|seed| Identity::from_seed([seed; 32]).id());
    let (first, now) =
        (Report::read(kept("report").as_bytes()).unwrap(), Timestamp::from_second(1 << 30).unwrap());
    Fuzzer::new(Shape::Text, [kept("report")]).run_on_text(300, |text| {
        let Ok(report) = Report::read(text.as_bytes()) else { return false };
        let saved = serde_json::to_string(&report).unwrap();
        assert!(!saved.contains("\\u001b") && !saved.contains('\u{202e}'));
        assert_eq!(Report::read(saved.as_bytes()).unwrap().is_busy(), report.is_busy());
        let mut history = History::default();
        [&first, &report, &first].into_iter().for_each(|it| history.add(it, now));
        assert!(history.describe(Span::Hour, now)["samples"].as_array().unwrap().len() <= 31);
        let links =
            Links::new(&[(own, SignedDuration::ZERO, &first), (site, SignedDuration::ZERO, &report)], &[]);
        assert_eq!(links.hops(own, None)[&own], 0);
        true
    });
}

#[test]
fn an_edict_that_is_read_is_written_the_same_again() {
    Fuzzer::new(Shape::Text, [kept("edict")]).run_on_text(500, |text| {
        let Ok(edict) = serde_json::from_str::<Edict>(text) else { return false };
        assert_eq!(serde_json::from_value::<Edict>(json!(edict)).unwrap(), edict);
        true
    });
}
