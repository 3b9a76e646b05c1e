//! Mutual TLS 1.3 with raw Ed25519 public keys (RFC 7250).
//!
//! Both ends prove their key in every handshake: there is no resumption and no early data. A dialler
//! shows its own key only to the peer that it meant to reach. A listener accepts any key.

use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring::{cipher_suite, sign};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, PeerIncompatible, SignatureScheme};

use crate::{Error, Identity, PeerId};

/// The wire protocol's name and version, negotiated by ALPN.
pub(crate) const PROTOCOL: &str = "longhaul/1";

/// The DER that precedes an Ed25519 key in a SubjectPublicKeyInfo (RFC 8410).
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
/// The DER that precedes an Ed25519 seed in PKCS #8 (RFC 8410).
const PRIVATE_KEY_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Makes the TLS configurations of one identity.
pub(crate) struct Tls {
    provider: Arc<CryptoProvider>,
    key: Arc<CertifiedKey>,
}

impl Tls {
    pub(crate) fn new(identity: &Identity) -> Self {
        let private = PrivatePkcs8KeyDer::from([PRIVATE_KEY_PREFIX, &identity.seed()].concat());
        let private = sign::any_eddsa_type(&private).expect("any 32 bytes are an Ed25519 seed");
        let public = CertificateDer::from([PUBLIC_KEY_PREFIX, identity.id().as_bytes()].concat());
        // AES-128 is the cheaper per byte, and as strong as the key exchange.
        let cipher_suites =
            vec![cipher_suite::TLS13_AES_128_GCM_SHA256, cipher_suite::TLS13_CHACHA20_POLY1305_SHA256];
        #[allow(deprecated, reason = "deprecated only for its lack of a post-quantum key exchange")]
        let ring = rustls::crypto::ring::default_provider();
        Self {
            provider: Arc::new(CryptoProvider { cipher_suites, ..ring }),
            key: Arc::new(CertifiedKey::new(vec![public], private)),
        }
    }

    pub(crate) fn server(&self) -> rustls::ServerConfig {
        let mut config = rustls::ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("the cipher suites are those of TLS 1.3")
            .with_client_cert_verifier(Arc::new(AnyKey(self.provider.signature_verification_algorithms)))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(self.key.clone())));
        config.alpn_protocols = vec![PROTOCOL.into()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        config
    }

    /// The configuration for one dial, and the check that will know who answered it.
    pub(crate) fn client(&self, expected: PeerId) -> (rustls::ClientConfig, Arc<PinnedKey>) {
        let proof = AnyKey(self.provider.signature_verification_algorithms);
        let pin = Arc::new(PinnedKey { proof, expected, stranger: OnceLock::new() });
        let mut config = rustls::ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("the cipher suites are those of TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(pin.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(self.key.clone())));
        config.alpn_protocols = vec![PROTOCOL.into()];
        config.resumption = Resumption::disabled();
        config.enable_sni = false;
        (config, pin)
    }
}

