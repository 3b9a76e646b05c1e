//! Shares as NFS clients see them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use nfs3_client::nfs3_types::nfs3::*;

use crate::harness::nfs::{Handle, Nfs, STRANGER, Status, call};
use crate::harness::{Folder, GIB, KIB, MIB, Pair, noise, unused_address};

const ODD_NAME: &[u8] = b"odd \xff\n%#?*";

fn write_kinds(source: &Folder) {
    source.write("a/b/small", "small");
    source.write("large", noise(1, 3 * MIB + 5));
    source.write("empty", "");
    source.write(OsStr::from_bytes(ODD_NAME), "odd");
    source.hard_link("twin", "a/b/small");
    source.symlink("link", "a/b");
    source.write("sparse", "");
    source.write_at("sparse", 5 * GIB, "end");
    source.set_mtime("large", 1_700_000_000, 123_456_789);
}

#[test]
fn a_cache_a_mirror_and_an_origin_show_the_same_files() {
    let mut pair = Pair::new().caching(64 * MIB, "");
    let (mut mirror, _) = pair.add_branch("north");
    [&mut mirror, &mut pair.hq].into_iter().for_each(|agent| agent.open_edge());
    let pair = pair.listing(write_kinds);
    mirror.start();
    mirror.sync();
    for agent in [&pair.branch, &mirror, &pair.hq] {
        let mut nfs = Nfs::mount(agent);
        assert_eq!(
            nfs.names("").unwrap(),
            [&b"a"[..], b"empty", b"large", b"link", ODD_NAME, b"sparse", b"twin"]
        );
        assert_eq!(nfs.cat("large").unwrap(), pair.source.read("large"));
        assert_eq!(
            [&b"a/b/../b/./small"[..], ODD_NAME, b"../empty"].map(|path| nfs.cat(path).unwrap()),
            [&b"small"[..], b"odd", b""]
        );
        let [large, small, twin, sparse] =
            ["large", "a/b/small", "twin", "sparse"].map(|path| nfs.stat(path).unwrap());
        assert_eq!((large.size, large.mode, large.mtime.nseconds), (3 * MIB + 5, 0o644, 123_456_789));
        assert_eq!((small.fileid, small.nlink, large.nlink, sparse.used < MIB), (twin.fileid, 2, 1, true));
        let (sparse, symlink) = (nfs.open("sparse").unwrap(), nfs.open("link").unwrap());
        assert_eq!(nfs.read(&sparse, 5 * GIB - 2, 99), Ok((b"\0\0end".into(), true)));
        assert_eq!(nfs.read(&sparse, u64::MAX, 99), Ok((Vec::new(), true)));
        assert_eq!(call!(nfs, readlink, READLINK3args { symlink }).unwrap().data.as_ref(), b"a/b");
        assert_eq!(
            [nfs.cat("nothing"), nfs.cat("large/x"), nfs.cat("a")],
            [Status::NFS3ERR_NOENT, Status::NFS3ERR_NOTDIR, Status::NFS3ERR_ISDIR].map(Err)
        );
        let top = nfs.open("").unwrap();
        let usage = call!(nfs, fsstat, FSSTAT3args { fsroot: top.clone() }).unwrap();
        assert_eq!(
            (usage.tbytes - usage.fbytes, usage.tfiles, usage.fbytes > 0),
            (agent.share().bytes, 6, true)
        );
        let place = || diropargs3 { dir: top.clone(), name: b"large"[..].into() };
        assert_eq!(call!(nfs, remove, REMOVE3args { object: place() }).err(), Some(Status::NFS3ERR_ROFS));
        assert_eq!(
            call!(nfs, rename, RENAME3args { from: place(), to: place() }).err(),
            Some(Status::NFS3ERR_ROFS)
        );
        let write = WRITE3args {
            file: sparse,
            offset: 0,
            count: 1 << 20,
            stable: stable_how::UNSTABLE,
            data: vec![0; 1 << 20].into(),
        };
        assert_eq!(call!(nfs, write, write).err(), Some(Status::NFS3ERR_ROFS));
    }
}

