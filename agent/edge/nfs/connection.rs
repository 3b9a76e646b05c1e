//! One client's connection: records in, replies out in whatever order they are ready.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use nfs3_types::rpc::fragment_header;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Server;
use super::budget::Budget;
use super::rpc::{self, Call, Reply};
use crate::edge::reader_at;

/// Only a WRITE is longer than what is kept of a record, and that is refused whatever it holds.
const MAX_RECORD_BYTES: u64 = (1 << 20) + KEPT_BYTES;
const KEPT_BYTES: u64 = 4 << 10;
const MAX_CALLS_AT_ONCE: usize = 512;
const MAX_REPLY_BYTES: usize = 32 << 20;
/// Clients connect again when they next need to.
const IDLE_TIME: Duration = Duration::from_secs(360);
/// For one record, in either direction.
const RECORD_TIME: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Client {
    pub(super) reader: u64,
    pub(super) budget: Budget,
}

pub(super) async fn serve(server: Arc<Server>, stream: TcpStream, client: IpAddr) {
    let (incoming, outgoing) = stream.into_split();
    let (mut incoming, outgoing, mut calls) =
        (BufReader::new(incoming), Arc::new(Mutex::new(Some(outgoing))), JoinSet::new());
    let client = Client { reader: reader_at(client), budget: Budget::new(MAX_REPLY_BYTES) };
    while timeout(IDLE_TIME, incoming.fill_buf()).await.is_ok()
        && let Ok(Ok(record)) = timeout(RECORD_TIME, read_record(&mut incoming)).await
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
                Some((xid, Ok(call))) => Some(rpc::envelop(xid, server.dispatch(call, &client).await)),
                Some((xid, Err(refusal))) => Some(rpc::envelop(xid, Err(refusal))),
                None => None,
            };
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

async fn read_record(stream: &mut BufReader<OwnedReadHalf>) -> io::Result<Vec<u8>> {
    let (mut record, mut bytes) = (Vec::new(), 0);
    loop {
        let header = fragment_header { header: stream.read_u32().await? };
        let length = u64::from(header.fragment_length());
        bytes += 4 + length;
        if bytes > MAX_RECORD_BYTES {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let (start, kept) = (record.len(), length.min(KEPT_BYTES - record.len() as u64));
        record.resize(start + kept as usize, 0);
        stream.read_exact(&mut record[start..]).await?;
        if length > kept {
            tokio::io::copy_buf(&mut stream.take(length - kept), &mut tokio::io::sink()).await?;
        }
        if header.eof() {
            return Ok(record);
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
