//! The `[[job]]` tables.

use jiff::tz::TimeZone;
use longhaul_engine::{Action, Class};

use super::shares::Shares;
use super::table::{Field, Keys, Problem, Table, closest};
use super::{bandwidth, calendar, paths, priorities, quantities, values};
use crate::edge::ProxySettings;
use crate::home::Home;
use crate::jobs::{self, Definition, Order, SharePath, When};

const KEYS: Keys = Keys {
    known: &[
        "name", "share", "urls", "url_list", "action", "path", "include", "exclude", "list", "depth",
        "min_size", "max_size", "priority", "rate", "cron", "at", "timezone",
    ],
    reserved: &[],
    mistaken: &[
        ("url", "urls"),
        ("schedule", "cron"),
        ("every", "cron"),
        ("when", "cron"),
        ("time", "at"),
        ("limit", "rate"),
        ("pattern", "include"),
        ("folder", "path"),
        ("files_from", "list"),
        ("max_depth", "depth"),
        ("tz", "timezone"),
    ],
};

/// `zone` is the agent's.
pub(super) fn read(
    top: &Table<'_>,
    shares: &Shares<'_>,
    proxy: &ProxySettings,
    zone: &TimeZone,
    home: &Home,
    warnings: &mut Vec<String>,
) -> Result<Vec<Definition>, Problem> {
    let mut definitions = Vec::<Definition>::new();
    for table in top.tables("job", &KEYS)? {
        let field = table.require("name", "what `longhaul jobs` is to call it, such as \"nightly\"")?;
        let name = field.parse(values::name)?;
        if name.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(field.problem("numbers are the ids of `fetch` commands; put a letter in the name"));
        }
        if definitions.iter().any(|other| other.name == name) {
            return Err(field.problem(format_args!("an earlier job is called {name:?} too")));
        }
        let is_of_urls = table.first_of(&["urls", "url_list"]).is_some();
        let order = if is_of_urls { web_order(&table, proxy, home)? } else { order(&table, shares, home)? };
        let check =
            |list| if is_of_urls { jobs::read_urls(list).map(drop) } else { jobs::read_list(list).map(drop) };
        if let Some(Err(why)) = order.list.as_deref().map(check) {
            warnings.push(format!("job `{name}` cannot run as things are: {why}"));
        }
        definitions.push(Definition { name, order, when: when(&table, zone)? });
    }
    Ok(definitions)
}

fn order(table: &Table<'_>, shares: &Shares<'_>, home: &Home) -> Result<Order, Problem> {
    let action = table.parse("action", action)?.unwrap_or_default();
    let share = table
        .require("share", "the subscription to work on, unless it has `urls`")?
        .parse(|name| subscription(name, action, shares))?;
    let (include, exclude, _) = paths::filter(table)?;
    let size = |key| table.parse(key, quantities::size);
    let order = Order {
        share,
        action,
        paths: table.optional("path", share_paths)?.unwrap_or_default(),
        list: table.optional("list", |field| paths::path(field, home))?,
        include,
        exclude,
        depth: table.parse("depth", quantities::depth)?,
        min_bytes: size("min_size")?,
        max_bytes: size("max_size")?,
        ..paced(table)?
    };
    order.check().map_err(|why| table.problem(format_args!("cannot be done: {why}")))?;
    Ok(order)
}

fn paced(table: &Table<'_>) -> Result<Order, Problem> {
    let rate = table.parse("rate", quantities::moving_limit)?;
    let priority = table.parse("priority", priorities::class)?.unwrap_or(Class::High);
    Ok(Order { priority, bits_per_second: rate.unwrap_or_default().bits_per_second(), ..Order::default() })
}

fn web_order(table: &Table<'_>, proxy: &ProxySettings, home: &Home) -> Result<Order, Problem> {
    let of_files = ["share", "action", "path", "list", "include", "exclude", "depth", "min_size", "max_size"];
    if let Some(field) = table.first_of(&of_files) {
        return Err(field.problem("it does not apply to a job of URLs"));
    }
    if proxy.hosts.is_empty() {
        return Err(
            table.problem("has URLs, but there is no proxy to keep them; it needs `proxy_hosts` in [http]")
        );
    }
    let urls = table.items("urls").map(|item| super::proxy::url(&item, proxy)).collect::<Result<_, _>>()?;
    Ok(Order {
        urls: Some(urls),
        list: table.optional("url_list", |field| paths::path(field, home))?,
        ..paced(table)?
    })
}

fn subscription(name: &str, action: Action, shares: &Shares<'_>) -> Result<String, String> {
    if let Some(share) = shares.subscribe.get(name) {
        let is_possible = share.settings.mirror.is_some() || action == Action::Fetch;
        return is_possible.then(|| name.to_owned()).ok_or_else(|| jobs::no_mirror(name, action));
    }
    if shares.publish.contains_key(name) {
        return Err(format!("{name:?} is published here; a job belongs at the site that subscribes to it"));
    }
    Err(match closest(name, shares.subscribe.keys().map(String::as_str)) {
        Some(meant) => format!("there is no subscription {name:?}; did you mean {meant:?}?"),
        None => format!("there is no subscription {name:?}; it needs a [subscribe.NAME] table"),
    })
}

fn action(text: &str) -> Result<Action, String> {
    [Action::Fetch, Action::Refresh, Action::Invalidate]
        .into_iter()
        .find(|&action| jobs::verb(action).eq_ignore_ascii_case(text))
        .ok_or_else(|| format!("{text:?} is not an action; they are fetch, refresh and invalidate"))
}

fn share_paths(field: &Field<'_>) -> Result<Vec<SharePath>, Problem> {
    let path = |item: &Field<'_>| SharePath::new(item.text()?.as_bytes()).map_err(|why| item.problem(why));
    match &field.items()[..] {
        [] => Err(field.problem("no path is named; for the whole share, leave `path` out")),
        items => items.iter().map(path).collect(),
    }
}

fn when(table: &Table<'_>, default_zone: &TimeZone) -> Result<When, Problem> {
    let zone = bandwidth::zone(table, default_zone)?;
    match (table.get("cron"), table.get("at"), table.get("timezone")) {
        (Some(_), Some(at), _) => Err(at.problem("a job has `cron` or `at`, but not both")),
        (Some(cron), None, _) => cron.parse(|text| When::cron(text, zone)),
        (None, Some(at), _) => at.parse_time(|text| calendar::moment(text, &zone)).map(When::At),
        (None, None, Some(zone)) => Err(zone.problem("it means nothing without `cron` or `at`")),
        (None, None, None) => Ok(When::Configured),
    }
}