#[test]
fn modes_are_enforced_root_is_nobody_and_a_folder_can_be_mounted_through_the_portmapper() {
    let mut pair = Pair::new().caching(64 * MIB, "");
    let (listen, mut portmapper) = (unused_address(), unused_address());
    portmapper.set_ip(listen.ip());
    pair.branch.set("nfs", format!("listen = '{listen}'\nportmapper = '{portmapper}'"));
    let pair = pair.listing(|source| {
        ["own", "group", "closed/inner/file", "open/file"]
            .into_iter()
            .for_each(|name| source.write(name, "text"));
        if source.stat("own").uid() == 0 {
            ["own", "group"]
                .into_iter()
                .for_each(|name| std::os::unix::fs::chown(source.path(name), Some(7), Some(8)).unwrap());
        }
        [("own", 0o600), ("group", 0o640), ("closed", 0o700)]
            .into_iter()
            .for_each(|(name, mode)| source.chmod(name, mode));
    });
    let (uid, gid) = (pair.source.stat("own").uid(), pair.source.stat("own").gid());
    let readable = |uid, gids: &[u32]| {
        let mut nfs = Nfs::mount_as(&pair.branch, "/data", uid, gids).unwrap();
        ["own", "group"].map(|name| {
            let object = nfs.open(name).unwrap();
            let is_allowed =
                call!(nfs, access, ACCESS3args { object, access: 63 }).unwrap().access == ACCESS3_READ;
            assert_eq!(
                nfs.cat(name),
                if is_allowed { Ok(b"text".into()) } else { Err(Status::NFS3ERR_ACCES) }
            );
            is_allowed
        })
    };
    assert_eq!(
        [readable(uid, &[STRANGER]), readable(STRANGER, &[STRANGER, gid]), readable(0, &[0])],
        [[true; 2], [false, true], [false; 2]]
    );
    let mut root = Nfs::mount_as(&pair.branch, "/data", 0, &[0]).unwrap();
    assert_eq!(
        (root.names("closed").err(), root.open("closed/inner").err()),
        (Some(Status::NFS3ERR_ACCES), Some(Status::NFS3ERR_ACCES))
    );
    let mount = |path| Nfs::mount_as(&pair.branch, path, 0, &[0]);
    assert_eq!(mount("/data/open/").unwrap().cat("file").unwrap(), b"text");
    assert!(
        ["/data/closed/inner", "/data/own", "/data/..", "/other", "/"]
            .into_iter()
            .all(|path| mount(path).is_err())
    );

    let (socket, mut reply) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 28]);
    let get_port = record(&[7, 0, 2, 100_000, 2, 3, 0, 0, 0, 0, PROGRAM, 3, 6, 0]);
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    socket.send_to(&get_port[4..], portmapper).and_then(|_| socket.recv(&mut reply)).unwrap();
    assert_eq!(reply[24..], u32::from(listen.port()).to_be_bytes());
}

#[test]
fn a_handle_outlasts_restarts_renames_and_a_lost_index_but_never_shows_another_version() {
    let mut pair =
        Pair::new().caching(64 * MIB, "").listing(|source| source.write("a/file", noise(1, 2 * MIB)));
    let (handle, folder): (Handle, Handle) =
        ["a/file", "a"].map(|path| Nfs::mount(&pair.branch).open(path).unwrap()).into();
    pair.source.rename("a", "b");
    pair.relist();
    pair.source.rename("b/file", "b/moved");
    pair.relist();
    pair.branch.kill();
    pair.branch.lose_index();
    pair.branch.start();
    let mut nfs = Nfs::mount(&pair.branch);
    assert_eq!(nfs.read(&handle, 0, KIB).unwrap().0, noise(1, KIB));
    let before = nfs.attributes(&folder).unwrap();
    pair.source.write_at("b/moved", 0, noise(2, 2 * MIB));
    assert_eq!(nfs.read(&handle, MIB, KIB), Err(Status::NFS3ERR_STALE));
    assert_eq!(nfs.cat("b/moved").unwrap(), noise(2, 2 * MIB));
    // Or a client would go on believing its old handle.
    assert_ne!(nfs.attributes(&folder).unwrap().ctime, before.ctime);
}

#[test]
fn a_huge_folder_that_changes_is_listed_with_each_unchanged_name_once() {
    const NAMES: usize = 100_000;
    let pair = Pair::within(crate::harness::World::in_memory()).caching(64 * MIB, "").listing(|source| {
        source.make_folder("huge");
        for n in 0..NAMES {
            let name = source.path(format!("huge/{n}"));
            match n % 100 {
                1 => std::fs::hard_link(source.path(format!("huge/{}", n - 1)), name).unwrap(),
                0 => std::fs::write(name, "").unwrap(),
                _ => std::os::unix::fs::symlink("x", name).unwrap(),
            }
        }
    });
    let mut nfs = Nfs::mount(&pair.branch);
    let folder = nfs.open("huge").unwrap();
    assert_eq!(nfs.list(&folder, 0, 100, false).err(), Some(Status::NFS3ERR_TOOSMALL));
    let mut removed = Vec::new();
    for is_plus in [false, true] {
        let (mut seen, mut cookie, mut changes) = (BTreeMap::<Vec<u8>, u32>::new(), 0, vec![60_000, 30_000]);
        loop {
            let (entries, is_end) =
                nfs.list(&folder, cookie, if is_plus { 8192 } else { 2048 }, is_plus).unwrap();
            entries.iter().for_each(|(name, _)| *seen.entry(name.clone()).or_default() += 1);
            let Some((last, next)) = entries.last().filter(|_| !is_end) else { break };
            cookie = *next;
            // The very entry that the cookie stands for goes.
            if changes.pop_if(|count| seen.len() > *count).is_some() {
                removed.push(String::from_utf8(last.clone()).unwrap());
                pair.source.rename(format!("huge/{}", removed[removed.len() - 1]), format!("out{cookie}"));
                pair.source.write(format!("huge/new{cookie}"), "");
                pair.branch.sync();
            }
        }
        let mut unchanged = (0..NAMES).map(|n| n.to_string()).filter(|name| !removed.contains(name));
        assert!(unchanged.all(|name| seen.get(name.as_bytes()) == Some(&1)) && changes.is_empty());
    }
}

