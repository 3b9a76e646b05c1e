//! Bandwidth schedules as they are written, drawn, overridden and obeyed, by an injected clock.

use serde_json::{Value, json};

use crate::harness::{Agent, Finished, KIB, MIB, Pair, SHARE, TIMEOUT, World, eventually, noise};

const EXAMPLE: &str = include_str!("../../examples/weekday-schedule.toml");
/// 20 Mbit/s in working hours, but nothing at lunch.
const OFFICE: &str = "timezone = 'UTC'\nwindow = [
    { from = '08:00', to = '18:00', rate = '20 Mbit/s' }, { from = '12:00', to = '13:00', rate = 'paused' }]";

/// Its clock stands still until it is set again.
pub(crate) fn world_at(time: &str) -> World {
    let world = World::with_clock("clock");
    set_clock(&world, time);
    world
}

pub(crate) fn set_clock(world: &World, time: &str) {
    let top = world.place("");
    top.write("clock.new", time);
    top.rename("clock.new", "clock");
}

/// Waits until the command's JSON has `expected` at `pointer`, and gives all of it.
#[track_caller]
pub(crate) fn await_json(agent: &Agent, command: &str, pointer: &str, expected: impl Into<Value>) -> Value {
    let expected = expected.into();
    eventually(&format!("`{command}` has {expected} at {pointer}"), || {
        let json: Value = agent.run(&[command, "--json"]).exits(0).json();
        if json.pointer(pointer) == Some(&expected) { Ok(json) } else { Err(format!("{json:#}")) }
    })
}

/// An agent that is not running, whose `[bandwidth]` starts on line 3.
fn site(bandwidth: &str) -> Agent {
    let mut agent = world_at("2026-01-05T09:00:00Z").agent("haifa");
    agent.set("bandwidth", bandwidth);
    agent.write_configuration();
    agent
}

#[track_caller]
fn assert_rates(agent: &Agent, expected: &[(&str, Option<u64>)]) {
    for (time, bits) in expected {
        let shown: Value = agent.run(&["schedule", "--at", time, "--json"]).exits(0).json();
        assert_eq!(shown["bits_per_second"], json!(bits), "at {time}");
    }
}

#[track_caller]
fn await_limit(agent: &Agent, bits: Option<u64>) -> Value {
    await_json(agent, "status", "/bandwidth/down_bits_per_second", bits)
}

/// A Monday morning at a branch with the office's schedule.
fn office() -> Pair {
    let mut pair = Pair::within(world_at("2026-01-05T09:00:00Z"));
    pair.branch.set("bandwidth", OFFICE);
    pair
}

#[test]
fn the_example_means_what_it_says_however_it_is_saved() {
    let agent = site("");
    let windows = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
    let sloppy = EXAMPLE.replace("\"Sun-Thu\"", "\"sunday-THU\"").replace("\"08:00\"", "\"8:00\"");
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let drawings = [EXAMPLE.into(), windows.into_bytes(), utf16, sloppy.into_bytes()].map(|bytes| {
        agent.home.write("longhaul.toml", bytes);
        agent.run(&["check"]).exits(0).prints("name = \"installers\"").prints("automatic = false");
        agent.run(&["schedule"]).exits(0)
    });
    assert!(drawings.iter().all(|drawing| drawing.stdout == drawings[0].stdout));
    let [drawing, ..] = drawings;
    drawing
        .prints("Mon  ################aaaaaaaaaaaaaaaaaaaa############  < 11:00")
        .prints("Sat  ........########")
        .prints("a  20 Mbit/s, 4 streams")
        .prints("next change: unlimited from Mon 2026-01-05 18:00 IST, in 7h 00m");
    let working = Some(20_000_000);
    assert_rates(
        &agent,
        &[("2026-01-04 08:00", working), ("2026-01-08 18:00", None), ("2026-01-10 03:59", Some(0))],
    );
}

#[test]
fn during_a_pause_another_number_of_streams_is_no_change() {
    let mut agent = site("timezone = 'UTC'\nwindow = [{ from = '08:00', to = '18:00', streams = 4 }]");
    agent.start();
    agent.run(&["pause"]).exits(0).prints("no change is scheduled");
    assert_eq!(agent.run(&["schedule", "--json"]).exits(0).json::<Value>()["next_change"], Value::Null);
    agent.run(&["pause", "--for", "10h"]).exits(0).prints("next change: unlimited from Mon 2026-01-05 19:00");
}

