//! NFS clients that share no code with the server. `tests/privileged.sh` installs them.

use std::process::Command;

use crate::harness::{KIB, MIB, Pair, Process, noise, prose};

/// On 127.0.0.1, where the virtual machine can reach it. Also returns the port.
fn served() -> (Pair, u16) {
    let mut pair = Pair::new().caching(64 * MIB, "freshness_patterns.strict = 'changing'");
    pair.branch.set("nfs", "listen = '127.0.0.1:0'");
    let pair = pair.listing(|source| {
        source.write("image", noise(1, 9 * MIB + 1));
        source.write("docs/letter", prose(1, 300 * KIB));
        source.write("docs/changing", "old");
        source.write("secret", "secret");
        source.chmod("secret", 0o600);
        source.hard_link("docs/twin", "docs/letter");
        source.symlink("link", "docs/letter");
        (0..3000).for_each(|n| source.write(format!("many/{n}"), ""));
    });
    let port = pair.branch.status().edge.nfs.unwrap().port();
    (pair, port)
}

#[test]
#[ignore = "needs libnfs-utils"]
fn libnfs_lists_and_copies() {
    let (pair, port) = served();
    let url = |path: &str| format!("nfs://127.0.0.1/data/{path}?nfsport={port}&mountport={port}");
    let run = |program, arguments: &[&str]| Process::spawn(Command::new(program).args(arguments)).finish();
    assert_eq!(run("nfs-ls", &["-R", &url("")]).exits(0).stdout.lines().count(), 3008);
    run("nfs-cp", &[&url("image"), pair.world.path("copy").to_str().unwrap()]).exits(0);
    pair.world.place("").assert_holds("copy", pair.source.read("image"));
    assert_eq!(
        run("nfs-cat", &[&url("docs/letter")]).exits(0).stdout.as_bytes(),
        pair.source.read("docs/letter")
    );
    assert_ne!(run("nfs-cat", &[&url("secret")]).code, Some(0));
}

#[test]
#[ignore = "needs QEMU and Debian's kernel"]
fn linux_mounts_reads_and_goes_on_across_a_restart_a_rename_and_a_new_version() {
    let (mut pair, port) = served();
    let sums = Command::new("md5sum")
        .args(["image", "docs/twin", "link"])
        .current_dir(pair.source.root())
        .output()
        .unwrap();
    pair.source.write("sums", sums.stdout);
    pair.relist();
    // The guest tells us that it is waiting by reading a file, which the cache then holds.
    let script = "set -ex; cd /mnt
        [ $(ls many | wc -l) = 3000 ] && [ $(find . -type f | wc -l) = 3006 ] && [ docs/letter -ef docs/twin ] || exit 1
        if cat secret || touch new; then exit 1; fi
        df . && exec 3< image
        [ $(cat docs/changing) = old ]
        until [ -e moved ]; do sleep 1; done
        [ $(cat docs/changing) = newer ]
        [ $(md5sum <&3 | cut -c-32) = $(head -c32 sums) ]
        tail -n2 sums | md5sum -c";
    pair.world.place("").write("script", script);
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/kernel-nfs/mount-and-run"));
    let mut guest = Process::spawn(
        command
            .args([&port.to_string(), "/data"])
            .arg(pair.world.path("script"))
            .arg("nolock,acdirmin=1,acdirmax=1"),
    );
    crate::harness::until("the guest is waiting", || {
        guest.assert_running();
        pair.branch.holding("docs/changing") == "held"
    });
    pair.branch.kill();
    pair.source.write("docs/changing", "newer");
    pair.source.rename("image", "moved");
    pair.hq.sync();
    pair.branch.set("nfs", format!("listen = '127.0.0.1:{port}'"));
    pair.branch.start();
    guest.finish().exits(0);
}
