//! Homes that earlier versions have written, kept in `tests/data/homes/`, and what must still be found in them.
//!
//! `tests/data/README.md` says how to add a set.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use walkdir::WalkDir;

use crate::harness::http::{self, send};
use crate::harness::nfs::{Handle, Nfs};
use crate::harness::{Agent, Folder, KIB, World, until, unused_address};

const POLICY: &str = "[all.cache]\nsize = '77 MiB'\n";
const PROPERTY: &str = "<colour xmlns=\"urn:x\">green</colour>";
const LOCK: &str =
    "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>";
/// The id of a site that has been revoked.
const LOST: [u8; 32] = [9; 32];
/// Beside the homes: the published folders, a mirror, and what clients have been given.
const PARTS: [&str; 6] = ["hq.home", "north.home", "source", "docs", "mirror", "given"];

/// It has a manifest, and takes little room in Git.
fn large() -> Vec<u8> {
    "a line of a large file\n".bytes().cycle().take(260 * KIB as usize).collect()
}

/// `north` caches `data`, to which it may write, and mirrors `docs`. All paths are relative.
struct Sites {
    hq: Agent,
    north: Agent,
    world: World,
}

impl Sites {
    fn new(kept: Option<&Path>) -> Self {
        let world = World::new();
        let [mut hq, mut north] = ["hq", "north"].map(|name| world.agent(name));
        if let Some(kept) = kept {
            [&hq, &north].iter().for_each(|agent| fs::remove_dir_all(agent.home.root()).unwrap());
            copy(kept, &world.path(""));
            for agent in [&mut hq, &mut north] {
                agent.home.chmod("", 0o700);
                agent.home.chmod("key", 0o600);
                agent.id = agent.run(&["id"]).exits(0).stdout.trim().into();
            }
        }
        hq.know(&north);
        hq.set("peers.lost", format!("id = '{}'", longhaul_transport::Identity::from_seed(LOST).id()));
        hq.set("publish.data", "path = '../source'\nto = ['north']\nwriters = ['north']");
        hq.set("publish.docs", "path = '../docs'\nto = ['north']");
        hq.open_console("require_token = true");
        north.dial(&hq, hq.listen);
        north.set("manager", "peer = 'hq'");
        north.set("subscribe.data", "from = 'hq'");
        north.set("subscribe.docs", "from = 'hq'\nmirror = '../mirror'");
        north.set("nfs", format!("listen = '{}'", unused_address()));
        north.set("http", format!("listen = '{}'\ntoken_file = '../given/webdav-token'", unused_address()));
        Self { hq, north, world }
    }

    fn given(&self) -> Folder {
        self.world.place("given")
    }

    fn dav(&self, line: &str, body: &str) -> http::Response {
        let token = String::from_utf8(self.given().read("webdav-token")).unwrap();
        send(http::address(&self.north), line, &[&format!("Authorization: Bearer {token}")], body)
    }

    /// Git keeps no modes.
    fn open_up(&self) {
        for entry in WalkDir::new(self.world.path("source")).into_iter().map(Result::unwrap) {
            self.world.place("").chmod(entry.path(), if entry.path().is_dir() { 0o777 } else { 0o666 });
        }
        self.given().chmod("webdav-token", 0o600);
    }

    fn write(&mut self) {
        let source = self.world.folder("source");
        for name in ["read", "pinned", "remote", "edited", "removed", "renamed"] {
            source.write(name, name);
        }
        source.write("folder/large", large());
        self.world.folder("docs").write("guide/page", "mirrored");
        self.given().write("webdav-token", "a-token-only-for-tests");
        self.open_up();

        self.hq.start();
        self.hq.policy("apply", POLICY).exits(0);
        self.hq.run(&["revoke", "lost"]).exits(0);
        self.hq.run(&["invite", "newcomer", "--share", "docs"]).exits(0);
        self.given().write("console-token", self.hq.run(&["token", "add", "noc"]).exits(0).stdout);
        self.north.start();
        self.north.await_policy(1);
        self.north.sync();
        self.north.job(&["sync", "docs"]).exits(0);
        self.north.job(&["fetch", "data/pinned", "--pin"]).exits(0);
        self.north.run(&["limit", "7Mbit/s"]).exits(0);
        let mut nfs = Nfs::mount(&self.north);
        for name in ["read", "edited", "folder/large"] {
            nfs.cat(name).unwrap();
        }
        self.given().write("nfs-handle", nfs.open("read").unwrap().data.as_ref());
        self.hq.await_site("north", |site| site["policy"]["received"] == 1);
        self.hq.stop();

        self.north.await_mode("disconnected");
        let edited = nfs.open("edited").unwrap();
        nfs.write(&edited, 6, b" at the branch").unwrap();
        nfs.mkdir("new").unwrap();
        nfs.save("new/file", "written at the branch").unwrap();
        nfs.symlink("new/link", "file").unwrap();
        nfs.rename("renamed", "new/name").unwrap();
        nfs.remove("removed").unwrap();
        let patch =
            format!("<propertyupdate xmlns='DAV:'><set><prop>{PROPERTY}</prop></set></propertyupdate>");
        assert_eq!(self.dav("PUT /data/put", "by WebDAV").status, 201);
        assert_eq!(self.dav("PROPPATCH /data/put", &patch).status, 207);
        assert_eq!(self.dav("LOCK /data/put", LOCK).status, 200);
        self.north.run(&["fetch", "data/remote", "--no-wait"]).exits(0);
        self.north.stop();

        // The rest is to save room. The journal keeps its write-ahead log.
        source.remove("folder/large");
        for agent in [&self.hq, &self.north] {
            let paths = WalkDir::new(agent.home.path("state")).into_iter().map(|it| it.unwrap().into_path());
            for index in Vec::from_iter(paths).iter().filter(|it| it.extension().is_some_and(|it| it == "db"))
            {
                rusqlite::Connection::open(index).unwrap().execute_batch("PRAGMA wal_checkpoint").unwrap();
            }
        }
        // A report names its site's folders, only to show them.
        let roster = String::from_utf8(self.hq.home.read("state/sites.json")).unwrap();
        self.hq
            .home
            .write("state/sites.json", roster.replace(self.world.path("").to_str().unwrap(), "/srv/"));
    }

