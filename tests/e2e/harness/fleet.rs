//! A manager and its sites: their policy, what the manager knows of them, and its console's API.

use std::net::SocketAddr;

use serde_json::Value;

use super::http::{self, Response};
use super::{Agent, Dial, Finished, Network, eventually, unused_address};

impl Network {
    /// `hq` lists every site, manages it, and has a console. Each site allows policy the folder `NAME.shares`.
    pub(crate) fn managed(dials: &[Dial]) -> Self {
        let mut net = Self::new(dials);
        for &(name, _) in dials {
            let folder = net.world.place(&format!("{name}.shares"));
            net[name].set("manager", format!("peer = 'hq'\nfolders = '{folder}'"));
            net.know("hq", name);
        }
        net["hq"].open_console("");
        net
    }
}

impl Agent {
    pub(crate) fn open_console(&mut self, keys: &str) {
        self.set("admin", format!("listen = '{}'\n{keys}", unused_address()));
    }

    #[track_caller]
    pub(crate) fn status_json(&self) -> Value {
        self.run(&["status", "--json"]).exits(0).json()
    }

    /// `policy apply` or `policy preview`.
    #[track_caller]
    pub(crate) fn policy(&self, command: &str, text: &str) -> Finished {
        self.home.write("policy.toml", text);
        self.run(&["policy", command, self.home.path("policy.toml").to_str().unwrap()])
    }

    /// Waits until that version has arrived, and gives `policy` from the status.
    #[track_caller]
    pub(crate) fn await_policy(&self, version: u64) -> Value {
        eventually("the policy arrives", || {
            let policy = self.status_json()["policy"].take();
            if policy["received"] == version { Ok(policy) } else { Err(policy) }
        })
    }

    /// Waits until what this agent knows of a site passes the test.
    #[track_caller]
    pub(crate) fn await_site(&self, name: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("the report of {name} is as expected"), || {
            let fleet: Value = self.run(&["sites", "--json"]).exits(0).json();
            let site = fleet["sites"].as_array().unwrap().iter().find(|site| site["name"] == name).cloned();
            let brief = |site: Value| format!("{} {} {}", site["presence"], site["state"], site["reasons"]);
            site.clone().filter(&holds).ok_or(site.map(brief).unwrap_or_default())
        })
    }

    #[track_caller]
    pub(crate) fn console(&self, role: Option<&str>) -> Console {
        let token = role.map(|role| self.run(&["token", "add", role, "--role", role]).exits(0).stdout);
        let address = self.status_json()["admin"].as_str().expect("it has a console").parse().unwrap();
        Console { address, header: token.map(|token| format!("Authorization: Bearer {}", token.trim())) }
    }
}

pub(crate) struct Console {
    pub(crate) address: SocketAddr,
    header: Option<String>,
}

impl Console {
    #[track_caller]
    pub(crate) fn send(&self, line: &str, headers: &[&str], body: &str) -> Response {
        let headers = Vec::from_iter(headers.iter().copied().chain(self.header.as_deref()));
        http::send(self.address, line, &headers, body)
    }

    /// `line` is a method and a route of the API.
    #[track_caller]
    pub(crate) fn call(&self, line: &str, body: &Value) -> (u16, Value) {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let response =
            self.send(&line.replacen(' ', " /api/v1/", 1), &["Content-Type: application/json"], &body);
        (response.status, serde_json::from_slice(&response.body).unwrap())
    }

    #[track_caller]
    pub(crate) fn ask(&self, line: &str, body: &Value) -> Value {
        let (status, answer) = self.call(line, body);
        assert_eq!(status, 200, "{answer}");
        answer
    }
}
