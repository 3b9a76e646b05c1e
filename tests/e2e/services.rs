//! Shares whose source is a real S3, WebDAV or FTP server. rclone fills and reads each behind longhaul's back.

use std::net::SocketAddr;
use std::process::Command;

use rustix::process::Signal;

use crate::harness::servers::{program, run, serve};
use crate::harness::{Folder, MIB, Offices, Process, State, World, isolated, noise, until, unused_address};

const USER: &str = "longhaul";
const PASSWORD: &str = "a-secret-word";

struct Service {
    world: World,
    command: Command,
    address: SocketAddr,
    process: Option<Process>,
    /// For rclone, and for the share's table.
    remote: String,
    keys: String,
}

impl Service {
    fn new(world: &World, kind: &str) -> Self {
        let (address, store) = (unused_address(), world.folder("store").to_string());
        let (host, port, listen) = (address.ip(), address.port(), address.to_string());
        let login = format!(
            "user={USER},pass='{}'",
            run(world, "rclone", &["obscure", PASSWORD]).exits(0).stdout.trim()
        );
        let mut command = program(
            world,
            "rclone",
            &["serve", kind, &store, "--addr", &listen, "--user", USER, "--pass", PASSWORD],
        );
        let (remote, keys) = match kind {
            "webdav" => (
                format!(":webdav,url='http://{address}',{login}:"),
                format!("url = 'http://{address}/top/my%20files'"),
            ),
            "ftp" => (
                format!(":ftp,host={host},port={port},{login}:"),
                format!("url = 'ftp://{address}/top/my%20files'"),
            ),
            _ => {
                command = program(world, "minio", &["server", &store, "--address", &listen, "--quiet"]);
                command.envs([
                    ("MINIO_ROOT_USER", USER),
                    ("MINIO_ROOT_PASSWORD", PASSWORD),
                    ("MINIO_BROWSER", "off"),
                    ("MINIO_UPDATE", "off"),
                ]);
                let remote = format!(
                    ":s3,provider=Minio,endpoint='http://{address}',access_key_id={USER},secret_access_key={PASSWORD}:"
                );
                (remote, format!("url = 's3://top/my files'\nendpoint = 'http://{address}'"))
            }
        };
        std::fs::write(world.path("credentials"), format!("user = {USER}\npassword = {PASSWORD}\n")).unwrap();
        let (remote, keys) = (remote + "top/my files", keys + "\ncredentials = '../credentials'");
        let mut service = Self { world: world.clone(), command, address, process: None, remote, keys };
        service.start();
        service
    }

    fn start(&mut self) {
        self.process = Some(serve(&mut self.command, self.address));
    }

    #[track_caller]
    fn rclone(&self, arguments: &[&str]) {
        run(&self.world, "rclone", arguments).exits(0);
    }

    #[track_caller]
    fn write(&self, path: &str, content: &str) {
        self.world.place("").write("one", content);
        self.rclone(&["copyto", "--ignore-times", "one", &format!("{}/{path}", self.remote)]);
    }

    #[track_caller]
    fn download(&self) -> Folder {
        self.rclone(&["sync", "--ignore-times", &self.remote, "downloaded"]);
        self.world.place("downloaded")
    }
}

#[track_caller]
fn assert_same(world: &World, a: &Folder, b: &Folder) {
    run(world, "diff", &["-r", "-x", ".longhaul", "-x", "hollow", &a.to_string(), &b.to_string()]).exits(0);
}

