//! `conflicts` and `discard`: what writing from several sites has left to be decided.

use jiff::tz::TimeZone;
use serde_json::json;

use crate::cli::{ConflictsArgs, PathArgs};
use crate::conflicts::{Conflict, Keep};
use crate::control;
use crate::exit::{Done, failure, usage};
use crate::home::Home;
use crate::jobs::SharePath;
use crate::report::{self, units};

pub(crate) async fn run(home: &Home, args: ConflictsArgs) -> anyhow::Result<Done> {
    let target = args.target.as_deref().map(SharePath::with_share).transpose().map_err(usage)?;
    let Some((keep, (share, path))) = args.keep.zip(target.clone()) else {
        return list(home, target, args.format.json).await;
    };
    control::resolve(home, share, path, keep).await?;
    match keep {
        _ if args.format.json => report::print_json(&json!({ "kept": keep }))?,
        Keep::Current => report::print("removed the copy")?,
        Keep::Copy => report::print("the copy now has the name")?,
    }
    Ok(Done::Fully)
}

async fn list(home: &Home, target: Option<(String, SharePath)>, as_json: bool) -> anyhow::Result<Done> {
    let (share, path) = target.unzip();
    let mut conflicts = control::conflicts(home, share).await?;
    let zone = TimeZone::system();
    let wanted = path.map(|path| longhaul_lar::escape(&path.into_bytes())).filter(|path| !path.is_empty());
    let is_wanted = |path: &str| {
        wanted.as_ref().is_none_or(|it| {
            path.strip_prefix(it).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        })
    };
    conflicts.retain(|conflict| is_wanted(&conflict.path) || is_wanted(&conflict.original));
    let row = |conflict: &Conflict| {
        let time = conflict.modified.map(|time| time.to_zoned(zone.clone()).strftime("%F %R").to_string());
        let size = if conflict.is_folder { "folder".into() } else { units::bytes(conflict.bytes) };
        [
            format!("from {}", conflict.site),
            format!("{size:>10}"),
            time.unwrap_or_default(),
            format!("{}/{}", conflict.share, conflict.path),
        ]
    };
    if as_json {
        report::print_json(&json!({ "conflicts": conflicts }))?;
    } else if conflicts.is_empty() {
        report::print("no conflicts")?;
    } else {
        report::print(report::columns(&Vec::from_iter(conflicts.iter().map(row))).join("\n"))?;
        report::print(format_args!(
            "resolve one with `{}`",
            home.command("conflicts SHARE/PATH --keep current|copy")
        ))?;
    }
    Ok(Done::Fully)
}

pub(crate) async fn discard(home: &Home, args: PathArgs) -> anyhow::Result<Done> {
    let (share, path) = SharePath::with_share(&args.target).map_err(usage)?;
    let label = format!("{share}/{path}");
    match control::discard(home, share, path).await? {
        0 => return Err(failure(format!("{label} has no unsent changes; `status` lists them"))),
        changes if args.format.json => report::print_json(&json!({ "changes": changes }))?,
        changes => report::print(format_args!("discarded {}", units::count(changes as u64, "change")))?,
    }
    Ok(Done::Fully)
}