    /// The branch first, so that all that it shows is from its own home.
    fn check(&mut self) {
        self.world.place("source").write("folder/large", large());
        self.open_up();
        self.north.start();
        let (north, mut nfs) = (&self.north, Nfs::mount(&self.north));
        let handle = Handle { data: self.given().read("nfs-handle").into() };
        let names = ["edited", "folder", "new", "pinned", "put", "read", "remote"];
        assert_eq!(nfs.names("").unwrap(), names.map(str::as_bytes));
        assert_eq!(nfs.read(&handle, 0, 100).unwrap().0, b"read");
        assert!(nfs.cat("folder/large").unwrap() == large());
        assert_eq!(nfs.text("edited").unwrap(), "edited at the branch");
        assert_eq!(north.holding("remote"), "remote");
        north.run(&["ls", "data/pinned"]).exits(0).prints("held, pinned");
        assert!(self.dav("PROPFIND /data/put", "").text().contains(PROPERTY));
        let status = north.status_json();
        assert_eq!(status["bandwidth"]["down_bits_per_second"], 7_000_000);
        assert_eq!(
            (&status["policy"]["received"], &status["cache"]["size_bytes"]),
            (&1.into(), &(77 << 20).into())
        );
        let jobs = north.run(&["jobs"]).exits(0).prints("data/pinned").prints("data/remote");
        assert!(north.writing().unsent_changes > 0, "{jobs}");
        let generation = |agent: &Agent| agent.status_json()["shares"][0]["generation"].take();
        let known = generation(north);

        self.hq.start();
        let (hq, source) = (&self.hq, self.world.place("source"));
        hq.sync();
        assert!(known.is_string() && generation(hq) == known, "the origin's index has been made anew");
        assert_eq!(hq.run(&["policy", "show"]).exits(0).stdout, POLICY);
        hq.await_site("lost", |site| site["presence"] == "revoked");
        let token = String::from_utf8(self.given().read("console-token")).unwrap();
        let (console, header) = (hq.console(None), format!("Authorization: Bearer {}", token.trim()));
        assert_eq!([&[][..], &[&*header]].map(|it| console.send("GET /metrics", it, "").status), [401, 200]);

        until("the journal has drained", || north.writing().unsent_changes == 0);
        assert_eq!(source.entries(), names);
        source.assert_holds("edited", "edited at the branch");
        source.assert_holds("new/file", "written at the branch");
        source.assert_holds("new/name", "renamed");
        source.assert_holds("put", "by WebDAV");
        assert_eq!(fs::read_link(source.path("new/link")).unwrap(), Path::new("file"));
        until("the unfinished job is done", || north.holding("remote") == "held");
        let docs: Value = north.job(&["sync", "docs"]).exits(0).json();
        assert_eq!(docs["share"]["counters"]["fetched_bytes"], 0);
        self.world.place("mirror").assert_copy_of(&self.world.place("docs"));
        for agent in [&mut self.hq, &mut self.north] {
            let log = agent.process().stderr();
            assert!(!log.contains("damaged") && !log.contains("ERROR"), "{log}");
        }
    }
}

/// As Git would: only the bytes of files. The configuration has addresses, and so is written for each run.
/// SQLite makes its shared memory anew.
fn copy(from: &Path, to: &Path) {
    let entries = PARTS.iter().flat_map(|part| WalkDir::new(from.join(part))).map(Result::unwrap);
    for entry in entries.filter(|it| {
        it.file_type().is_file() && it.path().extension().is_none_or(|it| it != "toml" && it != "db-shm")
    }) {
        let path = to.join(entry.path().strip_prefix(from).unwrap());
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, fs::read(entry.path()).unwrap()).unwrap();
    }
}

fn homes() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/homes")
}

#[test]
fn nothing_is_lost_of_the_homes_that_earlier_versions_have_written() {
    let sets = Vec::from_iter(fs::read_dir(homes()).unwrap().map(|entry| entry.unwrap().path()));
    assert!(!sets.is_empty());
    sets.iter().for_each(|set| Sites::new(Some(set)).check());
}

#[test]
fn homes_that_this_version_writes_can_be_kept() {
    let mut sites = Sites::new(None);
    sites.write();
    let (place, set) = (sites.world.path(""), sites.world.path("set"));
    copy(&place, &set);
    let name = place.file_name().unwrap().as_encoded_bytes();
    for file in WalkDir::new(&set).into_iter().map(|it| it.unwrap().into_path()).filter(|it| it.is_file()) {
        assert!(!fs::read(&file).unwrap().windows(name.len()).any(|it| it == name), "{file:?} has a path");
    }
    if let Some(name) = std::env::var_os("LONGHAUL_KEEP_HOMES") {
        assert!(!homes().join(&name).exists(), "a kept set is never replaced");
        copy(&set, &homes().join(name));
    }
    Sites::new(Some(&set)).check();
}
