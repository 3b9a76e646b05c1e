//! NFS clients that share no code with the server. `tests/privileged.sh` installs them.

use std::process::Command;

use crate::harness::rpc::{DENIED, GRANTED, Locker};
use crate::harness::{KIB, MIB, Offices, Pair, Process, noise, prose};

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

#[test]
#[ignore = "needs root, QEMU and Debian's kernel"]
fn linux_unpacks_a_tar_file_saves_by_rename_and_takes_locks() {
    crate::harness::isolated(|| {
        let mut offices = Offices::new(Offices::TWO);
        offices["north"].set("nfs", "listen = '127.0.0.1:2049'\nportmapper = true");
        let tree = offices.world.folder("tree");
        (0..120).for_each(|n| tree.write(format!("{}/{n}", n % 7), prose(n, n * 100)));
        tree.write("0/image", noise(1, 5 * MIB));
        tree.hard_link("twin", "1/1");
        tree.symlink("pointer", "2/2");
        tree.chmod("3/3", 0o444);
        let offices = offices.open(|source| {
            ["letter", "theirs", "ours"].into_iter().for_each(|name| source.write(name, "old\n"));
            let mut tar = Command::new("tar");
            Process::spawn(
                tar.arg("-cf").arg(source.path("tree.tar")).arg("-C").arg(tree.path("..")).arg("tree"),
            )
            .finish()
            .exits(0);
        });
        let mut south = offices.mount("south");
        let [theirs, ours] = ["theirs", "ours"].map(|name| Locker::new("south", &south.open(name).unwrap()));
        assert_eq!(theirs.lock(&offices["south"], (0, 0), true), GRANTED);
        let script = "set -ex; cd /mnt
            tar -xof tree.tar
            [ $(find tree -type f | wc -l) = 122 ]
            [ $(stat -c %i tree/twin) = $(stat -c %i tree/1/1) ]
            echo new > letter.tmp && mv letter.tmp letter
            exec 3< letter; cp letter spare; rm letter; [ $(cat <&3) = new ]; exec 3<&-; mv spare letter
            if flock -n theirs true; then exit 1; fi
            exec 4>> ours; flock -n 4; echo locked >&4; sync; touch ready
            until [ -e seen ]; do sleep 1; done
            flock -n theirs sh -c 'echo ours >> theirs'
            exec 4>&-";
        offices.world.place("").write("script", script);
        let mut command =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/kernel-nfs/mount-and-run"));
        let mut guest = Process::spawn(
            command.args(["2049", "/data"]).arg(offices.world.path("script")).arg("lock,actimeo=1"),
        );
        crate::harness::until("the guest holds its lock", || {
            guest.assert_running();
            offices.source().has("ready")
        });
        assert_eq!(
            (ours.lock(&offices["south"], (0, 0), true), south.text("ours").unwrap()),
            (DENIED, "old\nlocked\n".into())
        );
        south.write(&theirs.file, 4, "theirs\n").unwrap();
        theirs.unlock(&offices["south"], (0, 0));
        south.create("seen").unwrap();
        guest.finish().exits(0);
        assert_eq!(ours.lock(&offices["south"], (0, 0), true), GRANTED);
        offices.settle();
        offices.source().assert_holds("letter", "new\n");
        offices.source().assert_holds("theirs", "old\ntheirs\nours\n");
        assert_eq!(
            offices.source().entries(),
            ["letter", "ours", "ready", "seen", "theirs", "tree", "tree.tar"]
        );
        let mut diff = Command::new("diff");
        Process::spawn(
            diff.args(["-r", "--no-dereference"]).arg(tree.root()).arg(offices.source().path("tree")),
        )
        .finish()
        .exits(0);
        assert_eq!(offices.source().mode("tree/3/3"), 0o444);
    });
}
