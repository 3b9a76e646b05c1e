//! The server's certificate and names, and the tokens that let a client read everything and write.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use data_encoding::BASE64;
use hyper::header::{AUTHORIZATION, HeaderMap};
use longhaul_engine::Caller;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};

use crate::config::text;
use crate::edge::HttpSettings;

const MIN_TOKEN_BYTES: usize = 16;

#[derive(Default)]
pub(crate) struct Credentials {
    pub(super) tls: Option<TlsAcceptor>,
    /// Hashes compare in constant time.
    tokens: Vec<blake3::Hash>,
    pub(super) host_names: Vec<String>,
}

impl Credentials {
    /// It blocks.
    pub(crate) fn load(settings: &HttpSettings) -> anyhow::Result<Self> {
        Ok(Self {
            host_names: settings.host_names.clone(),
            tls: settings.tls.as_ref().map(|[certificate, key]| acceptor(certificate, key)).transpose()?,
            tokens: settings.token_file.as_deref().map(tokens).transpose()?.unwrap_or_default(),
        })
    }

    pub(super) fn has_tokens(&self) -> bool {
        !self.tokens.is_empty()
    }

    /// `None` if it shows a token that is wrong. A token is a bearer's, or the password of any user.
    pub(super) fn caller(&self, headers: &HeaderMap) -> Option<Caller> {
        let Some(shown) = headers.get(AUTHORIZATION).filter(|_| self.has_tokens()) else {
            return Some(Caller::Anybody);
        };
        let (scheme, secret) = shown.to_str().ok()?.split_once(' ')?;
        let token = match scheme.to_ascii_lowercase().as_str() {
            "bearer" => secret.trim().as_bytes().to_vec(),
            "basic" => {
                BASE64.decode(secret.trim().as_bytes()).ok()?.splitn(2, |&byte| byte == b':').nth(1)?.to_vec()
            }
            _ => return None,
        };
        self.tokens.contains(&blake3::hash(&token)).then_some(Caller::Trusted)
    }
}

fn read(path: &Path) -> anyhow::Result<String> {
    text::read(path).map_err(|error| anyhow!("cannot use {}: {error}", path.display()))
}

fn tokens(path: &Path) -> anyhow::Result<Vec<blake3::Hash>> {
    let text = read(path)?;
    let lines =
        (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let token = |(number, line): (u32, &str)| {
        if line.len() < MIN_TOKEN_BYTES || !line.bytes().all(|byte| byte.is_ascii_graphic()) {
            bail!(
                "cannot use {}: line {number} is not a token of at least {MIN_TOKEN_BYTES} ASCII characters with no space",
                path.display()
            );
        }
        Ok(blake3::hash(line.as_bytes()))
    };
    lines.map(token).collect()
}

/// It blocks.
pub(crate) fn acceptor(certificate: &Path, key: &Path) -> anyhow::Result<TlsAcceptor> {
    let chain = CertificateDer::pem_slice_iter(read(certificate)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    let chain = chain
        .ok()
        .filter(|it| !it.is_empty())
        .with_context(|| format!("finds no PEM certificate in {}", certificate.display()))?;
    let secret = PrivateKeyDer::from_pem_slice(read(key)?.as_bytes()).ok();
    let secret =
        secret.with_context(|| format!("finds no unencrypted PEM private key in {}", key.display()))?;
    #[allow(deprecated, reason = "deprecated only for its lack of a post-quantum key exchange")]
    let builder = ServerConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()?;
    let config = builder.with_no_client_auth().with_single_cert(chain, secret);
    Ok(Arc::new(
        config.with_context(|| format!("cannot use {} with {}", key.display(), certificate.display()))?,
    )
    .into())
}