#[test]
fn a_window_crosses_midnight_and_the_weeks_end_and_keeps_to_the_wall_clock() {
    let agent = site(
        "timezone = 'europe/berlin'\nwindow = [
         { days = 'Sun', from = 22:00:00, to = '2:00', rate = 'paused' },
         { days = ['monday', 'SUN'], from = '8:00', to = '9:00', rate = '10 Mbps' },
         { days = 'Fri-Sat', from = '23:00', to = '24:00', rate = '1.5 MB/s' }]",
    );
    let ten = Some(10_000_000);
    assert_rates(
        &agent,
        &[
            ("2026-01-04T21:59:59+01:00", None),
            ("2026-01-04T22:00:00+01:00", Some(0)),
            ("2026-01-05T01:59:59+01:00", Some(0)),
            ("2026-01-05T02:00:00+01:00", None),
            ("2026-01-10T23:59:59+01:00", Some(12_000_000)),
            ("2026-01-11T00:00:00+01:00", None),
            ("2026-03-22T06:00:00Z", None),
            ("2026-03-22T07:00:00Z", ten),
            ("2026-03-29T06:00:00Z", ten),
            ("2026-03-29T07:00:00Z", None),
        ],
    );
}

#[test]
fn a_short_window_is_listed_and_leaves_the_rest_as_it_is_outside() {
    let agent = site(
        "timezone = 'UTC'\nrate = '8 Mbit/s'\nstreams = 3\n\
         [[bandwidth.window]]\ndays = 'Mon'\nfrom = '09:00'\nto = '09:05'\nup = '1 Mbit/s'",
    );
    agent.run(&["schedule"]).exits(0).prints("09:00-09:05  up 1 Mbit/s, down 8 Mbit/s, 3 streams");
    let shown: Value = agent.run(&["schedule", "--json"]).exits(0).json();
    let fields = ["bits_per_second", "down_bits_per_second", "streams", "next_change"].map(|key| &shown[key]);
    assert_eq!(json!(fields), json!([1_000_000, 8_000_000, 3, "2026-01-05T09:05:00Z"]));
    assert_eq!(shown["week"].as_array().unwrap().len(), 9);
    agent.run(&["schedule", "--at", "noon"]).exits(2).complains("noon");
    agent.run(&["schedule", "--peer", "nobody"]).exits(2).complains("nobody");
}

#[test]
fn rclones_timetable_is_read_as_written_in_any_order() {
    for timetable in ["Mon-00:00,512 Sat-10:00,1M Sun-20:00,off", "Sun-20:00,0;Sat-10:00,1M;Mon-00:00,512"] {
        let (slow, fast) = (Some(512 * KIB * 8), Some(MIB * 8));
        assert_rates(
            &site(&format!("timezone = 'UTC'\ntimetable = '{timetable}'")),
            &[
                ("2026-01-10T09:59:59Z", slow),
                ("2026-01-10T10:00:00Z", fast),
                ("2026-01-11T19:59:59Z", fast),
                ("2026-01-11T20:00:00Z", None),
                ("2026-01-12T00:00:00Z", slow),
            ],
        );
    }
    site("timetable = '1'").run(&["check"]).exits(0).complains("means paused").prints("rate = \"paused\"");
}

