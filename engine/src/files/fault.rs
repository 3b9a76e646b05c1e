//! The errors of a volume, which NFS and HTTP translate into their own.

use longhaul_lar::Refusal;

use crate::error::Error;

/// Why a file cannot be had.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    #[error("there is no such file or folder")]
    NotFound,
    #[error("it has been changed or removed")]
    Stale,
    #[error("permission is denied")]
    Denied,
    #[error("it is not a folder")]
    NotFolder,
    #[error("it is not a regular file")]
    NotFile,
    #[error("the share is read-only here")]
    ReadOnly,
    /// A change is against the rules of a file system, or there is no room for it.
    #[error(transparent)]
    Refused(Refusal),
    #[error("it is waiting for another site, for content or for the share to restart; try again")]
    Busy,
    /// For now. It says nothing of whether the file exists.
    #[error("{0}")]
    Unavailable(String),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        if error == Error::Stopped { Self::Busy } else { Self::Unavailable(error.to_string()) }
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotFound => Self::NotFound,
            Refusal::Stale => Self::Stale,
            Refusal::Denied => Self::Denied,
            Refusal::NotFolder => Self::NotFolder,
            Refusal::Failed(why) => Self::Unavailable(why),
            refusal => Self::Refused(refusal),
        }
    }
}
