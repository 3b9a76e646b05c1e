//! An HTTP client that sends just what it is told to, once.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use super::Agent;

/// A response that stalls is cut short, so that its test fails and does not hang.
const READ_PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Response {
    pub(crate) status: u16,
    head: String,
    pub(crate) body: Vec<u8>,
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

/// `None` if the server hangs up without a word.
pub(crate) fn exchange(mut stream: impl Read + Write, line: &str, headers: &[&str]) -> Option<Response> {
    let (headers, mut bytes) = (String::from_iter(headers.iter().map(|it| format!("{it}\r\n"))), Vec::new());
    stream
        .write_all(
            format!("{line} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n").as_bytes(),
        )
        .ok()?;
    // What has come before a connection is cut counts.
    stream.read_to_end(&mut bytes).ok();
    let body = bytes.split_off(bytes.windows(4).position(|it| it == b"\r\n\r\n")? + 4);
    let head = String::from_utf8(bytes).unwrap();
    Some(Response { status: head[9..12].parse().unwrap(), head, body })
}
