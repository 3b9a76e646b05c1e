//! A schedule for people: the week as a grid and a list, and what is in force at one moment.

use jiff::Timestamp;
use longhaul_engine::Settings;
use longhaul_transport::{Allowance, Limit, Schedule};

use super::{columns, units};
use crate::config::calendar::DAY_MINUTES;

const CELL_MINUTES: u32 = 30;
const HOURS_BETWEEN_LABELS: usize = 3;

/// Part of a day with one allowance, in minutes since midnight.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Stretch {
    pub(crate) from: u32,
    pub(crate) to: u32,
    pub(crate) allowance: Allowance,
}

/// Each day's stretches, from Monday on. They cover the whole day.
pub(crate) fn stretches(schedule: &Schedule) -> [Vec<Stretch>; 7] {
    std::array::from_fn(|day| {
        let mut stretches = Vec::<Stretch>::new();
        for minute in 0..DAY_MINUTES {
            let allowance = schedule.in_minute(day as u32 * DAY_MINUTES + minute);
            match stretches.last_mut() {
                Some(last) if last.allowance == allowance => last.to += 1,
                _ => stretches.push(Stretch { from: minute, to: minute + 1, allowance }),
            }
        }
        stretches
    })
}

/// A cell shows the strictest thing in it, and the list beneath has the exact times.
pub(crate) fn draw(schedule: &Schedule, now: Timestamp) -> Vec<String> {
    let week = stretches(schedule);
    let legend = legend(&week);
    let symbol =
        |allowance| legend.iter().find(|(_, it)| *it == allowance).map_or('?', |(symbol, _)| *symbol);
    let local = schedule.zone.to_datetime(now);
    let today = local.weekday().to_monday_zero_offset() as usize;
    let width = HOURS_BETWEEN_LABELS * 60 / CELL_MINUTES as usize;
    let hours = (0..=24).step_by(HOURS_BETWEEN_LABELS).map(|hour| format!("{:width$}", format!("{hour:02}")));
    let mut lines = vec![format!("     {}", String::from_iter(hours).trim_end())];
    for (day, stretches) in week.iter().enumerate() {
        let cell = |start: u32| {
            let within = stretches.iter().filter(|it| it.from < start + CELL_MINUTES && start < it.to);
            within.map(|it| it.allowance).min_by_key(strictness).map_or('?', symbol)
        };
        let row = String::from_iter((0..DAY_MINUTES).step_by(CELL_MINUTES as usize).map(cell));
        let marker = if day == today { local.strftime("  < %H:%M").to_string() } else { String::new() };
        lines.push(format!("{}  {row}{marker}", units::days(&[day as u32])));
    }
    lines.push(String::new());
    lines.extend(
        legend.iter().map(|&(symbol, allowance)| format!("  {symbol}  {}", units::allowance(allowance))),
    );
    lines.push(String::new());
    lines.extend(list(&week));
    lines
}

fn strictness(allowance: &Allowance) -> (Limit, Limit, u32) {
    let Allowance { up, down, streams } = *allowance;
    (up.min(down), up.max(down), streams.map_or(u32::MAX, u32::from))
}

/// A symbol for each allowance of the week, from the strictest.
fn legend(week: &[Vec<Stretch>]) -> Vec<(char, Allowance)> {
    let mut allowances: Vec<Allowance> = week.iter().flatten().map(|stretch| stretch.allowance).collect();
    allowances.sort_by_key(|allowance| (strictness(allowance), allowance.up));
    allowances.dedup();
    let mut letters = ('a'..='z').chain('A'..='Z');
    let mut symbol = |allowance| match allowance {
        Allowance { up: Limit::Unlimited, down: Limit::Unlimited, streams: None } => '#',
        Allowance { up: Limit::Paused, down: Limit::Paused, streams: None } => '.',
        _ => letters.next().unwrap_or('?'),
    };
    allowances.into_iter().map(|allowance| (symbol(allowance), allowance)).collect()
}

/// Days that are alike are listed together.
fn list(week: &[Vec<Stretch>; 7]) -> Vec<String> {
    let mut rows = Vec::new();
    for (day, stretches) in week.iter().enumerate().filter(|&(day, it)| !week[..day].contains(it)) {
        let alike: Vec<u32> =
            (day..7).filter(|&other| week[other] == *stretches).map(|day| day as u32).collect();
        let mut label = units::days(&alike);
        for stretch in stretches {
            let times = format!("{}-{}", units::time_of_day(stretch.from), units::time_of_day(stretch.to));
            rows.push([std::mem::take(&mut label), times, units::allowance(stretch.allowance)]);
        }
    }
    columns(&rows)
}

/// What is in force for one peer or for all, until when, and what else has a say.
pub(crate) fn in_force(settings: &Settings, peer: Option<&str>, now: Timestamp) -> Vec<String> {
    let all = moment("all peers together", &settings.bandwidth, now);
    let of_peer = |name: &str, schedule| moment(&format!("peer {name}"), schedule, now);
    let limited = |schedule: &Schedule| schedule.at(now) != Allowance::default();
    if let Some((name, peer)) = peer.and_then(|name| settings.peers.get_key_value(name)) {
        let shared = peer.exempt != Some(true) && limited(&settings.bandwidth);
        return [of_peer(name, &peer.bandwidth), if shared { all } else { Vec::new() }].concat();
    }
    let mut lines = all;
    let named =
        settings.peers.iter().filter(|(_, peer)| peer.exempt == Some(true)).map(|(name, _)| name.as_str());
    let exempt: Vec<&str> = named.chain(settings.exempt_lan.then_some("peers on the LAN")).collect();
    if !exempt.is_empty() {
        lines.push(format!("  exempt: {}", exempt.join(", ")));
    }
    for (name, peer) in settings.peers.iter().filter(|(_, peer)| limited(&peer.bandwidth)) {
        lines.extend(of_peer(name, &peer.bandwidth));
    }
    lines
}

fn moment(whom: &str, schedule: &Schedule, now: Timestamp) -> Vec<String> {
    let time = |time| units::moment(time, &schedule.zone);
    let mut lines = vec![format!("{whom}: {}", units::allowance(schedule.at(now)))];
    if let Some(overridden) = schedule.override_at(now) {
        let until = overridden.until.map_or_else(|| "further notice".to_owned(), time);
        let scheduled = Schedule { overridden: None, ..schedule.clone() }.at(now);
        lines.push(format!("  overridden until {until}; the schedule says {}", units::allowance(scheduled)));
    }
    lines.push(match schedule.next_change(now) {
        Some((then, next)) => format!(
            "  next change: {} from {}, in {}",
            units::allowance(next),
            time(then),
            units::span(then.duration_since(now).unsigned_abs())
        ),
        None => "  no change is scheduled".to_owned(),
    });
    lines
}
