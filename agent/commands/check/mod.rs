//! `check`: the configuration as understood, with defaults filled in and paths made absolute.

mod bandwidth;
mod cache;
mod edge;
mod fleet;
mod jobs;
mod multicast;
mod peers;
mod proxy;
mod shares;
mod writing;

use std::path::Path;

use longhaul_transport::PeerId;
use serde_json::{Map, Value, json};

use crate::cli::Format;
use crate::config::Config;
use crate::exit::{Done, usage};
use crate::fleet::Steward;
use crate::home::Home;
use crate::report;

pub(crate) fn run(home: &Home, format: Format) -> anyhow::Result<Done> {
    let id = home.find_identity()?.map(|identity| identity.id());
    let mut config = Config::load(home, id).map_err(usage)?;
    config.warnings.extend(if id.is_some() { home.exposure() } else { Some(home.no_key()) });
    let in_force = Steward::look(home)?;
    // The policy in force may have added the share that a hook names.
    let (own, remaining) = (config.hook_warnings(), in_force.config.hook_warnings());
    config.warnings.retain(|warning| !own.contains(warning) || remaining.contains(warning));
    config.warnings.extend(in_force.policy.refusal());
    config.warnings.iter().for_each(report::warn);
    if format.json {
        report::print_json(&as_json(&config, home, id))?;
    } else {
        report::print(format_args!(
            "# {} is valid, and means:\n{}",
            home.config().display(),
            as_toml(&config)
        ))?;
    }
    Ok(Done::Fully)
}

fn as_toml(config: &Config) -> String {
    let mut tables = vec![format!("name = {}\nlisten = \"{}\"", text(&config.name), config.listen)];
    for (name, peer) in &config.peers {
        tables.extend(peers::as_toml(name, peer, &config.bandwidth.zone));
    }
    tables.extend(config.publish.iter().map(|(name, share)| shares::publish_as_toml(name, share)));
    tables.extend(config.subscribe.iter().map(|(name, share)| shares::subscribe_as_toml(name, share)));
    tables.push(cache::as_toml(&config.cache));
    tables.extend(edge::as_toml(&config.edge));
    let exemption = format!("exempt_lan = {}", config.exempt_lan);
    tables.push(bandwidth::as_toml("bandwidth", &config.bandwidth, Some(exemption)));
    tables.push(multicast::as_toml(&config.multicast));
    tables.extend(config.jobs.iter().map(jobs::as_toml));
    tables.extend(fleet::as_toml(config));
    tables.join("\n\n")
}

fn text(text: &str) -> toml::Value {
    text.into()
}

fn path_text(path: &Path) -> toml::Value {
    text(&path.to_string_lossy())
}

fn list(items: &[String]) -> toml::Value {
    items.to_vec().into()
}

/// Each key that has a value, after a line break.
fn lines<'a>(keys: impl IntoIterator<Item = (&'a str, Option<toml::Value>)>) -> String {
    keys.into_iter().filter_map(|(key, value)| Some(format!("\n{key} = {}", value?))).collect()
}

/// The same for keys that are named in JSON as they are in the file. TOML has no null, so those are left out.
fn lines_of_json(keys: &Map<String, Value>) -> String {
    lines(keys.iter().map(|(key, value)| (key.as_str(), toml::Value::try_from(value).ok())))
}

fn heading(group: &str, name: &str) -> String {
    if name.contains('.') { format!("{group}.\"{name}\"") } else { format!("{group}.{name}") }
}