fn record(words: &[u32]) -> Vec<u8> {
    [&[0x8000_0000 | (4 * words.len() as u32)], words]
        .concat()
        .into_iter()
        .flat_map(u32::to_be_bytes)
        .collect()
}

/// The words of the reply after its xid, or none if the server hangs up.
fn reply_to(pair: &Pair, bytes: &[u8]) -> Vec<u32> {
    let (mut stream, mut reply) =
        (TcpStream::connect(pair.branch.status().edge.nfs.unwrap()).unwrap(), Vec::new());
    stream.write_all(bytes).and_then(|()| stream.shutdown(std::net::Shutdown::Write)).ok();
    stream.read_to_end(&mut reply).ok();
    reply.as_chunks().0.iter().skip(2).map(|word| u32::from_be_bytes(*word)).collect()
}

#[test]
fn malformed_calls_and_strangers_are_refused_and_others_still_served() {
    let mut pair = Pair::new().caching(64 * MIB, "").listing(|source| source.write("file", "text"));
    let call =
        |version, procedure, rest: &[u32]| record(&[&[7, 0, 2, PROGRAM, version, procedure], rest].concat());
    let (null, accepted) = (call(3, 0, &[0; 4]), |rest: &[u32]| [&[1, 0, 0, 0], rest].concat());
    let in_fragments =
        [&8_u32.to_be_bytes(), &null[4..12], &0x8000_0020_u32.to_be_bytes(), &null[12..]].concat();
    for (what, bytes, expected) in [
        ("fragments", in_fragments, accepted(&[0])),
        ("NFSv4", call(4, 0, &[0; 4]), accepted(&[2, 3, 3])),
        ("no such procedure", call(3, 99, &[0; 4]), accepted(&[3])),
        ("a handle of 4 GiB", call(3, 1, &[0, 0, 0, 0, u32::MAX]), accepted(&[4])),
        ("a foreign handle", call(3, 1, &[0, 0, 0, 0, 4, 9]), accepted(&[0, 10001])),
        ("credentials of 4 GiB", call(3, 0, &[1, u32::MAX]), vec![1, 1, 1, 1]),
        ("a billion groups", call(3, 0, &[1, 20, 0, 0, 1, 1, 1 << 30, 0, 0]), vec![1, 1, 1, 1]),
        ("a record of 2 GiB", [&[0xff; 4][..], &null].concat(), vec![]),
        ("endless fragments", vec![0; 2 << 20], vec![]),
        ("HTTP", b"GET / HTTP/1.1\r\n\r\n".into(), vec![]),
    ] {
        assert_eq!(reply_to(&pair, &bytes), expected, "{what}");
    }
    assert_eq!(Nfs::mount(&pair.branch).cat("file").unwrap(), b"text");
    let listen = pair.branch.status().edge.nfs.unwrap();
    for key in ["allow = '192.0.2.0/24'", "reserved_ports = true"] {
        pair.branch.set("nfs", format!("listen = '{listen}'\n{key}"));
        pair.branch.reconfigure();
        assert_eq!(reply_to(&pair, &null), [0; 0]);
    }
}

#[test]
fn reads_that_wait_for_the_link_hold_up_nothing_else_on_their_connection() {
    let pair = Pair::new().caching(64 * MIB, "").listing(|source| {
        source.write("image", noise(1, 2 * MIB));
        source.write("held", "held");
    });
    let mut nfs = Nfs::mount(&pair.branch);
    nfs.cat("held").unwrap();
    let mut read = |xid, path| {
        let mut handle = nfs.open(path).unwrap().data.to_vec();
        let head = [xid, 0, 2, PROGRAM, 3, 6, 0, 0, 0, 0, handle.len() as u32];
        handle.resize(handle.len().next_multiple_of(4), 0);
        let handle = Vec::from_iter(handle.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word)));
        record(&[&head[..], &handle, &[0, 0, MIB as u32]].concat())
    };
    let calls = [read(1, "image").repeat(100), read(2, "held")].concat();
    pair.link.cut();
    let (mut stream, mut start) =
        (TcpStream::connect(pair.branch.status().edge.nfs.unwrap()).unwrap(), [0; 8]);
    stream.write_all(&calls).and_then(|()| stream.read_exact(&mut start)).unwrap();
    assert_eq!(start[4..], 2_u32.to_be_bytes());
}
