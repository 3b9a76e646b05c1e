//! `sites`: whether each site has everything and, if not, why not.

use std::time::Duration;

use crate::cli::SitesArgs;
use crate::control;
use crate::exit::{Done, usage};
use crate::fleet::{Overview, Presence, Request, Site};
use crate::home::Home;
use crate::report::{self, units};

pub(crate) async fn run(home: &Home, args: SitesArgs) -> anyhow::Result<Done> {
    let mut overview: Overview = control::fleet(home, Request::Overview).await?;
    if let Some(name) = &args.site {
        overview.sites.retain(|site| site.name == *name || site.id.to_string() == *name);
        if overview.sites.is_empty() {
            return Err(usage(format_args!(
                "there is no site {name:?}; `{}` lists them",
                home.command("sites")
            )));
        }
    }
    if args.format.json {
        return report::print_json(&overview).map(|()| Done::Fully);
    }
    let heading = ["site", "state", "shares", "in", "out", "policy", "heard"].map(String::from);
    let rows = report::columns(&Vec::from_iter([heading].into_iter().chain(overview.sites.iter().map(row))));
    let notes = |site: &Site| {
        let shown = if args.site.is_some() { usize::MAX } else { 2 };
        let warnings =
            site.facts.warnings.iter().filter(|_| args.site.is_some()).map(|it| format!("warning: {it}"));
        let more =
            site.reasons.get(shown..).filter(|it| !it.is_empty()).map(|it| format!("and {} more", it.len()));
        let notes = site.reasons.iter().take(shown).cloned().chain(more).chain(warnings);
        String::from_iter(notes.map(|note| format!("\n    {note}")))
    };
    let lines = rows.iter().skip(1).zip(&overview.sites).map(|(row, site)| format!("\n{row}{}", notes(site)));
    report::print(format_args!("{}{}", rows[0], String::from_iter(lines))).map(|()| Done::Fully)
}

fn row(site: &Site) -> [String; 7] {
    let (facts, or_dash) = (&site.facts, |cell: Option<String>| cell.unwrap_or("-".into()));
    let current = facts.shares.iter().filter(|share| share.is_current).count();
    let rate =
        |rate: Option<u64>| or_dash(rate.filter(|_| site.presence == Presence::Online).map(units::bit_rate));
    let heard = site.heard_seconds.map(|age| format!("{} ago", units::span(Duration::from_secs(age))));
    [
        site.name.clone(),
        site.word().into(),
        or_dash(facts.version.as_ref().map(|_| format!("{current} of {}", facts.shares.len()))),
        rate(facts.receive_bits_per_second),
        rate(facts.send_bits_per_second),
        or_dash(
            facts
                .policy
                .as_ref()
                .filter(|policy| policy.applied > 0)
                .map(|policy| policy.applied.to_string()),
        ),
        if site.is_self { "here".into() } else { or_dash(heard) },
    ]
}
