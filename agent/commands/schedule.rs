//! `schedule`, which draws the week, and `pause`, `resume` and `limit`, which override it.

use jiff::Timestamp;
use longhaul_transport::{Allowance, Limit, Schedule};
use serde_json::{Value, json};

use crate::cli::ScheduleArgs;
use crate::config::calendar;
use crate::exit::{Done, usage};
use crate::fleet::{InForce, Steward};
use crate::home::Home;
use crate::overrides::{Change, Overrides};
use crate::report::{self, units, week};
use crate::{clock, control, limits, saved};

pub(crate) fn draw(home: &Home, args: ScheduleArgs) -> anyhow::Result<Done> {
    let InForce { config, policy, .. } = &*Steward::look(home)?;
    config.warnings.iter().chain(&clock::warning()).chain(&policy.refusal()).for_each(report::warn);
    let mut settings = config.settings();
    let now = settings.clock.now();
    let mut overrides: Overrides = saved::load(&home.overrides())?;
    overrides.forget_ended(now);
    overrides.apply(&mut settings);
    let name = args.peer.as_deref();
    let peer = name.map(|name| settings.peers.get(name).ok_or_else(|| limits::no_such_peer(name, &settings)));
    let peer = peer.transpose()?;
    let schedule = peer.map_or(&settings.bandwidth, |peer| &peer.bandwidth);
    let at = args.at.map(|text| calendar::moment(text.trim(), &schedule.zone)).transpose();
    let time = at.map_err(|why| usage(format_args!("--at: {why}")))?.unwrap_or(now);
    if args.format.json {
        let mut json = as_json(schedule, time);
        if let Some(peer) = peer {
            json["peer"] = json!(name);
            json["exempt"] = json!(peer.exempt);
            json["all_peers"] = allowance(settings.bandwidth.at(time));
        }
        report::print_json(&json)?;
    } else {
        let whom = name.map_or_else(|| "all peers together".to_owned(), |name| format!("peer {name}"));
        report::print(format_args!(
            "The week for {whom}, in {}:\n\n{}\n\nAt {}:\n{}",
            units::zone(&schedule.zone),
            week::draw(schedule, time).join("\n"),
            units::moment(time, &schedule.zone),
            week::in_force(&settings, name, time).join("\n"),
        ))?;
    }
    Ok(Done::Fully)
}

pub(crate) async fn change(home: &Home, change: Change, peer: Option<String>) -> anyhow::Result<Done> {
    report::print(control::change_limits(home, peer, change).await?)?;
    Ok(Done::Fully)
}

pub(super) fn allowance(Allowance { up, down, streams }: Allowance) -> Value {
    json!({
        "bits_per_second": up.min(down).bits_per_second(),
        "up_bits_per_second": up.bits_per_second(),
        "down_bits_per_second": down.bits_per_second(),
        "streams": streams,
    })
}

fn as_json(schedule: &Schedule, time: Timestamp) -> Value {
    let mut week = Vec::new();
    for (day, stretches) in (0..).zip(week::stretches(schedule)) {
        for stretch in stretches {
            let mut json = allowance(stretch.allowance);
            json["day"] = json!(units::days(&[day]));
            json["from"] = json!(units::time_of_day(stretch.from));
            json["to"] = json!(units::time_of_day(stretch.to));
            week.push(json);
        }
    }
    let next = schedule.next_change(time);
    let direction =
        |limit: Option<Limit>| limit.map(|limit| json!({ "bits_per_second": limit.bits_per_second() }));
    let overridden = schedule.override_at(time);
    let mut json = allowance(schedule.at(time));
    json["at"] = json!(time);
    json["timezone"] = json!(schedule.zone.iana_name());
    json["override"] = json!(
        overridden.map(|it| json!({ "up": direction(it.up), "down": direction(it.down), "until": it.until }))
    );
    json["next_change"] = json!(next.map(|(time, _)| time));
    json["next"] = json!(next.map(|(_, next)| allowance(next)));
    json["week"] = json!(week);
    json
}
