//! PROPFIND and PROPPATCH.

use std::io;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use hyper::StatusCode;
use longhaul_engine::{Fault, Node, Permission, ShareState, Usage};
use longhaul_lar::{Edit, Form, Refusal, Setting};
use tokio::sync::mpsc::Sender;

use super::notes::Notes;
use super::place::Place;
use super::request::{PAGE_ENTRIES, Request, is_folder};
use super::xml::{self, DAV, Name};
use super::{Failure, Result, header, said};
use crate::edge::http::conditions::Validators;
use crate::edge::http::{Response, file};

/// Windows sets these on every file that it writes.
const WINDOWS: &str = "urn:schemas-microsoft-com:";
const FRAME_BYTES: usize = 64 << 10;
/// The end of the year 9999, past which a date cannot be written.
const MAX_SECONDS: i128 = 253_402_200_000;
const QUOTA: [&str; 2] = ["quota-available-bytes", "quota-used-bytes"];
const SUPPORTED_LOCKS: &str = "<D:lockentry><D:lockscope><D:exclusive/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>\
    <D:lockentry><D:lockscope><D:shared/></D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>";

enum Query {
    All,
    Names,
    Only(Vec<Name>),
}

impl Query {
    fn parse(body: &[u8]) -> Result<Self> {
        if body.trim_ascii().is_empty() {
            return Ok(Self::All);
        }
        xml::read(body, "propfind", |top| {
            match ["prop", "propname", "allprop"].map(|it| xml::child(top, it)) {
                [Some(names), ..] => {
                    Ok(Self::Only(names.children().filter(|it| it.is_element()).map(Name::of).collect()))
                }
                [_, Some(_), _] => Ok(Self::Names),
                [.., Some(_)] => Ok(Self::All),
                _ => said(StatusCode::BAD_REQUEST, "the body asks for nothing"),
            }
        })
    }
}

/// A property with its new value as XML, or with `None` if it is to be removed.
type Change = (Name, Option<String>);

fn parse_changes(body: &[u8]) -> Result<Vec<Change>> {
    xml::read(body, "propertyupdate", |top| {
        let mut changes = Vec::new();
        for order in top.children() {
            let sets = order.has_tag_name((DAV, "set"));
            if (sets || order.has_tag_name((DAV, "remove")))
                && let Some(list) = xml::child(order, "prop")
            {
                let properties = list.children().filter(|it| it.is_element());
                changes.extend(properties.map(|it| (Name::of(it), sets.then(|| xml::inner(it)))));
            }
        }
        if changes.is_empty() {
            said(StatusCode::BAD_REQUEST, "the body changes nothing")
        } else {
            Ok(changes)
        }
    })
}

/// The answer to one PROPFIND, while it is being made.
struct Survey {
    request: Request,
    query: Query,
    usage: Option<Usage>,
}

fn propstat(elements: &str, status: StatusCode) -> String {
    format!("<D:propstat><D:prop>{elements}</D:prop>{}</D:propstat>", xml::status(status))
}

impl Request {
    pub(super) async fn propfind(&self, body: &[u8]) -> Result<Response> {
        let query = Query::parse(body)?;
        let node = match self.place.share() {
            Some(_) => Some(self.find(&self.place, true).await?.ok_or(Fault::NotFound)?),
            None => None,
        };
        let lists = match header(&self.headers, "depth").map(str::to_ascii_lowercase).as_deref() {
            Some("0") => false,
            None | Some("1" | "infinity") if node.as_ref().is_some_and(|node| !is_folder(node)) => false,
            Some("1") => true,
            None | Some("infinity") => {
                return Ok(xml::answer(
                    StatusCode::FORBIDDEN,
                    "<D:error xmlns:D=\"DAV:\"><D:propfind-finite-depth/></D:error>\n",
                ));
            }
            Some(_) => return said(StatusCode::BAD_REQUEST, "Depth must be 0 or 1"),
        };
        let usage = match &query {
            Query::Only(names) if node.is_some() && QUOTA.iter().any(|it| names.contains(&Name::dav(it))) => {
                Some(self.volume(&self.place)?.usage().await?)
            }
            _ => None,
        };
        let survey = Survey { request: self.clone(), query, usage };
        let own = survey.describe(&self.place, node.as_ref());
        match node {
            _ if !lists => Ok(xml::multistatus(&own)),
            None => {
                let shares = self
                    .dav
                    .engine
                    .volumes()
                    .into_iter()
                    .map(|volume| survey.describe(&self.place.join(volume.name().as_bytes()), None));
                Ok(xml::multistatus(&(own + &String::from_iter(shares))))
            }
            Some(folder) if !folder.allows(&self.caller, Permission::Execute) => Err(Fault::Denied.into()),
            Some(folder) => {
                let (sender, body) = crate::web::channel();
                tokio::spawn(async move {
                    // A listing that is cut short must not pass for whole.
                    if let Err(fault) = survey.list(&folder, own, &sender).await {
                        sender.send(Err(io::Error::other(fault))).await.ok();
                    }
                });
                Ok(xml::multistatus("").map(|_| body))
            }
        }
    }

