//! Moves zeros from memory to memory over the bare transport, a stream for each MiB.
//!
//! ```text
//! blast serve 127.0.0.1:4747
//! blast fetch 127.0.0.1:4747 1000
//! ```
//!
//! The fetcher prints the time from its dial to the last byte. Both ends use one well-known key, so
//! anyone who can reach the server can make it send: run it only on loopback or in the WAN lab.

use std::error::Error;
use std::time::Instant;

use bytes::Bytes;
use longhaul_transport::{Connection, Endpoint, Identity, Priority};
use tokio::task::JoinSet;

const BLOCK_BYTES: usize = 1 << 20;
const BLOCKS_OUTSTANDING: usize = 48;
const USAGE: &str = "usage: blast serve ADDRESS | blast fetch ADDRESS MIB";
static BLOCK: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

type Outcome = Result<(), Box<dyn Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Outcome {
    let identity = Identity::from_seed([0; 32]);
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve", address] => {
            let endpoint = Endpoint::bind(address.parse()?, &identity)?;
            while let Some(connection) = endpoint.accept().await {
                tokio::spawn(serve(connection));
            }
        }
        ["fetch", address, mib] => {
            let (address, mib) = (address.parse()?, mib.parse()?);
            let endpoint = Endpoint::bind("0.0.0.0:0".parse()?, &identity)?;
            let start = Instant::now();
            let connection = endpoint.connect(&[address], identity.id()).await?;
            fetch(&connection, mib).await?;
            let seconds = start.elapsed().as_secs_f64();
            let mbit = (mib * BLOCK_BYTES) as f64 * 8e-6 / seconds;
            println!("{mib} MiB in {seconds:.2} s: {mbit:.1} Mbit/s");
            endpoint.close().await;
        }
        _ => return Err(USAGE.into()),
    }
    Ok(())
}

async fn serve(connection: Connection) {
    while let Ok((mut reply, mut request)) = connection.accept().await {
        tokio::spawn(async move {
            request.read_to_end(0).await?;
            reply.write(Bytes::from_static(&BLOCK)).await?;
            reply.finish();
            Outcome::Ok(())
        });
    }
    eprintln!("{:?}", connection.stats());
}

async fn fetch(connection: &Connection, blocks: usize) -> Outcome {
    let mut awaited = JoinSet::new();
    for _ in 0..blocks {
        if awaited.len() == BLOCKS_OUTSTANDING
            && let Some(block) = awaited.join_next().await
        {
            block??;
        }
        let (mut request, mut reply) = connection.open(Priority(0)).await?;
        request.finish();
        awaited.spawn(async move { reply.read_exact(&mut vec![0; BLOCK_BYTES]).await });
    }
    while let Some(block) = awaited.join_next().await {
        block??;
    }
    Ok(())
}