#[test]
fn clear_rates_work_and_mistakes_get_their_line_and_likely_meaning() {
    for (rate, bits) in [("10 Mbps", 10_000_000), ("10mbit", 10_000_000), ("1.5 MB/s", 12_000_000)] {
        assert_rates(&site(&format!("rate = '{rate}'")), &[("2026-01-05T00:00:00Z", Some(bits))]);
    }
    let mistakes = [
        ("rate = '10M'", 4, "\"10 Mbit/s\" for bits, or \"10 MB/s\" for bytes"),
        ("rate = '10 mb'", 4, "\"10 Mbit/s\" for bits, or \"10 MB/s\" for bytes"),
        ("rate = 0", 4, "\"paused\" or \"unlimited\""),
        ("rate = 512", 4, "\"512 KiB/s\""),
        ("rate = 20 Mbit/s", 4, "in quotes"),
        ("rate = '1 kbit/s'", 4, "lowest rate"),
        ("raet = 'paused'", 4, "did you mean `rate`"),
        ("timezone = 'Europe/Berln'", 4, "did you mean \"Europe/Berlin\""),
        ("streams = 0", 4, "from 1 up"),
        ("rate = 'paused'\ntimetable = '1M'", 5, "remove either"),
        ("timetable = 'Mon-8:00,1M'", 4, "HH:MM"),
        ("[[bandwidth.windows]]", 4, "did you mean `window`"),
        ("[[bandwidth.window]]\ndays = 'Mon'", 4, "limits nothing"),
        ("[[bandwidth.window]]\ndays = []", 5, "no day"),
        ("[[bandwidth.window]]\ndays = ['Mon',\n'Tusday']", 6, "\"Tuesday\""),
        ("[[bandwidth.window]]\nfrom = '8:00'\nto = '08:00'", 6, "ambiguous"),
    ];
    for (keys, line, words) in mistakes {
        site(keys).run(&["check"]).exits(2).complains(&format!("line {line}:")).complains(words);
    }
}

#[test]
fn a_mirror_inside_a_published_folder_is_refused_with_its_line() {
    let mut pair = Pair::new();
    pair.branch.publish("all", &pair.world.place("mirror"), &["*"], "");
    pair.branch.subscribe(SHARE, &pair.hq, &pair.world.place("mirror/in"), "");
    pair.branch.write_configuration();
    pair.branch.run(&["check"]).exits(2).complains("line 12").complains("inside");
}

#[test]
fn a_change_of_window_reaches_a_running_transfer_and_reloads_do_not_drop_it() {
    let mut pair = office();
    pair.branch.set("bandwidth", OFFICE.replace("20 Mbit/s", "200 kbit/s"));
    // At that rate it would take far longer than the test waits.
    pair.source.write("film", noise(1, 16 * MIB));
    pair.start();
    let mut sync = pair.branch.spawn(&["sync", SHARE, "--timeout", TIMEOUT]);
    pair.branch.await_share("content arrives", |share| share.counters.fetched_bytes > 0);
    set_clock(&pair.world, "2026-01-05T12:00:00Z");
    await_json(&pair.branch, "status", "/shares/0/state", "paused");
    await_json(&pair.hq, "status", "/peers/0/its_down_bits_per_second", 0);
    pair.branch
        .run(&["status"])
        .exits(0)
        .prints("limit for all peers: paused, until Mon 2026-01-05 13:00 UTC");

    pair.branch.set("bandwidth", "rate = '10M'");
    pair.branch.reload();
    let status = eventually("the reload is refused", || {
        let status = await_limit(&pair.branch, Some(0));
        if status["config_error"].is_string() { Ok(status) } else { Err(status) }
    });
    assert!(status["config_error"].as_str().unwrap().contains("line 4"), "{status:#}");
    pair.branch.set("bandwidth", OFFICE.replace("13:00", "14:00"));
    pair.branch.reload();
    await_json(&pair.branch, "status", "/bandwidth/next_change", "2026-01-05T14:00:00Z");
    sync.assert_running();
    assert!(!pair.mirror.has("film"));

    set_clock(&pair.world, "2026-01-05T18:00:00Z");
    sync.finish().exits(0);
    pair.mirror.assert_copy_of(&pair.source);
}

#[test]
fn a_pause_survives_a_crash_and_a_reload_until_it_is_taken_back() {
    let mut pair = office();
    pair.start();
    pair.branch.run(&["pause"]).exits(0).prints("paused").prints("until further notice");
    pair.branch.kill();
    assert_rates(&pair.branch, &[("2026-01-05T20:00:00Z", Some(0))]);
    pair.source.write("new", noise(1, 64 * KIB));
    pair.branch.start();
    pair.branch.set("bandwidth", format!("streams = 7\n{OFFICE}"));
    pair.branch.reload();
    await_json(&pair.branch, "status", "/bandwidth/streams", 7);
    await_json(&pair.branch, "status", "/shares/0/state", "paused");
    assert!(!pair.mirror.has("new"));
    pair.branch.run(&["resume"]).exits(0).prints("all peers together: 20 Mbit/s");
    pair.converge();
}

