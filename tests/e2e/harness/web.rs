//! A web server on loopback that answers as its test says, and remembers what it was asked.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use super::Agent;
use super::http::{self, Response};

#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub(crate) method: String,
    pub(crate) path: String,
    pub(crate) headers: Vec<String>,
    pub(crate) body: Vec<u8>,
}

impl Request {
    /// Empty if there is none.
    pub(crate) fn header(&self, name: &str) -> &str {
        let mut headers = self.headers.iter().filter_map(|line| line.split_once(": "));
        headers.find(|it| it.0.eq_ignore_ascii_case(name)).map_or("", |it| it.1)
    }
}

/// The answer to one request, after which the connection is closed.
pub(crate) struct Reply(TcpStream);

impl Reply {
    /// `headers` are divided by `|`.
    pub(crate) fn head(&mut self, status: u16, headers: &str) {
        let lines = headers.split('|').filter(|it| !it.is_empty()).map(|it| format!("{it}\r\n"));
        self.more(format!(
            "HTTP/1.1 {status} Status\r\nConnection: close\r\n{}\r\n",
            String::from_iter(lines)
        ));
    }

    pub(crate) fn more(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).ok();
    }

    pub(crate) fn send(mut self, status: u16, headers: &str, body: impl AsRef<[u8]>) {
        self.head(status, &format!("{headers}|Content-Length: {}", body.as_ref().len()));
        self.more(body);
    }
}

pub(crate) struct Web {
    pub(crate) address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    requests: Mutex<Vec<Request>>,
    is_down: AtomicBool,
    has_ended: AtomicBool,
}

impl Web {
    pub(crate) fn start(answer: impl Fn(&Request, Reply) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (web, answer) =
            (Self { address: listener.local_addr().unwrap(), state: Arc::default() }, Arc::new(answer));
        let state = web.state.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !state.has_ended.load(SeqCst)) {
                let (state, answer) = (state.clone(), answer.clone());
                std::thread::spawn(move || {
                    if let Some(request) = read(&stream).filter(|_| !state.is_down.load(SeqCst)) {
                        state.requests.lock().unwrap().push(request.clone());
                        answer(&request, Reply(stream));
                    }
                });
            }
        });
        web
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// It then hangs up on everybody.
    pub(crate) fn set_down(&self, is_down: bool) {
        self.state.is_down.store(is_down, SeqCst);
    }

    /// Those whose paths begin so.
    pub(crate) fn requests(&self, path: &str) -> Vec<Request> {
        self.state.requests.lock().unwrap().iter().filter(|it| it.path.starts_with(path)).cloned().collect()
    }

    /// Makes an agent a proxy for this server alone.
    pub(crate) fn allow_at(&self, agent: &mut Agent) {
        agent.set("http", format!("listen = '127.0.0.1:0'\nproxy_hosts = ['{}']", self.address));
    }

    #[track_caller]
    pub(crate) fn get(&self, proxy: SocketAddr, path: &str, headers: &[&str]) -> Response {
        http::send(proxy, &format!("GET {}", self.url(path)), headers, "")
    }
}

impl Drop for Web {
    fn drop(&mut self) {
        self.state.has_ended.store(true, SeqCst);
        TcpStream::connect(self.address).ok();
    }
}

fn read(stream: &TcpStream) -> Option<Request> {
    let mut reader = BufReader::new(stream);
    let mut headers =
        Vec::from_iter((&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
    let line = headers.first().cloned().inspect(|_| drop(headers.remove(0)))?;
    let mut words = line.split(' ').map(String::from);
    let mut request = Request { method: words.next()?, path: words.next()?, headers, body: Vec::new() };
    reader.take(request.header("content-length").parse().unwrap_or(0)).read_to_end(&mut request.body).ok()?;
    Some(request)
}
