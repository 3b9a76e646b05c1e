//! Mutations of values, of whole configurations and of policies. Each schedule that is accepted is then followed.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use longhaul_fuzz::{Fuzzer, Shape};
use longhaul_transport::{Identity, Limit, Rate};
use tempfile::TempDir;

use super::policy::{self, Addressee, Outline, Policy};
use super::*;
use crate::jobs::When;
use crate::report::{units, week};

const BANDWIDTH: &str = r#"[bandwidth]
timezone = "Europe/Berlin"
up = "2.5 MB/s"
streams = 8
[[bandwidth.window]]
days = "Fri-Mon, Wed"
from = "22:30"
to = "6am"
rate = "paused"
[[bandwidth.window]]
days = ["Sun"]
from = 02:15:00
down = "20 Mbit/s"
"#;

const SHARES: &str = r#"[peers.lab]
id = "LAB"
address = "lab.example.com:4747"
cost = 10
bandwidth = { timetable = "Mon-08:00,512 18:00,off" }
[publish.scans]
path = "scans"
to = ["lab"]
writers = ["lab"]
exclude = ["*.tmp", "/drafts/**/[a-c]?"]
keep_local = ["*.swp"]
rescan = "1h"
max_deletion = "10%"
[subscribe.media]
from = "hq"
mirror = "media"
priorities = { urgent = ["*.pdf"], low = ["/archive/"] }
[cache]
size = "200 GiB"
[[job]]
name = "nightly"
share = "media"
depth = 2
max_size = "2 GB"
cron = "30 1 * * *"
[[job]]
name = "once"
share = "media"
at = "2027-01-31 22:00"
"#;

const EDGE: &str = r#"[nfs]
listen = "127.0.0.1:2049"
allow = ["192.168.1.0/24", "::1"]
lock_expiry = "5 min"
[http]
listen = "[::1]:8080"
proxy_hosts = ["docs.example.com", "*.example.com:80"]
[[proxy.rule]]
prefix = "http://docs.example.com/manuals/"
rewrite = "https://docs.example.com:8443/v2/"
headers = { X-Site = "haifa" }
lifetime = "1 day"
[multicast]
group = "239.47.47.1:4748"
rate = "49 Mbit/s"
ttl = 4
packet_size = 1400
[admin]
listen = "127.0.0.1:4780"
[log]
format = "json"
[[hook]]
command = "true"
"#;

fn id(name: &str) -> PeerId {
    Identity::from_seed(blake3::hash(name.as_bytes()).into()).id()
}

/// Just before the clocks go forward in Europe.
fn now() -> Timestamp {
    "2026-03-29T00:59:59.5Z".parse().unwrap()
}

fn berlin() -> TimeZone {
    TimeZone::get("Europe/Berlin").unwrap()
}

fn follow(schedule: &Schedule) {
    let mut last = (now(), schedule.at(now()));
    for (time, allowance) in schedule.changes(now()).take(4) {
        let just_before = time - jiff::SignedDuration::from_secs(1).min(time.duration_since(last.0));
        assert!(time > last.0 && allowance != last.1 && schedule.at(just_before) == last.1);
        last = (time, allowance);
    }
}

/// With its home, and the start of its configuration.
fn site() -> (TempDir, Home, String) {
    let root = tempfile::tempdir().unwrap();
    let home = Home::locate(Some(&root.path().join("home")), None).unwrap();
    home.create().unwrap();
    let manager = "manager = { peer = 'hq', folders = ['../shares'] }";
    (root, home, format!("name = 'haifa'\n{manager}\n[peers.hq]\nid = '{}'\n", id("hq")))
}

#[test]
fn a_rate_is_within_bounds_and_is_printed_as_it_is_read() {
    let samples = ["10 Mbps", "1.5 MB/s", "2048 KiB/s", "10 megabits per second", "16000 bps", "paused"];
    Fuzzer::new(Shape::Text, samples).run_on_text(4000, |text| {
        let Ok(limit) = quantities::limit(text) else { return false };
        assert!(limit == Limit::Paused || limit >= Limit::At(Rate::MIN));
        assert_eq!(quantities::limit(&units::limit(limit)), Ok(limit));
        true
    });
}

#[test]
fn a_size_is_printed_as_it_is_read() {
    Fuzzer::new(Shape::Text, ["12", "1.5 kB", "2 GiB", "7 terabytes"]).run_on_text(4000, |text| {
        quantities::size(text)
            .inspect(|&size| assert_eq!(quantities::size(&units::size(size)), Ok(size)))
            .is_ok()
    });
}

#[test]
fn a_duration_is_more_than_nothing_and_at_most_a_year() {
    Fuzzer::new(Shape::Text, ["30s", "10 minutes", "1h 30m", "1.5 days", "1s 5ms 7ns"]).run_on_text(
        4000,
        |text| {
            let is_within = |it: &std::time::Duration| !it.is_zero() && it.as_secs() <= 366 * 24 * 3600;
            values::duration(text).inspect(|it| assert!(is_within(it))).is_ok()
        },
    );
}

