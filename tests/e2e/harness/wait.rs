//! Waiting on conditions. The limits only turn a hang into a failure; none is a claim about speed.

use std::fmt::Display;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// For a command's `--timeout`. It is under `PATIENCE`, so that the command says what it waited for.
pub(crate) const TIMEOUT: &str = "60s";
const PATIENCE: Duration = Duration::from_secs(75);
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
const REPEAT_INTERVAL: Duration = Duration::from_millis(5);

/// Tries until `attempt` succeeds, or fails the test with its last error.
#[track_caller]
pub(crate) fn eventually<T, E: Display>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) if started.elapsed() > PATIENCE => panic!("gave up waiting until {what}: {error}"),
            Err(_) => thread::sleep(pause),
        }
        pause = LONGEST_PAUSE.min(pause * 3 / 2);
    }
}

#[track_caller]
pub(crate) fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()).ok_or("it never held"));
}

/// Runs `body`, while another thread calls `repeated` over and over, once at least.
pub(crate) fn meanwhile<T>(mut repeated: impl FnMut() + Send, body: impl FnOnce() -> T) -> T {
    thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            repeated();
            while ended.recv_timeout(REPEAT_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                repeated();
            }
        });
        body()
    })
}
