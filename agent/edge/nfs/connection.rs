//! One client's connection: records in, replies out in whatever order they are ready.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use nfs3_types::rpc::fragment_header;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Mutex, OwnedSemaphorePermit};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::Server;
use super::budget::{self, Budget, Purpose};
use super::rpc::{self, Call, Reply};
use crate::edge::reader_at;

const MAX_RECORD_BYTES: usize = (1 << 20) + SMALL_RECORD_BYTES;
/// The number of calls at once is enough of a bound for these.
const SMALL_RECORD_BYTES: usize = 4 << 10;
const MAX_CALLS_AT_ONCE: usize = 512;
/// For each [`Purpose`].
const BUDGET_BYTES: usize = 16 << 20;
/// Clients connect again when they next need to.
const IDLE_TIME: Duration = Duration::from_secs(360);
/// For one record, in either direction.
const RECORD_TIME: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Client {
    pub(super) address: IpAddr,
    pub(super) reader: u64,
    pub(super) budget: Budget,
}

pub(super) async fn serve(server: Arc<Server>, stream: TcpStream, client: IpAddr) {
    let (incoming, outgoing) = stream.into_split();
    let (mut incoming, outgoing, mut calls) =
        (BufReader::new(incoming), Arc::new(Mutex::new(Some(outgoing))), JoinSet::new());
    let client = Client { address: client, reader: reader_at(client), budget: Budget::new(BUDGET_BYTES) };
    while timeout(IDLE_TIME, incoming.fill_buf()).await.is_ok()
        && let Ok((record, room)) = read_record(&mut incoming, [&client.budget, &server.budget]).await
    {
        while let Some(ended) =
            if calls.len() < MAX_CALLS_AT_ONCE { calls.try_join_next() } else { calls.join_next().await }
        {
            if !matches!(ended, Ok(Some(()))) {
                return;
            }
        }
        let (server, client, outgoing) = (server.clone(), client.clone(), outgoing.clone());
        calls.spawn(async move {
            let reply = match Call::parse(&record) {
                Some((xid, Ok(call))) => {
                    Some(rpc::envelop(xid, server.dispatch(call, &record, &client).await))
                }
                Some((xid, Err(refusal))) => Some(rpc::envelop(xid, Err(refusal))),
                None => None,
            };
            drop((record, room));
            // It is put back only whole, so nothing follows half a record. Dropping it tells the client.
            let mut slot = outgoing.lock().await;
            let mut stream = slot.take()?;
            timeout(RECORD_TIME, write_record(&mut stream, &reply?)).await.ok()?.ok()?;
            *slot = Some(stream);
            Some(())
        });
    }
    // The client may have closed only its half.
    while calls.join_next().await.is_some() {}
}

/// With the room that it takes. The wait for that does not count against the client.
async fn read_record(
    stream: &mut BufReader<OwnedReadHalf>,
    budgets: [&Budget; 2],
) -> io::Result<(Bytes, Vec<OwnedSemaphorePermit>)> {
    let (mut record, mut bytes, mut room) = (Vec::new(), 0, Vec::new());
    let mut deadline = Instant::now() + RECORD_TIME;
    loop {
        let header = fragment_header { header: timeout_at(deadline, stream.read_u32()).await?? };
        let length = header.fragment_length() as usize;
        bytes += 4 + length;
        if bytes > MAX_RECORD_BYTES {
            return Err(io::ErrorKind::InvalidData.into());
        }
        if bytes > SMALL_RECORD_BYTES && room.is_empty() {
            room = budget::take(
                budgets,
                Purpose::Incoming,
                if header.eof() { bytes } else { MAX_RECORD_BYTES } as u32,
            )
            .await;
            deadline = Instant::now() + RECORD_TIME;
        }
        let end = record.len() + length;
        record.reserve_exact(length);
        while record.len() < end {
            let mut rest = (&mut *stream).take((end - record.len()) as u64);
            if timeout_at(deadline, rest.read_buf(&mut record)).await?? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        if header.eof() {
            return Ok((record.into(), room));
        }
    }
}

async fn write_record(stream: &mut OwnedWriteHalf, reply: &Reply) -> io::Result<()> {
    let header =
        fragment_header::new(reply.parts.iter().map(|part| part.len() as u32).sum(), true).into_xdr_buf();
    let mut slices = Vec::from_iter(
        [&header[..]].into_iter().chain(reply.parts.iter().map(|part| &part[..])).map(IoSlice::new),
    );
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match stream.write_vectored(rest).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut rest, written),
        }
    }
    Ok(())
}
