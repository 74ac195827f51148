//! TLS, through rustls. This file turns the `tls-*` settings into what connections are made from.
//!
//! Loading has no effect but its result, so a failed `CONFIG SET` leaves the old certificates in use.

mod cache;
mod certificate;
mod ciphers;
mod decrypt;
mod error;
mod files;
mod session;
mod verify;

pub use error::{FileFault, TlsError};
pub use session::{Blocking, Session, client_of};

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::config::Config;
use crate::config::tls::ClientAuth;
use cache::SessionCache;
use files::File;
use verify::{ClientVerifier, SignedByAuthority};

#[derive(Clone, Default)]
pub struct Contexts {
    /// There is one while `tls-port` is set.
    pub server: Option<Arc<ServerConfig>>,
    /// There is one while `tls-replication` is on.
    pub client: Option<Arc<ClientConfig>>,
    /// There is one while `tls-cluster` is on. `MIGRATE` uses it too.
    pub bus_client: Option<Arc<ClientConfig>>,
    /// The same in a cluster. It always asks for a certificate, since nothing else guards the bus.
    pub bus_server: Option<Arc<ServerConfig>>,
}

impl Contexts {
    /// While TLS is off no file is read, so that the paths can be set one at a time.
    pub fn load(config: &Config) -> Result<Self, TlsError> {
        let (tls, provider) = (&config.tls, Arc::new(ciphers::provider(&config.tls)?));
        Ok(Self {
            server: (tls.port != 0)
                .then(|| server(config, &provider, tls.auth_clients))
                .transpose()?,
            client: (tls.replication)
                .then(|| client(config, &provider, "tls-replication"))
                .transpose()?,
            bus_client: (tls.cluster)
                .then(|| client(config, &provider, "tls-cluster"))
                .transpose()?,
            bus_server: (tls.cluster && config.cluster.enabled)
                .then(|| server(config, &provider, ClientAuth::Required))
                .transpose()?,
        })
    }
}

fn server_files(config: &Config) -> ([File; 2], &[u8]) {
    let files = [
        File::new("tls-cert-file", &config.tls.cert_file, config),
        File::new("tls-key-file", &config.tls.key_file, config),
    ];
    (files, &config.tls.key_file_pass)
}

fn client_files(config: &Config) -> ([File; 2], &[u8]) {
    let files = [
        File::new("tls-client-cert-file", &config.tls.client_cert_file, config),
        File::new("tls-client-key-file", &config.tls.client_key_file, config),
    ];
    (files, &config.tls.client_key_file_pass)
}

fn server(
    config: &Config,
    provider: &Arc<CryptoProvider>,
    auth: ClientAuth,
) -> Result<Arc<ServerConfig>, TlsError> {
    let tls = &config.tls;
    let identity = files::identity(server_files(config), provider)?
        .ok_or(TlsError::Missing("tls-cert-file", "tls-port"))?;
    // A wrong path is reported when it is set, even if nothing needs its file yet.
    files::identity(client_files(config), provider)?;
    let authorities = Arc::new(files::authorities(config)?);
    let trust = SignedByAuthority {
        authorities: Arc::clone(&authorities),
        algorithms: provider.signature_verification_algorithms,
    };
    let verifier = WebPkiClientVerifier::builder_with_provider(authorities, Arc::clone(provider));
    let verifier = match auth {
        ClientAuth::Never => Ok(WebPkiClientVerifier::no_client_auth()),
        ClientAuth::Required => verifier.build(),
        ClientAuth::Optional => verifier.allow_unauthenticated().build(),
    };
    let strict = verifier.map_err(|_| TlsError::NoAuthority("tls-auth-clients"))?;
    let mut server = ServerConfig::builder_with_provider(Arc::clone(provider))
        .with_protocol_versions(&ciphers::versions(tls)?)?
        .with_client_cert_verifier(Arc::new(ClientVerifier { strict, trust }))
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

fn client(
    config: &Config,
    provider: &Arc<CryptoProvider>,
    directive: &'static str,
) -> Result<Arc<ClientConfig>, TlsError> {
    let authorities = files::authorities(config)?;
    if authorities.is_empty() {
        return Err(TlsError::NoAuthority(directive));
    }
    let verifier = SignedByAuthority {
        authorities: Arc::new(authorities),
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
    Ok(Arc::new(match files::identity((own, b""), &provider)? {
        Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
        None => builder.with_no_client_auth(),
    }))
}

/// Takes the bytes for a certificate, and for a key in OpenSSL's traditional encrypted form.
#[cfg(any(test, feature = "fuzz"))]
pub fn read_anything(bytes: &[u8]) {
    use crate::config::tls::UserField;

    certificate::names(bytes, UserField::CommonName);
    certificate::names(bytes, UserField::Uri);
    certificate::Unusual::parse(bytes);
    // In the other form, the file says how much work its passphrase takes.
    let text = String::from_utf8_lossy(bytes);
    if text.contains("\nDEK-Info:") {
        decrypt::decrypt(&text, b"secret");
    }
}
