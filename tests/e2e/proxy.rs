//! The caching proxy at one site. Every server that it is aimed at, allowed or not, is the test's own.

use std::net::SocketAddr;
use std::sync::{Arc, Barrier, Mutex};

use crate::harness::http::{self, Response, send};
use crate::harness::web::{Reply, Request, Web};
use crate::harness::{Agent, Folder, MIB, World, noise, until};

const FRESH: &str = "Cache-Control: max-age=3600";

fn proxy_for(web: &Web, tables: &[(&str, &str)]) -> (Agent, SocketAddr) {
    let mut agent = World::new().agent("north");
    web.allow_at(&mut agent);
    tables.iter().for_each(|(heading, keys)| agent.set(heading, keys));
    agent.start();
    let address = http::address(&agent);
    (agent, address)
}

pub(crate) fn verdict(response: &Response) -> &str {
    response.header("cache-status").unwrap_or_default().trim_start_matches("longhaul; ")
}

pub(crate) fn is_hit(response: &Response) -> bool {
    verdict(response).starts_with("hit")
}

/// The response has the headers that follow `?`, with `_` for a space.
fn as_asked(request: &Request, reply: Reply) {
    let headers = request.path.split_once('?').unwrap_or_default().1.replace('_', " ");
    match request.header("if-none-match") {
        "\"1\"" => reply.send(304, "ETag: \"1\"|X-News: yes", ""),
        _ => reply.send(
            200,
            &format!("ETag: \"1\"|{headers}"),
            format!("for {}", request.header("x-language")),
        ),
    }
}

#[test]
fn a_fresh_response_is_fetched_once_and_serves_ranges_and_conditions_after_a_restart() {
    let bytes = noise(1, 3 * MIB + 5);
    let own = bytes.clone();
    let web = Web::start(move |_, reply| {
        reply.send(200, &format!("{FRESH}|ETag: \"1\"|Link: a|Link: b|Content-Type: x/y"), &own)
    });
    let (mut agent, proxy) = proxy_for(&web, &[]);
    let first = web.get(proxy, "/f", &["Range: bytes=10-19"]);
    assert_eq!((first.status, &first.body[..], verdict(&first)), (206, &bytes[10..20], "fwd=miss; stored"));
    assert!(web.get(proxy, "/f", &[]).body == bytes);
    agent.stop();
    agent.start();
    let proxy = http::address(&agent);
    let again = web.get(proxy, "/f", &[]);
    assert!(
        again.body == bytes
            && is_hit(&again)
            && again.header("age").is_some()
            && again.header("content-type") == Some("x/y")
    );
    assert_eq!(
        web.get(proxy, "/f", &["Range: bytes=-600000", "If-Range: \"1\""]).body,
        bytes[bytes.len() - 600_000..]
    );
    assert!(
        web.get(proxy, "/f", &["Range: bytes=0-1,2000000-2000001"])
            .text()
            .contains("Content-Range: bytes 2000000-2000001/")
    );
    let statuses = [
        &["If-None-Match: W/\"1\""][..],
        &["Range: bytes=9999999-"],
        &["Range: bytes=0-0", "If-Range: \"2\""],
    ];
    assert_eq!(statuses.map(|headers| web.get(proxy, "/f", headers).status), [304, 416, 200]);
    assert_eq!(
        send(proxy, &format!("HEAD {}", web.url("/f")), &[], "").header("content-length"),
        Some(&*bytes.len().to_string())
    );
    assert_eq!(web.get(proxy, "/other", &["Cache-Control: only-if-cached"]).status, 504);
    assert_eq!(web.requests("/").len(), 1);
    agent.run(&["status"]).prints("proxy: 7 from the cache");
}

#[test]
fn variants_are_kept_apart_stale_copies_are_revalidated_and_changes_invalidate() {
    let web = Web::start(as_asked);
    let (_agent, proxy) = proxy_for(&web, &[]);
    let varied = "/v?Vary:_X-Language|Cache-Control:_max-age=3600";
    for language in ["he", "el", "he", "el"] {
        assert_eq!(
            web.get(proxy, varied, &[&format!("X-Language: {language}")]).text(),
            format!("for {language}")
        );
    }
    assert_eq!(web.requests("/v").len(), 2);
    assert_eq!(
        verdict(&web.get(proxy, varied, &["X-Language: he", "Cache-Control: no-cache"])),
        "fwd=stale; fwd-status=304"
    );
    assert_eq!(send(proxy, &format!("POST {}", web.url(varied)), &[], "form").status, 200);
    assert_eq!(web.requests("/v")[3].body, b"form");
    assert_eq!(verdict(&web.get(proxy, varied, &["X-Language: el"])), "fwd=miss; stored");

    let [first, second] = [(); 2].map(|()| web.get(proxy, "/r?Cache-Control:_no-cache", &[]));
    assert_eq!((second.status, second.text(), second.header("x-news")), (200, first.text(), Some("yes")));
    assert_eq!(
        Vec::from_iter(web.requests("/r").iter().map(|it| it.header("if-none-match").to_owned())),
        ["", "\"1\""]
    );
}

