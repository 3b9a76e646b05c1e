//! The console's API: who may do what, and what each route does.

use serde_json::{Value, json};

use crate::harness::{Agent, MIB, Network, Pair, SHARE, World, eventually, http};

fn alone(keys: &str) -> Agent {
    let mut agent = World::new().agent("hq");
    agent.open_console(keys);
    agent.start();
    agent
}

#[test]
fn each_route_needs_its_role() {
    let hq = alone("");
    let consoles = [None, Some("viewer"), Some("editor"), Some("admin")].map(|role| hq.console(role));
    let (text, week) =
        (json!({ "text": "#" }), json!({ "text": "", "scope": "all", "week": { "is_set": false } }));
    for (line, body, statuses) in [
        ("GET session", &Value::Null, [200; 4]),
        ("GET status", &Value::Null, [200; 4]),
        ("GET fleet", &Value::Null, [200; 4]),
        ("GET policy", &Value::Null, [200; 4]),
        ("POST policy/week", &week, [200; 4]),
        ("POST policy/edit-week", &week, [401, 403, 200, 200]),
        ("POST policy/preview", &text, [401, 403, 200, 200]),
        ("PUT policy", &text, [401, 403, 200, 200]),
        ("POST policy/rollback", &json!({}), [401, 403, 200, 200]),
        ("POST invitations", &json!({ "name": "haifa" }), [401, 403, 403, 200]),
        ("POST revocations", &json!({ "site": "haifa" }), [401, 403, 403, 200]),
        ("POST jobs/none/run", &json!({}), [401, 403, 403, 404]),
        (
            "POST conflicts/resolve",
            &json!({ "share": "a", "path": "b", "keep": "copy" }),
            [401, 403, 403, 404],
        ),
        ("DELETE policy", &Value::Null, [405; 4]),
        ("GET nothing", &Value::Null, [404; 4]),
    ] {
        assert_eq!(consoles.each_ref().map(|console| console.call(line, body).0), statuses, "{line}");
    }
    hq.run(&["token", "list"]).exits(0).prints("editor");
    hq.run(&["token", "remove", "admin"]).exits(0);
    assert_eq!(consoles[3].call("GET session", &Value::Null).0, 401);
}

#[test]
fn a_page_from_elsewhere_can_neither_read_nor_change_anything() {
    let hq = alone("host_names = 'console.example'");
    let (anybody, admin, json) =
        (hq.console(None), hq.console(Some("admin")), "Content-Type: application/json");
    for (header, status) in [
        ("Origin: http://evil.example", 403),
        ("Origin: null", 403),
        ("Sec-Fetch-Site: same-site", 403),
        ("Host: rebound.example", 401),
        ("X-Forwarded-For: 192.0.2.1", 401),
        ("Host: console.example", 200),
        ("Origin: http://localhost", 200),
    ] {
        for target in ["/api/v1/fleet", "/metrics"] {
            let response = anybody.send(&format!("GET {target}"), &[header], "");
            assert_eq!(
                (response.status, response.header("access-control-allow-origin")),
                (status, None),
                "{header}"
            );
        }
    }
    let body = r##"{"text": "#"}"##;
    assert_eq!(admin.send("PUT /api/v1/policy", &[json, "Origin: http://evil.example"], body).status, 403);
    assert_eq!(admin.send("PUT /api/v1/policy", &["Content-Type: text/plain"], body).status, 415);
    assert_eq!(admin.send("PUT /api/v1/policy", &[json, "Content-Length: 2000000"], body).status, 413);
    assert_eq!(admin.ask("GET policy", &Value::Null)["version"], 0);
    let page = anybody.send("GET /", &[], "");
    assert!(
        page.text().contains("<html")
            && page.header("content-security-policy").unwrap().contains("frame-ancestors 'none'")
    );
}

#[test]
fn a_token_can_be_required_even_on_loopback_and_outlasts_a_restart_as_a_hash() {
    let mut hq = alone("require_token = true");
    let token = hq.run(&["token", "add", "grafana"]).exits(0).stdout;
    hq.kill();
    hq.start();
    let (address, header) = (hq.console(None).address, format!("Authorization: Bearer {}", token.trim()));
    let statuses = |headers: &[&str]| {
        ["/", "/healthz", "/metrics"].map(|it| http::send(address, &format!("GET {it}"), headers, "").status)
    };
    assert_eq!([statuses(&[]), statuses(&[&header])], [[200, 200, 401], [200; 3]]);
    assert!(!String::from_utf8_lossy(&hq.home.read("fleet.json")).contains(token.trim()));
}

