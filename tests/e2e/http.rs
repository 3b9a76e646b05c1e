//! Shares as browsers and download tools see them.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, crypto};

use crate::harness::http::{address, exchange, get};
use crate::harness::{KIB, MIB, Pair, Shape, noise, unused_address};

const TOKEN: &str = "0123456789abcdef";

#[test]
fn files_come_whole_in_ranges_and_only_if_changed() {
    let pair =
        Pair::new().caching(64 * MIB, "").listing(|source| source.write("film.mp4", noise(1, 3 * MIB)));
    let (film, ask) = (noise(1, 3 * MIB), |headers: &[&str]| get(&pair.branch, "/data/film.mp4", headers));
    let head =
        exchange(TcpStream::connect(address(&pair.branch)).unwrap(), "HEAD /data/film.mp4", &[]).unwrap();
    assert_eq!(
        (head.header("content-length"), head.header("content-type"), head.body.len()),
        (Some("3145728"), Some("video/mp4"), 0)
    );
    assert_eq!(pair.branch.holding("film.mp4"), "remote");
    let (etag, date) = (head.header("etag").unwrap(), head.header("last-modified").unwrap());
    let part = ask(&["Range: bytes=1000000-1500000", &format!("If-Range: {etag}")]);
    assert_eq!((part.status, part.header("content-range")), (206, Some("bytes 1000000-1500000/3145728")));
    assert!(
        part.body == film[1_000_000..=1_500_000] && ask(&["Range: bytes=-5"]).body == film[film.len() - 5..]
    );
    let several = ask(&["Range: bytes=0-9,2000000-2000009"]);
    assert!(
        several.body.windows(10).any(|it| it == &film[2_000_000..][..10])
            && several.text().matches("Content-Range").count() == 2
    );
    assert_eq!(several.header("content-length"), Some(&several.body.len().to_string()[..]));
    assert!(
        ["\"other\"", date]
            .iter()
            .all(|it| ask(&["Range: bytes=0-9", &format!("If-Range: {it}")]).body == film)
    );
    for (header, status) in [
        (format!("If-None-Match: \"x\", W/{etag}"), 304),
        (format!("If-Modified-Since: {date}"), 304),
        (format!("If-Match: {etag}"), 200),
        ("If-Match: \"x\"".into(), 412),
        ("If-Unmodified-Since: Sun, 06 Nov 1994 08:49:37 GMT".into(), 412),
        ("Range: bytes=3145728-".into(), 416),
    ] {
        assert_eq!(ask(&[&header]).status, status, "{header}");
    }
    assert_eq!(
        exchange(TcpStream::connect(address(&pair.branch)).unwrap(), "POST /data/film.mp4", &[])
            .unwrap()
            .status,
        405
    );
}

#[test]
fn folders_can_be_browsed_names_stay_text_and_nothing_leads_out_of_the_share() {
    let pair = Pair::new().caching(64 * MIB, "").listing(|source| {
        source.write(OsStr::from_bytes(b"docs/<script>\"\xff\n%#?"), "odd");
        ["docs/page.html", "docs/image.svg"]
            .into_iter()
            .for_each(|name| source.write(name, "<script>alert(1)</script>"));
        source.write("docs/large", noise(1, 2 * MIB));
        [("inside", "docs/../docs"), ("absolute", "/etc"), ("above", ".."), ("loop", "loop")]
            .into_iter()
            .for_each(|it| source.symlink(it.0, it.1));
        (0..2001).for_each(|n| source.make_folder(format!("many/{n:04}")));
    });
    let ask = |path: &str| get(&pair.branch, path, &[]);
    assert!(
        ask("/").text().contains("href=\"./data/\"")
            && ask("/data/docs").header("location") == Some("./docs/")
    );
    assert_eq!(ask("/data/inside/%3Cscript%3E%22%FF%0A%25%23%3F").text(), "odd");
    get(&pair.branch, "/data/docs/large", &["Range: bytes=0-0"]);
    let page = ask("/data/docs/").text();
    assert!(
        !page.contains("<script")
            && page.contains("href=\"./%3Cscript%3E%22%FF%0A%25%23%3F\">&lt;script&gt;&quot;"),
        "{page}"
    );
    assert!(["<td>held", "<td>partly held", "<td>remote"].iter().all(|mark| page.contains(mark)), "{page}");
    for document in ["/data/docs/page.html", "/data/docs/image.svg"].map(ask) {
        assert_eq!(document.header("content-security-policy"), Some("sandbox allow-downloads"));
    }
    assert!(
        ask("/data/many/").text().contains("?after=1999")
            && ask("/data/many/?after=1999").text().contains("./2000/")
    );
    for path in [
        "/data/absolute/passwd",
        "/data/above/",
        "/data/loop",
        "/data/../source/",
        "/data/%2E%2E/",
        "/data/docs%2Flarge",
        "/x/",
    ] {
        assert_eq!(ask(path).status, 404, "{path}");
    }
}