#[test]
fn nothing_private_or_authorised_reaches_another_client() {
    let web = Web::start(as_asked);
    let (_agent, proxy) = proxy_for(&web, &[]);
    for (path, header) in [
        ("/1?Cache-Control:_Private,max-age=3600", "Accept: */*"),
        ("/2?Cache-Control:_no-store", "Accept: */*"),
        ("/3?Cache-Control:_public,max-age=3600|Set-Cookie:_a=b", "Accept: */*"),
        ("/4?Cache-Control:_public,max-age=3600", "Authorization: Basic YTpi"),
        ("/5?Cache-Control:_max-age=3600", "Cookie: a=b"),
        ("/8?Cache-Control:_max-age=3600", "X-Api-Key: 1"),
        ("/6?Cache-Control:_max-age=3600", "Cache-Control: no-store"),
        ("/7?Cache-Control:_max-age=3600|Vary:_*", "Accept: */*"),
    ] {
        let own = web.get(proxy, path, &[header, "X-Language: one", "Proxy-Authorization: Basic YTpi"]);
        assert!(own.text() == "for one" && verdict(&own).starts_with("fwd=bypass"), "{path}");
        assert_eq!(web.get(proxy, path, &["X-Language: another"]).text(), "for another", "{path}");
    }
    assert!(web.requests("/").iter().all(|request| request.header("proxy-authorization").is_empty()));
    assert_eq!(web.requests("/4")[0].header("connection"), "close");
    let ranged = web.get(proxy, "/9?Cache-Control:_private", &["Range: bytes=1-2"]);
    assert_eq!((ranged.status, ranged.text(), web.requests("/9").len()), (206, "or".into(), 1));
}

#[test]
fn no_other_host_is_reached_by_a_request_a_redirect_or_a_job() {
    let other = Web::start(|_, reply| reply.send(200, FRESH, "other"));
    let elsewhere = other.url("/");
    let web = Web::start(move |_, reply| reply.send(302, &format!("Location: {elsewhere}"), ""));
    let (mut agent, proxy) = proxy_for(&web, &[]);
    assert_eq!(web.get(proxy, "/", &[&format!("Host: {}", other.address)]).status, 302);
    assert_eq!(web.requests("/")[0].header("host"), web.address.to_string());
    let refusal = other.get(proxy, "/", &[&format!("Host: {}", web.address)]);
    assert!(refusal.status == 403 && refusal.text().contains("`proxy_hosts`"));
    assert_eq!(send(proxy, &format!("GET http://{}@{}/", web.address, other.address), &[], "").status, 400);
    assert_eq!(send(proxy, &format!("CONNECT {}", other.address), &[], "").status, 403);
    agent.run(&["fetch", &web.url("/")]).exits(3).prints("is not in `proxy_hosts`");
    let script = send(proxy, "GET /proxy.pac", &["Host: agent.example:8080"], "").text();
    assert!(
        script.contains(&format!("port == {}", web.address.port()))
            && script.contains("PROXY agent.example:8080"),
        "{script}"
    );
    agent.set("http", "listen = '127.0.0.1:0'");
    agent.reconfigure();
    assert_eq!([web.get(proxy, "/", &[]).status, send(proxy, "GET /proxy.pac", &[], "").status], [403, 404]);
    assert!(other.requests("/").is_empty());
}

#[test]
fn a_stale_copy_is_served_and_marked_while_the_server_is_down_unless_that_is_forbidden() {
    let failure = Arc::new(Mutex::new(None));
    let own = failure.clone();
    let web = Web::start(move |request, reply| match *own.lock().unwrap() {
        Some(status) => reply.send(status, "", ""),
        None => as_asked(request, reply),
    });
    let (_agent, proxy) = proxy_for(&web, &[]);
    let (lenient, strict) = ("/a?Cache-Control:_max-age=0", "/b?Cache-Control:_max-age=0,must-revalidate");
    assert_eq!([lenient, strict].map(|path| web.get(proxy, path, &[]).status), [200; 2]);
    *failure.lock().unwrap() = Some(429);
    assert_eq!(web.get(proxy, lenient, &[]).status, 429);
    *failure.lock().unwrap() = Some(503);
    for statuses in [[503, 503], [504, 502]] {
        let stale = web.get(proxy, lenient, &[]);
        assert!(
            stale.text() == "for "
                && verdict(&stale).contains("stale")
                && stale.header("longhaul-stale-seconds").is_some()
        );
        assert_eq!([strict, "/never"].map(|path| web.get(proxy, path, &[]).status), statuses);
        web.set_down(true);
    }
    *failure.lock().unwrap() = None;
    web.set_down(false);
    until("it is revalidated", || web.get(proxy, lenient, &[]).header("warning").is_none());
}

