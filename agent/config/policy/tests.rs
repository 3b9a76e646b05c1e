//! Policies, as a manager vets them and as sites take them.

use std::fs;
use std::path::PathBuf;

use longhaul_engine::SourcePolicy;
use longhaul_transport::{Identity, Limit};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use super::*;
use crate::report::units;

fn id(name: &str) -> PeerId {
    Identity::from_seed(blake3::hash(name.as_bytes()).into()).id()
}

fn policy(text: &str) -> Policy {
    let names = ["hq", "regional", "haifa", "lab"].map(|name| (name.to_owned(), id(name)));
    Policy { version: 1, text: text.into(), names: names.into() }
}

/// The manager calls it haifa, and it calls the manager `main`.
struct Site {
    root: TempDir,
    home: Home,
    own: Own,
}

impl Site {
    fn new(more: &str) -> Self {
        let root = tempfile::tempdir().unwrap();
        let home = Home::locate(Some(&root.path().join("home")), None).unwrap();
        home.create().unwrap();
        let text = format!(
            "name = 'branch'\npeers.main.id = '{}'\npeers.regional.id = '{}'\n\
             manager = {{ peer = 'main', folders = ['../allowed', '../second'] }}\n{more}",
            id("hq"),
            id("regional")
        );
        Self { own: Own::parse(text, &home, Some(id("haifa"))).unwrap(), root, home }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().canonicalize().unwrap().join(name)
    }

    /// The manager's rehearsal has to come to the same end.
    #[track_caller]
    fn under(&self, text: &str) -> Result<Config, String> {
        let policy = policy(&text.replace("ROOT", self.path("").to_str().unwrap().trim_end_matches('/')));
        policy.vet().map_err(|mistake| mistake.to_string())?;
        let result = self.own.under(&policy, false, &self.home).map_err(|mistake| mistake.to_string());
        let site = Addressee { id: id("haifa"), name: "branch", is_signer: false };
        let foreseen = policy.rehearse(&[(site, &Outline::of(&self.own))]).remove(0);
        assert_eq!(foreseen.map(|mistake| mistake.to_string()), result.as_ref().err().cloned());
        result
    }

    #[track_caller]
    fn refuses(&self, text: &str, words: &str) {
        let why = self.under(text).unwrap_err();
        assert!(why.contains(words), "{why}");
    }
}

fn rate_at(config: &Config, minute: u32) -> String {
    units::allowance(config.bandwidth.in_minute(minute))
}

#[test]
fn a_site_gets_all_then_its_groups_in_order_then_its_own_scope() {
    let site = Site::new("");
    let config = site
        .under(
            "groups = { b = ['haifa'], a = 'haifa', other = ['lab'] }
            all.subscribe.media = { mirror = 'media', rescan = '1m', priority = 'low' }
            all.bandwidth = { timezone = 'Asia/Tokyo', window = [{ days = 'Mon', rate = 'paused' }] }
            all.job = [{ name = 'one', share = 'media' }, { name = 'two', share = 'media' }]
            group.b.subscribe.media.rescan = '2m'
            group.a.subscribe.media.rescan = '3m'
            group.other.subscribe.secret = {}
            site.branch.subscribe.secret = {}
            site.haifa.bandwidth.rate = '5 Mbit/s'
            site.haifa.job = { name = 'one', share = 'media', depth = 1 }",
        )
        .unwrap();
    let media = &config.subscribe["media"];
    assert_eq!((config.subscribe.len(), &*media.from, media.settings.rescan.as_secs()), (1, "main", 180));
    assert_eq!(media.settings.mirror, Some(site.path("allowed/media")));
    assert_eq!(
        (rate_at(&config, 0), config.bandwidth.zone.iana_name()),
        ("5 Mbit/s".into(), Some("Asia/Tokyo"))
    );
    let jobs = Vec::from_iter(config.jobs.iter().map(|job| (&*job.name, job.order.depth.is_some())));
    assert_eq!(jobs, [("two", false), ("one", true)]);
}

