//! Whole configuration files: what they mean, and how their mistakes are reported.

use std::fs;
use std::os::unix::fs::symlink;
use std::time::Duration;

use longhaul_engine::{Readers, SourcePolicy};
use longhaul_lar::{Eviction, Space};
use longhaul_transport::Identity;
use tempfile::TempDir;

use super::*;

/// Lines 1 to 3 of most of the files below.
const START: &str = "name = \"haifa\"\n[peers.hq]\nid = \"HQ\"\n";

const FULL: &str = r#"name = "haifa"
listen = "127.0.0.1:0"
[peers.hq]
id = "HQ"
address = "hq.example.com:4747"
cost = 10
source = "Fallback"
[publish.scans]
path = "../scäns"
to = ["hq"]
exclude = ["*.tmp"]
rescan = "1h"
watch = false
lend = false
max_deletion = "10%"
[subscribe.media]
from = "hq"
mirror = "media"
include = "/video/"
setuid = true
lend = false
relay = false
[cache]
size = "200 GiB"
path = "spool"
"#;

fn id(seed: u8) -> PeerId {
    Identity::from_seed([seed; 32]).id()
}

fn with_ids(text: &str) -> String {
    text.replace("HQ", &id(1).to_string()).replace("OWN", &id(0).to_string())
}

struct Site {
    root: TempDir,
    home: Home,
}

impl Site {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let home = Home::locate(Some(&root.path().join("etc/home")), None).unwrap();
        home.create().unwrap();
        Self { root, home }
    }

    fn load_bytes(&self, bytes: &[u8]) -> Result<Config, ConfigError> {
        fs::write(self.home.config(), bytes).unwrap();
        Config::load(&self.home, Some(id(0)))
    }

    fn load(&self, text: &str) -> Result<Config, ConfigError> {
        self.load_bytes(with_ids(text).replace("ROOT", self.root.path().to_str().unwrap()).as_bytes())
    }

    #[track_caller]
    fn refuses(&self, text: &str, line: usize, words: &str) {
        let error = self.load(text).unwrap_err();
        assert!(error.line == Some(line) && error.message.contains(words), "{error}");
    }
}

fn publish(name: &str, path: &str) -> String {
    format!("[publish.{name}]\npath = \"{path}\"\nto = [\"*\"]\n")
}

fn subscribe(name: &str, path: &str) -> String {
    format!("[subscribe.{name}]\nmirror = \"{path}\"\nfrom = \"hq\"\n")
}

fn cache(path: &str) -> String {
    format!("[cache]\npath = \"{path}\"\n")
}

#[test]
fn every_key_reaches_the_settings() {
    let site = Site::new();
    let config = site.load(FULL).unwrap();
    assert_eq!((config.name.as_str(), config.listen.to_string().as_str()), ("haifa", "127.0.0.1:0"));
    let addresses = vec!["hq.example.com:4747".parse().unwrap()];
    let bandwidth = config.bandwidth.clone();
    assert_eq!(
        config.peers["hq"],
        PeerSettings {
            cost: 10,
            source: SourcePolicy::Fallback,
            bandwidth,
            ..PeerSettings::new(id(1), addresses)
        }
    );
    let scans = &config.publish["scans"].settings;
    assert_eq!(scans.source.folder().unwrap(), site.root.path().canonicalize().unwrap().join("etc/scäns"));
    assert_eq!(scans.to, Readers::Only(vec![id(1)]));
    assert_eq!(
        (scans.rescan, scans.watch, scans.max_deletion_percent),
        (Duration::from_secs(3600), false, 10)
    );
    assert_eq!(scans.filter, longhaul_lar::Filter::new(&[], &["*.tmp".to_owned()]).unwrap());
    let media = &config.subscribe["media"].settings;
    assert_eq!((media.from, media.setuid, media.relay), (id(1), true, false));
    assert!(!scans.lend && !media.lend);
    assert_eq!(media.mirror, Some(site.home.folder().join("media")));
    assert_eq!(media.filter, longhaul_lar::Filter::new(&["/video/".to_owned()], &[]).unwrap());
    assert_eq!(media.confirm_command, site.home.confirm_command("media"));
    assert_eq!(config.settings().shares.len(), 2);
    let cache = CacheSettings {
        space: Space { size_bytes: 200 << 30, ..Space::default() },
        path: Some(site.home.folder().join("spool")),
    };
    assert_eq!(config.settings().cache, cache);
}

