//! Sites that share what their proxies hold.

use crate::harness::web::Web;
use crate::harness::{MIB, Network, http, noise, until};
use crate::proxy::{is_hit, verdict};

const ONLY_CACHED: &[&str] = &["Cache-Control: only-if-cached"];

/// Each with the sites that it trusts.
fn sites(web: &Web, trust: [(&'static str, &[&str]); 3]) -> Network {
    let mut network = Network::new(&[("north", "hq"), ("south", "hq")]);
    for (name, peers) in trust {
        web.allow_at(&mut network[name]);
        network[name].set("proxy", format!("peers = {peers:?}"));
    }
    network["hq"].start();
    network.start(&["north", "south"]);
    network
}

#[test]
fn one_download_serves_the_sites_that_trust_each_other_and_no_other() {
    let bytes = noise(1, 5 * MIB);
    let own = bytes.clone();
    let web = Web::start(move |_, reply| reply.send(200, "Cache-Control: max-age=3600", &own));
    let mut network = sites(&web, [("hq", &["north"]), ("north", &["hq"]), ("south", &["hq"])]);
    let [hq, north, south] = ["hq", "north", "south"].map(|name| http::address(&network[name]));
    assert!(web.get(north, "/f", &[]).body == bytes);
    until("hq knows of it", || network["hq"].run(&["status"]).stdout.contains("north holds 5.0 MiB"));
    let lent = web.get(hq, "/f", &[]);
    assert!(lent.body == bytes && verdict(&lent).contains("from north"), "{}", verdict(&lent));
    until("south says why not", || {
        network["south"].run(&["status"]).stdout.contains("does not share its web cache")
    });
    assert_eq!(web.get(south, "/f", ONLY_CACHED).status, 504);
    assert!(!http::send(hq, "GET /", &[], "").text().contains("stash"));

    network["north"].stop();
    let kept = web.get(hq, "/f", &[]);
    assert!(kept.body == bytes && is_hit(&kept) && web.requests("/").len() == 1);
    assert!(web.get(hq, "/g", &[]).body == bytes);
}

#[test]
fn a_peers_stale_copy_is_revalidated_or_serves_in_an_outage_and_an_invalidated_one_does_neither() {
    let web = Web::start(|request, reply| match (&*request.method, request.header("if-none-match")) {
        ("GET", "") => reply.send(
            200,
            if request.path == "/changed" { "Cache-Control: max-age=3600" } else { "ETag: \"1\"" },
            &request.path,
        ),
        ("GET", _) => reply.send(304, "", ""),
        _ => reply.send(200, "", ""),
    });
    let network = sites(&web, [("hq", &["north"]), ("north", &["hq"]), ("south", &[])]);
    let [hq, north] = ["hq", "north"].map(|name| http::address(&network[name]));
    ["/same", "/outage", "/changed"].iter().for_each(|path| drop(web.get(hq, path, &[])));
    let values = || {
        network["north"].run(&["status", "--json"]).json::<serde_json::Value>()["proxy"]["peers"][0]["values"]
            .clone()
    };
    until("north knows of them", || values() == 6);
    let same = web.get(north, "/same", &[]);
    assert_eq!((&*same.text(), verdict(&same)), ("/same", "fwd=stale; fwd-status=304"));
    http::send(north, &format!("DELETE {}", web.url("/changed")), &[], "");
    assert_eq!(web.get(north, "/changed", ONLY_CACHED).status, 504);
    web.set_down(true);
    let stale = web.get(north, "/outage", &[]);
    assert!(stale.text() == "/outage" && stale.header("warning").is_some());
}