    /// Only the time is a property that can be set at all sites. Either all changes are made or none.
    pub(super) async fn proppatch(&self, body: &[u8]) -> Result<Response> {
        self.check_writable(&self.place)?;
        let changes = parse_changes(body)?;
        let _turn = self.turn(&[&self.place]).await?;
        let node = self.find(&self.place, true).await?.ok_or(Fault::NotFound)?;
        self.check_locks(&self.place, &self.check_conditions(Some(&node)).await?, false)?;
        let is_refused = |(name, value): &Change| name.space == DAV && time_in(name, value).is_none();
        let has_refusal = changes.iter().any(is_refused);
        if !has_refusal {
            if let Some((name, time)) =
                changes.iter().rev().find_map(|(name, value)| Some((name, time_in(name, value)?)))
            {
                let setting = Setting { modified: Some(Some(time)), ..Setting::default() };
                match self
                    .change(&self.place, &node, Edit::Set { id: node.inode.id, setting, changed: None })
                    .await
                {
                    // Only an owner may set a time. Windows would take a refusal for a failure to save the file.
                    Err(Failure::Fault(Fault::Refused(Refusal::NotOwner))) if name.space == WINDOWS => {}
                    result => drop(result?),
                }
            }
            self.keep(Vec::from_iter(
                changes.iter().filter(|(name, _)| ![DAV, WINDOWS].contains(&&*name.space)),
            ))
            .await?;
        }
        let outcome = |change: &Change| {
            let failure =
                if is_refused(change) { StatusCode::FORBIDDEN } else { StatusCode::FAILED_DEPENDENCY };
            propstat(&change.0.element(""), if has_refusal { failure } else { StatusCode::OK })
        };
        Ok(xml::multistatus(&xml::response(
            &self.place.href(is_folder(&node)),
            &String::from_iter(changes.iter().map(outcome)),
        )))
    }

    /// Saves changes to the properties that clients have made up.
    async fn keep(&self, changes: Vec<&Change>) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let change = |notes: &mut Notes| {
            let mut properties = notes.properties.remove(&self.place).unwrap_or_default();
            for (name, value) in &changes {
                properties.retain(|it| it.0 != *name);
                properties.extend(value.iter().map(|value| (name.clone(), value.clone())));
            }
            notes.properties.extend((!properties.is_empty()).then(|| (self.place.clone(), properties)));
        };
        if self.dav.notebook.change(change).await.is_ok() {
            return Ok(());
        }
        // What was removed in other ways, or at other sites, has left its properties behind.
        // Only a share that is here, with its whole catalog, can say that something has gone.
        let mut shares = self.dav.engine.status().shares;
        shares.retain(|it| {
            matches!(it.state, ShareState::Current | ShareState::Incomplete | ShareState::Deferred)
        });
        let is_known =
            |place: &&Place| place.share().is_some_and(|name| shares.iter().any(|it| it.name == name));
        let places = Vec::from_iter(self.notes().properties.keys().filter(is_known).cloned());
        let mut gone = Vec::new();
        for place in places {
            if matches!(self.find(&place, true).await, Ok(None)) {
                gone.push(place);
            }
        }
        self.dav
            .notebook
            .change(|notes| {
                gone.iter().for_each(|place| drop(notes.properties.remove(place)));
                change(notes);
            })
            .await
    }
}