#[test]
fn the_defaults_are_the_documented_ones() {
    let config = Site::new().load(&format!("{START}{}{}", publish("a", "a"), subscribe("b", "b"))).unwrap();
    assert!(config.listen.ip().is_unspecified() && config.listen.port() == 4747);
    assert_eq!((config.peers["hq"].cost, config.peers["hq"].source), (0, SourcePolicy::Auto));
    assert_eq!(
        config.cache,
        CacheSettings {
            space: Space { size_bytes: 1 << 30, reserve_bytes: None, eviction: Eviction::Lru },
            path: None
        }
    );
    let (a, b) = (&config.publish["a"].settings, &config.subscribe["b"].settings);
    assert_eq!(
        (&a.to, a.rescan.as_secs(), a.watch, a.max_deletion_percent),
        (&Readers::AnyPeer, 600, true, 50)
    );
    assert_eq!((b.rescan.as_secs(), b.setuid, b.relay), (600, false, true));
    assert!(a.lend && b.lend);
}

#[test]
fn the_template_is_valid_as_it_is_and_with_its_examples_enabled() {
    let site = Site::new();
    let text = template("haifa");
    assert_eq!(site.load(&text).unwrap().name, "haifa");
    let enable =
        |line: &str| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line).to_owned();
    let enabled = text.lines().map(enable).collect::<Vec<_>>().join("\n").replace("\"ID\"", "\"HQ\"");
    assert_eq!(site.load(&enabled).unwrap().settings().shares.len(), 2);
}

#[test]
fn a_file_saved_on_windows_means_the_same() {
    let site = Site::new();
    let clean = site.load(FULL).unwrap();
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}{}", with_ids(FULL).replace('\n', "\r\n"));
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), &little, &big] {
            assert_eq!(site.load_bytes(bytes).unwrap(), clean);
        }
    }
    site.refuses("\u{feff}name = \"a\"\r\n\r\nlisen = \"\"\r\n", 3, "`listen`");
}

#[test]
fn a_legacy_code_page_is_refused_rather_than_guessed() {
    let error = Site::new().load_bytes(b"name = \"a\"\n# caf\xe9\n").unwrap_err();
    assert!(error.line == Some(2) && error.message.contains("save the file as UTF-8"), "{error}");
}

#[test]
fn text_that_is_not_toml_is_quoted_with_its_likely_cause() {
    let site = Site::new();
    site.refuses("\nname = haifa\n", 2, "`name = haifa`");
    site.refuses("name = “haifa”\n", 1, "curly quotes");
    site.refuses("name\u{a0}= \"haifa\"\n", 1, "U+00A0");
    site.refuses(&format!("{START}[peers.hq]\n"), 4, "duplicate");
}

#[test]
fn a_wrong_key_gives_its_line_and_likely_meaning() {
    let site = Site::new();
    for (rest, line, words) in [
        ("adress = \"a:1\"", 4, "did you mean `address`?"),
        ("Address = \"a:1\"", 4, "did you mean `address`?"),
        ("listen = \"0.0.0.0:1\"", 4, "top of the file"),
        ("zzz = 1", 4, "the keys here are id, address, cost"),
        ("[peer.b]", 4, "did you mean `peers`?"),
        ("[subscribe.m]\nfrom = \"hq\"\nmirorr = \"m\"", 6, "did you mean `mirror`?"),
        ("[subscribe.m]\npath = \"m\"", 5, "did you mean `mirror`?"),
        ("[publish.m]\nmax-deletion = \"5%\"", 5, "did you mean `max_deletion`?"),
        ("[cache]\nlimit = 0", 5, "did you mean `size`?"),
        ("[[cache]]\nsize = 0", 4, "one table, headed [cache]"),
        ("[publish]\npath = \"m\"", 5, "[publish.NAME]"),
        ("[[publish]]\npath = \"m\"", 4, "[publish.NAME]"),
    ] {
        site.refuses(&format!("{START}{rest}\n"), line, words);
    }
}

