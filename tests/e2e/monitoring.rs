//! Metrics, health, logs and hooks.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::Value;

use crate::harness::nfs::Nfs;
use crate::harness::{Agent, MIB, Offices, Pair, SHARE, eventually, http, noise, until};

const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/alerts.yml");

fn metrics(agent: &Agent) -> String {
    agent.console(None).send("GET /metrics", &[], "").text()
}

#[track_caller]
fn value(metrics: &str, series: &str) -> f64 {
    let line = metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    line.unwrap_or_else(|| panic!("no {series} in:\n{metrics}")).parse().unwrap()
}

/// Between them, its two agents have every metric.
fn everything() -> Pair {
    let mut pair = Pair::new().publishing("writers = 'branch'").caching(64 * MIB, "");
    pair.branch.set("http", "listen = '127.0.0.1:0'\nproxy_hosts = 'localhost'");
    pair.branch.set("manager", "peer = 'hq'");
    pair.branch.set("[job]", "name = 'nightly'\nshare = 'data'\ncron = '0 2 1 1 *'");
    [&mut pair.hq, &mut pair.branch].into_iter().for_each(|agent| agent.open_console(""));
    let pair = pair.listing(|source| source.write("small", noise(1, 5000)));
    pair.hq.await_site("branch", |site| site["state"] == "current");
    pair
}

#[test]
fn metrics_and_reports_count_what_has_been_read_and_what_the_cache_has_saved() {
    let pair = everything();
    (0..3).for_each(|_| assert_eq!(http::get(&pair.branch, "/data/small", &[]).status, 200));
    let branch = metrics(&pair.branch);
    for (series, expected) in [
        ("longhaul_share_read_bytes_total{share=\"data\"}", 15_000.0),
        ("longhaul_share_demanded_bytes_total{share=\"data\"}", 5000.0),
        ("longhaul_share_state{share=\"data\",state=\"current\"}", 1.0),
        ("longhaul_peer_connected{peer=\"hq\"}", 1.0),
        ("longhaul_site_saved_bytes_total{site=\"branch\"}", 10_000.0),
    ] {
        assert_eq!(value(&branch, series), expected, "{series}");
    }
    assert_eq!(value(&metrics(&pair.hq), "longhaul_site_current{site=\"branch\"}"), 1.0);
}