/// The modification time that a property sets, if it does, in nanoseconds.
fn time_in(name: &Name, value: &Option<String>) -> Option<i64> {
    let value = value.as_ref()?.trim();
    let seconds = match (&*name.space, &*name.local) {
        (DAV, "getlastmodified") | (WINDOWS, "Win32LastModifiedTime") => {
            httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs()
                as i64
        }
        (DAV, "lastmodified") => value.parse().ok()?,
        _ => return None,
    };
    seconds.checked_mul(1_000_000_000)
}

impl Survey {
    /// What the caller may not read is left out, and so is a symlink that leads nowhere.
    async fn list(
        &self,
        folder: &Node,
        own: String,
        sender: &Sender<io::Result<Bytes>>,
    ) -> Result<(), Fault> {
        let (request, [start, end]) = (&self.request, xml::MULTISTATUS);
        let volume = request.volume(&request.place)?;
        let mut after = Vec::new();
        let mut text = format!("{}{start}{own}", xml::PROLOGUE);
        let is_doubted = volume.doubts().await;
        loop {
            let members = request.members(&request.place, folder, &mut after).await?;
            let is_last = members.len() < PAGE_ENTRIES;
            for member in members {
                let place = request.place.join(&member.inode.name);
                let found = match matches!(member.inode.form, Form::Symlink(_)) || is_doubted(&member) {
                    true => request.find(&place, true).await,
                    false => Ok(request.readable(member).ok()),
                };
                match found {
                    Ok(Some(node)) => text += &self.describe(&place, Some(&node)),
                    Err(Failure::Fault(fault)) if fault != Fault::Denied => return Err(fault),
                    _ => {}
                }
                if text.len() >= FRAME_BYTES
                    && sender.send(Ok(std::mem::take(&mut text).into())).await.is_err()
                {
                    return Ok(());
                }
            }
            text += if is_last { end } else { "" };
            if sender.send(Ok(std::mem::take(&mut text).into())).await.is_err() || is_last {
                return Ok(());
            }
        }
    }

    /// With no node, it is a folder of which nothing more is known.
    fn describe(&self, place: &Place, node: Option<&Node>) -> String {
        let is_folder = node.is_none_or(is_folder);
        let validators = node.map(Validators::of).unwrap_or_default();
        let seconds =
            node.map_or(0, |node| (node.inode.modified / 1_000_000_000).clamp(0, MAX_SECONDS) as u64);
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let notes = self.request.notes();
        let live = [
            ("resourcetype", Some(if is_folder { "<D:collection/>".into() } else { String::new() })),
            ("displayname", Some(xml::escape(&String::from_utf8_lossy(&place.name())))),
            ("getlastmodified", Some(httpdate::fmt_http_date(time))),
            ("creationdate", jiff::Timestamp::try_from(time).ok().map(|time| time.to_string())),
            (
                "getcontentlength",
                node.and_then(|node| node.inode.content()).map(|content| content.size.to_string()),
            ),
            ("getcontenttype", (!is_folder).then(|| file::kind_of(&place.name()).to_string())),
            ("getetag", validators.etag),
            ("supportedlock", Some(SUPPORTED_LOCKS.into())),
            (
                "lockdiscovery",
                Some(
                    notes.live_locks().filter(|lock| lock.covers(place)).map(|lock| lock.as_xml()).collect(),
                ),
            ),
            (QUOTA[0], self.usage.filter(|_| is_folder).map(|usage| usage.free_bytes.to_string())),
            (QUOTA[1], self.usage.filter(|_| is_folder).map(|usage| usage.bytes.to_string())),
        ];
        let live = live.into_iter().filter_map(|(name, value)| Some((Name::dav(name), value?)));
        let all = Vec::from_iter(live.chain(notes.properties.get(place).into_iter().flatten().cloned()));
        let (mut found, mut missing) = (String::new(), String::new());
        match &self.query {
            Query::All => found.extend(all.iter().map(|(name, value)| name.element(value))),
            Query::Names => found.extend(all.iter().map(|(name, _)| name.element(""))),
            Query::Only(names) => names.iter().for_each(|name| match all.iter().find(|it| it.0 == *name) {
                Some((_, value)) => found += &name.element(value),
                None => missing += &name.element(""),
            }),
        }
        let found = (!found.is_empty() || missing.is_empty()).then(|| propstat(&found, StatusCode::OK));
        let missing = (!missing.is_empty()).then(|| propstat(&missing, StatusCode::NOT_FOUND));
        xml::response(&place.href(is_folder), &String::from_iter(found.into_iter().chain(missing)))
    }
}