#[test]
fn a_limit_ends_by_the_clock_and_resume_lifts_a_scheduled_pause_until_its_end() {
    let mut pair = office();
    pair.branch.start();
    let run = |arguments: &[&str]| -> Finished { pair.branch.run(arguments).exits(0) };
    run(&["limit", "1Mbit/s", "--down", "--for", "2h"])
        .prints("up 20 Mbit/s, down 1 Mbit/s")
        .prints("until Mon 2026-01-05 11:00 UTC");
    assert_eq!(await_limit(&pair.branch, Some(1_000_000))["bandwidth"]["overridden"], true);
    set_clock(&pair.world, "2026-01-05T11:00:00Z");
    assert_eq!(await_limit(&pair.branch, Some(20_000_000))["bandwidth"]["overridden"], false);

    set_clock(&pair.world, "2026-01-05T12:30:00Z");
    await_limit(&pair.branch, Some(0));
    for _ in 0..2 {
        run(&["resume"]).prints("together: 20 Mbit/s").prints("until Mon 2026-01-05 13:00 UTC");
        await_limit(&pair.branch, Some(20_000_000));
    }
    set_clock(&pair.world, "2026-01-06T12:00:00Z");
    await_limit(&pair.branch, Some(0));
}

#[test]
fn a_peer_has_its_own_schedule_in_the_agents_zone_and_its_own_override() {
    let mut pair = office();
    pair.branch.set("bandwidth", "timezone = 'Asia/Tokyo'\nrate = 'paused'");
    pair.branch.set("peers.hq.bandwidth", "exempt = true\nwindow = [{ from = '18:00', rate = '50 Mbit/s' }]");
    let pair = pair.mirroring(|source| source.write("file", noise(1, 64 * KIB)));
    let shown: Value = pair.branch.run(&["schedule", "--peer", "hq", "--json"]).exits(0).json();
    assert_eq!((&shown["bits_per_second"], &shown["timezone"]), (&json!(50_000_000), &json!("Asia/Tokyo")));
    pair.branch.run(&["limit", "3 Mbit/s", "--peer", "hq"]).exits(0).prints("peer hq: 3 Mbit/s");
    await_json(&pair.hq, "status", "/peers/0/its_down_bits_per_second", 3_000_000);
    pair.hq.run(&["status"]).exits(0).prints("its limit for us: 3 Mbit/s");
    pair.branch.run(&["status"]).exits(0).prints("our limit for it: 3 Mbit/s, by command").prints("exempt");
    pair.branch.run(&["pause", "--peer", "hk"]).exits(2).complains("hq");
}

#[test]
fn a_peer_on_the_lan_is_exempt_only_by_choice() {
    let mut pair = Pair::new();
    pair.source.write("file", noise(1, 64 * KIB));
    pair.branch.set("bandwidth", "rate = 'paused'");
    pair.start();
    await_json(&pair.branch, "status", "/shares/0/state", "paused");
    pair.branch.set("bandwidth", "rate = 'paused'\nexempt_lan = true");
    pair.branch.reload();
    pair.converge();
}

#[test]
fn what_a_newer_version_saved_is_refused_by_name_and_left_alone() {
    let agent = site("");
    for file in ["overrides.json", "jobs.json"] {
        agent.home.write(file, r#"{"format": 2}"#);
        agent.run(&["run"]).exits(1).complains(file).complains("newer");
        agent.home.assert_holds(file, r#"{"format": 2}"#);
        agent.home.remove(file);
    }
}

#[test]
fn send_and_get_each_keep_to_their_limit() {
    for (sending, getting) in [("100kbit/s", "unlimited"), ("unlimited", "100kbit/s")] {
        let world = World::new();
        world.folder("source").write("file", noise(1, 2 * MIB));
        let sender = world.spawn(&["send", "source", "--listen", "127.0.0.1:0", "--limit", sending]);
        let ticket = eventually("the ticket is printed", || {
            sender.stdout().split_once('\n').map(|(line, _)| line.to_owned()).ok_or("no whole line")
        });
        // It needs minutes, so no machine is fast enough to make this fail.
        world
            .run(&["get", &ticket, "copy", "--limit", getting, "--timeout", "2s"])
            .exits(1)
            .complains("timed out");
    }
}