#[test]
fn every_metric_is_documented_and_the_alerts_use_no_other() {
    let pair = everything();
    let (text, docs) = (metrics(&pair.hq) + &metrics(&pair.branch), include_str!("../../docs/monitoring.md"));
    let names = |text: &str| {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        BTreeSet::from_iter(words.filter_map(|word| word.strip_prefix("longhaul_")).map(String::from))
    };
    assert!(
        text.lines().all(|line| line.is_empty() || line.starts_with(['#']) || line.starts_with("longhaul_"))
    );
    assert_eq!(
        Vec::from_iter(names(&text).iter().filter(|name| !docs.contains(&format!("`{name}`")))),
        [""; 0]
    );
    assert_eq!(
        Vec::from_iter(names(&std::fs::read_to_string(ALERTS).unwrap()).difference(&names(&text))),
        [""; 0]
    );
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_alert_rules() {
    let pair = everything();
    for agent in [&pair.hq, &pair.branch] {
        agent.home.write("metrics", metrics(agent));
        let text = std::fs::File::open(agent.home.path("metrics")).unwrap();
        let output = Command::new("promtool").args(["check", "metrics"]).stdin(text).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    assert!(Command::new("promtool").args(["check", "rules", ALERTS]).status().unwrap().success());
}

#[test]
fn health_fails_with_a_share_but_not_with_a_link() {
    let mut pair = Pair::new();
    pair.hq.open_console("");
    pair.source.write_sample();
    pair.hq.start();
    pair.hq.sync();
    let health = |headers: &[&str]| pair.hq.console(None).send("GET /healthz", headers, "");
    assert_eq!(health(&[]).status, 200);
    pair.world.place("").rename("source", "away");
    pair.hq.try_sync().exits(1);
    let (own, strangers) = (health(&[]), health(&["Host: elsewhere.example"]));
    assert_eq!([own.status, strangers.status], [503; 2]);
    assert!(own.text().contains("data: ") && !strangers.text().contains("data: "), "{}", own.text());
}

#[test]
fn every_line_of_the_log_is_json_while_that_is_asked_for() {
    let mut pair = Pair::new();
    pair.branch.set("log", "format = 'json'");
    pair.start();
    pair.converge();
    let log = pair.branch.process().stderr();
    let lines = Vec::from_iter(log.lines().map(|line| serde_json::from_str::<Value>(line).expect(line)));
    let is_it = |line: &Value| {
        line["level"] == "INFO" && line["message"].as_str().unwrap().contains("connected to hq")
    };
    assert!(lines.iter().any(is_it) && lines.iter().all(|line| line["timestamp"].is_string()), "{log}");
    pair.branch.unset("log");
    pair.branch.reconfigure();
    let log = pair.branch.process().stderr();
    assert!(log.lines().any(|line| line.contains("reloaded") && !line.starts_with('{')), "{log}");
}

#[test]
fn the_access_log_has_a_line_for_each_use_and_is_opened_anew_by_a_reload() {
    let mut offices = Offices::new(Offices::ONE);
    offices["north"].set("log", "access = 'access.log'");
    offices["north"].open_console("");
    let mut offices = offices.open(|source| source.write("a\nb", "text"));
    let logged = |agent: &Agent, wanted: &str| {
        eventually(wanted, || {
            let log = String::from_utf8(agent.home.read("access.log")).unwrap();
            let fields = |line: &str| {
                let line: Value = serde_json::from_str(line).unwrap_or_default();
                let keys = ["protocol", "user", "action", "target", "to", "status", "bytes"];
                Vec::from_iter(
                    keys.iter()
                        .filter(|key| !line[key].is_null())
                        .map(|key| line[key].to_string().replace('"', "")),
                )
                .join(" ")
            };
            log.lines().any(|line| fields(line) == wanted).then_some(()).ok_or(log)
        });
    };
    let north = &offices["north"];
    assert_eq!(http::get(north, "/data/a%0Ab", &[]).header("content-length"), Some("4"));
    logged(north, "http GET /data/a%0Ab 200 4");
    let mut nfs = Nfs::mount_as(north, "/data", 7, &[7]).ok().unwrap();
    nfs.cat("a\nb").unwrap();
    nfs.rename("missing", "other").unwrap_err();
    logged(north, "nfs 7 mount /data ok");
    logged(north, r"nfs 7 read /data/a\\nb ok");
    logged(north, "nfs 7 rename /data/missing /data/other noent");
    north.home.rename("access.log", "access.log.1");
    offices["north"].reconfigure();
    let bytes = offices["north"].console(Some("viewer")).send("GET /healthz", &[], "").body.len();
    logged(&offices["north"], &format!("admin viewer GET /healthz 200 {bytes}"));
}

#[test]
fn a_hook_runs_once_for_each_version_that_is_complete_and_when_a_share_fails() {
    let mut pair = Pair::new();
    let command =
        r#"echo "$LONGHAUL_EVENT $LONGHAUL_SHARE $(ls "$LONGHAUL_PATH" | wc -l) $LONGHAUL_STATE" >> events"#;
    pair.branch.set("[hook]", format!("command = '''{command}'''"));
    pair.hq.set("[hook]", "command = ['tee', 'failure.json']\non = 'fail'");
    let mut pair = pair.mirroring(|source| source.write("$(touch x)", "1"));
    let await_events = |agent: &Agent, expected: &str| {
        eventually("the hook has run", || {
            let events = std::fs::read_to_string(agent.home.path("events")).unwrap_or_default();
            if events == expected && agent.home.has("state/hooks.json") { Ok(()) } else { Err(events) }
        });
    };
    await_events(&pair.branch, "complete data 1 current\n");
    pair.branch.stop();
    pair.branch.start();
    pair.converge();
    pair.hq.paused(|| pair.source.write("second", "2"));
    await_events(&pair.branch, "complete data 1 current\ncomplete data 2 current\n");
    assert!(!pair.hq.home.has("failure.json"));
    pair.world.place("").rename("source", "away");
    pair.hq.try_sync().exits(1);
    let share: Value = eventually("the failure is told", || {
        serde_json::from_slice(&std::fs::read(pair.hq.home.path("failure.json")).unwrap_or_default())
    });
    assert_eq!([&share["name"], &share["state"]], [SHARE, "failed"]);
}

#[test]
fn a_hook_that_hangs_is_killed_with_its_children_and_one_that_fails_is_logged() {
    let mut pair = Pair::new();
    let second = "[[hook]]\ncommand = 'echo broken >&2; exit 4'\n[[hook]]\ncommand = ['./missing']";
    pair.hq.set("[hook]", format!("command = 'sleep 600 & echo $! > child; wait'\ntimeout = '1s'\n{second}"));
    pair.source.write("file", "1");
    pair.hq.start();
    for words in ["has been killed", "(exit status: 4): broken", "cannot be started"] {
        until(words, || pair.hq.process().stderr().contains(words));
    }
    let status = format!("/proc/{}/status", String::from_utf8(pair.hq.home.read("child")).unwrap().trim());
    until("its child has gone", || {
        std::fs::read_to_string(&status).map_or(true, |it| it.contains("State:\tZ"))
    });
}
