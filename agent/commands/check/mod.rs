//! `check`: the configuration as understood, with defaults filled in and paths made absolute.

mod bandwidth;
mod edge;
mod fleet;
mod jobs;
mod multicast;
mod web;
mod writing;

use std::path::Path;
use std::time::Duration;

use longhaul_transport::{PeerId, Schedule};
use serde_json::{Map, Value, json};

use crate::cli::Format;
use crate::config::writing::writer_names;
use crate::config::{Config, eviction_word, source_word};
use crate::exit::{Done, usage};
use crate::fleet::Steward;
use crate::home::Home;
use crate::report::{self, units};

pub(crate) fn run(home: &Home, format: Format) -> anyhow::Result<Done> {
    let id = home.find_identity()?.map(|identity| identity.id());
    let mut config = Config::load(home, id).map_err(usage)?;
    config.warnings.extend(if id.is_some() { home.exposure() } else { Some(home.no_key()) });
    config.warnings.extend(Steward::look(home)?.policy.refusal());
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
    let text = |text: &str| toml::Value::from(text);
    let list = |items: &[String]| toml::Value::from(items.to_vec());
    let time = |time: Duration| text(&humantime::format_duration(time).to_string());
    let mut tables = vec![format!("name = {}\nlisten = \"{}\"", text(&config.name), config.listen)];
    for (name, peer) in &config.peers {
        let addresses: Vec<String> = peer.addresses.iter().map(ToString::to_string).collect();
        let address = match &addresses[..] {
            [] => "# no address: we wait for it to dial".to_owned(),
            [one] => format!("address = {}", text(one)),
            several => format!("address = {}", list(several)),
        };
        tables.push(format!(
            "[{}]\nid = \"{}\"\n{address}\ncost = {}\nsource = {}",
            heading("peers", name),
            peer.id,
            peer.cost,
            text(source_word(peer.source))
        ));
        let unlimited = Schedule { zone: config.bandwidth.zone.clone(), ..Schedule::default() };
        if peer.bandwidth != unlimited || peer.exempt.is_some() {
            let exemption = peer.exempt.map(|exempt| format!("exempt = {exempt}"));
            tables.push(bandwidth::as_toml(
                &(heading("peers", name) + ".bandwidth"),
                &peer.bandwidth,
                exemption,
            ));
        }
    }
    for (name, share) in &config.publish {
        let writers = match writer_names(&share.settings).is_empty() {
            true => "\n# no writers: it is read-only everywhere".into(),
            false => writing::as_toml(&writing::of_origin(&share.settings)),
        };
        tables.push(format!(
            "[{}]{}\nto = {}\ninclude = {}\nexclude = {}\nrescan = {}\nmax_deletion = \"{}%\"{}",
            heading("publish", name),
            web::source_as_toml(share),
            list(&share.to),
            list(&share.include),
            list(&share.exclude),
            time(share.settings.rescan),
            share.settings.max_deletion_percent,
            jobs::priorities_as_toml(&share.settings.priorities) + &writers
        ));
    }
    for (name, share) in &config.subscribe {
        let mirror = match &share.settings.mirror {
            Some(mirror) => format!(
                "mirror = {}\ninclude = {}\nexclude = {}\nrescan = {}\nsetuid = {}\nautomatic = {}{}",
                text(&mirror.to_string_lossy()),
                list(&share.include),
                list(&share.exclude),
                time(share.settings.rescan),
                share.settings.setuid,
                share.settings.automatic,
                jobs::priorities_as_toml(&share.settings.priorities)
            ),
            None => "# no mirror: it is cached on demand".to_owned(),
        };
        let (heading, from, relay) = (heading("subscribe", name), text(&share.from), share.settings.relay);
        tables.push(format!(
            "[{heading}]\nfrom = {from}\nrelay = {relay}\nlend = {}\n{mirror}\n{}",
            share.settings.lend,
            edge::freshness_as_toml(share)
                + &writing::as_toml(&writing::of_subscriber(&share.settings.writing))
        ));
    }
    let place = match &config.cache.path {
        Some(path) => format!("path = {}", text(&path.to_string_lossy())),
        None => "# no path: it is kept with the agent's state".to_owned(),
    };
    let (space, size) = (config.cache.space, |bytes| text(&units::size(bytes)));
    let reserve = space
        .reserve_bytes
        .map_or("# no reserve: 2% of the disk, up to 1 GiB, stays free".to_owned(), |it| {
            format!("reserve = {}", size(it))
        });
    tables.push(format!(
        "[cache]\nsize = {}\n{place}\n{reserve}\neviction = {}",
        size(space.size_bytes),
        text(eviction_word(space.eviction))
    ));
    tables.extend(edge::as_toml(&config.edge));
    let exemption = format!("exempt_lan = {}", config.exempt_lan);
    tables.push(bandwidth::as_toml("bandwidth", &config.bandwidth, Some(exemption)));
    tables.push(multicast::as_toml(&config.multicast));
    tables.extend(config.jobs.iter().map(jobs::as_toml));
    tables.extend(fleet::as_toml(config));
    tables.join("\n\n")
}

