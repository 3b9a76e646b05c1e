//! Why the engine could not do what it was asked.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("this agent neither publishes nor subscribes to a share named {0:?}")]
    NoSuchShare(String),
    #[error(transparent)]
    Transport(#[from] longhaul_transport::Error),
    /// The peer answered, and the answer was no.
    #[error("{0}")]
    Refused(String),
    #[error("the peer broke the protocol: {0}")]
    Protocol(String),
    /// A folder or an index cannot be used, or a deletion awaits confirmation.
    #[error("{0}")]
    Share(String),
    #[error("the share was stopped or reconfigured meanwhile")]
    Stopped,
}

impl Error {
    /// Whether waiting for the link to come back is all that it takes.
    pub(crate) fn is_passing(&self) -> bool {
        use longhaul_transport::Error::{ProtocolVersion, Refused, TooLarge, WrongPeer};
        matches!(self, Self::Transport(error)
            if !matches!(error, Refused(_) | WrongPeer { .. } | ProtocolVersion | TooLarge { .. }))
    }

    /// Whether it says nothing against trying again: it is passing, or a share has been stopped meanwhile.
    pub(crate) fn is_interruption(&self) -> bool {
        self.is_passing() || *self == Self::Stopped
    }
}

impl From<longhaul_lar::Error> for Error {
    fn from(error: longhaul_lar::Error) -> Self {
        match error {
            longhaul_lar::Error::Stopped => Self::Stopped,
            error => Self::Share(error.to_string()),
        }
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;
