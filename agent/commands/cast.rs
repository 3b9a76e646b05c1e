//! `cast`: has all mirrors fetch a path at once, and says how it went for each.

use std::time::Duration;

use anyhow::bail;
use longhaul_engine::{CastOutcome, Reception, ReceptionState};

use crate::cli::CastArgs;
use crate::control;
use crate::exit::{Done, usage};
use crate::home::Home;
use crate::jobs::SharePath;
use crate::report::{self, units};
use crate::signals::Stop;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(3);

pub(crate) async fn run(home: &Home, args: CastArgs) -> anyhow::Result<Done> {
    let mut stop = Stop::for_command()?;
    let (share, path) = SharePath::with_share(&args.target).map_err(usage)?;
    let label = if path.is_top() { share.clone() } else { format!("{share}/{path}") };
    let outcome = tokio::select! {
        outcome = control::cast(home, share.clone(), path, args.timeout) => outcome?,
        never = show_progress(home, &share) => never,
        () = stop.requested() => bail!("{label}: stopped; mirrors with `automatic = false` keep what they have, and the others go on"),
    };
    if args.format.json {
        report::print_json(&outcome)?;
    } else {
        report::print(lines(&label, &outcome).join("\n"))?;
    }
    match tally(&outcome) {
        _ if outcome.receivers.iter().any(|it| it.state == ReceptionState::TimedOut) => {
            bail!("{label}: timed out")
        }
        (_, 0) => bail!("{label}: no peer mirrors it from this agent"),
        (complete, all) if complete == all => Ok(Done::Fully),
        (0, _) if outcome.receivers.iter().all(|it| it.state != ReceptionState::Incomplete) => {
            bail!("{label}: no receiver has it")
        }
        _ => Ok(Done::Partly),
    }
}

async fn show_progress(home: &Home, name: &str) -> CastOutcome {
    let mut first = None;
    loop {
        let shares = control::status(home).await.map(|status| status.engine.shares).unwrap_or_default();
        if let Some(share) = shares.iter().find(|share| share.name == name) {
            let sent = share.counters.multicast_bytes;
            if let Some(first) = first {
                let listeners = units::count(share.multicast.receivers.len() as u64, "receiver");
                report::note(format_args!(
                    "{name}: {} cast so far, {listeners} listening",
                    units::bytes(sent.saturating_sub(first))
                ));
            }
            first.get_or_insert(sent);
        }
        tokio::time::sleep(PROGRESS_INTERVAL).await;
    }
}

/// The receivers that are complete, and those that should be.
fn tally(outcome: &CastOutcome) -> (usize, usize) {
    let count = |state| outcome.receivers.iter().filter(|it| it.state == state).count();
    (count(ReceptionState::Complete), outcome.receivers.len() - count(ReceptionState::NotSubscribed))
}

fn lines(label: &str, outcome: &CastOutcome) -> Vec<String> {
    let (complete, all) = tally(outcome);
    let (all, sent) = (units::count(all as u64, "receiver"), units::bytes(outcome.multicast_bytes));
    let mut lines = vec![format!("{label}: complete at {complete} of {all}, {sent} sent by multicast")];
    lines.extend(
        report::columns(&Vec::from_iter(outcome.receivers.iter().map(row)))
            .iter()
            .map(|line| format!("  {line}")),
    );
    lines
}

fn row(reception: &Reception) -> [String; 3] {
    let Reception { name, files, outstanding_count, cast_bytes, unicast_bytes, seconds, .. } = reception;
    let work = format!(
        "{}, {} by multicast, {} by unicast, in {}",
        units::count(*files, "file"),
        units::bytes(*cast_bytes),
        units::bytes(*unicast_bytes),
        units::elapsed(Duration::from_secs_f64(*seconds))
    );
    let (state, work) = match reception.state {
        ReceptionState::Complete => ("complete", Some(work)),
        ReceptionState::Incomplete => {
            ("incomplete", Some(format!("{work}; {}", units::count(*outstanding_count, "outstanding path"))))
        }
        ReceptionState::NotSubscribed => ("keeps no mirror", None),
        ReceptionState::Unreachable => ("unreachable", None),
        ReceptionState::TimedOut => ("timed out", None),
        ReceptionState::Failed => ("failed", None),
    };
    [name.clone(), state.into(), Vec::from_iter(work.into_iter().chain(reception.reason.clone())).join("; ")]
}
