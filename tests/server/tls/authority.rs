//! Certificates that are made for one test, and clients that use them.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
};
use tempfile::TempDir;

use keylatch::testing::process::Connection;

pub type TlsConnection = Connection<StreamOwned<ClientConnection, TcpStream>>;

/// An authority, and one certificate from it that serves both servers and clients.
pub struct Authority {
    pub ca_file: String,
    pub cert_file: String,
    pub key_file: String,
    root: CertificateDer<'static>,
    certificate: CertificateDer<'static>,
    key: PrivateKeyDer<'static>,
    _folder: TempDir,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let name = format!("Authority {}", fastrand::u64(..));
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let (key, folder) = (KeyPair::generate().unwrap(), TempDir::new().unwrap());
        let params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
        let certificate = params.signed_by(&key, &issuer).unwrap();
        let save = |name: &str, text: String| {
            let path = folder.path().join(name);
            fs::write(&path, text).unwrap();
            path.to_str().unwrap().to_owned()
        };
        Self {
            ca_file: save("ca.crt", issuer.pem()),
            cert_file: save("own.crt", certificate.pem()),
            key_file: save("own.key", key.serialize_pem()),
            root: issuer.der().clone(),
            certificate: certificate.der().clone(),
            key: PrivateKeyDer::Pkcs8(key.serialize_der().into()),
            _folder: folder,
        }
    }

    pub fn flags(&self) -> [&str; 6] {
        [
            "--tls-cert-file",
            &self.cert_file,
            "--tls-key-file",
            &self.key_file,
            "--tls-ca-cert-file",
            &self.ca_file,
        ]
    }

    /// It trusts this authority, and shows the certificate from `issuer`.
    pub fn client(
        &self,
        issuer: Option<&Self>,
        versions: &[&'static SupportedProtocolVersion],
    ) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.root.clone()).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(versions)
            .unwrap()
            .with_root_certificates(roots);
        Arc::new(match issuer {
            Some(it) => builder
                .with_client_auth_cert(vec![it.certificate.clone()], it.key.clone_key())
                .unwrap(),
            None => builder.with_no_client_auth(),
        })
    }

    pub fn connect(&self, port: u16) -> TlsConnection {
        connect(port, &self.client(Some(self), rustls::ALL_VERSIONS))
    }
}

/// The first read or write makes the handshake.
pub fn connect(port: u16, config: &Arc<ClientConfig>) -> TlsConnection {
    let tls = ClientConnection::new(Arc::clone(config), Ipv4Addr::LOCALHOST.into()).unwrap();
    let socket = Connection::to(("127.0.0.1", port)).unwrap().stream;
    Connection::over(StreamOwned::new(tls, socket))
}