#[test]
fn a_site_s_own_keys_win_and_its_limits_can_only_be_tightened() {
    let site = Site::new(
        "subscribe.media = { from = 'regional', mirror = '../own' }
        peers.regional.cost = 3
        cache.size = '2 GiB'
        bandwidth = { timezone = 'UTC', window = [{ days = 'Mon', rate = '1 Mbit/s' }] }",
    );
    let config = site
        .under(
            "[all]
            subscribe.media = { from = 'hq', mirror = '/etc/media', priority = 'low' }
            peers.regional = { cost = 9, source = 'fallback', bandwidth.rate = 'paused' }
            peers.hq.cost = 7
            peers.lab.cost = 1
            cache = { size = '9 GiB', eviction = 'lfu' }
            bandwidth = { timezone = 'Asia/Tokyo', rate = '8 Mbit/s', window = [{ days = 'Mon', to = '1:00', up = 'paused' }] }",
        )
        .unwrap();
    let media = &config.subscribe["media"];
    assert_eq!((&*media.from, media.settings.mirror.clone()), ("regional", Some(site.path("own"))));
    assert!(media.settings.priorities.default.is_some());
    let regional = &config.peers["regional"];
    assert_eq!(
        (regional.cost, regional.source, regional.bandwidth.otherwise.up),
        (3, SourcePolicy::Fallback, Limit::Paused)
    );
    assert_eq!(
        (config.peers["main"].cost, config.peers.len(), config.cache.space.size_bytes),
        (7, 2, 2 << 30)
    );
    assert_eq!(
        [0, 60, 1440].map(|it| rate_at(&config, it)),
        ["up paused, down 1 Mbit/s", "1 Mbit/s", "8 Mbit/s"]
    );
    assert_eq!(config.bandwidth.zone.iana_name(), Some("UTC"));
    assert_eq!(site.under("all.cache.size = '1 GiB'").unwrap().cache.space.size_bytes, 1 << 30);
}

#[test]
fn policy_cannot_reach_what_is_a_site_s_own() {
    let site = Site::new("");
    for text in [
        "publish.etc = { path = '/etc', to = '*' }",
        "hook = [{ command = 'true' }]",
        "manager.folders = '/'",
        "admin.listen = '0.0.0.0:1'",
        "http.proxy_hosts = 'example.com'",
        "log.access = '/etc/passwd'",
        "peers.hq.address = '192.0.2.1'",
        "peers.new.id = 'x'",
        "peers.hq.bandwidth.exempt = true",
        "bandwidth.exempt_lan = true",
        "cache.path = '/etc'",
        "proxy.peers = 'hq'",
        "subscribe.s = { mirror = 's', setuid = true }",
        "job = [{ name = 'j', share = 's', list = '/etc/shadow' }]",
    ] {
        let text = format!("[all]\n{text}");
        site.refuses(&text, "line 2: ");
        // A site does not rely on its manager to have vetted it.
        let why = site.own.under(&policy(&text), false, &site.home).unwrap_err().to_string();
        assert!(why.contains("cannot be set by policy"), "{why}");
    }
}

#[test]
fn a_mirror_has_to_be_directly_in_an_allowed_folder() {
    let (site, mirror) = (Site::new(""), |path: &str| format!("all.subscribe.s.mirror = '{path}'"));
    assert!(site.under(&mirror("ROOT/second/s")).is_ok());
    for path in ["/etc/s", "ROOT/allowed", "ROOT/allowed/a/b", "ROOT/allowed-not/s"] {
        site.refuses(&mirror(path), "not directly in a folder that this site allows");
    }
    for path in ["..", "../s", "a/b", "ROOT/allowed/../s", "/", "."] {
        site.refuses(&mirror(path), "write one name");
    }
    fs::create_dir(site.path("allowed")).unwrap();
    std::os::unix::fs::symlink("/etc", site.path("allowed/out")).unwrap();
    assert!(site.own.under(&policy(&mirror("out")), false, &site.home).is_err());
}

#[test]
fn a_mirror_cannot_take_over_what_the_site_publishes() {
    for published in ["../allowed/scans", "../allowed/scans/2024"] {
        let site = Site::new(&format!("publish.scans = {{ path = '{published}', to = '*' }}"));
        site.refuses("all.subscribe.s.mirror = 'scans'", "which this site publishes");
    }
}

#[test]
fn a_site_is_given_only_so_many_subscriptions_by_all_its_scopes_together() {
    let some = |scope: &str| {
        String::from_iter((0..100).map(|it| format!("{scope}.subscribe.{}{it} = {{}}\n", &scope[..1])))
    };
    Site::new("").refuses(&(some("all") + &some("site.haifa")), "at most 190");
}

