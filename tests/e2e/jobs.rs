//! `fetch`, `[[job]]` and `jobs`, by an injected clock.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Agent, KIB, MIB, Pair, Process, SHARE, TIMEOUT, World, noise, until};
use crate::schedules::{await_json, set_clock, world_at};

const FILES: [(&str, u64); 5] =
    [("a/deep/big.iso", 300), ("a/one.pdf", 10), ("a/two.txt", 20), ("b/three.pdf", 100), ("top.txt", 1)];

/// The branch fetches only what it is asked for. Neither agent is running.
fn on_demand(world: World) -> Pair {
    let pair = Pair::within(world).subscribing("automatic = false");
    for (name, size) in FILES {
        pair.source.write(name, noise(size, size * KIB));
    }
    pair
}

fn running() -> Pair {
    let mut pair = on_demand(World::new());
    pair.start();
    pair.hq.sync();
    pair
}

/// With one job, `j`, at midnight on a Monday.
fn with_job(keys: &str) -> Pair {
    let mut pair = on_demand(world_at("2026-01-05T00:00:00Z"));
    pair.branch.set("bandwidth", "timezone = 'UTC'");
    set_job(&mut pair.branch, keys);
    pair.hq.start();
    pair.hq.sync();
    pair
}

fn set_job(agent: &mut Agent, keys: &str) {
    agent.set("[job]", format!("name = 'j'\nshare = '{SHARE}'\n{keys}"));
}

/// Waits until the first job has that, and gives the job.
#[track_caller]
fn await_job(agent: &Agent, field: &str, expected: impl Into<Value>) -> Value {
    await_json(agent, "jobs", &format!("/jobs/0/{field}"), expected)["jobs"][0].take()
}

#[test]
fn each_selector_brings_just_its_files() {
    let cases: [(&[&str], &[&str]); 7] = [
        (&["data/a/one.pdf", "--pin", "--priority", "urgent"], &["a/one.pdf"]),
        (&["data/a/"], &["a/deep/big.iso", "a/one.pdf", "a/two.txt"]),
        (&["data/a", "--depth", "1"], &["a/one.pdf", "a/two.txt"]),
        (&["data", "--depth", "1"], &["top.txt"]),
        (&["data", "--include", "*.pdf", "--exclude", "/a/"], &["b/three.pdf"]),
        (&["data", "--min-size", "20KiB", "--max-size", "100 KiB"], &["a/two.txt", "b/three.pdf"]),
        (&["data", "--list", "list.txt"], &["b/three.pdf", "top.txt"]),
    ];
    for (arguments, expected) in cases {
        let pair = running();
        let list = "\u{feff}# wanted\r\n./top.txt\r\n\r\nb\r\n".encode_utf16().flat_map(u16::to_le_bytes);
        pair.world.place("").write("list.txt", list.collect::<Vec<_>>());
        let job: Value = pair.branch.job(&[&["fetch"], arguments].concat()).exits(0).json();
        assert_eq!(pair.mirror.names(), expected, "{arguments:?}");
        assert_eq!(job["last"]["files"], expected.len());
        expected.iter().for_each(|name| pair.mirror.assert_holds(name, pair.source.read(name)));
    }
}

#[test]
fn a_shares_time_left_is_that_of_what_was_asked_for_at_its_own_rate() {
    let pair = running();
    pair.source.write("asked.iso", noise(7, 4 * MIB));
    pair.source.write("left.iso", noise(8, 64 * MIB));
    pair.hq.sync();
    let _fetch = pair.branch.spawn(&["fetch", "data/asked.iso", "--rate", "400 kbit/s"]);
    until("the share tells the job's time", || {
        let status: Value = pair.branch.run(&["status", "--json"]).json();
        status["shares"][0]["seconds_left"].as_u64().is_some_and(|seconds| (40..200).contains(&seconds))
    });
}

