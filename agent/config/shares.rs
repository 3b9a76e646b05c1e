//! The `[publish.NAME]` and `[subscribe.NAME]` tables.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use longhaul_engine::{Freshness, PublishSettings, Readers, ShareSettings, SourcePolicy, SubscribeSettings};
use longhaul_lar::Source;

use super::folders::{self, Folder, Use};
use super::peers::{self, Peers};
use super::table::{Keys, Problem, Table};
use super::writing::{self, Site};
use super::{freshness, paths, priorities, remote, values};
use crate::home::Home;
use crate::remote::RemoteSettings;

pub(crate) const DEFAULT_RESCAN: Duration = Duration::from_secs(10 * 60);
/// A service tells of no changes.
const DEFAULT_POLL: Duration = Duration::from_secs(60);
pub(crate) const DEFAULT_MAX_DELETION_PERCENT: u8 = 50;

const PUBLISH_KEYS: Keys = Keys {
    known: &[
        "path",
        "url",
        "endpoint",
        "region",
        "credentials",
        "owner",
        "umask",
        "to",
        "include",
        "exclude",
        "rescan",
        "watch",
        "lend",
        "max_deletion",
        "priority",
        "priorities",
        "writers",
        "conflicts",
        "lease",
        "write_through",
        "write_through_window",
        "keep_local",
    ],
    reserved: &[],
    mistaken: &[
        ("source", "url"),
        ("bucket", "url"),
        ("user", "credentials"),
        ("password", "credentials"),
        ("access_key_id", "credentials"),
        ("secret_access_key", "credentials"),
        ("poll", "rescan"),
        ("write", "writers"),
        ("writable", "writers"),
        ("policy", "conflicts"),
        ("local", "keep_local"),
        ("mirror", "path"),
        ("folder", "path"),
        ("dir", "path"),
        ("from", "to"),
        ("peers", "to"),
        ("readers", "to"),
        ("ignore", "exclude"),
    ],
};

pub(super) const SUBSCRIBE_KEYS: Keys = Keys {
    known: &[
        "from",
        "mirror",
        "relay",
        "lend",
        "include",
        "exclude",
        "rescan",
        "setuid",
        "automatic",
        "priority",
        "priorities",
        "freshness",
        "freshness_patterns",
        "max_age",
        "disconnected",
        "weak",
        "weak_rtt",
        "weak_loss",
        "journal_size",
        "write_through",
        "write_through_window",
        "keep_local",
    ],
    reserved: &[],
    mistaken: &[
        ("offline", "disconnected"),
        ("journal", "journal_size"),
        ("local", "keep_local"),
        ("path", "mirror"),
        ("folder", "mirror"),
        ("dir", "mirror"),
        ("to", "mirror"),
        ("origin", "from"),
        ("peer", "from"),
        ("ignore", "exclude"),
        ("serve", "relay"),
        ("forward", "relay"),
        ("consistency", "freshness"),
        ("ttl", "max_age"),
    ],
};

/// The keys of a subscription that say what a mirror takes, and how.
const MIRROR_KEYS: &[&str] =
    &["include", "exclude", "rescan", "setuid", "automatic", "priority", "priorities"];

/// A share's settings, beside the names and patterns that they were made from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Publish {
    pub(crate) settings: PublishSettings,
    pub(crate) remote: Option<RemoteSettings>,
    pub(crate) to: Vec<String>,
    pub(crate) include: Vec<String>,
    pub(crate) exclude: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Subscribe {
    pub(crate) settings: SubscribeSettings,
    pub(crate) from: String,
    pub(crate) freshness_patterns: Vec<(Freshness, Vec<String>)>,
    pub(crate) include: Vec<String>,
    pub(crate) exclude: Vec<String>,
}

impl From<&Publish> for ShareSettings {
    fn from(share: &Publish) -> Self {
        Self::Publish(share.settings.clone())
    }
}

impl From<&Subscribe> for ShareSettings {
    fn from(share: &Subscribe) -> Self {
        Self::Subscribe(share.settings.clone())
    }
}

#[derive(Default)]
pub(super) struct Shares<'a> {
    pub(super) publish: BTreeMap<String, Publish>,
    pub(super) subscribe: BTreeMap<String, Subscribe>,
    pub(super) folders: Vec<Folder<'a>>,
    pub(super) warnings: Vec<String>,
}