#[test]
fn a_week_is_edited_previewed_and_applied_and_a_stale_edit_is_turned_away() {
    let mut net = Network::managed(Network::LINE);
    net.start(&["hq", "regional", "branch"]);
    let editor = net["hq"].console(Some("editor"));
    let mut request = json!({ "text": "# ours\n", "scope": "site.branch" });
    let mut week = editor.ask("POST policy/week", &request);
    week["is_set"] = true.into();
    week["stretches"]
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|it| it["down_bits_per_second"] = 8_000_000.into());
    request["week"] = week;
    let mut change = editor.ask("POST policy/edit-week", &request);
    net["hq"].await_site("branch", |site| site["presence"] == "online");
    let preview = editor.ask("POST policy/preview", &change);
    assert_eq!(
        preview["sites"][0]["changes"][0],
        json!({ "key": "bandwidth.down", "before": null, "after": "\"8 Mbit/s\"" })
    );
    change["base_version"] = 0.into();
    editor.ask("PUT policy", &change);
    assert_eq!(editor.call("PUT policy", &change).0, 409);
    assert_eq!(editor.ask("GET policy/1", &Value::Null)["author"], "editor");
    net["branch"].await_policy(1);
    // Enough to outlast the step in which the limit has changed, which shows the looser one.
    net.release("film", 16 * MIB);
    eventually("the history shows traffic under the limit", || {
        let history = editor.ask(&format!("GET sites/{}/history?span=hour", net["branch"].id), &Value::Null);
        let is_it = |it: &Value| {
            it["down_limit_bits_per_second"] == 8_000_000
                && it["receive_bits_per_second"].as_u64() > Some(100_000)
        };
        history["samples"].as_array().unwrap().iter().any(is_it).then_some(()).ok_or(history)
    });
    let links = editor.ask("GET fleet", &Value::Null)["links"].take();
    let mut ends = Vec::from_iter(
        links.as_array().unwrap().iter().map(|it| format!("{} {}", it["from_name"], it["to_name"])),
    );
    ends.sort();
    assert_eq!(ends, [r#""hq" "regional""#, r#""regional" "branch""#]);
}

#[test]
fn a_conflict_with_any_name_is_listed_and_resolved_and_a_job_is_run() {
    let mut pair = Pair::new().publishing("writers = 'branch'");
    pair.source.write("a\n<b>.txt", "kept");
    pair.source.write("a\n<b>.conflict-branch-1.txt", "lost");
    pair.branch.set("[job]", "name = 'nightly'\nshare = 'data'\ncron = '0 2 1 1 *'");
    [&mut pair.hq, &mut pair.branch].into_iter().for_each(|agent| agent.open_console(""));
    pair.start();
    let listed = pair.hq.await_site("hq", |site| site["conflict_count"] == 1)["conflicts"][0].take();
    let resolution = json!({ "share": SHARE, "path": listed["path"], "keep": "copy" });
    pair.hq.console(Some("admin")).ask("POST conflicts/resolve", &resolution);
    pair.source.assert_holds("a\n<b>.txt", "lost");
    pair.hq.await_site("hq", |site| site["conflict_count"] == 0);
    pair.branch.console(Some("admin")).ask("POST jobs/nightly/run", &json!({}));
    pair.branch.await_site("branch", |site| site["jobs"][0]["runs"] == 1);
}

#[test]
fn the_console_moves_and_closes_with_a_reload_and_a_taken_port_stops_a_start() {
    let mut hq = alone("");
    let (old, mut other) = (hq.console(None).address, World::new().agent("other"));
    other.set("admin", format!("listen = '{old}'"));
    other.write_configuration();
    other.run(&["run"]).exits(1).complains("cannot listen for the console");
    hq.open_console("");
    hq.reconfigure();
    assert!(std::net::TcpStream::connect(old).is_err());
    assert_eq!(hq.console(None).send("GET /healthz", &[], "").status, 200);
    hq.unset("admin");
    hq.reconfigure();
    assert_eq!(hq.status_json()["admin"], Value::Null);
}
