//! The keys about writing, as `check` prints them.

use longhaul_engine::{PublishSettings, WriteRules, WritingSettings};
use serde_json::{Map, Value, json};

use crate::config::calendar::{DAY_MINUTES, DAYS};
use crate::config::writing::{policy_word, writer_names};
use crate::report::units;

fn time(duration: std::time::Duration) -> String {
    humantime::format_duration(duration).to_string()
}

fn windows(rules: &WriteRules) -> Value {
    let clock = |minute: u32| format!("{:02}:{:02}", minute / 60, minute % 60);
    let window = |&(start, minutes): &(u32, u32)| {
        let (day, from) = (DAYS[(start / DAY_MINUTES) as usize % DAYS.len()], start % DAY_MINUTES);
        json!({ "days": &day[..3], "from": clock(from), "to": clock((from + minutes - 1) % DAY_MINUTES + 1) })
    };
    rules.windows.iter().map(window).collect()
}

fn with_rules(own: Value, rules: &WriteRules) -> Map<String, Value> {
    let rules = json!({
        "write_through": rules.through,
        "write_through_window": windows(rules),
        "keep_local": rules.local,
    });
    [own, rules].into_iter().filter_map(|part| part.as_object().cloned()).flatten().collect()
}

/// As the file would have them.
pub(super) fn of_origin(settings: &PublishSettings) -> Map<String, Value> {
    let (names, writers) = (writer_names(settings), &settings.writers);
    with_rules(
        json!({ "writers": names, "conflicts": policy_word(writers.policy), "lease": time(writers.term) }),
        &writers.rules,
    )
}

pub(super) fn of_subscriber(settings: &WritingSettings) -> Map<String, Value> {
    let own = json!({
        "disconnected": if settings.when_disconnected { "read-write" } else { "read-only" },
        "weak": settings.weak.map_or(json!("auto"), Value::from),
        "weak_rtt": time(settings.weak_rtt),
        "weak_loss": format!("{}%", settings.weak_loss_percent),
        "journal_size": units::size(settings.journal_bytes),
    });
    with_rules(own, &settings.rules)
}

/// Each on a line of its own.
pub(super) fn as_toml(keys: &Map<String, Value>) -> String {
    let line =
        |(key, value): (&String, &Value)| Some(format!("\n{key} = {}", toml::Value::try_from(value).ok()?));
    keys.iter().filter_map(line).collect()
}
