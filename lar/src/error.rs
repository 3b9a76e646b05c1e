//! Why an operation on a share failed.

use std::io;

use rusqlite::ErrorCode;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Concerns one file or folder; work on others can go on.
    #[error("cannot {action}: {cause}")]
    Io { action: String, cause: io::Error },
    #[error("cannot use the index: {0}")]
    Index(String),
    /// The index contradicts itself. [`discard_state`](crate::discard_state) and start again.
    #[error("the index is damaged: {0}")]
    Damaged(String),
    #[error("{what} has format {found}, and this longhaul knows only up to {known}; upgrade longhaul")]
    NewerFormat { what: String, found: u32, known: u32 },
    #[error("the catalog is refused: {0}")]
    BadCatalog(String),
    #[error("the manifest is refused: {0}")]
    BadManifest(&'static str),
    #[error("{0}")]
    DeletionHeld(String),
    #[error("stopped")]
    Stopped,
}

impl Error {
    pub fn is_for_lack_of_space(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded))
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::Error::{
            FromSqlConversionFailure, IntegralValueOutOfRange, InvalidColumnType, QueryReturnedNoRows,
            Utf8Error,
        };
        // Our statements are fixed, so one that does not fit the schema (`Unknown`) means damage.
        let damaged = matches!(
            error.sqlite_error_code(),
            Some(
                ErrorCode::DatabaseCorrupt
                    | ErrorCode::NotADatabase
                    | ErrorCode::ConstraintViolation
                    | ErrorCode::Unknown
            )
        ) || matches!(
            error,
            FromSqlConversionFailure(..)
                | IntegralValueOutOfRange(..)
                | InvalidColumnType(..)
                | QueryReturnedNoRows
                | Utf8Error(..)
                | rusqlite::Error::SqlInputError { .. }
        );
        if damaged { Self::Damaged(error.to_string()) } else { Self::Index(error.to_string()) }
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Says what a failed system call was for.
pub(crate) trait Doing<T> {
    /// `action` completes "cannot …".
    fn doing(self, action: impl std::fmt::Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for Result<T, E> {
    fn doing(self, action: impl std::fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::Io { action: action.to_string(), cause: cause.into() })
    }
}
