//! Mutations of the If header, of URLs, and of XML.

use longhaul_fuzz::{Fuzzer, Shape};

use super::place::Place;
use super::{conditions, xml};

fn assert_plain(place: &Place) {
    assert_eq!(Place::parse(&place.href(false)).as_ref(), Some(place));
    assert!(place.path().split(|&byte| byte == b'/').all(|name| name != b".." && !name.contains(&0)));
}

#[test]
fn each_list_of_an_if_header_has_a_condition_and_a_plain_place() {
    let samples = ["(<urn:x> [\"e\"]) <http://h/s/b%20c> (Not <DAV:no-lock>)( not[\"f\"] )", "</s/a> (<a>)"];
    let own = Place::parse("/s/a").unwrap();
    Fuzzer::new(Shape::Text, samples).run_on_text(2000, |text| {
        let Some(lists) = conditions::parse(text, &own) else { return false };
        assert!((1..=256).contains(&lists.len()) && lists.iter().all(|list| !list.conditions.is_empty()));
        lists.iter().for_each(|list| assert_plain(&list.place));
        true
    });
}

#[test]
fn no_url_names_a_place_outside_its_share() {
    let samples = ["http://[::1]:80/s/a%20b/%2e.x/c?q", "/s/.%2Ex/%41%ff/"];
    Fuzzer::new(Shape::Text, samples)
        .run(2000, |url| Place::in_url(url).inspect(|(_, place)| assert_plain(place)).is_some());
}

#[test]
fn what_a_client_stores_in_a_property_is_given_back_as_xml_that_reads_the_same() {
    let samples = [
        "<a xmlns='urn:x' xmlns:b='urn:&amp;' b:c='&#9;\"' xml:lang='de'>&lt;<![CDATA[]]]]><b:d/>&#13;</a>",
        "text<!-- remark --><?note?><D:href e='f'><g xmlns=''><h/></g></D:href>",
    ];
    let inner = |text: &str| {
        let body = format!("<D:prop xmlns:D='DAV:'>{text}</D:prop>");
        xml::read(body.as_bytes(), "prop", |top| Ok(xml::inner(top))).ok()
    };
    Fuzzer::new(Shape::Text, samples).run_on_text(3000, |text| {
        inner(text).inspect(|stored| assert_eq!(inner(stored).as_ref(), Some(stored))).is_some()
    });
}
