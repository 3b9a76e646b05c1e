//! One scope's weekly limits as plain stretches, read from a policy's text and written back into it.

use std::num::NonZeroU32;

use jiff::tz::TimeZone;
use longhaul_transport::{Allowance, Limit, Schedule};
use serde::{Deserialize, Serialize};
use toml_edit::{ArrayOfTables, Item, TableLike, value};

use super::{Mistake, Policy, with_scopes};
use crate::config::bandwidth::{self, LIMIT_KEYS, POLICY_KEYS};
use crate::config::calendar::{self, DAY_MINUTES};
use crate::config::edit::Draft;
use crate::config::values;
use crate::report::{units, week as drawing};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Week {
    pub(crate) timezone: Option<String>,
    pub(crate) is_set: bool,
    #[serde(default)]
    pub(crate) stretches: Vec<Stretch>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stretch {
    day: String,
    from: String,
    to: String,
    up_bits_per_second: Option<u64>,
    down_bits_per_second: Option<u64>,
    streams: Option<NonZeroU32>,
}

impl Week {
    pub(crate) fn of(schedule: &Schedule) -> Self {
        let days = (0..).zip(drawing::stretches(schedule));
        let stretches = days.flat_map(|(day, stretches)| {
            stretches.into_iter().map(move |it| Stretch {
                day: units::days(&[day]),
                from: units::time_of_day(it.from),
                to: units::time_of_day(it.to),
                up_bits_per_second: it.allowance.up.bits_per_second(),
                down_bits_per_second: it.allowance.down.bits_per_second(),
                streams: it.allowance.streams,
            })
        });
        Self {
            timezone: schedule.zone.iana_name().map(String::from),
            is_set: true,
            stretches: stretches.collect(),
        }
    }

    /// Each day's allowances, by the minute.
    fn minutes(&self) -> Result<Vec<Vec<Allowance>>, String> {
        let mut week = vec![vec![None; DAY_MINUTES as usize]; 7];
        for Stretch { day, from, to, up_bits_per_second, down_bits_per_second, streams } in &self.stretches {
            let [up, down] = [*up_bits_per_second, *down_bits_per_second].map(Limit::from_bits_per_second);
            let minutes = calendar::time_of_day(from)? as usize..calendar::time_of_day(to)? as usize;
            for day in calendar::days(day)? {
                let backwards = || format!("a stretch from {from} to {to} does not end after it begins");
                let stretch = week[day as usize].get_mut(minutes.clone()).ok_or_else(backwards)?;
                stretch.fill(Some(Allowance { up, down, streams: *streams }));
            }
        }
        let whole = |(day, minutes): (u32, Vec<Option<Allowance>>)| {
            let gap = || format!("the stretches do not cover all of {}", units::days(&[day]));
            minutes.into_iter().collect::<Option<_>>().ok_or_else(gap)
        };
        (0..).zip(week).map(whole).collect()
    }
}

fn path(scope: &str) -> Result<Vec<&str>, Mistake> {
    match scope.split_once('.') {
        None if scope == "all" => Ok(vec![scope]),
        Some((kind @ ("group" | "site"), name)) if values::name(name).is_ok() => Ok(vec![kind, name]),
        _ => Err(Mistake(format!("{scope:.100?} is not a scope; write all, group.NAME or site.NAME"))),
    }
}

pub(crate) fn week(text: &str, scope: &str) -> Result<Week, Mistake> {
    let path = path(scope)?;
    with_scopes(text, |scopes| {
        let table =
            scopes.find(&path).map(|scope| scope.table("bandwidth", &POLICY_KEYS)).transpose()?.flatten();
        let has = |key: &str| table.as_ref().is_some_and(|table| table.get(key).is_some());
        let schedule =
            table.as_ref().map(|table| bandwidth::schedule(table, &TimeZone::UTC, &mut Vec::new()));
        let week = Week::of(&schedule.transpose()?.unwrap_or_default());
        let timezone = week.timezone.filter(|_| has("timezone"));
        Ok(Week { timezone, is_set: LIMIT_KEYS.into_iter().any(has), stretches: week.stretches })
    })
}

/// The rest of the text stays as it is.
pub(crate) fn with_week(text: &str, scope: &str, week: &Week) -> Result<String, Mistake> {
    with_scopes(text, |_| Ok(()))?;
    let mut draft = Draft::parse(text).map_err(|error| Mistake(error.message().into()))?;
    let path = [path(scope)?, vec!["bandwidth"]].concat();
    if let Some(table) = draft.find(&path) {
        let zone = week.timezone.is_none().then_some("timezone");
        LIMIT_KEYS.into_iter().chain(zone).for_each(|key| drop(table.remove(key)));
    }
    if let Some(zone) = &week.timezone {
        draft.set(&path, "timezone", zone);
    }
    if week.is_set {
        write(draft.table(&path), &week.minutes().map_err(Mistake)?);
    }
    let policy = Policy { text: draft.text(), ..Policy::default() };
    policy.vet().map(|()| policy.text)
}

/// What holds for longest is the rate outside every window. Days with the same stretch share a window.
fn write(table: &mut dyn TableLike, week: &[Vec<Allowance>]) {
    let mut windows = Vec::<((u32, u32, Allowance), Vec<u32>)>::new();
    for (day, minutes) in (0..).zip(week) {
        let mut from = 0;
        for run in minutes.chunk_by(|a, b| a == b) {
            let shape = (from, from + run.len() as u32, run[0]);
            match windows.iter_mut().find(|(other, _)| *other == shape) {
                Some((_, days)) => days.push(day),
                None => windows.push((shape, vec![day])),
            }
            from = shape.1;
        }
    }
    let length = |allowance: &Allowance| -> u32 {
        let alike = windows.iter().filter(|((.., other), _)| other == allowance);
        alike.map(|((from, to, _), days)| (to - from) * days.len() as u32).sum()
    };
    let otherwise =
        windows.iter().map(|((.., allowance), _)| *allowance).max_by_key(length).unwrap_or_default();
    write_limits(table, otherwise, None);
    let window = |((from, to, allowance), days): &((u32, u32, Allowance), Vec<u32>)| {
        let times = [
            ("days", units::days(days)),
            ("from", units::time_of_day(*from)),
            ("to", units::time_of_day(*to)),
        ];
        let mut window = toml_edit::Table::from_iter(times.map(|(key, text)| (key, value(text))));
        write_limits(&mut window, *allowance, otherwise.streams);
        window
    };
    let windows = ArrayOfTables::from_iter(windows.iter().filter(|it| it.0.2 != otherwise).map(window));
    if !windows.is_empty() {
        table.insert("window", Item::ArrayOfTables(windows));
    }
}

fn write_limits(
    table: &mut dyn TableLike,
    Allowance { up, down, streams }: Allowance,
    usual: Option<NonZeroU32>,
) {
    for (key, limit) in if up == down { vec![("rate", up)] } else { vec![("up", up), ("down", down)] } {
        table.insert(key, value(units::limit(limit)));
    }
    if streams != usual {
        table.insert("streams", streams.map_or(value("unlimited"), |count| value(i64::from(count.get()))));
    }
}
