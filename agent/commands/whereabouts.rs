//! `where`: which sites hold the current version of a file, and how much of it.

use longhaul_engine::{Holds, Site, Whereabouts};

use crate::cli::WhereArgs;
use crate::control;
use crate::exit::{Done, usage};
use crate::home::Home;
use crate::jobs::SharePath;
use crate::report::{self, units};

pub(crate) async fn run(home: &Home, args: WhereArgs) -> anyhow::Result<Done> {
    let (share, path) = SharePath::with_share(&args.target).map_err(usage)?;
    if path.is_top() {
        return Err(usage("name a file within the share, as in `media/video/intro.mp4`"));
    }
    let found = control::locate(home, share.clone(), path).await?;
    if args.format.json {
        report::print_json(&found)?;
    } else {
        report::print(lines(&share, &found).join("\n"))?;
    }
    Ok(Done::Fully)
}

fn lines(share: &str, found: &Whereabouts) -> Vec<String> {
    let row = |(index, site): (usize, &Site)| {
        let remarks = [
            (index == 0).then(|| "here".to_owned()),
            site.is_origin.then(|| "origin".to_owned()),
            site.via.as_ref().map(|via| format!("via {via}")),
        ];
        [
            site.name.clone(),
            holding(site, found.bytes),
            Vec::from_iter(remarks.into_iter().flatten()).join(", "),
        ]
    };
    let rows: Vec<_> = found.sites.iter().enumerate().map(row).collect();
    let mut lines = vec![format!("{share}/{}: {}", found.path, units::bytes(found.bytes))];
    lines.extend(report::columns(&rows).iter().map(|line| format!("  {line}")));
    lines
}

fn holding(site: &Site, bytes: u64) -> String {
    // Rounded down, so that only the whole is 100%.
    let percent = u128::from(site.held_bytes) * 100 / u128::from(bytes.max(1));
    let amount = format!("{} ({percent}%)", units::bytes(site.held_bytes));
    match site.holds {
        Holds::All => "all".to_owned(),
        Holds::Fetching => format!("fetching, has {amount}"),
        Holds::Part => format!("part, {amount}"),
        Holds::Nothing => "nothing".to_owned(),
        Holds::Unknown => "unknown: no answer".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_site_has_a_line_with_what_it_holds_and_how_it_is_reached() {
        let site =
            |name: &str, holds, held_bytes| Site { name: name.into(), holds, held_bytes, ..Site::default() };
        let sites = vec![
            site("haifa", Holds::Fetching, (4 << 20) - 1),
            site("regional", Holds::Part, 1 << 20),
            Site { is_origin: true, via: Some("regional".into()), ..site("hq", Holds::All, 4 << 20) },
            site("acre", Holds::Nothing, 0),
            site("eilat", Holds::Unknown, 0),
        ];
        assert_eq!(
            lines("media", &Whereabouts { path: "a/b".into(), bytes: 4 << 20, sites }),
            [
                "media/a/b: 4.0 MiB",
                "  haifa     fetching, has 4.0 MiB (99%)  here",
                "  regional  part, 1.0 MiB (25%)",
                "  hq        all                          origin, via regional",
                "  acre      nothing",
                "  eilat     unknown: no answer",
            ]
        );
    }
}
