//! Answers peers' requests. A peer gets nothing of a share that it may not read.

mod backlog;
mod catalog;
mod content;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use longhaul_lar::{Error as LarError, Reader};
use longhaul_transport::{Identity, PeerId, Priority, RecvStream, SendStream};
use prost::Message;
use tokio::sync::watch;

pub(crate) use self::backlog::Backlog;
use self::backlog::Charge;
use crate::admission::Admission;
use crate::cast::{Casts, Receipt};
use crate::class::Class;
use crate::compression::{Compressor, Shelf};
use crate::engine::Running;
use crate::error::{Error, Result};
use crate::fleet::Fleet;
use crate::governor::Governor;
use crate::link::Link;
use crate::peer::Peer;
use crate::whereabouts::Inquiries;
use crate::wire::{self, Answer, Question, Request, broken};
use crate::workers::Workers;
use crate::writing;

/// A peer that takes longer than this over one request or one block has its stream reset.
const STREAM_PATIENCE: Duration = Duration::from_secs(1800);
/// An answer up to this size that a reader waits for, or that overtakes bulk work, is protected against loss.
const MAX_PROTECTED_BYTES: usize = longhaul_lar::MAX_CHUNK_BYTES as usize;

pub(crate) struct Server {
    pub(crate) identity: Identity,
    pub(crate) peers: DashMap<PeerId, Arc<Peer>>,
    pub(crate) shares: watch::Sender<BTreeMap<String, Running>>,
    pub(crate) workers: Workers,
    /// Apart from those for blocks, so that they never wait behind them.
    metadata_workers: Workers,
    pub(crate) admission: Admission,
    pub(crate) compressor: Compressor,
    shelf: Arc<Shelf>,
    pub(crate) inquiries: Inquiries,
    pub(crate) casts: Casts,
    pub(crate) fleet: Fleet,
    pub(crate) governor: Arc<Governor>,
}

/// One request being answered.
struct Exchange<'a> {
    server: &'a Server,
    link: &'a Link,
    share: Running,
}

impl Server {
    pub(crate) fn new(identity: Identity, governor: Arc<Governor>) -> Arc<Self> {
        Arc::new(Self {
            identity,
            peers: DashMap::new(),
            shares: watch::Sender::default(),
            workers: Workers::new(),
            metadata_workers: Workers::new(),
            admission: Admission::new(),
            compressor: Compressor::new(),
            shelf: Shelf::start(),
            inquiries: Inquiries::default(),
            casts: Casts::default(),
            fleet: Fleet::default(),
            governor,
        })
    }

    pub(crate) fn id(&self) -> PeerId {
        self.identity.id()
    }

    pub(crate) fn origin_of(&self, share: &Running) -> PeerId {
        match share {
            Running::Publication(_) => self.id(),
            Running::Subscription(share) => share.origin.id,
        }
    }

    /// Returns when the connection ends. The transport bounds how many requests are open at once.
    pub(crate) async fn serve(self: &Arc<Self>, link: &Link, backlog: &Backlog) {
        while let Ok((mut send, receive)) = link.accept().await {
            let (server, link, charge) = (self.clone(), link.clone(), backlog.charge());
            tokio::spawn(async move {
                let reason = match server.answer(&link, receive, charge, &mut send).await {
                    Ok(()) | Err(Error::Transport(_) | Error::Stopped) => return,
                    Err(Error::Protocol(how)) => format!("the request is malformed: {how}"),
                    Err(error) => error.to_string(),
                };
                if Box::pin(wire::answer(&mut send, Answer::Refusal(reason))).await.is_ok() {
                    send.finish();
                }
            });
        }
    }

    async fn answer(
        self: &Arc<Self>,
        link: &Link,
        mut request: RecvStream,
        mut charge: Charge,
        stream: &mut SendStream,
    ) -> Result<()> {
        // Thousands of requests for blocks can be waiting. All else is boxed, so that none takes the room that it needs.
        let request = Box::pin(patiently(async {
            Ok(request.read_to_end_while(wire::MAX_REQUEST_BYTES, |bytes| charge.grow_to(bytes)).await?)
        }))
        .await?;
        let Request { share: name, question, grant } = Request::decode(&request[..]).map_err(broken)?;
        drop(request);
        grant.inspect(|&grant| link.on_grant(grant));
        stream.set_priority(wire::METADATA);
        match question {
            Some(Question::Block(wanted)) => self.exchange(link, &name, None)?.block(wanted, stream).await,
            other => Box::pin(self.answer_another(link, name, other, stream)).await,
        }
    }

    fn exchange<'a>(&'a self, link: &'a Link, name: &str, origin: Option<&[u8]>) -> Result<Exchange<'a>> {
        let share = Some(self.find(name, link.peer(), origin)?).filter(is_offered);
        share.map(|share| Exchange { server: self, link, share }).ok_or_else(|| not_shared(name))
    }

