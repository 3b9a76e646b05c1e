//! Stops a running agent after each system call that changes a disk, SQLite's included. strace sends the signal.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Agent, Process, until};

/// Some architectures lack those with a question mark. `copy_file_range` would begin again at each signal.
const CALLS: &str = "fsync,fdatasync,syncfs,?rename,?renameat,renameat2,?unlink,unlinkat,?mkdir,mkdirat,linkat,\
    symlinkat,ftruncate,fallocate,utimensat,?chmod,fchmodat,fchownat";

/// SQLite logs a page after a header of 24 bytes, whose second four are zero unless that page ends a transaction.
const FRAME_HEADER: &str = r#""..., 24, "#;
const NO_COMMIT: &str = r#"\x00\x00\x00\x00"..., 24, "#;

pub(super) struct Stepper {
    strace: Process,
    name: String,
    pid: Pid,
}

impl Stepper {
    /// Writes are many, and are steps only `with_writes`.
    pub(super) fn attach(agent: &mut Agent, with_writes: bool) -> Self {
        let (pid, calls) =
            (agent.process().pid(), [CALLS, if with_writes { ",pwrite64" } else { "" }].concat());
        let mut command = Command::new("strace");
        command.args(["--follow-forks", "--decode-fds=path", "--string-limit=8", "-x", "--signal=none"]);
        command.args([format!("--trace={calls}"), format!("--inject={calls}:signal=STOP")]);
        let mut strace = Process::spawn(command.arg(format!("--attach={pid}")));
        until("strace has attached", || {
            strace.assert_running();
            strace.stderr().contains("attached")
        });
        Self { strace, name: agent.name.clone(), pid: Pid::from_raw(pid as i32).unwrap() }
    }

    pub(super) fn is_stopped(&self) -> bool {
        let is_stopped =
            |task: PathBuf| fs::read_to_string(task.join("stat")).is_ok_and(|text| text.contains(") t "));
        let tasks = fs::read_dir(format!("/proc/{}/task", self.pid.as_raw_nonzero())).unwrap();
        tasks.flatten().all(|task| is_stopped(task.path()))
    }

    /// The call that it has stopped after; `None` within a transaction of SQLite, which counts only once it is whole.
    pub(super) fn step(&self) -> Option<String> {
        let log = self.strace.stderr();
        let mut calls = log.lines().rev().filter(|line| line.contains('('));
        let (last, before) = (calls.next().unwrap_or_default(), calls.next().unwrap_or_default());
        let is_frame = |call: &str| call.contains("pwrite64(") && call.contains("-wal>");
        let is_within = is_frame(last) && (last.contains(FRAME_HEADER) || before.contains(NO_COMMIT));
        (!is_within).then(|| format!("{}: {last}", self.name))
    }

    pub(super) fn resume(&self) {
        kill_process(self.pid, Signal::CONT).unwrap();
    }
}
