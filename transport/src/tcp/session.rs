//! One connection over TCP: the shell that moves frames between the socket and the state machines.
//!
//! Calls never fail because the connection has ended; they wait, and its `Ending` fails them.

use std::collections::HashMap;
use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, OwnedSemaphorePermit, SetOnce};
use tokio::time::{Instant, sleep};
use tokio_rustls::TlsStream;
use tokio_util::sync::CancellationToken;

use super::frame::{CONNECTION, Frame, StreamId};
use super::mux::Mux;
use super::pulse::Pulse;
use super::stream::{Receiver, Sender};
use super::wire::{Meter, Wire};
use crate::bandwidth::Valve;
use crate::{Error, PathStats, ending};

const TICK: Duration = Duration::from_millis(500);
const READ_BYTES: usize = 64 << 10;
const MAX_WRITE_BYTES: u64 = 64 << 10;
/// TCP's own first window.
const MIN_SEND_WINDOW_BYTES: u64 = 12_000;

pub(crate) struct Session {
    pub(crate) remote: SocketAddr,
    state: Mutex<State>,
    meter: Arc<Meter>,
    /// Tells the writer that there are frames.
    frames: Notify,
    /// Tells callers that a stream may be opened or accepted.
    streams: Notify,
    end: SetOnce<Error>,
    hang_up: CancellationToken,
}

struct State {
    mux: Mux,
    pulse: Pulse,
    goodbye: Option<Bytes>,
    waiting: HashMap<StreamId, Weak<Notify>>,
}

impl Session {
    /// `place` is held for as long as the socket is open.
    pub(super) fn start(
        tls: TlsStream<Wire>,
        remote: SocketAddr,
        rtt: Duration,
        place: Option<OwnedSemaphorePermit>,
    ) -> Arc<Self> {
        let dialled = matches!(tls, TlsStream::Client(_));
        let (mux, pulse) = (Mux::new(dialled), Pulse::new(Instant::now(), dialled, rtt));
        let session = Arc::new(Self {
            remote,
            state: Mutex::new(State { mux, pulse, goodbye: None, waiting: HashMap::new() }),
            meter: tls.get_ref().0.meter.clone(),
            frames: Notify::new(),
            streams: Notify::new(),
            end: SetOnce::new(),
            hang_up: CancellationToken::new(),
        });
        let own = session.clone();
        tokio::spawn(async move {
            let (input, output) = tokio::io::split(tls);
            let end = tokio::select! {
                Err(error) = own.read(input) => error,
                Err(error) = own.keep_time() => error,
                // A goodbye may still wait to be read after a write has failed.
                never = async { drop(own.write(output).await); pending().await } => never,
                () = own.hang_up.cancelled() => Error::Closed,
            };
            let _ = own.end.set(end);
            drop(place);
        });
        session
    }

    pub(crate) async fn open(self: &Arc<Self>) -> (Sender, Receiver) {
        self.halves(self.until(&self.streams, |mux| if self.has_ended() { None } else { mux.open() }).await)
    }

    pub(crate) async fn accept(self: &Arc<Self>) -> (Sender, Receiver) {
        self.halves(self.until(&self.streams, Mux::accept).await)
    }

    fn halves(self: &Arc<Self>, id: StreamId) -> (Sender, Receiver) {
        let news = Arc::new(Notify::new());
        let waiting = &mut self.state.lock().waiting;
        if waiting.len() == waiting.capacity() {
            waiting.retain(|_, news| news.strong_count() > 0);
            waiting.reserve(waiting.len());
        }
        waiting.insert(id, Arc::downgrade(&news));
        (Sender::new(self.clone(), id, news.clone()), Receiver::new(self.clone(), id, news))
    }

    /// Sends `goodbye` ahead of all data, and waits for the peer to hang up. Hanging up first, with
    /// data unread, would reset the connection and could destroy the goodbye.
    pub(crate) async fn say_goodbye(&self, goodbye: Bytes) {
        self.state.lock().goodbye = Some(goodbye);
        self.frames.notify_one();
        self.end.wait().await;
    }

    pub(crate) fn hang_up(&self) {
        self.hang_up.cancel();
    }

    pub(crate) async fn ended(&self) -> Error {
        self.end.wait().await.clone()
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.end.initialized()
    }

    pub(crate) fn is_silent(&self) -> bool {
        self.state.lock().pulse.is_silent(Instant::now())
    }

