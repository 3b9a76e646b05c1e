//! A child process that cannot outlive its test, and what it printed.

use std::fmt;
use std::fs::{self, File};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde::de::DeserializeOwned;
use tempfile::NamedTempFile;

use super::{eventually, until};

const LOG_LINES_SHOWN: usize = 40;

pub(crate) struct Process {
    child: Child,
    description: String,
    // Files, since a pipe that nobody reads would block the child.
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        let words: Vec<_> = command.get_args().map(|word| word.to_string_lossy()).collect();
        let description = format!("`longhaul {}`", words.join(" "));
        let handle = |file: &NamedTempFile| File::try_clone(file.as_file()).unwrap();
        let child = command.stdin(Stdio::null()).stdout(handle(&stdout)).stderr(handle(&stderr)).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot start {description}: {error}"));
        Self { child, description, stdout, stderr }
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn stdout(&self) -> String {
        text(&self.stdout)
    }

    pub(crate) fn stderr(&self) -> String {
        text(&self.stderr)
    }

    #[track_caller]
    pub(crate) fn assert_running(&mut self) {
        if let Some(status) = self.child.try_wait().unwrap() {
            panic!("{} has ended, with {status}", self.description);
        }
    }

    #[track_caller]
    pub(crate) fn signal(&mut self, signal: Signal) {
        // Once it has been waited for, its pid may be another's.
        self.assert_running();
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Returns once every thread has stopped.
    pub(crate) fn pause(&mut self) {
        self.signal(Signal::STOP);
        until("the process stops", || {
            fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap().flatten().all(|thread| {
                fs::read_to_string(thread.path().join("status")).is_ok_and(|text| text.contains("State:\tT"))
            })
        });
    }

    #[track_caller]
    pub(crate) fn finish(mut self) -> Finished {
        let what = format!("{} ends", self.description);
        let status = eventually(&what, || self.child.try_wait().unwrap().ok_or("it is still running"));
        let (stdout, stderr) = (self.stdout(), self.stderr());
        let finished =
            Finished { description: self.description.clone(), code: status.code(), stdout, stderr };
        // A task that panics need not take its process with it.
        assert!(!finished.stderr.contains("panicked at"), "{finished}");
        finished
    }

    #[track_caller]
    pub(crate) fn end_with(mut self, signal: Signal) -> Finished {
        self.signal(signal);
        self.finish()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
        let log = String::from_utf8_lossy(&fs::read(&self.stderr).unwrap_or_default()).into_owned();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let last = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            println!("--- the log of {} ends:\n{}", self.description, last.join("\n"));
        } else {
            assert!(!log.contains("panicked at"), "{} panicked:\n{log}", self.description);
        }
    }
}

fn text(file: &NamedTempFile) -> String {
    String::from_utf8(fs::read(file).unwrap()).expect("longhaul prints only UTF-8")
}

pub(crate) struct Finished {
    description: String,
    /// `None` if a signal ended it.
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Finished {
    #[track_caller]
    pub(crate) fn exits(self, code: i32) -> Self {
        assert!(self.code == Some(code), "expected exit status {code}, but {self}");
        self
    }

    #[track_caller]
    pub(crate) fn prints(self, words: &str) -> Self {
        assert!(self.stdout.contains(words), "expected {words:?} on standard output, but {self}");
        self
    }

    #[track_caller]
    pub(crate) fn complains(self, words: &str) -> Self {
        assert!(self.stderr.contains(words), "expected {words:?} on standard error, but {self}");
        self
    }

    /// It failed for a reason, and not by running out of time, which has the same exit status.
    #[track_caller]
    pub(crate) fn fails_at_once(self) -> Self {
        assert!(!self.stderr.contains("timed out"), "expected a prompt failure, but {self}");
        self.exits(1)
    }

    #[track_caller]
    pub(crate) fn json<T: DeserializeOwned>(&self) -> T {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("unexpected JSON ({error}): {self}"),
        }
    }
}

impl fmt::Display for Finished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { description, code, stdout, stderr } = self;
        write!(f, "{description} ended with {code:?}\n--- stdout:\n{stdout}--- stderr:\n{stderr}")
    }
}