    async fn answer_another(
        self: &Arc<Self>,
        link: &Link,
        name: String,
        question: Option<Question>,
        stream: &mut SendStream,
    ) -> Result<()> {
        let exchange = |origin: Option<&[u8]>| self.exchange(link, &name, origin);
        let answer = match question {
            Some(Question::Follow(follow)) => {
                return exchange(Some(&follow.origin))?.follow(follow.position, stream).await;
            }
            Some(Question::Table(wanted)) => return self.table(link, &name, wanted, stream).await,
            Some(Question::Head(wanted)) => {
                let head = while_wanted(stream, exchange(Some(&wanted.origin))?.head(wanted)).await?;
                self.protect(link, Class::Urgent, 1);
                Answer::Head(head)
            }
            Some(Question::Manifest(wanted)) => {
                // What the background is going to need must not hold up more urgent content.
                let class = Class::from_number(wanted.class);
                stream.set_priority(wire::priority(Class::from_number(wanted.class.saturating_sub(1))));
                let pages = while_wanted(stream, Box::pin(exchange(None)?.manifest(wanted))).await?;
                if class == Class::Interactive {
                    self.protect(link, class, pages.encoded_len());
                }
                Answer::Manifest(pages)
            }
            Some(Question::Where(wanted)) => {
                let share = self.find(&name, link.peer(), Some(&wanted.origin))?;
                Answer::Sites(self.survey(&share, Some(link.peer()), wanted).await?)
            }
            Some(Question::Poll(poll)) => {
                stream.set_priority(Priority(0));
                Answer::Notice(self.casts.poll(self, &exchange(None)?.share, link, poll)?)
            }
            Some(Question::Mend(wanted)) => return exchange(None)?.mend(wanted, stream).await,
            Some(Question::Order(order)) => {
                Answer::Receipt(match self.find(&name, link.peer(), Some(&order.origin)) {
                    Ok(Running::Subscription(share)) => {
                        while_wanted(stream, Box::pin(share.obey(link.peer(), order.path))).await?
                    }
                    _ => Receipt::default(),
                })
            }
            Some(Question::Letter(letter)) => {
                let (share, is_awaited) = (exchange(Some(&letter.origin))?.share, letter.is_awaited);
                stream.set_priority(letter.priority());
                let response =
                    while_wanted(stream, Box::pin(writing::deliver(self, &share, letter.passed_on()?)))
                        .await?;
                if is_awaited {
                    self.protect(link, Class::Interactive, response.encoded_len());
                }
                Answer::Response(response)
            }
            Some(Question::Terms(terms)) => {
                link.on_terms(terms, self.governor.now());
                Answer::Usage(link.usage())
            }
            Some(Question::Usage(())) => Answer::Usage(link.usage()),
            Some(Question::Bulletin(wanted)) => return self.tell_bulletins(link, wanted, stream).await,
            Some(Question::Report(report)) => {
                Answer::Reported(while_wanted(stream, self.deliver_report(report)).await?)
            }
            Some(Question::Clock(())) => Answer::Clock(self.governor.now().as_microsecond()),
            Some(Question::Block(_)) | None => {
                return Err(Error::Refused("it does not know this request; upgrade longhaul there".into()));
            }
        };
        wire::answer(stream, answer).await?;
        stream.finish();
        Ok(())
    }

    /// The share of that name, if the peer may read it and means the same origin.
    fn find(&self, name: &str, peer: PeerId, origin: Option<&[u8]>) -> Result<Running> {
        let share = self.shares.borrow().get(name).cloned();
        let share = share.filter(|share| share.may_read(peer)).ok_or_else(|| not_shared(name))?;
        match self.origin_of(&share) {
            own if origin.is_none_or(|origin| origin == own.as_bytes()) => Ok(share),
            own => Err(Error::Refused(format!(
                "the origin of its {name:.100?} has the id {own}; `from` must name the peer that publishes the share"
            ))),
        }
    }

    /// Reads from a share's store, and has the share look into whatever that finds wrong.
    pub(crate) async fn read_metadata<T: Send + 'static>(
        &self,
        share: &Running,
        work: impl FnOnce(&mut Reader<'_>) -> Result<T, LarError> + Send + 'static,
    ) -> Result<T> {
        read(share, &self.metadata_workers, Class::Normal, work).await
    }

    /// Call it just before writing an answer that somebody waits for.
    pub(crate) fn protect(&self, link: &Link, class: Class, bytes: usize) {
        if bytes <= MAX_PROTECTED_BYTES
            && (class == Class::Interactive || self.admission.overtakes(link, class))
        {
            link.protect(bytes as u64);
        }
    }
}

impl Exchange<'_> {
    fn name(&self) -> &str {
        &self.share.share().name
    }
}

pub(crate) async fn read<T: Send + 'static>(
    share: &Running,
    workers: &Workers,
    class: Class,
    work: impl FnOnce(&mut Reader<'_>) -> Result<T, LarError> + Send + 'static,
) -> Result<T> {
    match share.clone() {
        Running::Publication(origin) => {
            let store = origin.share.store().await?;
            workers.run(class, move || origin.share.read(&store, |it| origin.on_finding(it), work)).await
        }
        Running::Subscription(share) => {
            let session = share.open_session().await?;
            workers.run(class, move || session.read(work)).await
        }
    }
}

pub(crate) fn is_offered(share: &Running) -> bool {
    !matches!(share, Running::Subscription(share) if !share.relays())
}

/// The same whether or not the share exists, so that its name is not given away.
fn not_shared(name: &str) -> Error {
    if crate::stash::is_stash(name) {
        return Error::Refused(
            "it does not share its web cache with this agent; check the `peers` of its proxy".into(),
        );
    }
    Error::Refused(format!(
        "it does not share {name:.100?} with this agent; check the share's name, and its `to` list there"
    ))
}

async fn patiently<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(STREAM_PATIENCE, work).await.unwrap_or(Err(Error::Stopped))
}

/// Gives `work` up if the peer gives its request up.
pub(crate) async fn while_wanted<T>(
    stream: &mut SendStream,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::select! {
        biased;
        _ = stream.delivered() => Err(Error::Stopped),
        result = work => result,
    }
}
