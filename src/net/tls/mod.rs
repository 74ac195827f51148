//! TLS, through rustls. This file turns the `tls-*` settings into what connections are made from.
//!
//! Loading has no effect but its result, so a failed `CONFIG SET` leaves the old certificates in use.

mod cache;
mod ciphers;
mod files;
mod session;
mod verify;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

pub use session::{Blocking, Session};

use crate::config::Config;
use crate::config::tls::ClientAuth;
use cache::SessionCache;
use files::File;
use verify::SignedByAuthority;

/// It never quotes what a file holds.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("{0} is not set, and {1} needs it")]
    Missing(&'static str, &'static str),
    #[error("{0} needs tls-ca-cert-file or tls-ca-cert-dir, to check certificates by")]
    NoAuthority(&'static str),
    #[error("{0} {1:?}: {2}")]
    File(&'static str, PathBuf, FileFault),
    #[error("tls-protocols: keylatch supports only TLSv1.2 and TLSv1.3")]
    Protocol,
    #[error("{0} selects none of the ciphers that keylatch has: {1}")]
    NoCipher(&'static str, String),
    #[error("tls-ciphers: keylatch does not support @STRENGTH or @SECLEVEL")]
    CipherCommand,
    #[error("cannot set up TLS: {0}")]
    Rustls(#[from] rustls::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum FileFault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it is not a regular file")]
    NotRegular,
    #[error("it holds no certificate in PEM, or a damaged one")]
    NoCertificate,
    #[error("it holds no certificate under a name from `openssl rehash`")]
    NotHashed,
    #[error("it holds no private key in PEM")]
    NoKey,
    #[error("the key is encrypted; decrypt it with `openssl pkey`")]
    Encrypted,
    #[error("the key is not RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519")]
    KeyKind,
    #[error("the key does not belong to the certificate in {0}")]
    Mismatch(&'static str),
}

#[derive(Clone, Default)]
pub struct Contexts {
    /// There is one while `tls-port` is set.
    pub server: Option<Arc<ServerConfig>>,
    /// There is one while `tls-replication` is on.
    pub client: Option<Arc<ClientConfig>>,
}

impl Contexts {
    /// While TLS is off no file is read, so that the paths can be set one at a time.
    pub fn load(config: &Config) -> Result<Self, TlsError> {
        let (tls, provider) = (&config.tls, Arc::new(ciphers::provider(&config.tls)?));
        Ok(Self {
            server: (tls.port != 0)
                .then(|| server(config, &provider))
                .transpose()?,
            client: (tls.replication)
                .then(|| client(config, &provider))
                .transpose()?,
        })
    }
}

fn server_files(config: &Config) -> [File; 2] {
    [
        File::new("tls-cert-file", &config.tls.cert_file, config),
        File::new("tls-key-file", &config.tls.key_file, config),
    ]
}

fn client_files(config: &Config) -> [File; 2] {
    [
        File::new("tls-client-cert-file", &config.tls.client_cert_file, config),
        File::new("tls-client-key-file", &config.tls.client_key_file, config),
    ]
}

fn server(config: &Config, provider: &Arc<CryptoProvider>) -> Result<Arc<ServerConfig>, TlsError> {
    let tls = &config.tls;
    let identity = files::identity(server_files(config), provider)?
        .ok_or(TlsError::Missing("tls-cert-file", "tls-port"))?;
    // A wrong path is reported when it is set, even if nothing needs its file yet.
    files::identity(client_files(config), provider)?;
    let authorities = Arc::new(files::authorities(config)?);
    let verifier = WebPkiClientVerifier::builder_with_provider(authorities, Arc::clone(provider));
    let verifier = match tls.auth_clients {
        ClientAuth::Never => Ok(WebPkiClientVerifier::no_client_auth()),
        ClientAuth::Required => verifier.build(),
        ClientAuth::Optional => verifier.allow_unauthenticated().build(),
    };
    let verifier = verifier.map_err(|_| TlsError::NoAuthority("tls-auth-clients"))?;
    let mut server = ServerConfig::builder_with_provider(Arc::clone(provider))
        .with_protocol_versions(&ciphers::versions(tls)?)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    server.ignore_client_order = tls.prefer_server_ciphers;
    server.send_tls13_tickets = tls.session_caching.into();
    // Each load starts an empty cache, so no session outlives the authority that vouched for it.
    server.session_storage = if tls.session_caching {
        let lifetime = Duration::from_secs(tls.session_cache_timeout);
        Arc::new(SessionCache::new(tls.session_cache_size, lifetime))
    } else {
        Arc::new(NoServerSessionStorage {})
    };
    Ok(Arc::new(server))
}

fn client(config: &Config, provider: &Arc<CryptoProvider>) -> Result<Arc<ClientConfig>, TlsError> {
    let authorities = files::authorities(config)?;
    if authorities.is_empty() {
        return Err(TlsError::NoAuthority("tls-replication"));
    }
    let verifier = SignedByAuthority {
        authorities,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(Arc::clone(provider))
        .with_protocol_versions(&ciphers::versions(&config.tls)?)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let identity = files::identity(client_files(config), provider)?
        .or(files::identity(server_files(config), provider)?);
    let mut client = match identity {
        Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
        None => builder.with_no_client_auth(),
    };
    client.resumption = Resumption::disabled();
    Ok(Arc::new(client))
}

/// For `keylatch lock` and its like. Unlike a replica, they check the name in the certificate.
pub fn client_of_program(
    authorities: &Path,
    certificate: &Path,
    key: &Path,
) -> Result<Arc<ClientConfig>, TlsError> {
    let (config, mut roots) = (Config::new(), RootCertStore::empty());
    let provider = Arc::new(ciphers::provider(&config.tls)?);
    File::new("--cacert", authorities, &config).add_to(&mut roots)?;
    let own = [
        File::new("--cert", certificate, &config),
        File::new("--key", key, &config),
    ];
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    Ok(Arc::new(match files::identity(own, &provider)? {
        Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
        None => builder.with_no_client_auth(),
    }))
}
