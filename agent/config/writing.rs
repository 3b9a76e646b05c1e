//! The keys of `[publish.NAME]` and `[subscribe.NAME]` that are about writing.

use std::time::Duration;

use jiff::tz::TimeZone;
use longhaul_engine::{PublishSettings, Readers, WriteRules, WriterSettings, WritingSettings};
use longhaul_lar::Policy;

use super::peers::{self, Peers};
use super::table::{Field, Keys, Problem, Table};
use super::{bandwidth, paths, quantities, values};

/// A shorter one would run out on any long link, and a longer one stops a share for that long when a site fails.
const TERMS: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(600);
const MIN_JOURNAL_BYTES: u64 = 1 << 20;
const POLICIES: [Policy; 3] = [Policy::Origin, Policy::Branch, Policy::Newest];
/// They mean nothing without `writers`.
const WRITER_KEYS: [&str; 5] = ["conflicts", "lease", "write_through", "write_through_window", "keep_local"];

const WINDOW_KEYS: Keys =
    Keys { known: &["days", "from", "to"], reserved: &[], mistaken: bandwidth::MISTAKEN };

/// This agent, as far as writing concerns it.
#[derive(Clone, Copy)]
pub(super) struct Site<'a> {
    pub(super) name: &'a str,
    pub(super) zone: &'a TimeZone,
}

pub(crate) fn policy_word(policy: Policy) -> &'static str {
    match policy {
        Policy::Origin => "origin",
        Policy::Branch => "branch",
        Policy::Newest => "newest",
    }
}

pub(super) fn of_origin(
    table: &Table<'_>,
    site: Site<'_>,
    peers: &Peers,
    to: &Readers,
) -> Result<WriterSettings, Problem> {
    let mut settings = WriterSettings {
        own_name: site.name.into(),
        rules: rules(table, site)?,
        ..WriterSettings::default()
    };
    let Some(writers) = table.get("writers") else {
        let stray = table.first_of(&WRITER_KEYS);
        return stray
            .map_or(Ok(settings), |it| Err(it.problem("it applies only to a share that has `writers`")));
    };
    for item in writers.items() {
        let name = item.text()?.trim();
        if name == "*" {
            return Err(item.problem("each writer has to be named, since its changes are taken on its word"));
        } else if name == site.name && !peers.contains_key(name) {
            settings.includes_origin = true;
            continue;
        }
        let id = peers::find(peers, &item)?;
        if matches!(to, Readers::Only(readers) if !readers.contains(&id)) {
            return Err(item.problem(format_args!("`{name}` may not read the share; add it to `to` as well")));
        }
        settings.peers.insert(name.into(), id);
    }
    let policy = |text: &str| {
        let found = POLICIES.into_iter().find(|&policy| policy_word(policy).eq_ignore_ascii_case(text));
        found.ok_or_else(|| {
            format!("{text:?} is not \"origin\", \"branch\" or \"newest\", which say who keeps the name")
        })
    };
    let term = |text: &str| {
        Some(values::duration(text)?)
            .filter(|it| TERMS.contains(it))
            .ok_or_else(|| format!("{text:?} is not from 1 s to 10 minutes"))
    };
    settings.policy = table.parse("conflicts", policy)?.unwrap_or_default();
    settings.term = table.parse("lease", term)?.unwrap_or(settings.term);
    Ok(settings)
}

pub(super) fn of_subscriber(table: &Table<'_>, site: Site<'_>) -> Result<WritingSettings, Problem> {
    let usual = WritingSettings::default();
    let disconnected = |text: &str| match &*text.to_lowercase().replace([' ', '_', '-'], "") {
        "readwrite" => Ok(true),
        "readonly" => Ok(false),
        _ => Err(format!("{text:?} is not \"read-write\" or \"read-only\"")),
    };
    let weak = |field: &Field<'_>| match field.text() {
        Ok(text) if text.trim().eq_ignore_ascii_case("auto") => Ok(None),
        _ => field.boolean().map(Some).map_err(|_| field.problem("write true, false or \"auto\"")),
    };
    let journal = |text: &str| {
        let size = Some(quantities::size(text)?).filter(|&size| size >= MIN_JOURNAL_BYTES);
        size.ok_or_else(|| "it would hold next to nothing; give it a unit, as in \"20 GiB\"".to_owned())
    };
    Ok(WritingSettings {
        when_disconnected: table.parse("disconnected", disconnected)?.unwrap_or(usual.when_disconnected),
        weak: table.optional("weak", weak)?.flatten(),
        weak_rtt: table.parse("weak_rtt", values::duration)?.unwrap_or(usual.weak_rtt),
        weak_loss_percent: table.parse("weak_loss", values::percentage)?.unwrap_or(usual.weak_loss_percent),
        journal_bytes: table.parse("journal_size", journal)?.unwrap_or(usual.journal_bytes),
        rules: rules(table, site)?,
    })
}

fn rules(table: &Table<'_>, site: Site<'_>) -> Result<WriteRules, Problem> {
    let mut windows = Vec::new();
    for window in table.tables("write_through_window", &WINDOW_KEYS)? {
        windows.extend(bandwidth::stretches(&window)?);
    }
    let (through, local) = (paths::patterns(table, "write_through")?, paths::patterns(table, "keep_local")?);
    Ok(WriteRules { through, windows, zone: site.zone.clone(), local })
}

/// The sites that may write to a share, in the order of their names.
pub(crate) fn writer_names(settings: &PublishSettings) -> Vec<String> {
    let own = Some(&settings.writers.own_name).filter(|_| settings.writers.includes_origin);
    std::collections::BTreeSet::from_iter(settings.writers.peers.keys().chain(own))
        .into_iter()
        .cloned()
        .collect()
}
