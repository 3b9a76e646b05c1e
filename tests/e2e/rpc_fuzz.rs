//! Mutations of calls to each RPC program, sent to a branch that may write.

use std::net::TcpStream;
use std::time::Duration;

use longhaul_fuzz::{Fuzzer, Shape};

use crate::harness::nfs::Handle;
use crate::harness::rpc::{Locker, NFS, NLM, NSM, message, opaque, read_record, words, write_record};
use crate::harness::{Offices, World, isolated, noise};

const MOUNT: [u32; 2] = [100_005, 3];
const PORTMAP: [u32; 2] = [100_000, 2];
/// The procedures of NLM after which the agent may call its client's portmapper.
const CALLING_BACK: [u32; 6] = [2, 6, 7, 8, 9, 22];

fn file_calls(top: &Handle, file: &Handle, link: &Handle) -> Vec<Vec<u8>> {
    let [top, file, link] = [top, file, link].map(|handle| opaque(&*handle.data));
    let name = |name: &str| [top.clone(), opaque(name)].concat();
    let setting = words(&[1, 0o777, 0, 0, 1, 0, 9, 1, 2, 1_700_000_000, 5]);
    let (plain, with) = (words(&[1, 0o777, 0, 0, 0, 0, 0]), |a: &[u8], b: &[u8]| [a, b].concat());
    let nfs = [
        (1, file.clone()),
        (2, [file.clone(), setting.clone(), words(&[0])].concat()),
        (3, name("kept")),
        (4, with(&file, &words(&[63]))),
        (5, link),
        (6, with(&file, &words(&[0, 1, 100]))),
        (7, [file.clone(), words(&[0, 4, 3, 0]), opaque("new")].concat()),
        (8, [name("made"), words(&[0]), setting].concat()),
        (8, with(&name("made"), &words(&[2, 7, 7]))),
        (9, with(&name("folder"), &plain)),
        (10, [name("symlink"), plain, opaque("target")].concat()),
        (11, with(&name("fifo"), &words(&[7]))),
        (12, name("made")),
        (13, name("folder")),
        (14, with(&name("symlink"), &name("made"))),
        (15, with(&file, &name("made"))),
        (16, with(&top, &words(&[0, 0, 0, 0, 4096]))),
        (17, with(&top, &words(&[0, 2, 0, 0, 512, 4096]))),
        (18, top.clone()),
        (19, top.clone()),
        (20, top.clone()),
        (21, with(&file, &words(&[0, 0, 9]))),
    ];
    let others = [
        message(0, MOUNT, 1, &opaque("/data/sub/../sub")),
        message(0, MOUNT, 5, &[]),
        message(0, PORTMAP, 3, &words(&[NFS[0], 3, 6, 0])),
        message(0, PORTMAP, 4, &[]),
    ];
    nfs.iter().map(|(procedure, arguments)| message(0, NFS, *procedure, arguments)).chain(others).collect()
}

fn lock_calls(file: &Handle) -> Vec<Vec<u8>> {
    let lock = |before: &[u32], after: &[u32]| Locker::new("client", file).arguments(before, (10, 20), after);
    vec![
        message(0, NLM, 1, &lock(&[1], &[])),
        message(0, NLM, 2, &lock(&[1, 1], &[0, 1])),
        message(0, NLM, 3, &lock(&[1, 1], &[])),
        message(0, NLM, 4, &lock(&[], &[])),
        message(0, NLM, 7, &lock(&[0, 0], &[0, 1])),
        message(0, NLM, 23, &[opaque("client"), words(&[3])].concat()),
        message(0, NSM, 6, &[opaque("client.example.com"), words(&[3])].concat()),
    ]
}

fn calls_back(record: &[u8]) -> bool {
    CALLING_BACK.iter().any(|&procedure| record.get(12..24) == Some(&words(&[NLM[0], NLM[1], procedure])))
}

fn fuzz(has_own_network: bool) {
    let mut offices = Offices::within(World::in_memory(), Offices::ONE)
        .subscribing("journal_size = '16 MiB'")
        .open(|source| {
            source.write("file", noise(1, 1000));
            source.write("sub/in", "in");
            source.write("kept", "kept");
            source.symlink("link", "sub/in");
        });
    let mut nfs = offices.mount("north");
    let [top, file, link] = ["", "file", "link"].map(|path| nfs.open(path).unwrap());
    let files = if has_own_network { Vec::new() } else { file_calls(&top, &file, &link) };
    let is_safe = |record: &[u8]| has_own_network || !calls_back(record);
    let samples = [files, lock_calls(&file)].concat().into_iter().filter(|it| is_safe(it));
    let (address, mut xid) = (offices["north"].status().edge.nfs.unwrap(), 0);
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    Fuzzer::new(Shape::Xdr, samples).run(2000, |record| {
        // What is no call at all ends its connection.
        if record.len() < 24 || record[4..8] != [0; 4] || !is_safe(record) {
            return false;
        }
        xid += 1;
        write_record(&mut stream, &[&words(&[xid]), &record[4..]].concat());
        let reply = read_record(&mut stream);
        assert!(reply.starts_with(&words(&[xid, 1])) && reply.len().is_multiple_of(4));
        reply[8..].starts_with(&[0; 16])
    });
    assert_eq!(nfs.text("sub/in").unwrap(), "in");
    for name in ["north", "hq"] {
        assert!(!offices[name].process().stderr().contains("panicked"));
    }
}

#[test]
fn every_call_gets_its_own_reply() {
    fuzz(false);
}

#[test]
#[ignore = "needs root, for a network in which no portmapper is disturbed"]
fn so_does_every_call_that_takes_a_lock() {
    isolated(|| fuzz(true));
}