#[test]
fn a_name_need_not_be_utf8() {
    let pair = running();
    let names = [b"caf\xe9", b"caf\xe8"].map(|name| OsStr::from_bytes(name));
    names.iter().for_each(|name| pair.source.write(name, name.as_bytes()));
    pair.hq.sync();
    let mut command = pair.world.command();
    command.arg("--home").arg(pair.branch.home.root()).arg("fetch").arg(OsStr::from_bytes(b"data/caf\xe9"));
    Process::spawn(&mut command).finish().exits(0).prints(r"data/caf\xe9: up to date, 1 file");
    assert_eq!(names.map(|name| pair.mirror.has(name)), [true, false]);
    pair.world.place("").write("list.txt", b"caf\xe8\n");
    pair.branch.job(&["fetch", SHARE, "--list", "list.txt"]).exits(0);
    assert!(pair.mirror.has(names[1]));
}

#[test]
fn a_missing_path_fails_alone_and_is_listed_among_others() {
    let pair = running();
    pair.branch.job(&["fetch", "data/nope"]).fails_at_once().complains("cannot fetch data/nope");
    pair.world.place("").write("list.txt", "nope\ntop.txt\n");
    pair.branch
        .run(&["fetch", SHARE, "--list", "list.txt"])
        .exits(3)
        .prints("1 outstanding path:\n    nope: ");
    pair.world.place("").write("list.txt", "# nothing\n");
    pair.branch.job(&["fetch", SHARE, "--list", "list.txt"]).exits(2).complains("no paths");
    pair.branch.job(&["fetch", "dta"]).exits(2).complains(SHARE);
    pair.hq.job(&["fetch", SHARE]).exits(2).complains("subscribes to no share");
    assert_eq!(pair.mirror.names(), ["top.txt"]);
}

#[test]
fn without_automatic_only_renames_and_deletions_follow_until_a_refresh_or_a_sync() {
    let pair = running();
    pair.branch.job(&["fetch", "data/a"]).exits(0);
    let old = pair.source.read("a/one.pdf");
    pair.source.write("a/one.pdf", "revised");
    pair.source.rename("a/two.txt", "a/renamed.txt");
    pair.source.remove("a/deep/big.iso");
    pair.hq.sync();
    until("the names follow", || pair.mirror.has("a/renamed.txt") && !pair.mirror.has("a/deep/big.iso"));
    await_json(&pair.branch, "status", "/shares/0/state", "deferred");
    pair.mirror.assert_holds("a/one.pdf", old);
    pair.branch.job(&["fetch", SHARE, "--refresh"]).exits(0);
    pair.mirror.assert_holds("a/one.pdf", "revised");
    assert_eq!(pair.mirror.names(), ["a/one.pdf", "a/renamed.txt"]);
    pair.converge();
}

#[test]
fn invalidating_finds_damage_that_left_no_trace() {
    let mut pair = on_demand(World::in_memory());
    pair.start();
    pair.converge();
    pair.mirror.flip_unseen("b/three.pdf", 5000);
    pair.branch.job(&["fetch", "data/b", "--invalidate"]).exits(0);
    pair.mirror.assert_holds("b/three.pdf", pair.source.read("b/three.pdf"));
}

#[test]
fn a_fetch_outlives_its_command_and_its_agent() {
    let mut pair = on_demand(World::new());
    pair.branch.start();
    let waiting = pair.branch.spawn(&["fetch", "data/b"]);
    until("the command says what it waits for", || !waiting.stderr().is_empty());
    waiting.end_with(Signal::INT).exits(1).complains("jobs cancel 1");
    pair.branch.run(&["fetch", "data/top.txt", "--timeout", "1s"]).exits(1).complains("timed out");
    await_json(&pair.branch, "jobs", "/jobs/1/state", "running");
    pair.branch.stop();
    pair.branch.start();
    pair.branch.run(&["fetch", "data/a/one.pdf", "--no-wait"]).exits(0).prints("accepted as job");
    pair.branch.kill();
    pair.start();
    await_job(&pair.branch, "state", "done");
    until("all three have arrived", || pair.mirror.names() == ["a/one.pdf", "b/three.pdf", "top.txt"]);
}