    pub(crate) fn valve(&self) -> Arc<Valve> {
        self.meter.valve.clone()
    }

    pub(crate) fn stats(&self) -> PathStats {
        let pulse = &self.state.lock().pulse;
        let received_bytes = self.meter.received_bytes.load(Relaxed);
        let window = self.meter.bytes_per_second.load(Relaxed) as f64 * pulse.rtt.as_secs_f64();
        PathStats {
            rtt: pulse.rtt,
            min_rtt: pulse.min_rtt,
            send_window: (window as u64).max(MIN_SEND_WINDOW_BYTES),
            capacity: Some(self.meter.capacity.load(Relaxed)).filter(|&rate| rate > 0),
            sent_bytes: self.meter.sent_bytes.load(Relaxed),
            received_bytes,
            received_link_bytes: received_bytes + self.meter.received_header_bytes.load(Relaxed),
            loss: *self.meter.loss.lock(),
            ..PathStats::default()
        }
    }

    /// Tries `call` now and after each piece of `news`, until it gives something. Cancel-safe.
    pub(super) async fn until<T>(&self, news: &Notify, mut call: impl FnMut(&mut Mux) -> Option<T>) -> T {
        loop {
            let next = news.notified();
            if let Some(outcome) = self.call(&mut call) {
                return outcome;
            }
            next.await;
        }
    }

    pub(super) fn call<T>(&self, call: impl FnOnce(&mut Mux) -> T) -> T {
        self.update(|state| call(&mut state.mux))
    }

    /// Changes the state, and wakes whoever that concerns.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = change(&mut state);
        while let Some(id) = state.mux.poll_woken() {
            if id == CONNECTION {
                self.streams.notify_waiters();
            } else if let Some(news) = state.waiting.get(&id).and_then(Weak::upgrade) {
                news.notify_waiters();
            }
        }
        if state.has_frames() {
            self.frames.notify_one();
        }
        outcome
    }

    async fn read(&self, mut input: impl AsyncRead + Unpin) -> Result<(), Error> {
        let mut buffer = BytesMut::new();
        loop {
            buffer.reserve(READ_BYTES);
            if input.read_buf(&mut buffer).await.map_err(|error| super::explain(&error))? == 0 {
                return Err(super::explain(&io::ErrorKind::UnexpectedEof.into()));
            }
            let now = Instant::now();
            self.update(|state| {
                while let Some(frame) = Frame::decode(&mut buffer)? {
                    state.pulse.on_received(now, &frame);
                    match frame {
                        Frame::Goodbye(goodbye) => return Err(ending::meaning(&goodbye)),
                        frame => state.mux.handle(frame)?,
                    }
                }
                Ok(())
            })?;
        }
    }

    /// Returns once the goodbye is sent.
    async fn write(&self, mut output: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut batch = Vec::new();
        loop {
            batch.clear();
            if !self.state.lock().has_frames() {
                self.frames.notified().await;
                continue;
            }
            let Some(pass) = self.meter.valve.pass() else {
                self.meter.valve.turn().await;
                continue;
            };
            let enough = self.meter.unsent_bytes().min(MAX_WRITE_BYTES).min(pass) as usize;
            let is_last = self.update(|state| state.fill(&mut batch, enough));
            output.write_all(&batch).await?;
            output.flush().await?;
            if is_last {
                return Ok(());
            }
        }
    }

    async fn keep_time(&self) -> Result<(), Error> {
        loop {
            sleep(TICK).await;
            self.update(|state| state.pulse.on_tick(Instant::now()))?;
        }
    }
}

impl State {
    fn has_frames(&self) -> bool {
        self.goodbye.is_some() || self.mux.has_frames() || self.pulse.has_frames()
    }

    /// Adds frames until `batch` has `enough` bytes. Says whether it ends with the goodbye.
    fn fill(&mut self, batch: &mut Vec<u8>, enough: usize) -> bool {
        if let Some(goodbye) = self.goodbye.take() {
            let last = std::iter::from_fn(|| self.mux.poll_control()).chain([Frame::Goodbye(goodbye)]);
            last.for_each(|frame| frame.encode(batch));
            return true;
        }
        while let Some(frame) = self.pulse.poll_frame() {
            frame.encode(batch);
        }
        while batch.len() < enough
            && let Some(frame) = self.mux.poll_frame(enough)
        {
            self.pulse.on_sent_for_streams();
            frame.encode(batch);
        }
        false
    }
}