fn as_json(config: &Config, home: &Home, id: Option<PeerId>) -> Value {
    let peers = config.peers.iter().map(|(name, peer)| (name.clone(), peers::as_json(peer)));
    let publish = config.publish.iter().map(|(name, share)| (name.clone(), shares::publish_as_json(share)));
    let subscribe =
        config.subscribe.iter().map(|(name, share)| (name.clone(), shares::subscribe_as_json(share)));
    json!({
        "home": home.folder().to_string_lossy(),
        "config": home.config().to_string_lossy(),
        "name": config.name,
        "id": id.map(|id| id.to_string()),
        "listen": config.listen,
        "peers": Map::from_iter(peers),
        "publish": Map::from_iter(publish),
        "subscribe": Map::from_iter(subscribe),
        "cache": cache::as_json(&config.cache),
        "bandwidth": bandwidth::as_json(&config.bandwidth, ("exempt_lan", Some(config.exempt_lan))),
        "nfs": config.edge.nfs.as_ref().map(edge::nfs_as_json),
        "http": config.edge.http.as_ref().map(|http| edge::http_as_json(http, &config.edge.proxy)),
        "proxy": proxy::as_json(&config.edge.proxy),
        "multicast": multicast::as_json(&config.multicast),
        "jobs": Vec::from_iter(config.jobs.iter().map(jobs::as_json)),
        "manager": fleet::manager(config),
        "admin": fleet::admin(config),
        "log": fleet::log(config),
        "hooks": fleet::hooks_as_json(config),
        "warnings": config.warnings,
    })
}

#[cfg(test)]
mod tests {
    use longhaul_transport::Identity;

    use super::*;

    #[test]
    fn what_is_printed_is_a_configuration_with_the_same_meaning() {
        let scratch = tempfile::tempdir().unwrap();
        let home = Home::locate(Some(scratch.path()), None).unwrap();
        let load = |text: &str| {
            std::fs::write(home.config(), text).unwrap();
            Config::load(&home, None).unwrap()
        };
        let [a, b, c] = [1, 2, 3].map(|seed| Identity::from_seed([seed; 32]).id());
        let config = load(&format!(
            r#"name = "x"
            peers."a.b" = {{ id = "{a}", address = ["::1", "hq.example.com"], cost = 3 }}
            peers.b = {{ id = "{b}", address = "192.0.2.1", source = "never" }}
            peers.c.id = "{c}"
            publish.p = {{ path = 'it"s\here', to = "b", exclude = "*.tmp", rescan = "90s", max_deletion = "5%" }}
            subscribe.s = {{ from = "a.b", mirror = "m", include = ["/a/", "b"], setuid = true, relay = false }}
            subscribe.u = {{ from = "c", freshness_patterns = {{ strict = "*.db", relaxed = ["/a/"] }}, max_age = "1h" }}
            nfs = {{ listen = "[::1]:1", allow = ["::1", "127.1.2.3/16"], portmapper = true }}
            http = {{}}
            manager = {{ peer = "a.b", folders = "f" }}
            admin = {{ listen = "[::1]:2", host_names = "Console.example", require_token = true }}
            log = {{ format = "JSON", access = "access.log" }}
            hook = [{{ command = "echo 'a'", on = "fail", timeout = "90s" }}, {{ command = ["x"], shares = "p" }}]
            cache = {{ size = "1.5 TB", path = "spool", reserve = "1 GB", eviction = "GDS" }}
            multicast = {{ group = "[ff15::1]:9", rate = "1.5 MB/s", ttl = 3, interface = "sat0" }}
            peers.c.bandwidth = {{ timetable = "Mon-00:00,512 Sat-10:00,1M:off 23:00,off", exempt = true }}
            [subscribe.t]
            from = "b"
            mirror = "t"
            automatic = false
            priority = "low"
            priorities = {{ low = "/old/", urgent = ["*.pdf", "*.doc"] }}
            [bandwidth]
            timezone = "asia/jerusalem"
            up = "1.5 MB/s"
            streams = 2
            window = [
                {{ days = "Fri-Mon", from = 22:00:00, to = "6:00", rate = "paused", streams = "unlimited" }},
                {{ days = ["Sun", "Wed"], from = "24:00", to = "1:00", down = "3 MiB/s" }},
                {{ days = "Tue", streams = 9 }},
            ]
            [[job]]
            name = "a"
            share = "t"
            path = ['/x\y/', "z"]
            cron = "0 2 * * Mon"
            min_size = "1 kB"
            rate = "1 Mbps"
            [[job]]
            name = "b"
            share = "s"
            action = "refresh"
            list = "list.txt"
            depth = 2
            at = 2027-01-31T22:00:00"#
        ));
        assert_eq!(load(&as_toml(&config)), config);
    }
}