#[test]
fn mistakes_at_the_edge_are_named() {
    let site = Site::new();
    std::fs::write(site.home.folder().join("tokens"), "# ours\nshort\n").unwrap();
    for (rest, line, words) in [
        ("[nfs]\nallow = ['192.0.2.0/33']", 5, "not an address or a network"),
        ("[nfs]\nclients = []", 5, "did you mean `allow`"),
        ("[http]\ncertificate = 'a.pem'", 4, "needs `key`"),
        ("[http]\ncertificate = 'tokens'\nkey = 'tokens'", 4, "no PEM certificate"),
        ("[http]\ntoken_file = 'tokens'", 4, "line 2 is not a token"),
        ("[http]\ntoken_file = 'absent'", 4, "there is no such file"),
        ("[http]\nlisten = '127.0.0.1:4747'", 4, "the agent's own"),
        ("[nfs]\n[http]\nlisten = '0.0.0.0:2049'", 5, "that of NFS"),
        ("[http]\nlisten = 'localhost:80'", 5, "0.0.0.0:8080"),
        ("[cache]\nsize = 200", 5, "give `size` a unit"),
        ("[cache]\neviction = 'fifo'", 5, "greedy dual-size"),
        ("[subscribe.a]\nfrom = 'hq'\nfreshness = '10m'", 6, "`max_age`"),
        ("[subscribe.a]\nfrom = 'hq'\nmax_age = '10m'", 6, "only to what is relaxed"),
    ] {
        site.refuses(&format!("{START}{rest}\n"), line, words);
    }
}

#[test]
fn a_cast_needs_a_real_group_and_a_rate() {
    let (site, sound) = (Site::new(), "group = '239.1.1.1:9'\nrate = '1 Mbit/s'");
    for (keys, line, words) in [
        ("rate = '1 Mbit/s'", 4, "needs `group`"),
        ("group = '239.1.1.1:9'", 4, "needs `rate`"),
        ("group = '239.1.1.1'", 5, "and a port"),
        ("group = '192.0.2.1:9'", 5, "not a multicast address"),
        ("group = '239.1.1.1:4747'", 5, "agents listen on port 4747"),
        ("group = '239.1.1.1:9'\nrate = 'unlimited'", 6, "a cast needs a rate"),
        ("group = '239.1.1.1:9'\nrate = '20 kbit/s'", 6, "128 kbit/s"),
        (&format!("{sound}\nttl = 256"), 7, "from 1 to 255"),
        (&format!("{sound}\npacket_size = 100"), 7, "from 576 to 9000"),
        (&format!("{sound}\nmtu = 1200"), 7, "did you mean `packet_size`"),
        ("interface = 'my card'", 5, "neither the name"),
    ] {
        site.refuses(&format!("{START}[multicast]\n{keys}\n"), line, words);
    }
}

#[test]
fn mistakes_in_the_tables_for_running_a_fleet_are_named() {
    let site = Site::new();
    for (rest, line, words) in [
        ("[admni]", 4, "did you mean `admin`?"),
        ("[admin]\nlisten = '0.0.0.0:4747'", 4, "which is that of the agent's own"),
        ("[manager]\nfolders = []", 4, "needs `peer`"),
        ("[manager]\npeer = 'hg'", 5, "did you mean \"hq\"?"),
        ("[log]\nformat = 'xml'", 5, "not \"text\" or \"json\""),
        ("[[hook]]\ncommand = []", 5, "names no program"),
        ("[[hook]]\ncommand = 'true'\non = 'done'", 6, "not \"complete\" or \"fail\""),
    ] {
        site.refuses(&format!("{START}{rest}\n"), line, words);
    }
}

