//! Writing over WebDAV: what is kept, who may, and how its locks meet the others.

use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;

use serde_json::Value;

use crate::harness::http::{self, Response, send};
use crate::harness::rpc::{DENIED, GRANTED, Locker};
use crate::harness::{Agent, MIB, Offices, noise, until};

const LOCK: &str =
    "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>";
const TOKEN: &str = "0123456789abcdef";

struct Client(SocketAddr);

impl Client {
    fn of(agent: &Agent) -> Self {
        Self(http::address(agent))
    }

    #[track_caller]
    fn ask(&self, method: &str, path: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Response {
        send(self.0, &format!("{method} /data/{path}"), headers, body)
    }

    #[track_caller]
    fn put(&self, path: &str, headers: &[&str], body: impl AsRef<[u8]>) -> u16 {
        self.ask("PUT", path, headers, body).status
    }

    #[track_caller]
    fn transfer(&self, method: &str, from: &str, to: &str) -> u16 {
        self.ask(method, from, &[&format!("Destination: http://localhost{to}")], "").status
    }

    /// Returns the header that shows its token.
    #[track_caller]
    fn lock(&self, path: &str, headers: &[&str]) -> Option<String> {
        self.ask("LOCK", path, headers, LOCK).header("lock-token").map(|token| format!("If: ({token})"))
    }
}

#[test]
fn what_is_put_is_seen_at_other_sites_at_once_and_keeps_its_tag() {
    let offices = Offices::new(Offices::TWO).open(|source| source.write("old", "old"));
    let (north, south, bytes) =
        (Client::of(&offices["north"]), Client::of(&offices["south"]), noise(1, 3 * MIB));
    assert_eq!(north.ask("MKCOL", "a%20%25%3F%ff%3C%0A", &[], "").status, 201);
    let path = "a%20%25%3F%FF%3C%0A/f";
    let put = north.ask("PUT", path, &["X-OC-Mtime: 1700000000"], &bytes);
    let (got, tag) = (south.ask("GET", path, &[], ""), put.header("etag").unwrap());
    assert!(put.status == 201 && got.body == bytes && got.header("etag") == Some(tag));
    assert_eq!(got.header("last-modified"), Some("Tue, 14 Nov 2023 22:13:20 GMT"));
    let listing = south.ask("PROPFIND", "", &["Depth: 1"], "").text();
    assert!(
        listing.contains("<D:href>/data/a%20%25%3F%FF%3C%0A/</D:href>")
            && listing.contains("a %?\u{fffd}&lt;\n"),
        "{listing}"
    );

    let if_match = format!("If-Match: {tag}");
    assert_eq!([north.put(path, &[&if_match], "new"), south.put(path, &[&if_match], "late")], [204, 412]);
    assert_eq!(
        [
            south.put("old", &["If-None-Match: *"], "x"),
            south.put("none/f", &[], "x"),
            south.put("old", &[], "")
        ],
        [412, 409, 204]
    );
    assert_eq!(offices.mount("south").cat(b"a %?\xff<\n/f").unwrap(), b"new");
    offices.await_at_origin("old", "");
}

#[test]
fn an_upload_that_is_cut_short_or_too_large_changes_nothing() {
    let offices = Offices::new(Offices::ONE)
        .subscribing("journal_size = '2 MiB'")
        .open(|source| source.write("f", "old"));
    let north = Client::of(&offices["north"]);
    for path in ["f", "new"] {
        assert_eq!(north.put(path, &["Content-Length: 100"], "short"), 400);
        assert_eq!(
            north.put(
                path,
                &["Transfer-Encoding: chunked", "X-Expected-Entity-Length: 9"],
                "2\r\nab\r\n0\r\n\r\n"
            ),
            400
        );
        assert_eq!(north.put(path, &["Content-Range: bytes 0-0/3"], "x"), 400);
        assert_eq!(north.put(path, &[], noise(1, 3 * MIB)), 507);
        let chunked = [b"300000\r\n", &noise(1, 3 * MIB)[..], b"\r\n0\r\n\r\n"].concat();
        assert_eq!(north.put(path, &["Transfer-Encoding: chunked"], chunked), 507);
    }
    // Together they are more than the journal holds.
    assert_eq!([1, 2, 3].map(|seed| north.put(&format!("{seed}"), &[], noise(seed, 3 * MIB / 2))), [201; 3]);
    offices.settle();
    assert_eq!(offices.source().entries(), ["1", "2", "3", "f"]);
    offices.source().assert_holds("f", "old");
}

#[test]
fn a_full_store_drops_the_properties_of_what_has_gone_but_not_of_a_share_that_is_away() {
    let mut offices = Offices::new(Offices::ONE).open(|source| source.write("f", "old"));
    let set = |agent: &Agent, name: &str| {
        let patch = format!(
            "<propertyupdate xmlns='DAV:'><set><prop><{name} xmlns='urn:x'>v</{name}></prop></set></propertyupdate>"
        );
        Client::of(agent).ask("PROPPATCH", "f", &[], patch).status
    };
    let saved = |agent: &Agent| serde_json::from_slice::<Value>(&agent.home.read("webdav.json")).unwrap();
    assert_eq!(set(&offices["north"], "p"), 207);
    offices["north"].stop();
    let mut notes = saved(&offices["north"]);
    let mut large = notes["properties"]["/data/f"].clone();
    large[0][1] = "x".repeat(2 << 20).into();
    for place in ["/data/gone", "/away/f"] {
        notes["properties"][place] = large.clone();
    }
    offices["north"].home.write("webdav.json", notes.to_string());
    offices["north"].start();
    offices["north"].sync();
    until("there is room", || set(&offices["north"], "q") == 207);
    let notes = saved(&offices["north"]);
    let is_kept = |place: &str| notes["properties"].get(place).is_some();
    assert_eq!(["/data/f", "/away/f", "/data/gone"].map(is_kept), [true, true, false]);
}

#[test]
fn files_locks_and_properties_outlast_a_crash_during_an_outage() {
    let mut offices = Offices::new(Offices::ONE).open(|source| source.write("f", "old"));
    offices.cut("north");
    let north = Client::of(&offices["north"]);
    let held = north.lock("f", &[]).unwrap();
    let patch = "<propertyupdate xmlns='DAV:'><set><prop><p xmlns='urn:x'>a &amp; <b>c</b></p>\
        <Win32LastModifiedTime xmlns='urn:schemas-microsoft-com:'>Tue, 14 Nov 2023 22:13:20 GMT</Win32LastModifiedTime></prop></set></propertyupdate>";
    assert_eq!(
        [north.put("f", &[&held], "new"), north.ask("PROPPATCH", "f", &[&held], patch).status],
        [204, 207]
    );
    assert_eq!([north.put("g", &[], "own"), north.ask("PROPPATCH", "g", &[], patch).status], [201, 207]);
    offices["north"].kill();
    offices["north"].start();
    let north = Client::of(&offices["north"]);
    assert!(
        north
            .ask("PROPFIND", "f", &[], "")
            .text()
            .contains("<p xmlns=\"urn:x\">a &amp; <b xmlns=\"urn:x\">c</b></p>")
    );
    assert_eq!([north.put("f", &[], "other"), north.ask("LOCK", "f", &[&held], "").status], [423, 200]);
    offices.mend("north");
    offices.await_at_origin("f", "new");
    offices.settle();
    assert_eq!(offices.source().stat("g").mtime(), 1_700_000_000);
}

#[test]
fn only_writers_change_a_share_and_no_web_page_does() {
    let mut offices = Offices::new(Offices::TWO).publishing("writers = ['north']");
    let tokens = offices.world.path("tokens");
    std::fs::write(&tokens, TOKEN).unwrap();
    offices["north"].set(
        "http",
        format!("listen = '127.0.0.1:0'\nhost_names = ['Files.example']\ntoken_file = {tokens:?}"),
    );
    let offices = offices.open(|source| source.write("private", "secret"));
    offices.source().chmod("private", 0o600);
    offices.settle();
    for site in ["south", "hq"] {
        let (client, refusal) =
            (Client::of(&offices[site]), Client::of(&offices[site]).ask("PUT", "f", &[], "x"));
        assert!(refusal.status == 403 && refusal.text().contains("`writers`"), "{}", refusal.text());
        assert_eq!(
            (client.lock("f", &[]), client.ask("OPTIONS", "", &[], "").header("dav")),
            (None, Some("1"))
        );
    }
    let (north, bearer) = (Client::of(&offices["north"]), &*format!("Authorization: Bearer {TOKEN}"));
    for (headers, status) in [
        (&["Host: evil.example:8080"][..], 403),
        (&["Host: localhost.evil.example", bearer], 403),
        (&["Origin: http://evil.example"], 403),
        (&["Origin: null", bearer], 403),
        (&["X-Forwarded-For: 192.0.2.1"], 401),
        (&["Authorization: Bearer wrong"], 401),
        (&["Via: 1.1 front", "Host: files.example.:443", bearer], 201),
        (&["Host: [::1]:80"], 204),
    ] {
        assert_eq!(north.put("f", headers, "x"), status, "{headers:?}");
    }
    let refusals = [
        north.put("private", &[], "x"),
        north.transfer("COPY", "private", "/data/g"),
        north.ask("DELETE", "private", &[], "").status,
    ];
    assert_eq!(refusals, [401; 3]);
    assert!(!north.ask("PROPFIND", "", &["Depth: 1"], "").text().contains("private"));
    assert_eq!(north.ask("COPY", "private", &[bearer, "Destination: /data/g"], "").status, 201);
    assert_eq!(
        [
            north.ask("GET", "g", &[], "").status,
            north.put("../other/f", &[], "x"),
            north.put("%2e%2e/f", &[], "x")
        ],
        [401, 400, 400]
    );
}

#[test]
fn a_lock_holds_against_nfs_and_other_sites_and_theirs_against_webdav() {
    let offices = Offices::new(Offices::TWO).open(|source| source.write("d/f", "old"));
    let (north, south) = (Client::of(&offices["north"]), Client::of(&offices["south"]));
    let locker = Locker::new("one", &offices.mount("south").open("d/f").unwrap());
    let held = north.lock("d/f", &[]).unwrap();
    assert_eq!(["north", "south"].map(|site| locker.lock(&offices[site], (5, 1), false)), [DENIED; 2]);
    assert_eq!(
        (south.lock("d/f", &[]), south.put("d/f", &[], "x"), south.transfer("MOVE", "d/f", "/data/g")),
        (None, 423, 423)
    );
    assert!(south.ask("DELETE", "d", &[], "").text().contains("423 Locked"));
    assert_eq!(north.put("d/f", &[&held], "new"), 204);
    assert_eq!(
        north
            .ask("UNLOCK", "d/f", &[&format!("Lock-Token: {}", held[4..].trim_matches(['(', ')']))], "")
            .status,
        204
    );

    assert_eq!(locker.lock(&offices["south"], (5, 1), true), GRANTED);
    assert_eq!(
        (north.lock("d/f", &[]), north.put("d/f", &[], "x"), south.put("d/f", &[], "x")),
        (None, 423, 423)
    );
    assert_eq!(south.ask("GET", "d/f", &[], "").text(), "new");
    locker.unlock(&offices["south"], (0, 0));
    north.lock("d/f", &["Timeout: Second-1"]).unwrap();
    until("the lock has expired", || south.put("d/f", &[], "last") == 204);
}

#[test]
fn no_copy_or_move_destroys_its_own_source_and_trees_go_between_shares() {
    let mut offices = Offices::new(Offices::ONE);
    let other = offices.world.folder("other");
    offices["hq"].publish("other", &other, &["north"], "writers = ['hq']");
    let offices = offices.open(|source| {
        source.write_many("a/many", 1100);
        source.write("a/b/f", noise(1, 2 * MIB));
        source.symlink("a/b/link", "f");
        source.symlink("alias", "a");
    });
    let hq = Client::of(&offices["hq"]);
    for (method, from, to) in [
        ("MOVE", "a/b", "/data/a"),
        ("COPY", "a", "/data/a/b/c"),
        ("MOVE", "alias/b", "/data/a"),
        ("COPY", "a", "/data/alias/c"),
        ("MOVE", "a/b/f", "/data/alias/b/f"),
        ("MOVE", "", "/other/x"),
    ] {
        assert_eq!(hq.transfer(method, from, to), 403, "{method} {from} {to}");
    }
    assert_eq!(
        [
            hq.ask("DELETE", "", &[], "").status,
            hq.ask("MOVE", "a", &["Destination: http://elsewhere/data/x"], "").status
        ],
        [403, 502]
    );
    let listing = hq.ask(
        "PROPFIND",
        "alias/many",
        &["Depth: 1"],
        "<propfind xmlns='DAV:'><prop><getetag/></prop></propfind>",
    );
    assert_eq!((listing.text().matches("<D:response>").count(), listing.is_cut_short), (1101, false));
    assert_eq!(
        [hq.ask("DELETE", "alias", &[], "").status, hq.transfer("MOVE", "a/b", "/other/b")],
        [204, 201]
    );
    offices.settle();
    offices["hq"].run(&["sync", "other"]).exits(0);
    assert!(
        offices.source().entries() == ["a"]
            && !offices.source().has("a/b")
            && other.stat("b/link").is_symlink()
    );
    other.assert_holds("b/f", noise(1, 2 * MIB));
}

#[test]
fn a_tree_of_nearly_the_greatest_depth_is_copied_and_deleted() {
    let deep = format!("{}f", "d/".repeat(250));
    let offices = Offices::new(Offices::ONE).open(|source| source.write(format!("old/{deep}"), "deep"));
    let north = Client::of(&offices["north"]);
    assert_eq!(north.transfer("COPY", "old", "/data/new"), 201);
    assert_eq!(north.ask("DELETE", "old", &[], "").status, 204);
    offices.settle();
    assert_eq!(offices.source().names(), [format!("new/{deep}")]);
}

#[test]
fn what_a_transfer_would_replace_stays_if_that_fails() {
    let offices = Offices::new(Offices::ONE).subscribing("journal_size = '1 MiB'").open(|source| {
        [("new/a", 10), ("new/z", 2 * MIB), ("old/kept", 10)]
            .iter()
            .for_each(|(name, size)| source.write(name, noise(1, *size)));
    });
    let north = Client::of(&offices["north"]);
    assert!(north.ask("COPY", "new", &["Destination: /data/old"], "").text().contains("507 Insufficient"));
    offices.settle();
    assert_eq!(offices.source().names(), ["new/a", "new/z", "old/kept"]);
    assert_eq!(north.transfer("MOVE", "new", "/data/old"), 204);
    offices.settle();
    assert_eq!(offices.source().names(), ["old/a", "old/z"]);
}

#[test]
fn a_lock_stays_with_its_name_when_the_file_is_saved_by_renaming() {
    let offices = Offices::new(Offices::TWO).open(|source| source.write("doc", "old"));
    let (north, south) = (Client::of(&offices["north"]), Client::of(&offices["south"]));
    let held = north.lock("doc", &[]).unwrap();
    assert_eq!(north.put("temporary", &[], "new"), 201);
    let tagged = held.replace("If:", "If: </data/doc>");
    assert_eq!(north.ask("MOVE", "temporary", &["Destination: /data/doc", &tagged], "").status, 204);
    assert_eq!(
        [south.put("doc", &[], "other"), north.put("doc", &[], "other"), north.put("doc", &[&held], "own")],
        [423, 423, 204]
    );
}

#[test]
fn bad_xml_is_refused() {
    let offices = Offices::new(Offices::ONE).open(|_| {});
    let north = Client::of(&offices["north"]);
    let entities =
        "<!DOCTYPE a [<!ENTITY x SYSTEM 'nowhere'>]><propfind xmlns='DAV:'><allprop/>&x;</propfind>";
    for (body, status) in [
        ("<a".into(), 400),
        (entities.into(), 400),
        ("<a>".repeat(20_000), 400),
        (format!("<propfind xmlns='DAV:' xmlns:a='{}'><allprop/></propfind>", "n".repeat(9999)), 400),
        (" ".repeat(70_000), 413),
    ] {
        assert_eq!(north.ask("PROPFIND", "", &["Depth: 0"], &body).status, status, "{body:.20}");
    }
    assert_eq!(north.ask("PROPFIND", "", &["Depth: infinity"], "").status, 403);
    assert!(send(north.0, "PROPFIND /", &["Depth: 1"], "").text().contains("<D:href>/data/</D:href>"));
}
