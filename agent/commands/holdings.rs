//! `ls`, `unpin` and `evict`: what is held of a share, and letting go of it.

use jiff::tz::TimeZone;
use serde_json::json;

use crate::cli::PathArgs;
use crate::control::{self, Entry, Kind};
use crate::exit::{Done, usage};
use crate::home::Home;
use crate::jobs::SharePath;
use crate::report::{self, units};

pub(crate) async fn list(home: &Home, args: PathArgs) -> anyhow::Result<Done> {
    let (share, path) = SharePath::with_share(&args.target).map_err(usage)?;
    let entries = control::list(home, &share, &path).await?;
    let zone = TimeZone::system();
    let row = |entry: &Entry| {
        let time = entry.modified.map(|time| time.to_zoned(zone.clone()).strftime("%F %R").to_string());
        let end = entry
            .target
            .as_ref()
            .map(|target| format!(" -> {target}"))
            .or((entry.kind == Kind::Folder).then(|| "/".into()));
        [
            entry.holding(),
            format!("{:>10}", entry.size()),
            time.unwrap_or_default(),
            entry.name.clone() + &end.unwrap_or_default(),
        ]
    };
    if args.format.json {
        report::print_json(&json!({ "entries": entries }))?;
    } else if !entries.is_empty() {
        report::print(report::columns(&Vec::from_iter(entries.iter().map(row))).join("\n"))?;
    }
    Ok(Done::Fully)
}

pub(crate) async fn unpin(home: &Home, args: PathArgs) -> anyhow::Result<Done> {
    let (share, path) = SharePath::with_share(&args.target).map_err(usage)?;
    let pins = control::unpin(home, share, path).await?;
    if args.format.json {
        report::print_json(&json!({ "pins": pins }))?;
    } else {
        report::print(format_args!(
            "removed {}; the files stay until they are evicted",
            units::count(pins as u64, "pin")
        ))?;
    }
    Ok(Done::Fully)
}

pub(crate) async fn evict(home: &Home, args: PathArgs) -> anyhow::Result<Done> {
    let (share, path) = SharePath::with_share(&args.target).map_err(usage)?;
    let done = control::evict(home, share, path).await?;
    if args.format.json {
        report::print_json(&done)?;
    } else {
        let kept = (done.pinned_files > 0).then(|| {
            format!("; kept {}, pinned under this or another name", units::count(done.pinned_files, "file"))
        });
        report::print(format_args!(
            "evicted {}, {}{}",
            units::count(done.files, "file"),
            units::bytes(done.bytes),
            kept.unwrap_or_default()
        ))?;
    }
    Ok(if done.pinned_files > 0 { Done::Partly } else { Done::Fully })
}
