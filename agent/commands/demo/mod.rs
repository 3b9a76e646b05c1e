//! `demo`: several real agents on loopback distribute a folder, and the copies are checked without
//! their help.

mod compare;
mod sample;
mod scratch;
mod site;
mod staying;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, bail};
use longhaul_engine::PathReport;

use self::scratch::Scratch;
use self::site::{Plan, SHARE, Site, Stage};
use crate::cli::{DemoArgs, Format};
use crate::exit::{Done, usage};
use crate::report::{self, summary, units};
use crate::signals::Stop;

/// The origin is first, and every site comes after those that it dials. On loopback no link is dearer than
/// another, so the branches are told which one stands for the ocean.
const TOPOLOGY: &[Plan] = &[
    Plan { name: "hq", dials: &[], fallback: None },
    Plan { name: "regional", dials: &["hq"], fallback: None },
    Plan { name: "haifa", dials: &["regional"], fallback: Some("hq") },
    Plan { name: "lisbon", dials: &["regional"], fallback: Some("hq") },
];

const MAX_DIFFERENCES_SHOWN: usize = 20;

pub(crate) async fn run(args: DemoArgs) -> anyhow::Result<Done> {
    let given = args.dir.as_deref().map(real_folder).transpose()?;
    let mut stop = Stop::for_command()?;
    let copies = TOPOLOGY.len() as u64 - 1;
    let place = {
        let given = given.clone();
        off_thread(move || match given {
            Some(folder) => {
                scratch::find_room(scratch::disk_use(&folder).saturating_mul(copies), Some(&folder))
            }
            None => scratch::find_room(sample::DISK_BYTES * (copies + 1), None),
        })
    };
    let scratch = tokio::select! {
        place = place => Scratch::create(&place?)?,
        () = stop.requested() => bail!("interrupted"),
    };
    let (mut sites, generated) = (Vec::new(), given.is_none());
    let source = given.unwrap_or_else(|| scratch.path().join("files"));
    let stage = Stage { scratch: scratch.path(), source: &source, generated, has_console: args.stay };
    let mut result = tokio::select! {
        result = show(stage, &mut sites) => result,
        () = stop.requested() => Err(anyhow::anyhow!("interrupted")),
    };
    if args.stay && result.is_ok() {
        tokio::select! {
            Err(error) = staying::stay(stage, &sites[0]) => result = Err(error),
            () = stop.requested() => {}
        }
    }
    for site in sites.into_iter().rev() {
        site.stop().await;
    }
    result
}

fn real_folder(path: &Path) -> anyhow::Result<PathBuf> {
    std::fs::read_dir(path)
        .and_then(|_| std::fs::canonicalize(path))
        .map_err(|error| usage(format_args!("cannot distribute {}: {error}", path.display())))
}

async fn show(stage: Stage<'_>, sites: &mut Vec<Site>) -> anyhow::Result<Done> {
    let Stage { source, generated, .. } = stage;
    if generated {
        sample::create(source).context("cannot write the sample files")?;
    }
    let started = Instant::now();
    site::start_all(TOPOLOGY, stage, sites).await?;
    report::print(format_args!("Started {} on this machine:", units::count(sites.len() as u64, "agent")))?;
    print_indented(&sites.iter().map(Site::description).collect::<Vec<_>>())?;

    let what = if generated { "generated files".to_owned() } else { source.display().to_string() };
    report::print(format_args!("\nDistributing {what} as the share `{SHARE}`."))?;
    let mut links = Vec::new();
    let mut done = distribute(sites, source, started, &mut links).await?;
    if generated && done == Done::Fully {
        report::print(format_args!("\nAt {}: {}.", sites[0].name(), sample::CHANGES))?;
        sample::change(source).context("cannot change the sample files")?;
        done = distribute(sites, source, Instant::now(), &mut links).await?;
    }
    Ok(done)
}

