//! Calls to a client's own lock daemon, which its portmapper knows the port of.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Buf;
use nfs3_types::portmap::{self, IPPROTO_TCP, PMAP_PROG};
use nfs3_types::rpc::{RPC_VERSION_2, fragment_header};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::locks;
use super::rpc::Reply;

const PATIENCE: Duration = Duration::from_secs(3);
const MAX_REPLY_BYTES: u32 = 4 << 10;

pub(super) async fn find_lock_daemon(client: IpAddr) -> Option<SocketAddr> {
    let wanted = Reply::of(&locks::PROGRAM).and(&locks::VERSION).and(&IPPROTO_TCP).and(&0_u32);
    let header = [portmap::PROGRAM, portmap::VERSION, PMAP_PROG::PMAPPROC_GETPORT as u32];
    let results = call((client, portmap::PMAP_PORT).into(), header, wanted).await?;
    Some(SocketAddr::new(
        client,
        u16::try_from((&results[..]).try_get_u32().ok()?).ok().filter(|&port| port > 0)?,
    ))
}

/// `header` is the program, its version and the procedure. Returns the results, if it is accepted.
pub(super) async fn call(address: SocketAddr, header: [u32; 3], arguments: Reply) -> Option<Vec<u8>> {
    let xid = rand::random();
    // A call, and after its header neither credentials nor a verifier.
    let words = [xid, 0, RPC_VERSION_2].into_iter().chain(header).chain([0; 4]);
    let record = [Vec::from_iter(words.flat_map(u32::to_be_bytes)), arguments.parts.concat()].concat();
    let exchange = async {
        let mut stream = TcpStream::connect(address).await.ok()?;
        stream
            .write_all(
                &[&fragment_header::new(record.len() as u32, true).into_xdr_buf()[..], &record].concat(),
            )
            .await
            .ok()?;
        let length = fragment_header { header: stream.read_u32().await.ok()? }.fragment_length();
        let mut reply = vec![0; length.min(MAX_REPLY_BYTES) as usize];
        stream.read_exact(&mut reply).await.ok()?;
        let mut rest = &reply[..];
        let [own, kind, state, _flavor, verifier] = [(); 5].map(|()| rest.try_get_u32().ok());
        rest.split_off(..(verifier? as usize).next_multiple_of(4))?;
        ([own?, kind?, state?, rest.try_get_u32().ok()?] == [xid, 1, 0, 0]).then(|| rest.to_vec())
    };
    timeout(PATIENCE, exchange).await.ok()?
}
