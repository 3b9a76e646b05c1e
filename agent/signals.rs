//! The signals that ask a command to stop.

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// From its creation on, these signals no longer kill the process, and none is missed.
pub(crate) struct Stop {
    interrupt: Signal,
    terminate: Signal,
    hangup: Option<Signal>,
}

impl Stop {
    /// SIGINT and SIGTERM, for an agent, which gives SIGHUP another meaning.
    pub(crate) fn for_agent() -> anyhow::Result<Self> {
        Ok(Self {
            interrupt: catch(SignalKind::interrupt())?,
            terminate: catch(SignalKind::terminate())?,
            hangup: None,
        })
    }

    /// Also the loss of the terminal, unless the command was started under `nohup`.
    pub(crate) fn for_command() -> anyhow::Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let hangup = if ignores_hangup(&status) { None } else { Some(catch(SignalKind::hangup())?) };
        Ok(Self { hangup, ..Self::for_agent()? })
    }

    pub(crate) async fn requested(&mut self) {
        let hangup = async { self.hangup.as_mut()?.recv().await };
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
            Some(()) = hangup => {}
        }
    }

    /// Waits for `work`, unless another request to stop comes first.
    pub(crate) async fn unless_repeated(&mut self, work: impl Future<Output = ()>) -> anyhow::Result<()> {
        tokio::select! {
            () = work => Ok(()),
            () = self.requested() => anyhow::bail!("stopped without waiting for work in progress"),
        }
    }
}

pub(crate) fn catch(kind: SignalKind) -> anyhow::Result<Signal> {
    signal(kind).context("cannot handle signals")
}

fn ignores_hangup(process_status: &str) -> bool {
    let mask = process_status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
    mask & (1 << (SignalKind::hangup().as_raw_value() - 1)) != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nohup_is_recognised() {
        assert!(ignores_hangup("SigBlk:\t0000000000000000\nSigIgn:\t0000000000001001\n"));
        assert!(!ignores_hangup("SigBlk:\t0000000000000001\nSigIgn:\t0000000000001000\n"));
        assert!(!ignores_hangup(""));
    }
}