#[test]
fn not_found_is_kept_briefly_and_rules_rewrite_add_headers_and_set_lifetimes() {
    let web = Web::start(|request, reply| {
        if request.path == "/gone" { reply.send(404, "", "gone") } else { as_asked(request, reply) }
    });
    let rule = format!(
        "{{ prefix = '{}', rewrite = '{}', lifetime = '1h', headers = {{ X-Language = 'he', Cookie = '' }} }}",
        web.url("/old/"),
        web.url("/new/")
    );
    let (_agent, proxy) = proxy_for(&web, &[("proxy", &format!("not_found = '2s'\nrule = [{rule}]"))]);
    let gone = |_| web.get(proxy, "/gone", &[]);
    until("it is found missing without the server", || is_hit(&gone(())));
    assert_eq!((gone(()).status, gone(()).text()), (404, "gone".into()));
    until("the server is asked again", || !is_hit(&gone(())));

    for _ in 0..2 {
        assert_eq!(
            web.get(proxy, "/old/f?Cache-Control:_no-cache", &["X-Language: el", "Cookie: a=b"]).text(),
            "for he"
        );
        web.get(proxy, "/old/g?Cache-Control:_private", &[]);
    }
    assert_eq!(["/new/f", "/new/g", "/old"].map(|path| web.requests(path).len()), [1, 2, 0]);
    assert_eq!(web.get(proxy, "/old/%2e%2e/secret", &[]).status, 403);
}

#[test]
fn clients_that_come_together_share_one_download_and_a_broken_one_is_not_kept() {
    let (bytes, halfway) = (noise(1, 2 * MIB), Arc::new(Barrier::new(2)));
    let (own, gate) = (bytes.clone(), halfway.clone());
    let web = Web::start(move |request, mut reply| {
        reply.head(200, &format!("{FRESH}|Content-Length: {}", own.len()));
        reply.more(&own[..MIB as usize]);
        if request.path == "/whole" {
            gate.wait();
            reply.more(&own[MIB as usize..]);
        }
    });
    let (agent, proxy) = proxy_for(&web, &[]);
    std::thread::scope(|scope| {
        let clients = [(); 4].map(|()| scope.spawn(|| web.get(proxy, "/whole", &[]).body));
        until("all are being served", || agent.run(&["status"]).stdout.contains("proxy: 3 from the cache"));
        halfway.wait();
        assert!(clients.into_iter().all(|client| client.join().unwrap() == bytes));
    });
    for _ in 0..2 {
        let broken = web.get(proxy, "/broken", &[]);
        assert!((broken.is_cut_short || broken.status == 502) && !is_hit(&broken));
    }
    assert_eq!(web.requests("/whole").len(), 1);
}

#[test]
fn a_slow_download_neither_outlives_a_change_nor_loses_its_client_to_a_newer_one() {
    let (gate, count) = (Arc::new(Barrier::new(2)), Mutex::new(0));
    let own = gate.clone();
    let web = Web::start(move |request, mut reply| {
        let version = {
            let mut count = count.lock().unwrap();
            *count += u64::from(request.method == "GET");
            *count
        };
        if request.method != "GET" {
            return reply.send(200, "", "");
        }
        let bytes = noise(version, MIB);
        reply.head(200, &format!("{FRESH}|Content-Length: {MIB}"));
        reply.more(&bytes[..1000]);
        if version % 2 == 1 {
            own.wait();
            own.wait();
        }
        reply.more(&bytes[1000..]);
    });
    let (_agent, proxy) = proxy_for(&web, &[]);
    for (slow, path) in [(1, "/changed"), (3, "/reloaded")] {
        std::thread::scope(|scope| {
            let client = scope.spawn(|| web.get(proxy, path, &[]).body);
            gate.wait();
            let headers = (slow == 3).then_some("Cache-Control: no-cache");
            assert!(slow == 3 || send(proxy, &format!("PUT {}", web.url(path)), &[], "new").status == 200);
            assert!(web.get(proxy, path, headers.as_slice()).body == noise(slow + 1, MIB));
            gate.wait();
            assert!(client.join().unwrap() == noise(slow, MIB));
        });
        assert!(web.get(proxy, path, &[]).body == noise(slow + 1, MIB));
    }
}

