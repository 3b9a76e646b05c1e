//! The `[bandwidth]` and `[peers.NAME.bandwidth]` tables, with their windows.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;
use longhaul_transport::{Allowance, Schedule, WEEK_MINUTES, Window};

use super::calendar::{self, DAY_MINUTES};
use super::table::{Field, Keys, Problem, Table};
use super::{quantities, timetable};

/// The schedule is searched whenever a limit is looked up.
const MAX_WINDOW_TABLES: usize = 500;

/// Of a schedule's keys, those that say what is allowed.
pub(super) const LIMIT_KEYS: [&str; 6] = ["rate", "up", "down", "streams", "timetable", "window"];

pub(super) const MISTAKEN: &[(&str, &str)] = &[
    ("tz", "timezone"),
    ("zone", "timezone"),
    ("limit", "rate"),
    ("speed", "rate"),
    ("upload", "up"),
    ("download", "down"),
    ("bwlimit", "timetable"),
    ("schedule", "window"),
    ("start", "from"),
    ("begin", "from"),
    ("end", "to"),
    ("until", "to"),
    ("weekdays", "days"),
];

const AGENT_KEYS: Keys = Keys {
    known: &["timezone", "rate", "up", "down", "streams", "timetable", "window", "exempt_lan"],
    reserved: &[],
    mistaken: MISTAKEN,
};

const PEER_KEYS: Keys = Keys {
    known: &["timezone", "rate", "up", "down", "streams", "timetable", "window", "exempt"],
    reserved: &[],
    mistaken: MISTAKEN,
};

pub(super) const POLICY_KEYS: Keys = Keys {
    known: &["timezone", "rate", "up", "down", "streams", "timetable", "window"],
    reserved: &["exempt", "exempt_lan"],
    mistaken: MISTAKEN,
};

const WINDOW_KEYS: Keys = Keys {
    known: &["days", "from", "to", "rate", "up", "down", "streams"],
    reserved: &[],
    mistaken: MISTAKEN,
};

/// The schedule for all peers together, and `exempt_lan`.
pub(super) fn of_agent(top: &Table<'_>, warnings: &mut Vec<String>) -> Result<(Schedule, bool), Problem> {
    let system = TimeZone::try_system().ok();
    let zone = system.clone().unwrap_or(TimeZone::UTC);
    let Some(table) = top.table("bandwidth", &AGENT_KEYS)? else {
        return Ok((Schedule { zone, ..Schedule::default() }, false));
    };
    if system.is_none() && table.get("timezone").is_none() {
        warnings.push(
            "the system's time zone is unknown, so UTC is used; set `timezone` in [bandwidth]".to_owned(),
        );
    }
    Ok((schedule(&table, &zone, warnings)?, table.flag("exempt_lan", false)?))
}

/// The schedule for one peer, and `exempt`. `zone` is the agent's.
pub(super) fn of_peer(
    peer: &Table<'_>,
    zone: &TimeZone,
    warnings: &mut Vec<String>,
) -> Result<(Schedule, Option<bool>), Problem> {
    match peer.table("bandwidth", &PEER_KEYS)? {
        Some(table) => Ok((schedule(&table, zone, warnings)?, table.optional("exempt", Field::boolean)?)),
        None => Ok((Schedule { zone: zone.clone(), ..Schedule::default() }, None)),
    }
}

/// The table's `timezone`, or else `default`.
pub(super) fn zone(table: &Table<'_>, default: &TimeZone) -> Result<TimeZone, Problem> {
    Ok(table.parse("timezone", calendar::zone)?.unwrap_or_else(|| default.clone()))
}

pub(super) fn schedule(
    table: &Table<'_>,
    default_zone: &TimeZone,
    warnings: &mut Vec<String>,
) -> Result<Schedule, Problem> {
    let otherwise = allowance(table, Allowance::default())?;
    let mut schedule = Schedule { zone: zone(table, default_zone)?, otherwise, ..Schedule::default() };
    if let Some(field) = table.get("timetable") {
        if let Some(key) = ["rate", "up", "down", "window"].into_iter().find(|key| table.get(key).is_some()) {
            return Err(
                field.problem(format_args!("a timetable covers the whole week; remove either it or `{key}`"))
            );
        }
        let notes = field.parse(|text| timetable::apply(text, &mut schedule))?;
        warnings.extend(notes.into_iter().map(|note| field.problem(note).message));
    }
    let tables = table.tables("window", &WINDOW_KEYS)?;
    if let Some(extra) = tables.get(MAX_WINDOW_TABLES) {
        return Err(
            extra.problem(format_args!("is one too many; a schedule has at most {MAX_WINDOW_TABLES}"))
        );
    }
    for window in tables {
        schedule.windows.extend(windows(&window, otherwise)?);
    }
    Ok(schedule)
}

/// What the table leaves unsaid is as in `otherwise`.
fn allowance(table: &Table<'_>, otherwise: Allowance) -> Result<Allowance, Problem> {
    let limit = |key| table.parse(key, quantities::limit);
    let rate = limit("rate")?;
    Ok(Allowance {
        up: limit("up")?.or(rate).unwrap_or(otherwise.up),
        down: limit("down")?.or(rate).unwrap_or(otherwise.down),
        streams: table.parse("streams", quantities::streams)?.unwrap_or(otherwise.streams),
    })
}

fn windows(table: &Table<'_>, otherwise: Allowance) -> Result<Vec<Window>, Problem> {
    let stretches = stretches(table)?;
    if table.first_of(&["rate", "up", "down", "streams"]).is_none() {
        return Err(table.problem("limits nothing; give it `rate`, `up`, `down` or `streams`"));
    }
    let allowance = allowance(table, otherwise)?;
    Ok(stretches.into_iter().map(|(start, minutes)| Window { start, minutes, allowance }).collect())
}

/// For each of the table's days, the first minute of the week and how many follow.
pub(super) fn stretches(table: &Table<'_>) -> Result<Vec<(u32, u32)>, Problem> {
    let days = table.optional("days", days)?.unwrap_or_else(|| (0..7).collect());
    let time = |key| table.optional(key, |field| field.parse_time(calendar::time_of_day));
    let (from, to) = (time("from")?.unwrap_or(0), time("to")?.unwrap_or(DAY_MINUTES));
    let minutes = if to < from { to + DAY_MINUTES - from } else { to - from };
    if minutes == 0 {
        let why = "the window ends when it begins, which is ambiguous: no time, or 24 hours? For whole days, \
                   leave out `from` and `to`";
        return Err(table.first_of(&["to", "from"]).map_or_else(|| table.problem(why), |it| it.problem(why)));
    }
    let starts: BTreeSet<u32> =
        days.into_iter().map(|day| (day * DAY_MINUTES + from) % WEEK_MINUTES).collect();
    Ok(starts.into_iter().map(|start| (start, minutes)).collect())
}

fn days(field: &Field<'_>) -> Result<Vec<u32>, Problem> {
    let lists: Vec<_> =
        field.items().iter().map(|item| item.parse(calendar::days)).collect::<Result<_, _>>()?;
    Some(lists.concat())
        .filter(|days| !days.is_empty())
        .ok_or_else(|| field.problem("no day is named; for every day, leave `days` out"))
}
