//! A listening socket that admits only some clients, and only so many.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

const MAX_CONNECTIONS: usize = 1024;
const RESERVED_PORTS: u16 = 1024;
const MAX_DATAGRAM_BYTES: usize = 1024;
/// The pause after a failure to accept, which is usually a lack of descriptors.
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(200);
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Door {
    pub(crate) listen: SocketAddr,
    pub(crate) clients: Clients,
    /// Whether a client has to connect from a port that only root may take.
    pub(crate) reserved_ports: bool,
}

impl Door {
    fn refusal(&self, client: SocketAddr) -> Option<&'static str> {
        match self.clients.include(client.ip().to_canonical()) {
            false => Some("it is not in `allow`"),
            true => (self.reserved_ports && client.port() >= RESERVED_PORTS)
                .then_some("`reserved_ports` is set, and its port is not one"),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Clients(pub(crate) Vec<IpNet>);

impl Clients {
    pub(crate) fn loopback() -> Self {
        Self(vec![
            IpNet::new_assert(Ipv4Addr::new(127, 0, 0, 0).into(), 8),
            IpAddr::from(Ipv6Addr::LOCALHOST).into(),
        ])
    }

    fn include(&self, client: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&client))
    }
}

pub(crate) trait Service: Send + Sync + 'static {
    fn serve(self: Arc<Self>, stream: TcpStream, client: IpAddr) -> impl Future<Output = ()> + Send;

    fn answer(&self, _datagram: &[u8], _client: IpAddr) -> Option<Vec<u8>> {
        None
    }
}

pub(crate) struct Listener {
    pub(crate) address: SocketAddr,
    door: watch::Sender<Door>,
    task: JoinHandle<()>,
}

impl Listener {
    /// Closes it unless `door` has its address, and then returns the one that it had.
    pub(crate) async fn close_if_moved(slot: &mut Option<Self>, door: Option<&Door>) -> Option<SocketAddr> {
        let own = slot.take_if(|own| door.is_none_or(|door| door.listen != own.door.borrow().listen))?;
        own.task.abort();
        own.task.await.ok();
        Some(own.address)
    }

    /// Makes `slot` match `door`, but goes back to a `former` address if the new one cannot be had. With `datagrams`,
    /// it takes UDP as well.
    pub(crate) async fn keep(
        slot: &mut Option<Self>,
        former: Option<SocketAddr>,
        name: &'static str,
        door: Option<&Door>,
        service: &Arc<impl Service>,
        datagrams: bool,
    ) -> Result<(), String> {
        let Some(door) = door else { return Ok(()) };
        if let Some(own) = slot {
            own.door.send_replace(door.clone());
            return Ok(());
        }
        let error = match Self::open(name, door, service.clone(), datagrams).await {
            Ok(own) => {
                *slot = Some(own);
                return Ok(());
            }
            Err(error) => error,
        };
        if let Some(listen) = former {
            *slot = Self::open(name, &Door { listen, ..door.clone() }, service.clone(), datagrams).await.ok();
        }
        let advice = if door.listen.port() < RESERVED_PORTS { ", or grant CAP_NET_BIND_SERVICE" } else { "" };
        Err(format!("cannot listen for {name} on {}: {error}; choose another address{advice}", door.listen))
    }

    async fn open(
        name: &'static str,
        door: &Door,
        service: Arc<impl Service>,
        datagrams: bool,
    ) -> std::io::Result<Self> {
        let listener = TcpListener::bind(door.listen).await?;
        let (address, (door, doors)) = (listener.local_addr()?, watch::channel(door.clone()));
        let socket = if datagrams { Some(UdpSocket::bind(address).await?) } else { None };
        tracing::info!("{name} is listening on {address}");
        let task = tokio::spawn(async move {
            tokio::join!(accept(name, listener, &doors, &service), answer(socket, &doors, &*service));
        });
        Ok(Self { address, door, task })
    }
}

async fn accept(
    name: &str,
    listener: TcpListener,
    door: &watch::Receiver<Door>,
    service: &Arc<impl Service>,
) {
    let (mut connections, mut logged) = (JoinSet::new(), None::<Instant>);
    loop {
        let Ok((stream, client)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY_INTERVAL).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        let (ip, is_crowded) = (client.ip().to_canonical(), connections.len() >= MAX_CONNECTIONS);
        let refusal =
            door.borrow().refusal(client).or(is_crowded.then_some("there are too many connections"));
        if let Some(why) = refusal {
            if logged.is_none_or(|then| then.elapsed() > REFUSAL_LOG_INTERVAL) {
                tracing::warn!("{name} refused {ip}: {why}");
                logged = Some(Instant::now());
            }
            continue;
        }
        stream.set_nodelay(true).ok();
        let (serving, mut door) = (service.clone().serve(stream, ip), door.clone());
        connections.spawn(async move {
            tokio::select! {
                () = serving => {}
                _ = door.wait_for(|door| door.refusal(client).is_some()) => {}
            }
        });
    }
}

async fn answer(socket: Option<UdpSocket>, door: &watch::Receiver<Door>, service: &impl Service) {
    let (Some(socket), mut datagram) = (socket, [0; MAX_DATAGRAM_BYTES]) else { return };
    loop {
        let Ok((length, client)) = socket.recv_from(&mut datagram).await else { continue };
        let is_allowed = door.borrow().refusal(client).is_none();
        if let Some(reply) =
            is_allowed.then(|| service.answer(&datagram[..length], client.ip().to_canonical())).flatten()
        {
            socket.send_to(&reply, client).await.ok();
        }
    }
}
