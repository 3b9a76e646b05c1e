//! RPC calls made by hand, for what nfs3_client cannot do: repeat a call, and take locks.

use std::io::{Read, Write};
use std::net::TcpStream;

use bytes::Buf;

use super::Agent;
use super::nfs::{Handle, STRANGER};

pub(crate) const NFS: [u32; 2] = [100_003, 3];
pub(crate) const NLM: [u32; 2] = [100_021, 4];
pub(crate) const NSM: [u32; 2] = [100_024, 1];

pub(crate) const GRANTED: u32 = 0;
pub(crate) const DENIED: u32 = 1;
pub(crate) const BLOCKED: u32 = 3;
const GRACE: u32 = 4;
pub(crate) const READ_ONLY: u32 = 6;

pub(crate) fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub(crate) fn opaque(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let bytes = bytes.as_ref();
    [&words(&[bytes.len() as u32]), bytes, &[0; 3][..bytes.len().wrapping_neg() % 4]].concat()
}

pub(crate) fn read_record(stream: &mut TcpStream) -> Vec<u8> {
    let mut header = [0; 4];
    stream.read_exact(&mut header).unwrap();
    let mut record = vec![0; (u32::from_be_bytes(header) & !(1 << 31)) as usize];
    stream.read_exact(&mut record).unwrap();
    record
}

pub(crate) fn write_record(stream: &mut TcpStream, record: &[u8]) {
    stream.write_all(&[&words(&[record.len() as u32 | 1 << 31]), record].concat()).unwrap();
}

pub(crate) fn message(xid: u32, [program, version]: [u32; 2], procedure: u32, arguments: &[u8]) -> Vec<u8> {
    let user = opaque(words(&[0, 0, STRANGER, STRANGER, 0]));
    [&words(&[xid, 0, 2, program, version, procedure, 1]), &user, &words(&[0, 0]), arguments].concat()
}

/// Over a connection of its own. Returns the results.
pub(crate) fn call(agent: &Agent, xid: u32, program: [u32; 2], procedure: u32, arguments: &[u8]) -> Vec<u8> {
    let mut stream = TcpStream::connect(agent.status().edge.nfs.unwrap()).unwrap();
    write_record(&mut stream, &message(xid, program, procedure, arguments));
    let reply = read_record(&mut stream);
    assert_eq!(reply[..24], words(&[xid, 1, 0, 0, 0, 0]), "it is accepted");
    reply[24..].to_vec()
}

/// One process on a client, and one file.
#[derive(Clone)]
pub(crate) struct Locker {
    pub(crate) host: &'static str,
    pub(crate) process: u32,
    pub(crate) boot: u32,
    pub(crate) file: Handle,
}

impl Locker {
    pub(crate) fn new(host: &'static str, file: &Handle) -> Self {
        Self { host, process: 7, boot: 1, file: file.clone() }
    }

    pub(crate) fn arguments(&self, before: &[u32], (start, length): (u64, u64), after: &[u32]) -> Vec<u8> {
        let lock =
            [opaque(self.host), opaque(&*self.file.data), opaque("owner"), words(&[self.process])].concat();
        [
            opaque("cook"),
            words(before),
            lock,
            start.to_be_bytes().into(),
            length.to_be_bytes().into(),
            words(after),
        ]
        .concat()
    }

    /// Returns the status, and what follows it.
    fn call(&self, agent: &Agent, procedure: u32, arguments: &[u8]) -> (u32, Vec<u8>) {
        super::eventually("the grace period is over", || {
            let results = call(agent, rand::random(), NLM, procedure, arguments);
            let mut rest = results.strip_prefix(&opaque("cook")[..]).unwrap();
            Some((rest.get_u32(), rest.to_vec())).filter(|it| it.0 != GRACE).ok_or("it is not")
        })
    }

    pub(crate) fn lock(&self, agent: &Agent, range: (u64, u64), is_exclusive: bool) -> u32 {
        self.call(agent, 2, &self.arguments(&[0, is_exclusive.into()], range, &[0, self.boot])).0
    }

    pub(crate) fn wait_for(&self, agent: &Agent, range: (u64, u64)) -> u32 {
        self.call(agent, 2, &self.arguments(&[1, 1], range, &[0, self.boot])).0
    }

    pub(crate) fn reclaim(&self, agent: &Agent, range: (u64, u64)) -> u32 {
        self.call(agent, 2, &self.arguments(&[0, 1], range, &[1, self.boot])).0
    }

    #[track_caller]
    pub(crate) fn unlock(&self, agent: &Agent, range: (u64, u64)) {
        assert_eq!(self.call(agent, 4, &self.arguments(&[], range, &[])).0, GRANTED);
    }

    /// What is in the way of an exclusive lock: whether that is exclusive, and its range.
    pub(crate) fn test(&self, agent: &Agent, range: (u64, u64)) -> Option<(bool, (u64, u64))> {
        let (status, holder) = self.call(agent, 1, &self.arguments(&[1], range, &[]));
        let mut holder = &holder[..];
        (status != GRANTED).then(|| {
            let [is_exclusive, _process, _owner] = [(); 3].map(|()| holder.get_u32());
            (is_exclusive != 0, (holder.get_u64(), holder.get_u64()))
        })
    }
}