#[test]
fn a_wrong_value_names_its_key_and_what_is_expected() {
    let site = Site::new();
    let start = format!("{START}{}", publish("a", "a"));
    for (rest, words) in [
        ("rescan = 600", "publish.a.rescan: \"600\" is not a time with a unit"),
        ("watch = \"yes\"", "true or false"),
        ("max_deletion = 50", "percentage"),
        ("exclude = [1]", "text in quotes"),
        ("exclude = [\"[z-a]\"]", "[z-a]"),
    ] {
        site.refuses(&format!("{start}{rest}\n"), 7, words);
    }
    for (rest, line, words) in [
        ("writers = [\"*\"]", 7, "has to be named"),
        ("writers = [\"qh\"]", 7, "no peer"),
        ("conflicts = \"newest\"", 7, "only to a share that has `writers`"),
        ("writers = \"hq\"\nconflicts = \"mine\"", 8, "\"origin\", \"branch\" or \"newest\""),
        ("writers = \"hq\"\nlease = \"1h\"", 8, "from 1 s to 10 minutes"),
    ] {
        site.refuses(&format!("{start}{rest}\n"), line, words);
    }
    for (rest, words) in [
        ("weak = \"yes\"", "\"auto\""),
        ("journal_size = 20", "a unit"),
        ("disconnected = \"ro\"", "read-only"),
    ] {
        site.refuses(&format!("{START}{}{rest}\n", subscribe("a", "a")), 7, words);
    }
    site.refuses("name = \"a\"\nlisten = 4747\n", 2, "0.0.0.0:4747");
    site.refuses(&format!("{START}cost = -1\n"), 4, "whole number");
    site.refuses(&format!("{START}source = \"last\"\n"), 4, "write \"auto\", \"fallback\"");
    site.refuses(&format!("{START}{}relay = \"hq\"\n", subscribe("a", "a")), 7, "true or false");
    site.refuses(&format!("{START}[cache]\nsize = \"200G\"\n"), 5, "\"200 GB\" or \"200 GiB\"");
    site.refuses(&format!("{START}[publish.a]\npath = \"a\"\n"), 4, "needs `to`");
    site.refuses(&format!("{START}{}", publish("a", "~/a")), 5, "not expanded");
    site.refuses(&format!("{START}{}", publish("a", "/srv/a ")), 5, "stray space");
    site.refuses(&format!("{START}{}", publish("\"../a\"", "a")), 4, "cannot be a name");
    assert!(site.load("").unwrap_err().message.contains("needs `name`"));
}

#[test]
fn a_subscription_without_a_mirror_takes_nothing_that_needs_one() {
    let site = Site::new();
    let start = format!("{START}[subscribe.a]\nfrom = \"hq\"\n");
    let config = site.load(&format!("{start}[cache]\nsize = 0\n")).unwrap();
    assert_eq!((&config.subscribe["a"].settings.mirror, config.cache.space.size_bytes), (&None, 0));
    assert_eq!(config.warnings, [""; 0]);
    for key in [
        "include = 'a'",
        "exclude = 'a'",
        "rescan = '1h'",
        "setuid = false",
        "automatic = true",
        "priority = 'low'",
        "priorities = { low = 'a' }",
    ] {
        site.refuses(&format!("{start}{key}\n"), 6, "applies only to a mirror");
    }
    site.refuses(
        &format!("{start}[[job]]\nname = 'j'\nshare = 'a'\naction = 'refresh'\n"),
        8,
        "has no `mirror`",
    );
}

