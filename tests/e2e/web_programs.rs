//! Other people's programs against the HTTP edge and a mirror: litmus, rclone, curl, nginx and Samba.

use std::process::Command;

use rustix::process::Signal;

use crate::harness::servers::{program, run, serve};
use crate::harness::{MIB, Offices, Pair, World, http, isolated, noise, prose, until, unused_address};

#[test]
#[ignore = "needs litmus"]
fn litmus_passes_at_a_branch() {
    let offices = Offices::new(Offices::ONE).open(|_| {});
    let report =
        run(&offices.world, "litmus", &[&format!("http://{}/data/", http::address(&offices["north"]))])
            .exits(0)
            .stdout;
    for suite in ["basic", "copymove", "props", "locks", "http"] {
        assert!(
            report
                .lines()
                .any(|line| line.contains(&format!("summary for `{suite}'")) && line.contains("0 failed")),
            "{report}"
        );
    }
    assert!(!report.contains("SKIPPED"), "{report}");
}

#[test]
#[ignore = "needs root and rclone"]
fn rclone_copies_a_tree_in_and_out_from_another_host_only_with_a_token() {
    isolated(|| {
        let (mut offices, token) = (Offices::new(Offices::TWO), "0123456789abcdef");
        let world = offices.world.clone();
        assert!(
            Command::new("ip")
                .args(["address", "add", "192.0.2.1/32", "dev", "lo"])
                .status()
                .unwrap()
                .success()
        );
        std::fs::write(world.path("tokens"), token).unwrap();
        for name in ["north", "south"] {
            offices[name]
                .set("http", "listen = '192.0.2.1:0'\nallow = ['192.0.2.1']\ntoken_file = '../tokens'");
        }
        let (offices, tree) = (offices.open(|_| {}), world.folder("tree"));
        tree.write_many("many", 60);
        tree.write("a b/שלום %#?&+.bin", noise(1, 5 * MIB));
        tree.write("empty", "");
        let password = run(&world, "rclone", &["obscure", token]).exits(0).stdout;
        let remote = |name: &str, login: &str| {
            format!(":webdav,url='http://{}/data'{login}:in", http::address(&offices[name]))
        };
        let login = format!(",user=any,pass='{}'", password.trim());
        run(
            &world,
            "rclone",
            &["copy", "--retries=1", "--low-level-retries=1", "tree/empty", &remote("north", "")],
        )
        .exits(1)
        .complains("401");
        run(&world, "rclone", &["copy", "--retries=1", "tree", &remote("north", &login)]).exits(0);
        run(&world, "rclone", &["copy", "--retries=1", &remote("south", ""), "out"]).exits(0);
        offices.settle();
        for copy in [world.path("out"), offices.source().path("in")] {
            run(&world, "diff", &["-r", "tree", copy.to_str().unwrap()]).exits(0);
        }
        run(&world, "rclone", &["purge", &remote("south", &login)]).exits(0);
        offices.settle();
        assert!(offices.source().entries().is_empty());
    });
}

#[test]
#[ignore = "needs nginx and curl"]
fn curl_gets_from_nginx_through_the_proxy_and_goes_on_without_it() {
    let (world, address) = (World::new(), unused_address());
    let (site, text) = (world.folder("site"), prose(1, MIB));
    site.write("fresh/video", noise(1, 12 * MIB));
    site.write("page.txt", &text);
    let settings = format!(
        "daemon off; master_process off; pid pid; error_log stderr; events {{}} http {{ access_log access; \
         client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp; \
         server {{ listen {address}; root site; gzip on; gzip_types *; gzip_proxied any; gzip_vary on; add_header Cache-Control max-age=0; \
         location /fresh {{ add_header Cache-Control max-age=3600; }} }} }}"
    );
    std::fs::write(world.path("nginx.conf"), settings).unwrap();
    let nginx =
        serve(&mut program(&world, "nginx", &["-p", ".", "-e", "stderr", "-c", "nginx.conf"]), address);
    let mut agent = world.agent("north");
    agent.set("http", format!("listen = '127.0.0.1:0'\nproxy_hosts = ['{address}']"));
    agent.start();
    let proxy = http::address(&agent).to_string();
    let curl = |path: &str, options: &[&str]| {
        let url = format!("http://{address}/{path}");
        let head =
            run(&world, "curl", &[&["-sSf", "-x", &proxy, "-D", "-", "-o", "got", &url], options].concat())
                .exits(0)
                .stdout;
        (head, std::fs::read(world.path("got")).unwrap())
    };
    assert!(
        curl("fresh/video", &["-r", "10000000-10000009"]).1 == noise(1, 12 * MIB)[10_000_000..10_000_010]
    );
    until("the rest has been fetched", || curl("fresh/video", &["-r", "-10"]).0.contains("hit"));
    for verdict in ["fwd=miss", "fwd-status=304"] {
        for options in [&["--compressed"][..], &[]] {
            let (head, body) = curl("page.txt", options);
            assert!(
                body == text && head.contains(verdict) && head.contains("gzip") != options.is_empty(),
                "{head}"
            );
        }
    }
    site.write("page.txt", "newer");
    assert_eq!(curl("page.txt", &[]).1, b"newer");
    nginx.end_with(Signal::TERM);
    let (head, body) = curl("page.txt", &[]);
    assert!(
        body == b"newer" && head.contains("stale") && curl("fresh/video", &[]).1 == noise(1, 12 * MIB),
        "{head}"
    );
}

#[test]
#[ignore = "needs root and Samba"]
fn samba_exports_a_mirror_as_the_manual_says() {
    let pair = Pair::new().mirroring(|source| source.write("a b/plan.txt", "first"));
    let (world, address) = (&pair.world, unused_address());
    let manual = include_str!("../../docs/webdav.md");
    let share = manual
        .split("```ini\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap()
        .replace("/srv/media", &pair.mirror.to_string());
    let folders = [
        "lock directory",
        "state directory",
        "cache directory",
        "private dir",
        "pid directory",
        "ncalrpc dir",
    ];
    let folders = String::from_iter(folders.map(|key| format!("{key} = {}\n", world.folder("samba"))));
    let global = format!(
        "interfaces = {}/8\nbind interfaces only = yes\nsmb ports = {}\nmap to guest = Bad User\nload printers = no",
        address.ip(),
        address.port()
    );
    std::fs::write(world.path("smb.conf"), format!("[global]\n{global}\n{folders}{share}guest ok = yes\n"))
        .unwrap();
    world.place("").chmod("", 0o755);
    let settings = world.path("smb.conf").display().to_string();
    let smbd = serve(
        &mut program(
            world,
            "setsid",
            &["smbd", "--foreground", "--no-process-group", "--debug-stdout", "-s", &settings],
        ),
        address,
    );
    let smb = |commands| {
        run(
            world,
            "smbclient",
            &[
                &format!("//{}/media", address.ip()),
                "-s",
                &settings,
                "-p",
                &address.port().to_string(),
                "-N",
                "-c",
                commands,
            ],
        )
    };
    assert!(!smb("ls").exits(0).prints("a b").stdout.contains(".longhaul"));
    smb("get \"a b/plan.txt\" -").exits(0).prints("first");
    smb("put smb.conf").prints("NT_STATUS_ACCESS_DENIED");
    smb("cd .longhaul").prints("NT_STATUS_OBJECT");
    pair.source.write("a b/plan.txt", "second");
    pair.converge();
    smb("get \"a b/plan.txt\" -").exits(0).prints("second");
    smbd.end_with(Signal::TERM);
}
