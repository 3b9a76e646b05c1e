//! The link's TCP side. What the link would lose is offered again until it passes.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Direction, State};

const SEGMENT_BYTES: usize = 8 << 10;
const MAX_SEGMENTS_UNDER_WAY: usize = 256;
const RETRANSMIT_TIME: Duration = Duration::from_millis(10);

pub(super) async fn serve(front: TcpListener, target: SocketAddr, state: Arc<Mutex<State>>) {
    while let Ok((near, _)) = front.accept().await {
        state.lock().unwrap().tcp_dials += 1;
        let is_cut = state.lock().unwrap().allowance_bytes == Some(0);
        if !is_cut && let Ok(far) = TcpStream::connect(target).await {
            let [near, far] = [near, far].map(|socket| {
                socket.set_nodelay(true).unwrap();
                socket.into_split()
            });
            tokio::spawn(carry(Direction::Up, state.clone(), near.0, far.1));
            tokio::spawn(carry(Direction::Down, state.clone(), far.0, near.1));
        }
    }
}

async fn carry(
    direction: Direction,
    state: Arc<Mutex<State>>,
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
) {
    let (under_way, mut arriving) = mpsc::channel::<(Instant, Vec<u8>)>(MAX_SEGMENTS_UNDER_WAY);
    tokio::spawn(async move {
        while let Some((due, segment)) = arriving.recv().await {
            sleep_until(due).await;
            if to.write_all(&segment).await.is_err() {
                return;
            }
        }
    });
    let mut buffer = vec![0; SEGMENT_BYTES];
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        let due = loop {
            // Waiting for an empty queue leaves datagrams their share of it.
            let free_at = state.lock().unwrap().lanes[direction as usize].free_at;
            if free_at > Instant::now() {
                sleep_until(free_at).await;
            }
            let admitted = state.lock().unwrap().admit(direction, length as u64);
            match admitted {
                Some(due) => break due,
                None => sleep(RETRANSMIT_TIME).await,
            }
        };
        if under_way.send((due, buffer[..length].to_vec())).await.is_err() {
            return;
        }
    }
}
