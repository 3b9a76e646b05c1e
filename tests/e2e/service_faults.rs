//! Sources that fail or mislead. The WebDAV server is another agent, behind a front that the test controls.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::harness::http::{self, send};
use crate::harness::web::{Reply, Request, Web};
use crate::harness::{Agent, Folder, MIB, Pair, Process, State, World, noise, until};

/// It may change a response's status and body. With a status of 0, half of the body is sent.
type Fault = Box<dyn FnMut(&Request, &mut u16, &mut Vec<u8>) + Send>;

struct Rig {
    pair: Pair,
    store: Folder,
    server: Agent,
    front: Web,
    fault: Arc<Mutex<Fault>>,
    /// Of each answer, in milliseconds.
    delay: Arc<AtomicU64>,
}

impl Rig {
    fn new() -> Self {
        let mut pair = Pair::new();
        let (store, mut server) = (pair.world.folder("store"), pair.world.agent("server"));
        ["d/a", "d/b", "e/c", "f", "g"].iter().for_each(|name| store.write(name, name));
        store.write("large", noise(1, 2 * MIB));
        server.publish("data", &store, &[], "");
        server.open_edge();
        server.start();
        server.sync();
        let fault = Arc::new(Mutex::new(Box::new(|_: &Request, _: &mut u16, _: &mut Vec<u8>| {}) as Fault));
        let delay = Arc::<AtomicU64>::default();
        let (address, own, wait) = (http::address(&server), fault.clone(), delay.clone());
        let front = Web::start(move |request: &Request, mut reply: Reply| {
            let headers = Vec::from_iter(
                request
                    .headers
                    .iter()
                    .map(String::as_str)
                    .filter(|it| it.starts_with("depth") || it.starts_with("range")),
            );
            let mut response =
                send(address, &format!("{} {}", request.method, request.path), &headers, &request.body);
            std::thread::sleep(std::time::Duration::from_millis(wait.load(Relaxed)));
            own.lock().unwrap()(request, &mut response.status, &mut response.body);
            match response.status {
                0 => {
                    reply.head(206, &format!("Content-Length: {}", response.body.len()));
                    reply.more(&response.body[..response.body.len() / 2]);
                }
                status => reply.send(status, "", response.body),
            }
        });
        pair.hq.set("publish.data", format!("url = '{}'\nto = ['*']\nrescan = '1h'", front.url("/data")));
        pair.start();
        let rig = Self { pair, store, server, front, fault, delay };
        rig.assert_whole();
        rig
    }

    fn set(&self, fault: impl FnMut(&Request, &mut u16, &mut Vec<u8>) + Send + 'static) {
        *self.fault.lock().unwrap() = Box::new(fault);
    }

    #[track_caller]
    fn assert_whole(&self) {
        self.pair.hq.sync();
        self.pair.branch.sync();
        assert_eq!(self.pair.mirror.names(), self.store.names());
        self.pair.mirror.assert_holds("large", self.store.read("large"));
    }
}

fn lists(request: &Request, folder: &str) -> bool {
    request.header("depth") == "1" && request.path == folder
}

#[test]
fn a_listing_that_fails_or_is_partial_deletes_nothing() {
    let rig = Rig::new();
    let version = || rig.pair.hq.share().files;
    rig.set(|request, _, body| {
        let lines = String::from_utf8_lossy(body).into_owned();
        let is_left_out = |line: &&str| {
            request.header("depth") == "1" && ["/data/d/a<", "/data/f<"].iter().any(|it| line.contains(it))
        };
        *body = if request.method == "PROPFIND" {
            lines.lines().filter(|line| !is_left_out(line)).collect::<String>().into()
        } else {
            body.clone()
        };
    });
    rig.assert_whole();
    for failure in [403, 404, 500, 207] {
        rig.set(move |request, status, body| {
            if lists(request, "/data/d/") {
                *status = failure;
                body.truncate(body.len() / 2);
            }
        });
        rig.pair.hq.sync_except(&["d"]);
        assert_eq!(version(), 6, "{failure}");
    }
    for (failure, words) in [(404, "no such folder"), (401, "credentials"), (503, "503")] {
        rig.set(move |_, status, _| *status = failure);
        rig.pair.hq.try_sync().exits(1).complains(words).complains("nothing is deleted");
        assert_eq!((rig.pair.hq.share().state, version()), (State::Failed, 6));
    }
    rig.set(|_, _, _| {});
    rig.store.remove("g");
    rig.server.sync();
    rig.assert_whole();
    assert_eq!(
        rig.front.requests("/data/f").iter().filter(|it| it.method == "GET").count(),
        2,
        "once to hash, and once to send"
    );
}