fn heading(group: &str, name: &str) -> String {
    if name.contains('.') { format!("{group}.\"{name}\"") } else { format!("{group}.{name}") }
}

fn as_json(config: &Config, home: &Home, id: Option<PeerId>) -> Value {
    let peers = config.peers.iter().map(|(name, peer)| {
        let addresses: Vec<String> = peer.addresses.iter().map(ToString::to_string).collect();
        let fields = json!({
            "id": peer.id.to_string(),
            "addresses": addresses,
            "cost": peer.cost,
            "source": source_word(peer.source),
            "bandwidth": bandwidth::as_json(&peer.bandwidth, ("exempt", peer.exempt)),
        });
        (name.clone(), fields)
    });
    let publish = config.publish.iter().map(|(name, share)| {
        let fields = json!({
            "path": share.settings.source.folder().map(Path::to_string_lossy),
            "remote": web::remote_as_json(share),
            "to": share.to,
            "include": share.include,
            "exclude": share.exclude,
            "rescan_seconds": share.settings.rescan.as_secs_f64(),
            "watch": share.settings.watch,
            "lend": share.settings.lend,
            "max_deletion_percent": share.settings.max_deletion_percent,
            "writers": writer_names(&share.settings),
            "writing": writing::of_origin(&share.settings),
            "priority": share.settings.priorities.default,
            "priorities": jobs::patterns_as_json(&share.settings.priorities),
        });
        (name.clone(), fields)
    });
    let subscribe = config.subscribe.iter().map(|(name, share)| {
        let fields = json!({
            "from": share.from,
            "mirror": share.settings.mirror.as_deref().map(Path::to_string_lossy),
            "relay": share.settings.relay,
            "include": share.include,
            "exclude": share.exclude,
            "rescan_seconds": share.settings.rescan.as_secs_f64(),
            "setuid": share.settings.setuid,
            "lend": share.settings.lend,
            "automatic": share.settings.automatic,
            "writing": writing::of_subscriber(&share.settings.writing),
            "freshness": share.settings.freshness.default,
            "freshness_patterns": edge::freshness_patterns_as_json(share),
            "max_age_seconds": share.settings.freshness.max_age.map(|age| age.as_secs_f64()),
            "priority": share.settings.priorities.default,
            "priorities": jobs::patterns_as_json(&share.settings.priorities),
        });
        (name.clone(), fields)
    });
    json!({
        "home": home.folder().to_string_lossy(),
        "config": home.config().to_string_lossy(),
        "name": config.name,
        "id": id.map(|id| id.to_string()),
        "listen": config.listen,
        "peers": Map::from_iter(peers),
        "publish": Map::from_iter(publish),
        "subscribe": Map::from_iter(subscribe),
        "cache": {
            "size_bytes": config.cache.space.size_bytes,
            "reserve_bytes": config.cache.space.reserve_bytes,
            "eviction": eviction_word(config.cache.space.eviction),
            "path": config.cache.path.as_deref().map(Path::to_string_lossy),
        },
        "bandwidth": bandwidth::as_json(&config.bandwidth, ("exempt_lan", Some(config.exempt_lan))),
        "nfs": config.edge.nfs.as_ref().map(edge::nfs_as_json),
        "http": config.edge.http.as_ref().map(|http| edge::http_as_json(http, &config.edge.proxy)),
        "proxy": web::proxy_as_json(&config.edge.proxy),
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
