//! Fits what a policy says to one site: into the site's names, and within its bounds.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use longhaul_transport::{Allowance, PeerId, Schedule, WEEK_MINUTES, Window};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::scopes::{CACHE_KEYS, PEER_KEYS, SCOPE_KEYS, SUBSCRIBE_KEYS};
use super::{Policy, layers, scopes};
use crate::config::table::{Field, Problem, Table, closest};
use crate::config::{Config, Own, bandwidth, folders, quantities, text};
use crate::home::Home;

struct Fitting<'a> {
    own: &'a Own,
    policy: &'a Policy,
    home: &'a Home,
    /// Origins that the site does not list. They are known by their keys alone.
    strangers: BTreeMap<String, PeerId>,
}

pub(super) fn apply(own: &Own, layer: DeTable<'_>, policy: &Policy, home: &Home) -> Result<Config, Problem> {
    let (scope, document) = (Table::top(&layer, &SCOPE_KEYS)?, text::document(&own.text)?);
    let mut fitting = Fitting { own, policy, home, strangers: BTreeMap::new() };
    scopes::check_size(&scope)?;
    let subscriptions = fitting.subscriptions(&scope)?;
    let peers = fitting.peers(&scope)?;
    let mut merged = DeTable::new();
    merged.extend([
        entry("subscribe", 0..0, DeValue::Table(subscriptions)),
        entry("peers", 0..0, DeValue::Table(peers)),
    ]);
    let has_proxy = !own.config.edge.proxy.hosts.is_empty();
    for (key, value) in &layer {
        let value = match &**key.get_ref() {
            "job" => Spanned::new(value.span(), fitting.jobs(value, &layer, has_proxy)),
            "cache" => value.clone(),
            "proxy" if has_proxy => value.clone(),
            _ => continue,
        };
        merged.insert(key.clone(), value);
    }
    layers::overlay(&mut merged, &document);
    let mut config = Config::read(&merged, home, own.id)?;
    // Or a policy could let anybody read what the site publishes to every peer.
    config.peers.iter_mut().for_each(|(name, peer)| peer.is_key_only = fitting.strangers.contains_key(name));
    if let Some(size) = scope.table("cache", &CACHE_KEYS)?.and_then(|cache| cache.get("size")) {
        config.cache.space.size_bytes = config.cache.space.size_bytes.min(size.parse(quantities::size)?);
    }
    let names_zone =
        |table: Option<&Spanned<DeValue<'_>>>| table.and_then(|it| it.get_ref().get("timezone")).is_some();
    tighten(&mut config.bandwidth, &scope, names_zone(document.get("bandwidth")))?;
    for (name, table) in scope.named_tables("peers", &PEER_KEYS)? {
        if let Some((name, peer)) =
            fitting.peer(&name).and_then(|name| config.peers.get_mut(&name).map(|it| (name, it)))
        {
            let own =
                document.get("peers").and_then(|it| it.get_ref().get(&*name)?.get_ref().get("bandwidth"));
            tighten(&mut peer.bandwidth, &table, names_zone(own.or(document.get("bandwidth"))))?;
        }
    }
    Ok(config)
}

