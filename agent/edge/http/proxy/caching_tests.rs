//! What may be kept and for how long, header by header.

use super::*;

/// Fri, 15 Jan 2027 08:00:00 GMT.
const NOON: u64 = 1_800_000_000_000;
const TERMS: Terms = Terms { lifetime: None, not_found: Duration::from_secs(30), is_personal: false };

fn headers(lines: &str) -> HeaderMap {
    let pairs = lines.split('|').filter_map(|line| line.split_once(": "));
    pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn stored(request: &str, status: u16, lines: &str) -> Stored {
    Stored::new(&headers(request), StatusCode::from_u16(status).unwrap(), headers(lines), [NOON; 2], false)
}

#[test]
fn nothing_is_kept_that_could_be_one_users_own() {
    let is_kept = |request, status, lines| {
        stored(request, status, lines)
            .objection(Terms { is_personal: headers(request).keys().any(is_credential), ..TERMS })
            .is_none()
    };
    for lines in [
        "cache-control: Private, max-age=9",
        "cache-control: max-age=9|cache-control: private=\"x\"",
        "cache-control: NO-STORE",
        "etag: \"a\"|set-cookie: a=b",
        "etag: \"a\"|vary: a, *",
        "",
    ] {
        assert!(!is_kept("", 200, lines), "{lines}");
    }
    assert!(!is_kept("cookie: a=b", 200, "cache-control: max-age=9, x=\"a,public,b\""));
    assert!(is_kept("cookie: a=b", 200, "cache-control: public, max-age=9"));
    assert!(
        is_kept("", 404, "")
            && is_kept("", 302, "cache-control: max-age=9")
            && !is_kept("", 302, "etag: \"a\"")
    );
    assert!([206, 401, 403, 500].iter().all(|&status| !is_kept("", status, "cache-control: max-age=9")));
}

#[test]
fn lifetimes_and_ages_follow_the_standard() {
    let left = |status, lines| stored("", status, lines).time_to_live(TERMS, NOON + 1000) / 1000;
    assert_eq!(left(200, "cache-control: max-age=60, s-maxage=\"20\"|expires: 0"), 19);
    assert_eq!(left(200, "cache-control: max-age=60|age: 50"), 9);
    assert_eq!(left(200, "cache-control: max-age=60|date: Fri, 15 Jan 2027 07:59:30 GMT"), 29);
    assert_eq!(left(200, "expires: Friday, 15-Jan-27 08:01:00 GMT"), 59);
    assert_eq!(left(200, "last-modified: Fri, 15 Jan 2027 07:00:00 GMT"), 359);
    assert_eq!(left(200, "last-modified: Thu, 01 Jan 1998 00:00:00 GMT"), 86_399);
    for lines in
        ["expires: 0", "cache-control: max-age=-5", "cache-control: no-cache, max-age=60", "etag: \"a\""]
    {
        assert_eq!(left(200, lines), -1, "{lines}");
    }
    assert_eq!(
        [left(404, ""), left(404, "cache-control: max-age=5"), left(404, "cache-control: max-age=999")],
        [29, 4, 29]
    );
    let overridden = Terms { lifetime: Some(Duration::from_secs(100)), ..TERMS };
    assert_eq!(stored("", 200, "cache-control: no-cache|age: 500").time_to_live(overridden, NOON), 100_000);
    assert!(stored("", 200, "cache-control: max-age=60").time_to_live(TERMS, NOON - 60_000) < 0);
}

#[test]
fn a_client_may_ask_for_fresher_and_for_staler_unless_the_server_forbids_that() {
    let will_do = |wish: &str, lines, seconds: u64| {
        stored("", 200, lines).satisfies(&Directives::of(&headers(wish)), TERMS, NOON + seconds * 1000)
    };
    let minute = "cache-control: max-age=60";
    assert!(will_do("", minute, 59) && !will_do("", minute, 60));
    for wish in [
        "cache-control: no-cache",
        "pragma: no-cache",
        "cache-control: max-age=0",
        "cache-control: min-fresh=55",
    ] {
        assert!(!will_do(wish, minute, 10), "{wish}");
    }
    assert!(
        will_do("cache-control: max-stale=20", minute, 70)
            && !will_do("cache-control: max-stale=5", minute, 70)
    );
    assert!(will_do("cache-control: max-stale", minute, 9999));
    assert!(!will_do("cache-control: max-stale", "cache-control: max-age=60, must-revalidate", 70));
}

#[test]
fn a_variant_suits_only_the_same_values_and_outlasts_being_stored() {
    let variant = stored("a: 1, 2|c: 3", 200, "vary: A|vary: b|link: x|link: y|etag: W/\"1\"");
    assert!(variant.suits(&headers("a: 1|a: 2")));
    assert!(
        ["a: 1", "a: 1,2|b: ", "a: 1,2|b: 1", ""].iter().all(|request| !variant.suits(&headers(request)))
    );
    assert_eq!(serde_json::from_str::<Stored>(&serde_json::to_string(&variant).unwrap()).unwrap(), variant);
    let refreshed =
        variant.refreshed(headers("etag: \"1\"|link: z|content-length: 0"), [NOON + 5; 2]).unwrap();
    assert_eq!(refreshed.headers, headers("vary: A|vary: b|link: z|etag: W/\"1\""));
    assert_eq!(variant.refreshed(headers("etag: \"2\""), [NOON; 2]), None);
}
