//! The keys about writing as understood. Their JSON has the names and units that the file has.

use longhaul_engine::{PublishSettings, WriteRules, WritingSettings};
use serde_json::{Map, Value, json};

use crate::config::calendar::DAY_MINUTES;
use crate::config::writing::{policy_word, writer_names};
use crate::report::units;

fn windows(rules: &WriteRules) -> Value {
    let window = |&(start, minutes): &(u32, u32)| {
        let from = start % DAY_MINUTES;
        json!({
            "days": units::days(&[start / DAY_MINUTES]),
            "from": units::time_of_day(from),
            "to": units::time_of_day((from + minutes - 1) % DAY_MINUTES + 1),
        })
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

pub(super) fn of_origin(settings: &PublishSettings) -> Map<String, Value> {
    let (names, writers) = (writer_names(settings), &settings.writers);
    with_rules(
        json!({ "writers": names, "conflicts": policy_word(writers.policy), "lease": units::duration(writers.term) }),
        &writers.rules,
    )
}

pub(super) fn of_subscriber(settings: &WritingSettings) -> Map<String, Value> {
    let own = json!({
        "disconnected": if settings.when_disconnected { "read-write" } else { "read-only" },
        "weak": settings.weak.map_or(json!("auto"), Value::from),
        "weak_rtt": units::duration(settings.weak_rtt),
        "weak_loss": format!("{}%", settings.weak_loss_percent),
        "journal_size": units::size(settings.journal_bytes),
    });
    with_rules(own, &settings.rules)
}