#[test]
fn days_and_times_of_day_lie_within_the_week() {
    let samples = ["Fri-Mon", "fri,Sat to Sun", "Tues, Thurs.", "8:30 PM", "08:00:00", "24:00", "12am"];
    Fuzzer::new(Shape::Text, samples).run_on_text(2000, |text| {
        let days = calendar::days(text).inspect(|days| assert!(days.iter().all(|&day| day < 7)));
        let time = calendar::time_of_day(text);
        time.iter().for_each(|&it| assert_eq!(calendar::time_of_day(&units::time_of_day(it)), Ok(it)));
        days.is_ok() || time.is_ok()
    });
}

#[test]
fn a_schedule_can_be_shown_at_any_moment() {
    let mut schedule = Schedule { zone: berlin(), ..Schedule::default() };
    timetable::apply("Mon-08:00,512 Fri-18:00,off", &mut schedule).unwrap();
    let samples =
        ["2027-01-31 22:00", "2027-01-31T22:00:00.5+02:00", "9999-12-30 12:00", "-009999-01-03 00:00"];
    Fuzzer::new(Shape::Text, samples).run_on_text(1000, |text| {
        let Ok(time) = calendar::moment(text, &schedule.zone) else { return false };
        assert!(schedule.changes(time).take(2).all(|(next, _)| next > time));
        assert!(!units::moment(time, &schedule.zone).is_empty() && week::draw(&schedule, time).len() >= 7);
        true
    });
}

#[test]
fn a_timetable_can_be_followed() {
    let samples = ["10M:1.5k", "Mon-08:00,512 Sunday-02:30,1M:off;18:00,1b", "00:00,1Gi 23:59,off"];
    Fuzzer::new(Shape::Text, samples).run_on_text(2000, |text| {
        let mut schedule = Schedule { zone: berlin(), ..Schedule::default() };
        timetable::apply(text, &mut schedule).map(|_| follow(&schedule)).is_ok()
    });
}

#[test]
fn a_cron_schedule_comes_again_and_again() {
    let samples =
        ["30 2 * * *", "*/15 8-18 1,15 JAN-JUN Sun-Thu", "0 0 L * *", "0 3 * * 5#2", "0 0 15W * *", "@daily"];
    Fuzzer::new(Shape::Text, samples).run_on_text(1000, |text| {
        let Ok(when) = When::cron(text, berlin()) else { return false };
        let first = when.repeat_after(now()).unwrap();
        assert!(first > now() && when.repeat_after(first).unwrap() > first);
        true
    });
}

#[test]
fn a_configuration_is_refused_at_one_of_its_lines_or_can_be_used() {
    let ((_root, home, start), own) = (site(), id("haifa"));
    let samples = [BANDWIDTH, SHARES, EDGE].map(|it| it.replace("LAB", &id("lab").to_string()));
    Fuzzer::new(Shape::Text, samples).run_on_text(800, |text| {
        let text = format!("{start}{text}");
        match Own::parse(text.clone(), &home, Some(own)) {
            Ok(Own { config, .. }) => {
                config.settings().peers.values().for_each(|peer| follow(&peer.bandwidth));
                follow(&config.bandwidth);
                true
            }
            Err(error) => {
                assert!(error.line.is_none_or(|line| line <= text.lines().count() + 1), "{error}");
                false
            }
        }
    });
}

#[test]
fn a_policy_that_a_site_takes_has_passed_its_rehearsal_and_keeps_to_its_folders() {
    let (root, home, start) = site();
    let (own, allowed) =
        (Own::parse(start, &home, Some(id("haifa"))).unwrap(), root.path().canonicalize().unwrap());
    let (names, outline) = (["hq", "haifa"].map(|name| (name.to_owned(), id(name))), Outline::of(&own));
    let haifa = Addressee { id: id("haifa"), name: "haifa", is_signer: false };
    let samples =
        [include_str!("../../examples/policy.toml").into(), BANDWIDTH.replace("[bandw", "[all.bandw")];
    let samples = samples
        .map(|it: String| String::from_iter(it.split_inclusive('\n').filter(|it| !it.starts_with('#'))));
    Fuzzer::new(Shape::Text, samples).run_on_text(250, |text| {
        let policy = Policy { version: 1, text: text.into(), names: names.clone().into() };
        // A site cannot count on its manager to have vetted it.
        let taken = own.under(&policy, false, &home);
        let (Ok(config), Ok(())) = (taken, policy.vet()) else { return false };
        assert!(policy.rehearse(&[(haifa, &outline)])[0].is_none());
        let mut mirrors = config.subscribe.values().filter_map(|share| share.settings.mirror.as_ref());
        assert!(mirrors.all(|mirror| mirror.parent() == Some(&allowed.join("shares"))));
        follow(&config.bandwidth);
        true
    });
}

#[test]
fn a_week_that_is_written_into_a_policy_is_read_back() {
    let text = BANDWIDTH.replace("[bandw", "[all.bandw");
    let sample = serde_json::to_string(&policy::week(&text, "all").unwrap()).unwrap();
    Fuzzer::new(Shape::Text, [sample]).run_on_text(150, |json| {
        let Ok(week) = serde_json::from_str(json) else { return false };
        let Ok(written) = policy::with_week(&text, "all", &week) else { return false };
        let read = policy::week(&written, "all").unwrap();
        assert_eq!(policy::week(&policy::with_week("", "all", &read).unwrap(), "all").unwrap(), read);
        true
    });
}
