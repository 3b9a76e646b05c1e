//! How a connection ends, so that the peer learns of it and of the reason.
//!
//! QUIC's own closing packet is not enough: it is not retransmitted, it loses its reason during the
//! handshake, and quinn withholds it while the congestion window is full. So the end that closes
//! first says goodbye on a one-way stream, ahead of all other data, and the closing packet follows
//! once that is acknowledged. The stream holds one byte, 0 for a plain close or 1 for a refusal,
//! and then the reason in UTF-8. Over TCP the same bytes go in a frame.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use quinn::{ConnectionError, VarInt};
use tokio::sync::{SetOnce, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::Error;
use crate::carrier::Carrier;
use crate::error::{MAX_REASON_BYTES, printable};
use crate::quic::{self, DONE, REFUSED};

/// How long the peer has to acknowledge a goodbye.
const GOODBYE_WAIT: Duration = Duration::from_secs(5);
/// Abandons a stream because its connection is ending. This may arrive before the goodbye does.
const WITH_CONNECTION: VarInt = VarInt::from_u32(1);

/// Ends all the connections of one endpoint.
#[derive(Clone, Default)]
pub(crate) struct Shutdown {
    pub(crate) begun: CancellationToken,
    /// Has a receiver for each connection that has not yet ended.
    open: watch::Sender<()>,
}

impl Shutdown {
    /// Returns when every peer has heard, or has been given up on.
    pub(crate) async fn run(&self) {
        self.begun.cancel();
        self.open.closed().await;
    }
}

enum Cause {
    Here { refusal: Option<String> },
    There(Error),
}

impl Cause {
    fn error(&self) -> Error {
        match self {
            Self::Here { .. } => Error::Closed,
            Self::There(error) => error.clone(),
        }
    }

    /// Otherwise what the peer delivered before the end can still be read.
    fn fails_every_call(&self) -> bool {
        matches!(self, Self::Here { .. } | Self::There(Error::Refused(_)))
    }
}

/// Why one connection ended; the first cause stands. Dropping this closes the connection.
pub(crate) struct Ending {
    cause: Arc<SetOnce<Cause>>,
    /// Whether the peer has stopped answering, which may be the beginning of the end.
    pub(crate) silent: watch::Sender<bool>,
}

impl Ending {
    pub(crate) fn watch(carrier: Carrier, shutdown: &Shutdown) -> Self {
        let ending = Self { cause: Arc::default(), silent: watch::Sender::default() };
        let (cause, silent) = (ending.cause.clone(), ending.silent.clone());
        let (begun, open) = (shutdown.begun.clone(), shutdown.open.subscribe());
        tokio::spawn(async move {
            let first = tokio::select! {
                biased;
                _ = cause.wait() => None,
                () = begun.cancelled() => Some(Cause::Here { refusal: None }),
                error = hear_goodbye(&carrier) => Some(Cause::There(error)),
                never = carrier.watch_silence(&silent) => match never {},
            };
            if let Some(first) = first {
                let _ = cause.set(first);
            }
            match (cause.get(), &carrier) {
                (Some(Cause::Here { refusal }), _) => leave(&carrier, refusal.as_deref()).await,
                (_, Carrier::Quic(quic)) => quic.close(DONE, b""),
                (_, Carrier::Tcp(tcp)) => tcp.hang_up(),
            }
            drop(open);
        });
        ending
    }

    pub(crate) fn close(&self, refusal: Option<&str>) {
        let _ = self.cause.set(Cause::Here { refusal: refusal.map(|reason| printable(reason.as_bytes())) });
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.cause.initialized()
    }

    pub(crate) async fn wait(&self) -> Error {
        self.cause.wait().await.error()
    }

    /// Runs `call`, which fails rather than wait on a connection that has ended.
    pub(crate) async fn guard<T>(&self, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let (mut call, mut end) = (pin!(call), pin!(self.cause.wait()));
        poll_fn(|context| match end.as_mut().poll(context) {
            Poll::Pending => call.as_mut().poll(context),
            Poll::Ready(cause) if cause.fails_every_call() => Poll::Ready(Err(cause.error())),
            Poll::Ready(cause) => match call.as_mut().poll(context) {
                Poll::Pending => Poll::Ready(Err(cause.error())),
                outcome => outcome,
            },
        })
        .await
    }

    pub(crate) fn explain(&self, error: &ConnectionError) -> Error {
        self.cause.get().map_or_else(|| quic::explain(error), Cause::error)
    }

    /// The code with which to abandon a stream now.
    pub(crate) fn abandon_code(&self) -> VarInt {
        if self.has_ended() { WITH_CONNECTION } else { DONE }
    }

    /// The connection's end, if that is why the peer abandoned a stream with `code`.
    pub(crate) async fn behind(&self, code: VarInt) -> Option<Error> {
        if code == WITH_CONNECTION { timeout(GOODBYE_WAIT, self.wait()).await.ok() } else { None }
    }
}

impl Drop for Ending {
    fn drop(&mut self) {
        self.close(None);
    }
}

async fn leave(carrier: &Carrier, refusal: Option<&str>) {
    let reason = refusal.unwrap_or_default().as_bytes();
    let goodbye = [&[u8::from(refusal.is_some())], reason].concat();
    match carrier {
        Carrier::Quic(quic) => {
            let said = async {
                let mut stream = quic.open_uni().await.ok()?;
                stream.set_priority(i32::MAX).ok()?;
                stream.write_all(&goodbye).await.ok()?;
                stream.finish().ok()?;
                stream.stopped().await.ok()
            };
            let _ = timeout(GOODBYE_WAIT, said).await;
            quic.close(if refusal.is_some() { REFUSED } else { DONE }, reason);
        }
        Carrier::Tcp(tcp) => {
            let _ = timeout(GOODBYE_WAIT, tcp.say_goodbye(goodbye.into())).await;
            tcp.hang_up();
        }
    }
}

/// Waits for the peer's goodbye, or for any other end of the connection.
async fn hear_goodbye(carrier: &Carrier) -> Error {
    let quic = match carrier {
        Carrier::Quic(quic) => quic,
        Carrier::Tcp(tcp) => return tcp.ended().await,
    };
    let mut stream = match quic.accept_uni().await {
        Ok(stream) => stream,
        Err(error) => return quic::explain(&error),
    };
    match stream.read_to_end(1 + MAX_REASON_BYTES).await {
        Ok(goodbye) => meaning(&goodbye),
        Err(_) => quic.close_reason().map_or_else(|| meaning(&[]), |error| quic::explain(&error)),
    }
}

/// What the peer's goodbye says.
pub(crate) fn meaning(goodbye: &[u8]) -> Error {
    match goodbye {
        [0, ..] => Error::ClosedByPeer,
        [1, reason @ ..] => Error::Refused(printable(reason)),
        _ => Error::Protocol("the peer's goodbye is malformed".into()),
    }
}
