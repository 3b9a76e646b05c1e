//! One control message: the protocol's version and the body's length, each as four big-endian bytes,
//! and then the body, in JSON.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const VERSION: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub(super) enum FrameError {
    #[error("the connection was closed")]
    Closed(#[from] std::io::Error),
    #[error(
        "the other side speaks version {0} of the control protocol, and this one version {VERSION}; \
         restart the agent after an upgrade"
    )]
    Version(u32),
    #[error("a control message of {bytes} bytes exceeds the limit of {max_bytes}")]
    TooLong { bytes: usize, max_bytes: u32 },
    #[error("a control message is not understood ({0}); restart the agent after an upgrade")]
    Malformed(serde_json::Error),
}

pub(super) async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
    max_bytes: u32,
) -> Result<(), FrameError> {
    let body = serde_json::to_vec(message).map_err(FrameError::Malformed)?;
    let length = u32::try_from(body.len()).ok().filter(|&length| length <= max_bytes);
    let length = length.ok_or(FrameError::TooLong { bytes: body.len(), max_bytes })?;
    Ok(stream.write_all(&[&VERSION.to_be_bytes()[..], &length.to_be_bytes(), &body].concat()).await?)
}

pub(super) async fn read<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
    max_bytes: u32,
) -> Result<T, FrameError> {
    let version = stream.read_u32().await?;
    if version != VERSION {
        return Err(FrameError::Version(version));
    }
    let length = stream.read_u32().await?;
    if length > max_bytes {
        return Err(FrameError::TooLong { bytes: length as usize, max_bytes });
    }
    let mut body = vec![0; length as usize];
    stream.read_exact(&mut body).await?;
    serde_json::from_slice(&body).map_err(FrameError::Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read_text(mut bytes: &[u8]) -> Result<String, FrameError> {
        read(&mut bytes, 16).await
    }

    #[tokio::test]
    async fn a_message_is_read_back() {
        let mut bytes = Vec::new();
        write(&mut bytes, &"hello", 16).await.unwrap();
        assert_eq!(bytes, b"\0\0\0\x01\0\0\0\x07\"hello\"");
        assert_eq!(read_text(&bytes).await.unwrap(), "hello");
    }

    #[tokio::test]
    async fn each_kind_of_bad_message_is_told_apart() {
        assert!(matches!(read_text(b"\0\0\0\x02").await, Err(FrameError::Version(2))));
        assert!(matches!(read_text(b"\0\0\0\x01\xff\xff\xff\xff").await, Err(FrameError::TooLong { .. })));
        assert!(matches!(read_text(b"\0\0\0\x01\0\0\0\x05\"a").await, Err(FrameError::Closed(_))));
        assert!(matches!(read_text(b"\0\0\0\x01\0\0\0\x01{").await, Err(FrameError::Malformed(_))));
        assert!(matches!(write(&mut Vec::new(), &"hello", 4).await, Err(FrameError::TooLong { .. })));
    }
}