/// The id that the peer proved in a finished handshake.
pub(crate) fn proven_id(keys: Option<&[CertificateDer<'_>]>) -> Result<PeerId, Error> {
    let id = keys.and_then(|keys| peer_id(keys.first()?).ok());
    id.ok_or_else(|| Error::Protocol("the peer showed no Ed25519 key".into()))
}

/// The id in a raw public key, which must be Ed25519.
fn peer_id(key: &CertificateDer<'_>) -> Result<PeerId, rustls::Error> {
    let bytes = key.strip_prefix(PUBLIC_KEY_PREFIX).and_then(|bytes| bytes.try_into().ok());
    bytes.map(PeerId::from_bytes).ok_or(CertificateError::BadEncoding.into())
}

/// Accepts whoever holds the secret of the Ed25519 key that they show.
#[derive(Debug)]
struct AnyKey(WebPkiSupportedAlgorithms);

impl ClientCertVerifier for AnyKey {
    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        peer_id(key).map(|_| ClientCertVerified::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = SubjectPublicKeyInfoDer::from(key.as_ref());
        verify_tls13_signature_with_raw_key(message, &key, signature, &self.0)
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

/// Accepts the holder of one key.
#[derive(Debug)]
pub(crate) struct PinnedKey {
    proof: AnyKey,
    expected: PeerId,
    stranger: OnceLock<PeerId>,
}

impl PinnedKey {
    /// The key that was presented, if it was another than the expected one.
    pub(crate) fn stranger(&self) -> Option<PeerId> {
        self.stranger.get().copied()
    }
}

impl ServerCertVerifier for PinnedKey {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let presented = peer_id(key)?;
        if presented == self.expected {
            return Ok(ServerCertVerified::assertion());
        }
        self.stranger.get_or_init(|| presented);
        Err(CertificateError::ApplicationVerificationFailure.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.proof.verify_tls13_signature(message, key, signature)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        key: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.proof.verify_tls12_signature(message, key, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.proof.supported_verify_schemes()
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};

    use super::*;
    use crate::Endpoint;

    fn loopback() -> std::net::SocketAddr {
        ([127, 0, 0, 1], 0).into()
    }

    /// Shows the public key of `claimed`, but signs with another.
    fn impostor(claimed: &Identity) -> Tls {
        let own = Tls::new(&Identity::generate());
        Tls {
            key: Arc::new(CertifiedKey::new(Tls::new(claimed).key.cert.clone(), own.key.key.clone())),
            ..own
        }
    }

    async fn tcp_dial_error(server: rustls::ServerConfig, expected: PeerId) -> Error {
        let listener = tokio::net::TcpListener::bind(loopback()).await.unwrap();
        let address = listener.local_addr().unwrap();
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(server));
        tokio::spawn(async move { acceptor.accept(listener.accept().await?.0).await });
        let socket = tokio::net::TcpStream::connect(address).await.unwrap();
        let dialler = Endpoint::bind(loopback(), &Identity::generate()).unwrap();
        dialler.greet(socket, address, expected).await.unwrap_err()
    }

    async fn dial_error(server: rustls::ServerConfig, expected: PeerId) -> Error {
        let config = quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server).unwrap()));
        let listener = quinn::Endpoint::server(config, loopback()).unwrap();
        let address = listener.local_addr().unwrap().into();
        tokio::spawn(async move { listener.accept().await.unwrap().await });
        let dialler = Endpoint::bind(loopback(), &Identity::generate()).unwrap();
        dialler.connect(&[address], expected).await.unwrap_err()
    }

    #[tokio::test]
    async fn another_protocol_version_is_named() {
        let identity = Identity::generate();
        let mut server = Tls::new(&identity).server();
        server.alpn_protocols = vec![b"longhaul/2".into()];
        assert_eq!(dial_error(server.clone(), identity.id()).await, Error::ProtocolVersion);
        assert_eq!(tcp_dial_error(server.clone(), identity.id()).await, Error::ProtocolVersion);
        server.alpn_protocols.clear();
        assert_eq!(tcp_dial_error(server, identity.id()).await, Error::ProtocolVersion);
    }

    #[tokio::test]
    async fn a_listener_must_hold_the_secret_of_its_key() {
        let claimed = Identity::generate();
        let error = dial_error(impostor(&claimed).server(), claimed.id()).await;
        assert!(error.to_string().contains("BadSignature"), "{error}");
        let error = tcp_dial_error(impostor(&claimed).server(), claimed.id()).await;
        assert!(error.to_string().contains("BadSignature"), "{error}");
    }

    #[tokio::test]
    async fn a_dialler_must_show_a_key_and_hold_its_secret() {
        #[derive(Debug)]
        struct NoKey;
        impl rustls::client::ResolvesClientCert for NoKey {
            fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
                None
            }
            fn only_raw_public_keys(&self) -> bool {
                true
            }
            fn has_certs(&self) -> bool {
                true
            }
        }

        let identity = Identity::generate();
        let listener = Endpoint::bind(loopback(), &identity).unwrap();
        let forged = impostor(&Identity::generate()).client(identity.id()).0;
        let mut keyless = forged.clone();
        keyless.client_auth_cert_resolver = Arc::new(NoKey);
        for (client, complaint) in [(forged, "BadSignature"), (keyless, "no certificates")] {
            let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(client).unwrap()));
            let dialler = quinn::Endpoint::client(loopback()).unwrap();
            let error = match dialler.connect_with(config, listener.local_addr(), "longhaul").unwrap().await {
                Ok(connection) => connection.closed().await,
                Err(error) => error,
            };
            assert!(error.to_string().contains(complaint), "{error}");
        }
    }
}