#[test]
fn a_job_is_steered_while_it_runs_and_only_an_interactive_one_passes_a_pause() {
    let pair = running();
    pair.source.write("film", noise(7, 8 * MIB));
    pair.hq.sync();
    pair.branch.run(&["pause"]).exits(0);
    let fetch = pair.branch.spawn(&["fetch", "data/film", "--rate", "100kbit/s", "--timeout", TIMEOUT]);
    await_job(&pair.branch, "progress/pending_bytes", 8 * MIB);
    pair.branch
        .run(&["status"])
        .exits(0)
        .prints("job 1: running, fetch data/film, high priority, at most 100 kbit/s");
    pair.branch.run(&["jobs", "priority", "1", "interactive"]).exits(0).prints("interactive priority");
    pair.branch.await_share("content arrives", |share| share.counters.fetched_bytes > 0);
    assert!(!pair.mirror.has("film"));
    pair.branch.run(&["jobs", "limit", "1", "unlimited"]).exits(0);
    fetch.finish().exits(0);
    assert_eq!(pair.mirror.names(), ["film"]);
    pair.branch.run(&["jobs", "cancel", "1"]).exits(2).complains("already ended");
    pair.branch.run(&["jobs", "cancel", "2"]).exits(2).complains("no job");
}

#[test]
fn a_cancelled_fetch_tells_its_command_and_stays_cancelled() {
    let mut pair = running();
    pair.branch.run(&["pause"]).exits(0);
    let fetch = pair.branch.spawn(&["fetch", "data/a", "--timeout", TIMEOUT]);
    await_job(&pair.branch, "progress/pending_files", 3);
    pair.branch.run(&["jobs", "cancel", "1"]).exits(0).prints("cancelled");
    fetch.finish().fails_at_once().complains("job 1 was cancelled");
    pair.branch.run(&["resume"]).exits(0);
    pair.branch.job(&["fetch", "data/top.txt"]).exits(0);
    assert_eq!(pair.mirror.names(), ["top.txt"]);
    pair.branch.kill();
    pair.branch.start();
    await_job(&pair.branch, "state", "cancelled");
}

#[test]
fn a_cron_job_runs_on_time_and_once_for_all_that_it_missed() {
    let mut pair = with_job("cron = '30 2 * * *'\ntimezone = 'Europe/Berlin'\npath = ['b', 'top.txt']");
    pair.branch.start();
    assert_eq!(await_job(&pair.branch, "next_run", "2026-01-05T01:30:00Z")["runs"], 0);
    set_clock(&pair.world, "2026-01-05T01:30:00Z");
    await_job(&pair.branch, "runs", 1);
    assert_eq!(pair.mirror.names(), ["b/three.pdf", "top.txt"]);
    pair.branch.run(&["jobs"]).exits(0).prints("next run: Tue 2026-01-06 01:30 UTC").prints("done, 2 files");

    pair.branch.stop();
    pair.source.write("b/new", "new");
    pair.hq.sync();
    set_clock(&pair.world, "2026-04-01T12:00:00Z");
    pair.branch.start();
    let job = await_job(&pair.branch, "state", "scheduled");
    assert_eq!(json!([job["runs"], job["next_run"]]), json!([2, "2026-04-02T00:30:00Z"]));
    pair.mirror.assert_holds("b/new", "new");
}

#[test]
fn a_run_outlasts_a_reload_and_cancelling_it_leaves_the_next() {
    let mut pair = with_job("cron = '0 * * * *'\npath = 'b'");
    pair.branch.start();
    pair.branch.run(&["pause"]).exits(0);
    pair.branch.run(&["jobs", "cancel", "j"]).exits(2).complains("not running");
    pair.branch.run(&["jobs", "run", "j"]).exits(0).prints("running");
    pair.branch.run(&["jobs", "priority", "j", "low"]).exits(0);
    set_job(
        &mut pair.branch,
        "cron = '0 * * * *'\npath = 'b'\n[[job]]\nname = 'k'\nshare = 'data'\nat = 2030-01-01",
    );
    pair.branch.reload();
    let job = &await_json(&pair.branch, "jobs", "/jobs/1/id", "k")["jobs"][0];
    assert_eq!(json!([job["state"], job["priority"]]), json!(["running", "low"]));
    assert_eq!(pair.branch.process().stderr().matches("job j starts").count(), 1);

    pair.branch.run(&["jobs", "cancel", "j"]).exits(0).prints("scheduled").prints("high priority");
    pair.branch.run(&["resume"]).exits(0);
    set_clock(&pair.world, "2026-01-05T01:00:00Z");
    assert_eq!(await_job(&pair.branch, "last/result", "done")["runs"], 2);
    assert_eq!(pair.mirror.names(), ["b/three.pdf"]);
}

