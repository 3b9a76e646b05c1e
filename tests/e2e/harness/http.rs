//! An HTTP client that sends just what it is told to, once.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use super::Agent;

/// A response that stalls is cut short, so that its test fails and does not hang.
const READ_PATIENCE: Duration = Duration::from_secs(240);

pub(crate) struct Response {
    pub(crate) status: u16,
    head: String,
    pub(crate) body: Vec<u8>,
    pub(crate) is_cut_short: bool,
}

impl Response {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head
            .lines()
            .filter_map(|line| line.split_once(": "))
            .find(|it| it.0.eq_ignore_ascii_case(name))
            .map(|it| it.1)
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

pub(crate) fn address(agent: &Agent) -> SocketAddr {
    agent.status().edge.http.expect("it serves HTTP")
}

#[track_caller]
pub(crate) fn get(agent: &Agent, target: &str, headers: &[&str]) -> Response {
    let stream = TcpStream::connect(address(agent)).unwrap();
    stream.set_read_timeout(Some(READ_PATIENCE)).unwrap();
    exchange(stream, &format!("GET {target}"), headers).expect("there is a response")
}

/// A body gets its Content-Length, unless the headers frame it.
#[track_caller]
pub(crate) fn send(server: SocketAddr, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Response {
    let mut stream = TcpStream::connect(server).unwrap();
    stream.set_read_timeout(Some(READ_PATIENCE)).unwrap();
    let length = format!("Content-Length: {}", body.as_ref().len());
    let is_framed = body.as_ref().is_empty()
        || headers.iter().any(|it| it.starts_with("Content-Length") || it.starts_with("Transfer-"));
    let headers = Vec::from_iter(headers.iter().copied().chain((!is_framed).then_some(&*length)));
    stream.write_all(&[head(line, &headers).as_bytes(), body.as_ref()].concat()).ok();
    stream.shutdown(Shutdown::Write).ok();
    response(stream).expect("there is a response")
}

fn head(line: &str, headers: &[&str]) -> String {
    let host = if headers.iter().any(|it| it.starts_with("Host:")) { "" } else { "Host: localhost\r\n" };
    format!(
        "{line} HTTP/1.1\r\n{host}Connection: close\r\n{}\r\n",
        String::from_iter(headers.iter().map(|it| format!("{it}\r\n")))
    )
}

/// `None` if the server hangs up without a word.
pub(crate) fn exchange(mut stream: impl Read + Write, line: &str, headers: &[&str]) -> Option<Response> {
    stream.write_all(head(line, headers).as_bytes()).ok()?;
    response(stream)
}

fn response(mut stream: impl Read) -> Option<Response> {
    let mut bytes = Vec::new();
    // What has come before a connection is cut counts.
    stream.read_to_end(&mut bytes).ok();
    let body = bytes.split_off(bytes.windows(4).position(|it| it == b"\r\n\r\n")? + 4);
    let head = String::from_utf8(bytes).unwrap();
    let mut response = Response { status: head[9..12].parse().unwrap(), head, body, is_cut_short: false };
    response.is_cut_short =
        response.header("content-length").is_some_and(|it| it != response.body.len().to_string());
    if response.header("transfer-encoding").is_some() {
        let (chunks, mut at) = (std::mem::take(&mut response.body), 0);
        response.is_cut_short = true;
        while let Some(digits) = chunks.get(at..).and_then(|rest| rest.iter().position(|&byte| byte == b'\r'))
        {
            let size = usize::from_str_radix(std::str::from_utf8(&chunks[at..at + digits]).unwrap(), 16)
                .unwrap_or(0);
            response.body.extend(chunks.iter().skip(at + digits + 2).take(size));
            (at, response.is_cut_short) = (at + digits + size + 4, size > 0);
        }
    }
    Some(response)
}