#[test]
fn what_could_never_be_of_use_is_a_warning() {
    let site = Site::new();
    for (rest, words) in [
        (format!("source = 'never'\n{}", subscribe("a", "a")), "cannot be fetched"),
        ("[subscribe.a]\nfrom = 'hq'\nlend = false".to_owned(), "nothing of share"),
        ("[nfs]\nlisten = '0.0.0.0:2049'".to_owned(), "only this host may"),
        ("[http]\nallow = '192.0.2.0/24'".to_owned(), "so nobody may use it"),
        ("[nfs]\nlisten = '127.0.0.1:2049'\nallow = '192.0.2.0/24'".to_owned(), "so nobody may use it"),
        ("[http]\nallow = '0.0.0.0/0'".to_owned(), "only on loopback; for other hosts"),
        (
            "[subscribe.a]\nfrom = 'hq'\n[[hook]]\ncommand = 'true'\nshares = ['a', 'b']".to_owned(),
            "names `b`",
        ),
        ("[nfs]\nallow = []".to_owned(), "nobody may"),
    ] {
        let warnings = site.load(&format!("{START}{rest}\n")).unwrap().warnings;
        assert!(matches!(&warnings[..], [one] if one.contains(words)), "{warnings:?}");
    }
}

#[test]
fn peers_must_exist_and_be_distinct() {
    let site = Site::new();
    site.refuses(&format!("{START}[peers.b]\nid = \"HQ\"\n"), 5, "`hq` has the same id");
    site.refuses(&format!("{START}[peers.b]\nid = \"OWN\"\n"), 5, "our own id");
    site.refuses(
        &format!("{START}[publish.a]\npath = \"a\"\nto = [\n\"*\",\n\"Hq\"]\n"),
        8,
        "did you mean \"hq\"?",
    );
    site.refuses(
        &format!("{START}[subscribe.a]\nmirror = \"a\"\nfrom = \"HQ\"\n"),
        6,
        "did you mean \"hq\"?",
    );
    site.refuses(&format!("{START}[subscribe.a]\nmirror = \"a\"\nfrom = \"*\"\n"), 6, "no peer \"*\"");
    site.refuses(&format!("{START}{}{}", publish("a", "a"), subscribe("a", "b")), 7, "both publish");
}

#[test]
fn folders_may_not_overlap_harmfully_even_through_symlinks_or_before_they_exist() {
    let site = Site::new();
    fs::create_dir(site.root.path().join("real")).unwrap();
    symlink("real", site.root.path().join("link")).unwrap();
    symlink(site.root.path().join("later/on"), site.root.path().join("dangling")).unwrap();
    symlink("etc", site.root.path().join("settings")).unwrap();
    for (first, second, line, words) in [
        (publish("a", "ROOT/x"), subscribe("b", "ROOT/x/y"), 8, "inside the published folder"),
        (publish("a", "ROOT/real"), subscribe("b", "ROOT/link/new"), 8, "inside the published folder"),
        (publish("a", "ROOT/later"), subscribe("b", "ROOT/dangling"), 8, "inside the published folder"),
        (publish("a", "ROOT/real"), subscribe("b", "ROOT/no/../link/y"), 8, "inside the published folder"),
        (subscribe("a", "ROOT/x/y"), subscribe("b", "ROOT/x"), 5, "inside the mirror"),
        (subscribe("a", "ROOT/real"), subscribe("b", "ROOT/link/"), 8, "also the mirror"),
        (subscribe("a", "ROOT/real"), publish("b", "ROOT/link/.longhaul/x"), 8, "working files"),
        (publish("a", "ROOT/settings"), String::new(), 5, "private key"),
        (subscribe("a", "."), String::new(), 5, "private key"),
        (subscribe("a", "state/x"), String::new(), 5, "the agent's state"),
        (publish("a", "ROOT/real"), cache("ROOT/link/new"), 8, "inside the published folder of share `a`"),
        (subscribe("a", "ROOT/x"), cache("ROOT/x"), 8, "inside the mirror of share `a`"),
        (cache("ROOT/x/.longhaul"), subscribe("a", "ROOT/x"), 5, "inside the mirror"),
        (cache("longhaul.toml"), String::new(), 5, "not a folder"),
        (publish("a", "longhaul.toml"), String::new(), 5, "not a folder"),
    ] {
        site.refuses(&format!("{START}{first}{second}"), line, words);
    }
}