#[test]
fn what_does_not_concern_a_site_is_left_out_and_an_unlisted_origin_is_known_by_its_key() {
    let config = Site::new("publish.scans = { path = '../scans', to = '*' }")
        .under(
            "[all]
            subscribe = { scans.from = 'haifa', later.from = 'haifa', results.from = 'lab' }
            peers.lab.source = 'never'
            job = [{ name = 'a', share = 'scans' }, { name = 'b', share = 'later' }, { name = 'c', urls = 'http://x/' }]
            proxy.rule = [{ prefix = 'http://x/', lifetime = '1h' }]",
        )
        .unwrap();
    assert_eq!(
        (Vec::from_iter(config.subscribe.keys()), config.jobs.len()),
        (vec![&"results".to_owned()], 0)
    );
    let lab = &config.peers["lab"];
    assert_eq!((lab.id, lab.source, lab.is_key_only), (id("lab"), SourcePolicy::Never, true));
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let site = Site::new("http.proxy_hosts = 'intranet.example.com'");
    for (text, words) in [
        ("\n[all.bandwidth]\nrate = 'fast'", "line 3: bandwidth.rate"),
        ("[site.nobody.bandwidth]\nrate = 20 Mbit/s", "put the value in quotes"),
        ("[bandwidth]", "did you mean `all.bandwidth`?"),
        (
            "groups.north = []\n[group.nroth]",
            "line 2: [group.nroth] is for no group; did you mean \"north\"?",
        ),
        ("all.subscribe.s.from = 'regoinal'", "did you mean \"regional\"?"),
        ("\n\nall.job = { name = 'j', share = 's' }", "line 3: job.share: there is no subscription"),
        ("all.subscribe = { a.mirror = 'x', b.mirror = 'x' }", "each mirror needs a folder of its own"),
        (
            "all.proxy.rule = { prefix = 'http://intranet.example.com/', rewrite = 'http://other.example/' }",
            "proxy_hosts",
        ),
    ] {
        site.refuses(text, words);
    }
}

#[test]
fn a_site_that_claims_another_s_name_does_not_get_its_scope() {
    let (policy, site) = (policy(""), |key, name| Addressee { id: id(key), name, is_signer: false });
    assert_eq!(
        [site("new", "lab"), site("new", "new"), site("lab", "x")].map(|it| policy.name_of(it)),
        [None, Some("new"), Some("lab")]
    );
}

#[test]
fn a_preview_lists_what_changes_for_each_site() {
    let old = policy("all.subscribe.a = {}\nall.cache.size = '1 GiB'");
    let new = policy("all.cache.size = '2 GiB'\nsite.lab.job = { name = 'j', share = 'a' }");
    let site = |name, is_signer| Addressee { id: id(name), name, is_signer };
    let changes = new.changes(&old, &[site("lab", false), site("hq", true)]);
    let shown =
        Vec::from_iter(changes[0].iter().map(|it| (&*it.key, it.before.as_deref(), it.after.as_deref())));
    assert_eq!(
        shown,
        [
            ("cache.size", Some("\"1 GiB\""), Some("\"2 GiB\"")),
            ("job.j", None, Some("{ name = \"j\", share = \"a\" }")),
            ("subscribe.a", Some("{}"), None)
        ]
    );
    assert_eq!(changes[1], []);
}

#[test]
fn any_week_reads_back_as_it_was_written_and_the_rest_of_the_text_stays() {
    let texts = [
        "# kept\n",
        "# kept\n[all.bandwidth]\ntimetable = '08:00,512 18:00,off'\n[site.lab.cache]\nsize = 0\n",
        "all = { bandwidth = { rate = 'paused' } } # kept\n",
        "all.bandwidth.window = [{ days = 'Mon', streams = 2 }]\n# kept\n[groups]\n",
    ];
    for seed in 0..40 {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut schedule = longhaul_transport::Schedule::default();
        for _ in 0..random.random_range(0..8) {
            let mut limit = || {
                Limit::from_bits_per_second(
                    [None, Some(0), Some(1_234_567), Some(8 << 20)][random.random_range(0..4)],
                )
            };
            let (up, down, streams) = (limit(), limit(), random.random_range(0..3).try_into().ok());
            let (start, minutes) = (random.random_range(0..10_080), random.random_range(1..9000));
            schedule.windows.push(longhaul_transport::Window {
                start,
                minutes,
                allowance: longhaul_transport::Allowance { up, down, streams },
            });
        }
        let (wanted, old) = (Week::of(&schedule), texts[seed as usize % texts.len()]);
        let text = with_week(old, "all", &wanted).unwrap();
        assert_eq!(week(&text, "all").unwrap(), wanted, "{text}");
        assert!(text.contains("# kept"), "{text}");
        assert!(!week(&with_week(&text, "all", &Week::default()).unwrap(), "all").unwrap().is_set);
    }
}