#[test]
fn a_job_without_a_schedule_runs_once_for_each_definition_and_one_with_at_at_its_time() {
    let mut pair = with_job("include = '*.txt'\ndepth = 1");
    pair.branch.start();
    await_job(&pair.branch, "state", "done");
    pair.branch.stop();
    pair.branch.start();
    assert_eq!(await_job(&pair.branch, "state", "done")["runs"], 1);
    set_job(&mut pair.branch, "include = '*.txt'");
    pair.branch.reload();
    await_job(&pair.branch, "runs", 2);
    set_job(&mut pair.branch, "min_size = '200 kB'\nat = '2026-01-05 06:00'");
    pair.branch.reload();
    await_job(&pair.branch, "next_run", "2026-01-05T06:00:00Z");
    assert_eq!(pair.mirror.names(), ["a/two.txt", "top.txt"]);
    set_clock(&pair.world, "2026-01-05T06:00:00Z");
    assert_eq!(await_job(&pair.branch, "runs", 3)["next_run"], Value::Null);
    assert_eq!(pair.mirror.names(), ["a/deep/big.iso", "a/two.txt", "top.txt"]);
}

#[test]
fn a_list_is_read_at_each_run_and_a_failed_run_is_retried() {
    let mut pair = with_job("list = 'wanted.txt'");
    pair.branch.start();
    let job = await_job(&pair.branch, "state", "retrying");
    assert!(job["reason"].as_str().unwrap().contains("wanted.txt"), "{job:#}");
    pair.branch.home.write("wanted.txt", "# nothing yet\n");
    set_clock(&pair.world, job["next_run"].as_str().unwrap());
    assert_eq!(await_job(&pair.branch, "state", "done")["last"]["files"], 0);
    pair.branch.home.write("wanted.txt", "a/one.pdf\n");
    pair.branch.run(&["jobs", "run", "j"]).exits(0);
    await_job(&pair.branch, "runs", 2);
    assert_eq!(pair.mirror.names(), ["a/one.pdf"]);
}

#[test]
fn the_subscribers_patterns_can_pass_its_pause_and_the_origins_cannot() {
    let mut pair = on_demand(World::new())
        .publishing("priorities.interactive = '*.pdf'")
        .subscribing("priorities = { interactive = '*.txt', low = '/a/' }");
    pair.branch.set("bandwidth", "rate = 'paused'");
    pair.start();
    pair.hq.sync();
    until("the texts arrive", || pair.mirror.has("a/two.txt") && pair.mirror.has("top.txt"));
    await_json(&pair.branch, "status", "/shares/0/state", "paused");
    assert_eq!(pair.mirror.names(), ["a/two.txt", "top.txt"]);
}

#[test]
fn a_mistake_in_a_job_or_a_priority_is_named() {
    let mut pair = Pair::new();
    let mistakes = [
        ("cron = '0 2 * *'", "five fields"),
        ("cron = '@daily'\nat = 2030-01-01", "not both"),
        ("at = 'tomorrow'", "not a date"),
        ("schedule = '@daily'", "did you mean `cron`"),
        ("action = 'pin'", "refresh"),
        ("priority = 'urgnet'", "\"urgent\""),
        ("path = '../x'", "`..`"),
        ("depth = 0", "from 1 up"),
        ("min_size = '2 MB'\nmax_size = '1 MB'", "no file could match"),
        ("[[job]]\nname = 'j'", "earlier job"),
        ("[[job]]\nname = '7'", "a letter"),
        ("[[job]]\nname = 'k'\nshare = 'dta'", "did you mean \"data\""),
        ("[subscribe.data.priorities]\nhihg = '*'", "did you mean `high`"),
    ];
    for (keys, words) in mistakes {
        set_job(&mut pair.branch, keys);
        pair.branch.write_configuration();
        pair.branch.run(&["check"]).exits(2).complains(", line ").complains(words);
    }
}