#[test]
fn harmless_overlaps_are_allowed() {
    let site = Site::new();
    for (first, second) in [
        (publish("a", "ROOT/x"), subscribe("b", "ROOT/x")),
        (publish("a", "ROOT/x/part"), subscribe("b", "ROOT/x")),
        (publish("a", "ROOT/x"), publish("b", "ROOT/x/y")),
        (subscribe("a", "ROOT/x"), subscribe("b", "ROOT/xy")),
        (subscribe("a", "ROOT/x"), cache("ROOT")),
    ] {
        site.load(&format!("{START}{first}{second}")).unwrap();
    }
}

#[test]
fn a_folder_that_is_missing_or_unreadable_is_only_a_warning() {
    let site = Site::new();
    symlink("loop", site.root.path().join("loop")).unwrap();
    let shares = [publish("a", "ROOT/gone"), publish("b", "ROOT/loop"), subscribe("c", "ROOT/new")].concat();
    let warnings = site.load(&format!("{START}{shares}")).unwrap().warnings;
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    assert!(warnings[0].contains("does not exist") && warnings[1].contains("cannot be read"), "{warnings:?}");
}

#[test]
fn mistakes_about_the_proxy_are_named() {
    let site = Site::new();
    let proxy = format!("{START}[http]\nproxy_hosts = [\"a.example\"]\n");
    for (rest, line, words) in [
        ("[proxy]\npeers = [\"hk\"]", 7, "did you mean \"hq\""),
        ("[[proxy.rule]]\nprefix = \"a.example/x\"", 7, "not a URL"),
        (
            "[[proxy.rule]]\nprefix = \"http://a.example\"\nrewrite = \"http://b.example\"",
            8,
            "not in `proxy_hosts`",
        ),
        ("[[proxy.rule]]\nprefix = \"http://a.example\"\nheaders = { A = \"b\\nC: d\" }", 8, "one line"),
        ("[[job]]\nname = \"j\"\nurls = [\"http://b.example\"]", 8, "not in `proxy_hosts`"),
        ("[[job]]\nname = \"j\"\nurls = []\ndepth = 1", 9, "a job of URLs"),
    ] {
        site.refuses(&format!("{proxy}{rest}\n"), line, words);
    }
    site.refuses(&format!("{START}[proxy]\n"), 4, "without `proxy_hosts`");
    site.refuses(&format!("{START}[http]\nproxy_hosts = \"http://a.example\"\n"), 5, "not a host");
}

#[test]
fn mistakes_about_a_service_are_named() {
    let site = Site::new();
    for (keys, line, words) in [
        ("path = \"s3://a\"", 6, "is a `url`"),
        ("path = \"a\"\nregion = \"b\"", 7, "only to a share with a `url`"),
        ("url = \"sftp://a\"", 6, "not a kind of source"),
        ("url = \"ftp://user:secret@a\"", 6, "use `credentials`"),
        ("url = \"https://a:x/\"", 6, "no usable host"),
        ("url = \"https://a/b/%2e%2e\"", 6, "no `.`"),
        ("url = \"s3://a\"\nwatch = true", 7, "only to a folder"),
        ("url = \"ftp://a\"\nendpoint = \"http://b\"", 7, "only to an s3://"),
        ("url = \"ftp://a\"\ncredentials = \"none\"", 7, "no such file"),
        ("url = \"ftp://a\"\numask = \"755\"", 7, "octal mask"),
        ("url = \"ftp://a\"\npassword = \"b\"", 7, "did you mean `credentials`"),
    ] {
        site.refuses(&format!("{START}[publish.a]\nto = []\n{keys}\n"), line, words);
    }
}
