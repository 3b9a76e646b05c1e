//! `policy`: shows, previews, applies and rolls back what a manager tells its sites.

use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use crate::cli::{PolicyArgs, PolicyCommand};
use crate::config::policy::Change;
use crate::config::text;
use crate::control;
use crate::exit::{Done, failure, usage};
use crate::fleet::{PolicyRecord, Preview, Request};
use crate::home::Home;
use crate::report::{self, units};

pub(crate) async fn run(home: &Home, PolicyArgs { command, json }: PolicyArgs) -> anyhow::Result<Done> {
    let author = ["SUDO_USER", "USER"].into_iter().find_map(|name| std::env::var(name).ok());
    let author = author.map_or("command line".into(), |user| format!("{user} (command line)"));
    let request = match &command {
        PolicyCommand::Show { version } => return show(home, *version, json).await,
        PolicyCommand::History => return history(home, json).await,
        PolicyCommand::Preview { file } => Request::Preview { text: read(file)? },
        PolicyCommand::Apply { file, comment } => Request::Apply {
            text: read(file)?,
            base_version: None,
            author,
            comment: comment.clone().unwrap_or_default(),
        },
        PolicyCommand::Rollback { version } => Request::RollBack { version: *version, author },
    };
    let preview: Preview = control::fleet(home, request).await?;
    preview.warnings.iter().for_each(report::warn);
    let last = match command {
        PolicyCommand::Preview { .. } => {
            format!("Nothing has been applied. This would be version {}.", preview.version)
        }
        _ => format!(
            "The policy is at version {}. `{}` shows who has it.",
            preview.version,
            home.command("sites")
        ),
    };
    if json {
        report::print_json(&preview)
    } else {
        report::print([effects(&preview), vec![last]].concat().join("\n"))
    }?;
    Ok(if preview.sites.iter().any(|site| site.error.is_some()) { Done::Partly } else { Done::Fully })
}

fn read(file: &Path) -> anyhow::Result<String> {
    let result = if file == Path::new("-") { text::read_from(std::io::stdin()) } else { text::read(file) };
    result.map_err(|error| usage(format_args!("{}: {error}", file.display())))
}

/// Sites to which the same happens are listed together.
fn effects(preview: &Preview) -> Vec<String> {
    let mut groups = Vec::<(Vec<&str>, Vec<String>)>::new();
    for site in &preview.sites {
        let change = |Change { key, before, after }: &Change| match (before, after) {
            (Some(before), Some(after)) => format!("  ~ {key} = {after} (was {before})"),
            (None, after) => format!("  + {key} = {}", after.as_deref().unwrap_or_default()),
            (Some(before), None) => format!("  - {key} = {before}"),
        };
        let refusal = site.error.iter().map(|why| format!("  refuses it: {why}"));
        let lines = Vec::from_iter(
            refusal.chain(site.changes.iter().map(change)).map(|it| longhaul_lar::printable(&it)),
        );
        match groups.iter_mut().find(|(_, other)| *other == lines) {
            Some((names, _)) => names.push(&site.name),
            None => groups.push((vec![&site.name], lines)),
        }
    }
    groups.sort_by_key(|(_, lines)| lines.is_empty());
    let group = |(names, lines): (Vec<&str>, Vec<String>)| {
        let names = units::some_of(&names);
        [vec![format!("{names}:{}", if lines.is_empty() { " no change" } else { "" })], lines].concat()
    };
    groups.into_iter().flat_map(group).collect()
}

async fn show(home: &Home, version: Option<u64>, json: bool) -> anyhow::Result<Done> {
    let mut policy: Value =
        control::fleet(home, version.map_or(Request::Policy, Request::PolicyVersion)).await?;
    if policy["version"] == 0 {
        policy = control::fleet(home, Request::ReceivedPolicy).await?;
    }
    // It may be another agent's, so it is not trusted with the terminal.
    let safe = |line: &str| Vec::from_iter(line.split('\t').map(longhaul_lar::printable)).join("\t");
    match policy["text"].as_str().unwrap_or_default() {
        _ if json => report::print_json(&policy)?,
        "" => report::note("there is no policy"),
        text => report::print(Vec::from_iter(text.lines().map(safe)).join("\n"))?,
    }
    Ok(Done::Fully)
}

async fn history(home: &Home, json: bool) -> anyhow::Result<Done> {
    let policy: Value = control::fleet(home, Request::Policy).await?;
    let records = Vec::<PolicyRecord>::deserialize(&policy["history"]).map_err(failure)?;
    let row = |it: PolicyRecord| {
        [it.version.to_string(), units::moment(it.time, &control::zone(None)), it.author, it.comment]
    };
    match Vec::from_iter(records.into_iter().map(row)) {
        _ if json => report::print_json(&serde_json::json!({ "history": policy["history"] }))?,
        rows if rows.is_empty() => report::print("no policy has been applied here")?,
        rows => report::print(report::columns(&rows).join("\n"))?,
    }
    Ok(Done::Fully)
}