#[test]
fn a_body_that_breaks_off_is_finished_from_the_server_only_if_it_is_the_same() {
    let web = Web::start(|request, mut reply| {
        let (bytes, tag) = (noise(1, MIB), format!("{FRESH}|ETag: \"1\""));
        match request.header("range").trim_matches(|c: char| !c.is_ascii_digit()).parse::<usize>() {
            Ok(start) if request.path == "/same" => reply.send(
                206,
                &format!("{tag}|Content-Range: bytes {start}-{}/{MIB}", MIB - 1),
                &bytes[start..],
            ),
            Ok(_) => reply.send(200, "ETag: \"2\"", noise(2, MIB)),
            Err(_) => {
                reply.head(200, &format!("{tag}|Content-Length: {MIB}"));
                reply.more(&bytes[..900_000]);
            }
        }
    });
    let (_agent, proxy) = proxy_for(&web, &[]);
    // One that fails before its first byte is sent gets a status instead.
    until("it is finished", || web.get(proxy, "/same", &[]).body == noise(1, MIB));
    let cut = web.get(proxy, "/changed", &[]);
    assert!(cut.status == 502 || (cut.is_cut_short && noise(1, MIB).starts_with(&cut.body)));
}

#[test]
fn the_cache_keeps_to_its_size_passes_on_what_is_too_large_and_serves_no_damaged_byte() {
    let web = Web::start(|request, mut reply| {
        let (size, seed) = request.path[1..].split_once('/').unwrap();
        let bytes = noise(seed.parse().unwrap(), size.parse::<u64>().unwrap() * MIB);
        // With an odd seed, its end is that of the connection.
        reply.head(
            200,
            &if seed.ends_with(['1', '3']) {
                FRESH.into()
            } else {
                format!("{FRESH}|Content-Length: {}", bytes.len())
            },
        );
        reply.more(bytes);
    });
    let (agent, proxy) = proxy_for(&web, &[("cache", "size = '8 MiB'")]);
    let is_right = |size: u64, seed: u64| {
        web.get(proxy, &format!("/{size}/{seed}"), &[]).body == noise(seed, size * MIB)
    };
    assert!(is_right(9, 1) && is_right(9, 2) && (10..24).all(|seed| is_right(1, seed)));
    let cache = Folder::at(agent.home.path("state/cache"));
    assert!(cache.disk_bytes() <= 8 * MIB);
    assert!(is_right(1, 23) && is_right(1, 22) && is_right(1, 10));
    assert_eq!(["/1/23", "/1/22", "/1/10"].map(|path| web.requests(path).len()), [1, 1, 2]);

    let bodies =
        || cache.entries().into_iter().filter(|name| name.len() == 64 && cache.stat(name).len() > MIB);
    bodies().for_each(|name| cache.write_at(name, 9, "damage"));
    assert!(is_right(1, 22));
    bodies().for_each(|name| cache.write_at(name, 900_000, "damage"));
    let cut = web.get(proxy, "/1/22", &[]);
    assert!(cut.is_cut_short && noise(22, MIB).starts_with(&cut.body) && is_right(1, 22));
}

#[test]
fn a_job_brings_a_list_of_urls_and_names_those_that_it_cannot() {
    let web = Web::start(|request, reply| match &*request.path {
        "/moved" => reply.send(301, "Location: d/../target", ""),
        "/gone" => reply.send(404, "", ""),
        "/own" => reply.send(200, "Cache-Control: private", ""),
        _ => reply.send(200, &format!("{FRESH}|Vary: Accept-Encoding"), "text"),
    });
    let mut agent = World::new().agent("north");
    let list = agent.home.path("urls");
    std::fs::write(
        &list,
        format!("\u{feff}# manuals\r\n{}\r\n\r\n{} \r\n", web.url("/listed"), web.url("/moved")),
    )
    .unwrap();
    web.allow_at(&mut agent);
    agent.set(
        "[job]",
        format!("name = 'manuals'\nurls = ['{}']\nurl_list = {list:?}\nrate = '1 Mbit/s'", web.url("/named")),
    );
    agent.start();
    until("the job is done", || agent.run(&["jobs"]).stdout.contains("done, 3 files"));
    let wanted = ["/gone", "/own", "/late"].map(|path| web.url(path)).join("\n");
    std::fs::write(&list, wanted).unwrap();
    agent
        .run(&["fetch", "--urls", list.to_str().unwrap()])
        .exits(3)
        .prints("404 Not Found")
        .prints("it is marked private");
    web.set_down(true);
    for path in ["/named", "/listed", "/target", "/late"] {
        assert_eq!(web.get(http::address(&agent), path, &["Accept-Encoding: gzip"]).text(), "text", "{path}");
    }
    agent.run(&["fetch", &web.url("/new")]).exits(1).complains("will try again");
}