#[test]
fn without_a_token_only_what_everyone_may_read_is_served_also_over_tls() {
    let mut pair = Pair::new().caching(64 * MIB, "").listing(|source| {
        ["open", "private", "closed/file"].into_iter().for_each(|name| source.write(name, "text"));
        [("private", 0o640), ("closed", 0o750)].into_iter().for_each(|(name, mode)| source.chmod(name, mode));
    });
    let paths = ["/data/open", "/data/private", "/data/closed/file", "/data/closed/absent"];
    assert_eq!(paths.map(|path| get(&pair.branch, path, &[]).status), [200, 403, 403, 403]);
    assert!(!get(&pair.branch, "/data/", &[]).text().contains("private"));

    let (certified, listen) =
        (rcgen::generate_simple_self_signed(["localhost".into()]).unwrap(), unused_address());
    let pem = |label, der: &[u8]| {
        format!("-----BEGIN {label}-----\n{}-----END {label}-----\n", data_encoding::BASE64_MIME.encode(der))
    };
    pair.branch.home.write(
        "a.pem",
        pem("CERTIFICATE", certified.cert.der())
            + &pem("PRIVATE KEY", &certified.signing_key.serialize_der()),
    );
    pair.branch.home.write("tokens", format!("\u{feff}# ours\r\n{TOKEN}\r\n"));
    let table = format!("listen = '{listen}'\ncertificate = 'a.pem'\nkey = 'a.pem'\ntoken_file = 'tokens'");
    pair.branch.set("http", &table);
    pair.branch.reconfigure();
    let mut roots = RootCertStore::empty();
    roots.add(certified.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "deprecated only for its lack of a post-quantum key exchange")]
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()));
    let config = Arc::new(
        builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth(),
    );
    let ask = |path: &str, headers: &[&str]| {
        let tls = ClientConnection::new(config.clone(), "localhost".try_into().unwrap()).unwrap();
        exchange(StreamOwned::new(tls, TcpStream::connect(listen).unwrap()), &format!("GET {path}"), headers)
            .map_or(0, |it| it.status)
    };
    let basic =
        format!("Authorization: Basic {}", data_encoding::BASE64.encode(format!("any:{TOKEN}").as_bytes()));
    assert_eq!(paths.map(|path| ask(path, &[])), [200, 401, 401, 401]);
    assert_eq!(paths.map(|path| ask(path, &[&basic])), [200, 200, 200, 404]);
    assert_eq!(
        [TOKEN, "0123456789abcdeF"].map(|token| ask(paths[1], &[&format!("Authorization: Bearer {token}")])),
        [200, 401]
    );
    pair.branch.set("http", table + "\nallow = '192.0.2.1'");
    pair.branch.reconfigure();
    assert_eq!(ask(paths[0], &[]), 0);
}

#[test]
fn a_download_that_a_new_version_overtakes_is_cut_short_and_not_mixed() {
    let pair = Pair::new().caching(64 * MIB, "").listing(|source| source.write("image", noise(1, 12 * MIB)));
    pair.link.shape(Shape::CRAWLING);
    let (mut stream, mut bytes) =
        (TcpStream::connect(address(&pair.branch)).unwrap(), vec![0; 64 * KIB as usize]);
    stream.write_all(b"GET /data/image HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_exact(&mut bytes).unwrap();
    pair.source.write_at("image", 0, noise(2, 12 * MIB));
    pair.link.shape(Shape::default());
    stream.read_to_end(&mut bytes).ok();
    let body = &bytes[bytes.windows(4).position(|it| it == b"\r\n\r\n").unwrap() + 4..];
    assert!(body.len() < 12 * MIB as usize && noise(1, 12 * MIB).starts_with(body));
    pair.relist();
    assert!(get(&pair.branch, "/data/image", &[]).body == noise(2, 12 * MIB));
}

#[test]
fn an_agent_whose_port_is_taken_says_so_and_does_not_start() {
    let mut pair = Pair::new();
    let taken = std::net::TcpListener::bind(unused_address()).unwrap();
    pair.hq.set("http", format!("listen = '{}'", taken.local_addr().unwrap()));
    pair.hq.write_configuration();
    pair.hq.run(&["run"]).exits(1).complains("cannot listen for HTTP");
}

#[test]
fn one_range_fetches_no_more_than_itself() {
    let pair =
        Pair::new().caching(64 * MIB, "").listing(|source| source.write("log.txt", noise(1, 24 * MIB)));
    let part = get(&pair.branch, "/data/log.txt", &["Range: bytes=0-2999999"]);
    assert_eq!(
        (part.body.len(), part.header("content-type")),
        (3_000_000, Some("text/plain; charset=utf-8"))
    );
    assert!(pair.branch.sync().counters.fetched_bytes < 4 * MIB);
}

#[test]
fn on_a_reload_ports_can_be_swapped_and_one_that_is_taken_leaves_the_old_in_use() {
    let mut pair = Pair::new().caching(64 * MIB, "").listing(|source| source.write("file", "text"));
    let (before, taken) = (pair.branch.status().edge, std::net::TcpListener::bind(unused_address()).unwrap());
    pair.branch.set("nfs", format!("listen = '{}'", before.http.unwrap()));
    for listen in [before.nfs.unwrap(), taken.local_addr().unwrap()] {
        pair.branch.set("http", format!("listen = '{listen}'"));
        pair.branch.reconfigure();
        let edge = pair.branch.status().edge;
        assert_eq!((edge.nfs, edge.http), (before.http, before.nfs));
        assert_eq!(get(&pair.branch, "/data/file", &[]).text(), "text");
    }
    pair.branch.run(&["status"]).exits(0).prints("cannot listen for HTTP");
}