pub(super) fn read<'a>(
    top: &Table<'a>,
    site: Site<'_>,
    peers: &Peers,
    home: &Home,
) -> Result<Shares<'a>, Problem> {
    let mut shares = Shares::default();
    for (name, table) in top.named_tables("publish", &PUBLISH_KEYS)? {
        let (remote, source) = match remote::read(&name, &table, home, &mut shares.warnings)? {
            Some((remote, source)) => (Some(remote), source),
            None => {
                let field =
                    table.require("path", "the folder to publish, unless it has the `url` of a service")?;
                if field.text()?.contains("://") {
                    return Err(field.problem("it takes a folder; a bucket or a server is a `url`"));
                }
                let folder = paths::path(&field, home)?;
                shares.folders.push(Folder::new(&name, Use::Published, &folder, field, home));
                (None, Source::Folder(folder))
            }
        };
        let share = publish(&table, source, remote, site, peers, home.confirm_command(&name))?;
        if share.to.is_empty() {
            shares.warnings.push(format!("nobody may read share `{name}`, since its `to` is empty"));
        }

        shares.publish.insert(name, share);
    }
    for (name, table) in top.named_tables("subscribe", &SUBSCRIBE_KEYS)? {
        if shares.publish.contains_key(&name) {
            return Err(table.problem(format_args!(
                "has the same name as [publish.{name}]; an agent cannot both publish a share and subscribe to it"
            )));
        }
        let mirror = table.optional("mirror", |field| paths::path(field, home))?;
        let share = subscribe(&table, mirror, site, peers, home.confirm_command(&name))?;
        if let Some((mirror, field)) = share.settings.mirror.as_ref().zip(table.get("mirror")) {
            shares.folders.push(Folder::new(&name, Use::Mirror, mirror, field, home));
        }
        shares.warnings.extend(futility(&name, &share.settings, peers));
        shares.subscribe.insert(name, share);
    }
    shares.warnings.extend(folders::check(&shares.folders, home)?);
    Ok(shares)
}

fn publish(
    table: &Table<'_>,
    source: Source,
    remote: Option<RemoteSettings>,
    site: Site<'_>,
    peers: &Peers,
    confirm_command: String,
) -> Result<Publish, Problem> {
    let (mut to, mut ids) = (Vec::new(), Vec::new());
    for item in
        table.require("to", "the peers that may read it, such as [\"haifa\"], or [\"*\"] for all")?.items()
    {
        let name = item.text()?.trim();
        if name != "*" {
            ids.push(peers::find(peers, &item)?);
        }
        to.push(name.to_owned());
    }
    let (include, exclude, filter) = paths::filter(table)?;
    let max_deletion = table.parse("max_deletion", values::percentage)?;
    let readers = if to.iter().any(|name| name == "*") { Readers::AnyPeer } else { Readers::Only(ids) };
    let settings = PublishSettings {
        source,
        writers: writing::of_origin(table, site, peers, &readers)?,
        to: readers,
        barred: Vec::new(),
        filter,
        rescan: rescan(table, if remote.is_some() { DEFAULT_POLL } else { DEFAULT_RESCAN })?,
        watch: table.flag("watch", remote.is_none())?,
        lend: table.flag("lend", remote.is_none())?,
        max_deletion_percent: max_deletion.unwrap_or(DEFAULT_MAX_DELETION_PERCENT),
        priorities: priorities::read(table)?,
        confirm_command,
    };
    Ok(Publish { settings, remote, to, include, exclude })
}

fn subscribe(
    table: &Table<'_>,
    mirror: Option<PathBuf>,
    site: Site<'_>,
    peers: &Peers,
    confirm_command: String,
) -> Result<Subscribe, Problem> {
    let from = table.require("from", "the peer that publishes the share")?;
    if let (None, Some(field)) = (&mirror, table.first_of(MIRROR_KEYS)) {
        return Err(field.problem(
            "it applies only to a mirror, and without `mirror` the share is cached on demand; \
             add `mirror`, the folder to keep the share in, or remove this key",
        ));
    }
    let (include, exclude, filter) = paths::filter(table)?;
    let (freshness, freshness_patterns) = freshness::read(table)?;
    let settings = SubscribeSettings {
        freshness,
        writing: writing::of_subscriber(table, site)?,
        from: peers::find(peers, &from)?,
        mirror,
        relay: table.flag("relay", true)?,
        lend: table.flag("lend", true)?,
        filter,
        setuid: table.flag("setuid", false)?,
        automatic: table.flag("automatic", true)?,
        priorities: priorities::read(table)?,
        rescan: rescan(table, DEFAULT_RESCAN)?,
        confirm_command,
    };
    Ok(Subscribe { settings, freshness_patterns, from: from.parse(values::name)?, include, exclude })
}

/// Why no file of a subscription would ever be here.
fn futility(name: &str, share: &SubscribeSettings, peers: &Peers) -> Option<String> {
    if peers.values().all(|peer| peer.source == SourcePolicy::Never) {
        return Some(format!("share `{name}` cannot be fetched, since every peer has `source = \"never\"`"));
    }
    let why = "it has no `mirror` and `lend = false` keeps it out of the cache";
    (share.mirror.is_none() && !share.lend).then(|| format!("nothing of share `{name}` is kept, since {why}"))
}

fn rescan(table: &Table<'_>, default: Duration) -> Result<Duration, Problem> {
    Ok(table.parse("rescan", values::duration)?.unwrap_or(default))
}
