//! The loopback benchmark's ceiling: quinn with none of longhaul, memory to memory.
//!
//! `bare_quinn MIB` moves that much between two threads, a stream for each MiB, with large socket
//! buffers and windows and otherwise quinn's defaults.

use std::error::Error;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use bytes::Bytes;
use quinn::{ClientConfig, Endpoint, EndpointConfig, ServerConfig, TokioRuntime, TransportConfig};
use rustls::pki_types::PrivatePkcs8KeyDer;

const MIB: usize = 1 << 20;
const WINDOW_BYTES: u32 = 16 << 20;

type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

fn main() -> Outcome {
    let mib: usize = std::env::args().nth(1).ok_or("usage: bare_quinn MIB")?.parse()?;
    let key = rcgen::generate_simple_self_signed(["localhost".into()])?;
    let mut roots = rustls::RootCertStore::empty();
    roots.add(key.cert.der().clone())?;
    let mut transport = TransportConfig::default();
    transport.send_window(WINDOW_BYTES.into()).send_fairness(false);
    let secret = PrivatePkcs8KeyDer::from(key.signing_key.serialize_der());
    let mut server = ServerConfig::with_single_cert(vec![key.cert.der().clone()], secret.into())?;
    server.transport_config(Arc::new(transport));
    let client = ClientConfig::with_root_certificates(Arc::new(roots))?;

    let (listening, dialling) = (socket()?, socket()?);
    let address = listening.local_addr()?;
    std::thread::spawn(move || on_this_thread(send(listening, server, mib)));
    on_this_thread(receive(dialling, client, address, mib))
}

fn on_this_thread(work: impl Future<Output = Outcome>) -> Outcome {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

fn socket() -> Outcome<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    let options = socket2::SockRef::from(&socket);
    options.set_recv_buffer_size(8 * MIB)?;
    options.set_send_buffer_size(8 * MIB)?;
    Ok(socket)
}

async fn send(socket: UdpSocket, config: ServerConfig, mib: usize) -> Outcome {
    let endpoint = Endpoint::new(EndpointConfig::default(), Some(config), socket, Arc::new(TokioRuntime))?;
    let connection = endpoint.accept().await.ok_or("nobody dialled")?.await?;
    let block = Bytes::from(vec![7; MIB]);
    for _ in 0..mib {
        let mut stream = connection.open_uni().await?;
        stream.write_chunk(block.clone()).await?;
        stream.finish()?;
    }
    connection.closed().await;
    Ok(())
}

async fn receive(socket: UdpSocket, config: ClientConfig, address: SocketAddr, mib: usize) -> Outcome {
    let endpoint = Endpoint::new(EndpointConfig::default(), None, socket, Arc::new(TokioRuntime))?;
    let connection = endpoint.connect_with(config, address, "localhost")?.await?;
    let mut received = 0;
    for _ in 0..mib {
        let mut stream = connection.accept_uni().await?;
        while let Some(chunk) = stream.read_chunk(usize::MAX, false).await? {
            received += chunk.bytes.len();
        }
    }
    if received == mib * MIB { Ok(()) } else { Err("bytes are missing".into()) }
}