/// Brings every site up to date, checks the copies, and prints the traffic since `links` was filled.
async fn distribute(
    sites: &mut [Site],
    source: &Path,
    started: Instant,
    links: &mut Vec<Link>,
) -> anyhow::Result<Done> {
    let (mut done, mut excused) = (Done::Fully, Vec::new());
    for site in sites.iter_mut() {
        let errand = site.sync(started).await?;
        if summary::conclude(site.name(), &errand, Format { json: false })? == Done::Partly {
            done = Done::Partly;
        }
        excused.extend(errand.outcome.share.outstanding);
    }
    for site in &sites[1..] {
        check_copy(site, source, &excused).await?;
    }
    let exception = if done == Done::Partly { ", except for the outstanding paths" } else { "" };
    report::print(format_args!(
        "Every copy equals the original in content, types, modes, times and links{exception}.\n\
         What crossed each link, with all overhead:"
    ))?;
    let before = std::mem::replace(links, measure_links(sites).await?);
    let round: Vec<Link> =
        links.iter().enumerate().map(|(index, link)| link.since(before.get(index))).collect();
    print_traffic(&round, sites[0].name())?;
    Ok(done)
}

fn print_traffic(links: &[Link], origin: &str) -> anyhow::Result<()> {
    let row = |Link { from, to, down_bytes, up_bytes }: &Link| {
        [format!("{from} -> {to}"), units::bytes(*down_bytes), format!("({} back)", units::bytes(*up_bytes))]
    };
    print_indented(&links.iter().map(row).collect::<Vec<_>>())?;
    let total: u64 = links.iter().map(|link| link.down_bytes).sum();
    let direct: u64 = links.iter().filter(|link| link.from == origin).map(|link| link.down_bytes).sum();
    report::print(format_args!(
        "Of the {} that the sites received, {origin} sent {}, and the regional office the rest.",
        units::bytes(total),
        units::bytes(direct)
    ))
}

async fn check_copy(site: &Site, source: &Path, excused: &[PathReport]) -> anyhow::Result<()> {
    let (original, copy) = (source.to_owned(), site.mirror());
    let mut differences = off_thread(move || Ok(compare::differences(&original, &copy))).await?;
    differences
        .retain(|found| !excused.iter().any(|report| Path::new(&found.path).starts_with(&report.path)));
    if differences.is_empty() {
        return Ok(());
    }
    let shown = differences
        .iter()
        .take(MAX_DIFFERENCES_SHOWN)
        .map(|found| format!("\n  {}: {}", found.path, found.reason));
    bail!(
        "the copy at {} differs from the original in {}; did the original change meanwhile?{}",
        site.name(),
        units::count(differences.len() as u64, "path"),
        String::from_iter(shown)
    )
}

/// Bytes since the start, as the site that dialled counts them.
struct Link {
    from: String,
    to: &'static str,
    down_bytes: u64,
    up_bytes: u64,
}

impl Link {
    fn since(&self, earlier: Option<&Self>) -> Self {
        let (down, up) = earlier.map_or((0, 0), |old| (old.down_bytes, old.up_bytes));
        Self {
            from: self.from.clone(),
            to: self.to,
            down_bytes: self.down_bytes.saturating_sub(down),
            up_bytes: self.up_bytes.saturating_sub(up),
        }
    }
}

async fn measure_links(sites: &[Site]) -> anyhow::Result<Vec<Link>> {
    let mut links = Vec::new();
    for site in sites {
        links.extend(site.dialled_peers().await?.into_iter().map(|peer| Link {
            from: peer.name,
            to: site.name(),
            down_bytes: peer.received_bytes,
            up_bytes: peer.sent_bytes,
        }));
    }
    links.sort_by_key(|link| sites.iter().position(|site| site.name() == link.from));
    Ok(links)
}

fn print_indented<const N: usize>(rows: &[[String; N]]) -> anyhow::Result<()> {
    report::columns(rows).iter().try_for_each(|line| report::print(format_args!("  {line}")))
}

/// Runs a long walk of a folder where it does not keep Ctrl-C waiting.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