impl Fitting<'_> {
    /// What the site calls the peer that the policy calls `name`.
    fn peer(&self, name: &str) -> Option<String> {
        let mut peers = self.own.config.peers.iter();
        let found = match self.policy.names.get(name) {
            Some(id) => peers.find(|(_, peer)| peer.id == *id),
            None => peers.find(|(own, _)| *own == name),
        };
        found.map(|(name, _)| name.clone()).or_else(|| self.strangers.contains_key(name).then(|| name.into()))
    }

    fn subscriptions<'a>(&mut self, scope: &Table<'a>) -> Result<DeTable<'a>, Problem> {
        let mut fitted = DeTable::new();
        for (name, table) in scope.named_tables("subscribe", &SUBSCRIBE_KEYS)? {
            let (own, place) = (self.own.config.subscribe.get(&name), table.place());
            let from = table.get("from");
            let origin = from.as_ref().map(Field::text).transpose()?.map(str::trim);
            let is_origin =
                origin.is_some_and(|origin| self.policy.names.get(origin).copied() == self.own.id);
            if is_origin || self.own.config.publish.contains_key(&name) {
                continue;
            }
            let mut keys = table.entries().clone();
            if own.is_none() {
                let manager = || self.own.config.manager.as_ref().map(|manager| manager.peer.clone());
                let origin =
                    from.map(|field| field.parse(|name| self.origin(name))).transpose()?.or_else(manager);
                keys.extend(
                    origin.map(|origin| entry("from", place.clone(), DeValue::String(origin.into()))),
                );
            }
            if let Some(field) =
                table.get("mirror").filter(|_| own.is_none_or(|own| own.settings.mirror.is_none()))
            {
                let mirror = self.mirror(Path::new(field.text()?)).map_err(|why| field.problem(why))?;
                let mirror = DeValue::String(mirror.to_string_lossy().into_owned().into());
                keys.extend([entry("mirror", field.place(), mirror)]);
            }
            fitted.extend([entry(&name, place, DeValue::Table(keys))]);
        }
        Ok(fitted)
    }

    fn origin(&mut self, name: &str) -> Result<String, String> {
        if let Some(own) = self.peer(name) {
            return Ok(own);
        }
        match self.policy.names.get(name) {
            Some(_) if self.own.config.peers.contains_key(name) => {
                Err(format!("this site's peer {name:?} has another id than the manager's"))
            }
            Some(&id) => {
                self.strangers.insert(name.into(), id);
                Ok(name.into())
            }
            None => Err(match closest(name, self.policy.names.keys().map(String::as_str)) {
                Some(meant) => format!("there is no site {name:?}; did you mean {meant:?}?"),
                None => format!("neither the manager nor this site has a peer {name:?}"),
            }),
        }
    }

    /// Never deeper than directly in an allowed folder: further down, a mirror may have put a symlink in its path.
    fn mirror(&self, wanted: &Path) -> Result<PathBuf, String> {
        let allowed = self.own.config.manager.as_ref().map_or(&[][..], |manager| &manager.folders);
        let first =
            allowed.first().ok_or("this site allows policy no folder; it needs `folders` in [manager]")?;
        let (path, real) = (first.join(wanted), |path: &Path| folders::resolve(path, self.home));
        let is_in =
            |folder: &PathBuf| path.parent() == Some(folder) && real(&path).parent() == Some(&real(folder));
        let mut published = self
            .own
            .config
            .publish
            .iter()
            .filter_map(|(name, it)| Some((name, it.settings.source.folder()?)));
        if let Some((share, _)) = published.find(|(_, folder)| real(folder).starts_with(real(&path))) {
            return Err(format!("{} holds the share {share}, which this site publishes", path.display()));
        }
        if allowed.iter().any(is_in) {
            return Ok(path);
        }
        let allowed = Vec::from_iter(allowed.iter().map(|folder| folder.display().to_string())).join(", ");
        Err(format!("{} is not directly in a folder that this site allows ({allowed})", path.display()))
    }

    /// What is said of a peer that the site lacks is left out. So are the limits, which are not merged by key.
    fn peers<'a>(&self, scope: &Table<'a>) -> Result<DeTable<'a>, Problem> {
        let mut tables = BTreeMap::from_iter(self.strangers.iter().map(|(name, id)| {
            (name.clone(), DeTable::from_iter([entry("id", 0..0, DeValue::String(id.to_string().into()))]))
        }));
        for (name, table) in scope.named_tables("peers", &PEER_KEYS)? {
            let keys = table.entries().clone().into_iter().filter(|(key, _)| key.get_ref() != "bandwidth");
            if let Some(name) = self.peer(&name) {
                tables.entry(name).or_default().extend(keys);
            }
        }
        Ok(tables.into_iter().map(|(name, keys)| entry(&name, 0..0, DeValue::Table(keys))).collect())
    }

    /// The policy's jobs, less those for a share that the site publishes or a proxy that it does not have.
    fn jobs<'a>(&self, jobs: &Spanned<DeValue<'a>>, layer: &DeTable<'a>, has_proxy: bool) -> DeValue<'a> {
        let origin = |share: &str| {
            let from = layers::text_of(layer.get("subscribe")?.get_ref().get(share)?.get_ref(), "from")?;
            self.policy.names.get(from).copied()
        };
        let applies = |job: &Spanned<DeValue<'_>>| match layers::text_of(job.get_ref(), "share") {
            Some(share) => !self.own.config.publish.contains_key(share) && origin(share) != self.own.id,
            None => has_proxy,
        };
        DeValue::Array(layers::items(jobs.get_ref(), jobs).into_iter().filter(applies).collect())
    }
}

type Entry<'a> = (Spanned<toml::de::DeString<'a>>, Spanned<DeValue<'a>>);

fn entry<'a>(key: &str, place: Range<usize>, value: DeValue<'a>) -> Entry<'a> {
    (Spanned::new(place.clone(), key.to_owned().into()), Spanned::new(place, value))
}

/// Makes `own` the stricter, in each minute, of itself and the `bandwidth` in `parent`. A week has one time zone,
/// which stays the site's if it `names_zone` or has windows.
fn tighten(own: &mut Schedule, parent: &Table<'_>, names_zone: bool) -> Result<(), Problem> {
    let Some(table) = parent.table("bandwidth", &bandwidth::POLICY_KEYS)? else { return Ok(()) };
    let theirs = bandwidth::schedule(&table, &own.zone, &mut Vec::new())?;
    let stricter = |a: Allowance, b: Allowance| Allowance {
        up: a.up.min(b.up),
        down: a.down.min(b.down),
        streams: a.streams.into_iter().chain(b.streams).min(),
    };
    let (otherwise, mut windows) = (stricter(own.otherwise, theirs.otherwise), Vec::<Window>::new());
    for minute in 0..WEEK_MINUTES {
        let allowance = stricter(own.in_minute(minute), theirs.in_minute(minute));
        match windows.last_mut() {
            Some(last) if last.allowance == allowance => last.minutes += 1,
            _ => windows.push(Window { start: minute, minutes: 1, allowance }),
        }
    }
    windows.retain(|window| window.allowance != otherwise);
    let zone = if names_zone || !own.windows.is_empty() { own.zone.clone() } else { theirs.zone };
    *own = Schedule { zone, otherwise, windows, overridden: None };
    Ok(())
}