/// `hq` publishes it, `north` caches it and writes, and `south` mirrors it.
fn publishes_follows_and_takes_writes(kind: &str, files: u64) {
    let mut offices = Offices::new(Offices::TWO);
    let world = offices.world.clone();
    let (mut service, tree) = (Service::new(&world, kind), world.folder("tree"));
    (0..files).for_each(|number| tree.write(format!("many/{number}"), format!("file {number}")));
    tree.write("a b/שלום %#?&+.bin", [noise(1, 9 * MIB), vec![0; MIB as usize], noise(2, MIB)].concat());
    ["empty", "d/e/.hidden", "d/same", "both", "doomed"]
        .iter()
        .for_each(|name| tree.write(name, name.trim_start_matches("empty")));
    service.rclone(&["copy", "--transfers=16", "tree", &service.remote]);
    offices["hq"].set(
        "publish.data",
        format!("{}\nto = ['*']\nwriters = ['north']\numask = '000'\nrescan = '1h'", service.keys),
    );
    let mirror = world.place("mirror");
    offices.subscribe("south", &format!("mirror = '{mirror}'"));
    let mut offices = offices.open(|_| {});
    assert_same(&world, &tree, &mirror);
    assert!(offices["hq"].home.disk_bytes() < 6 * MIB, "the origin keeps no copy");

    // The size stays, and at an FTP server the time does too.
    service.write("d/same", "D/SAME");
    service.rclone(&["deletefile", &format!("{}/doomed", service.remote)]);
    offices.settle();
    assert!(mirror.read("d/same") == b"D/SAME" && !mirror.has("doomed"));

    let mut north = offices.mount("north");
    north.mkdir("new").and_then(|()| north.mkdir("hollow")).unwrap();
    north.save("new/large", noise(3, 9 * MIB)).and_then(|_| north.save("new/nothing", "")).unwrap();
    north.replace("d/same", "edited").and_then(|()| north.chmod("d/same", 0o755)).unwrap();
    north
        .rename("d", "moved")
        .and_then(|()| north.remove("moved/e/.hidden"))
        .and_then(|()| north.rmdir("moved/e"))
        .unwrap();
    north.rename("empty", "many/0").unwrap();
    assert!(north.symlink("link", "both").is_err());
    offices.cut("north");
    north.save("both", "from the branch").unwrap();
    service.write("both", "from the service");
    offices.mend("north");
    offices.settle();
    let downloaded = service.download();
    assert_same(&world, &downloaded, &mirror);
    assert_eq!(
        mirror.entries(),
        [".longhaul", "a b", "both", "both.conflict-north-1", "hollow", "many", "moved", "new"]
    );
    assert!(mirror.read("new/large") == noise(3, 9 * MIB) && mirror.mode("moved/same") == 0o755);
    for (path, text) in [
        ("moved/same", "edited"),
        ("both", "from the service"),
        ("both.conflict-north-1", "from the branch"),
        ("many/0", ""),
    ] {
        downloaded.assert_holds(path, text);
    }

    // What has just been written back is changed at the service, with the same size and perhaps the same time.
    north.save("young", "first").unwrap();
    offices.settle();
    offices.cut("north");
    north.save("young", "third").unwrap();
    service.write("young", "other");
    offices.mend("north");
    offices.settle();
    assert!(mirror.read("young") == b"other" && mirror.read("young.conflict-north-1") == b"third");

    service.process.take().unwrap().end_with(Signal::KILL);
    offices["hq"].try_sync().exits(1).complains("nothing is deleted");
    assert_eq!(offices["hq"].share().state, State::Failed);
    north.save("during", "an outage").unwrap();
    offices["hq"].stop();
    offices["hq"].set(
        "publish.data",
        format!("{}\nto = ['*']\nwriters = ['north']\numask = '000'\nrescan = '1s'", service.keys),
    );
    service.start();
    offices["hq"].start();
    service.write("polled", "for");
    until("both have come", || mirror.has("polled") && mirror.has("during"));
    assert_same(&world, &service.download(), &mirror);
    // With no ETags, young files are read again.
    assert!(kind == "ftp" || offices["hq"].share().counters.hashed_bytes < MIB);
    assert!(!offices["hq"].process().stderr().contains(PASSWORD));
}

#[test]
#[ignore = "needs root, MinIO and rclone"]
fn a_bucket_with_more_keys_than_a_page_holds() {
    isolated(|| publishes_follows_and_takes_writes("s3", 1020));
}

#[test]
#[ignore = "needs rclone"]
fn a_webdav_server() {
    publishes_follows_and_takes_writes("webdav", 30);
}

#[test]
#[ignore = "needs rclone"]
fn an_ftp_server() {
    publishes_follows_and_takes_writes("ftp", 30);
}