#[test]
fn passing_failures_are_retried_and_broken_reads_go_on_where_they_were() {
    let rig = Rig::new();
    let mut seen = std::collections::HashSet::new();
    rig.set(move |request, status, body| match &*request.method {
        _ if seen.insert((request.method.clone(), request.path.clone())) => *status = 503,
        "GET" if body.len() as u64 > MIB / 2 => *status = 0,
        _ => {}
    });
    rig.store.write("large", noise(2, 2 * MIB));
    rig.server.sync();
    rig.assert_whole();
}

#[test]
fn a_service_that_is_slow_to_answer_is_asked_for_large_ranges() {
    let rig = Rig::new();
    rig.delay.store(150, Relaxed);
    rig.store.write("large", noise(2, 24 * MIB));
    rig.server.sync();
    rig.assert_whole();
    let reads = rig.front.requests("/data/large").iter().filter(|it| it.method == "GET").count();
    assert!(reads < 24 * 16, "{reads} reads are more than one for each chunk");
}

#[test]
fn bytes_that_are_not_those_of_the_catalog_reach_no_branch() {
    let mut rig = Rig::new();
    rig.pair.branch.stop();
    rig.store.write("f", "right");
    rig.server.sync();
    rig.pair.hq.sync();
    let mut lies = 0..1;
    rig.set(move |request, _, body| {
        if request.method == "GET" && lies.next().is_some() {
            body.copy_from_slice(b"wrong");
        }
    });
    rig.pair.branch.start();
    until("it has come", || rig.pair.mirror.read("f") != b"f");
    rig.pair.mirror.assert_holds("f", "right");
}

#[test]
fn a_bucket_is_signed_for_with_the_environments_keys_or_not_at_all_and_nobody_else_is_asked_for_any() {
    let (world, bystander) = (World::new(), Web::start(|_, reply| reply.send(404, "", "")));
    let bucket = Web::start(|_, reply| {
        reply.send(200, "", "<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>")
    });
    let mut hq = world.agent("hq");
    hq.set("publish.data", format!("url = 's3://top'\nendpoint = '{}'\nto = []", bucket.url("")));
    hq.write_configuration();
    for keys in [&[][..], &[("AWS_ACCESS_KEY_ID", "the-id"), ("AWS_SECRET_ACCESS_KEY", "the-secret")]] {
        let (mut command, before) = (world.command(), bucket.requests("/top").len());
        command.env_clear().envs(keys.iter().copied()).args(["--home", "hq.home", "run"]);
        for name in [
            "AWS_EC2_METADATA_SERVICE_ENDPOINT",
            "AWS_CONTAINER_CREDENTIALS_FULL_URI",
            "AWS_ENDPOINT_URL",
            "http_proxy",
        ] {
            command.env(name, bystander.url("/"));
        }
        let agent = Process::spawn(&mut command);
        until("it has listed the bucket", || bucket.requests("/top").len() > before);
        agent.end_with(rustix::process::Signal::TERM).exits(0);
        assert_eq!(
            bucket.requests("/top").pop().unwrap().header("authorization").contains("Credential=the-id/"),
            !keys.is_empty()
        );
    }
    assert!(bystander.requests("/").is_empty());
}
