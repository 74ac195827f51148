//! How a replica checks its primary's certificate, and a server its clients'.
//!
//! As in Redis, it must be current and come from a trusted authority, and the names in it are not
//! looked at: `FAILOVER` and Sentinel name a primary by an address that its certificate seldom has.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};
use x509_cert::der::Encode;
use x509_cert::der::oid::ObjectIdentifier;

use super::certificate::{CLIENT_AUTH, SERVER_AUTH, Unusual};

#[derive(Debug)]
pub struct SignedByAuthority {
    pub authorities: Arc<RootCertStore>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl SignedByAuthority {
    /// Lets rustls's refusal stand, unless it is only of the certificate's kind.
    fn reconsider(
        &self,
        refusal: Error,
        certificate: &CertificateDer,
        purpose: ObjectIdentifier,
        now: UnixTime,
    ) -> Result<(), Error> {
        match Unusual::parse(certificate) {
            Some(it) if it.is_trusted(purpose, now, &self.authorities, &self.algorithms) => Ok(()),
            _ => Err(refusal),
        }
    }

    fn check_tls12(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms).or_else(
            |refusal| match Unusual::parse(certificate) {
                Some(it) if it.has_signed(message, signature, &self.algorithms) => {
                    Ok(HandshakeSignatureValid::assertion())
                }
                _ => Err(refusal),
            },
        )
    }

    fn check_tls13(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms).or_else(
            |refusal| {
                let key = Unusual::parse(certificate)
                    .ok_or(refusal)?
                    .public_key()
                    .to_der();
                let key = key.map_err(|_| CertificateError::BadEncoding)?.into();
                crypto::verify_tls13_signature_with_raw_key(
                    message,
                    &key,
                    signature,
                    &self.algorithms,
                )
            },
        )
    }
}

impl ServerCertVerifier for SignedByAuthority {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verify = |parsed| {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.authorities,
                intermediates,
                now,
                self.algorithms.all,
            )
        };
        ParsedCertificate::try_from(certificate)
            .and_then(verify)
            .or_else(|refusal| self.reconsider(refusal, certificate, SERVER_AUTH, now))?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_tls12(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_tls13(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[derive(Debug)]
pub struct ClientVerifier {
    /// rustls's own, which is asked first.
    pub strict: Arc<dyn ClientCertVerifier>,
    pub trust: SignedByAuthority,
}

impl ClientCertVerifier for ClientVerifier {
    fn offer_client_auth(&self) -> bool {
        self.strict.offer_client_auth()
    }

    fn client_auth_mandatory(&self) -> bool {
        self.strict.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.strict.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        (self
            .strict
            .verify_client_cert(certificate, intermediates, now))
        .or_else(|refusal| {
            self.trust
                .reconsider(refusal, certificate, CLIENT_AUTH, now)?;
            Ok(ClientCertVerified::assertion())
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.trust.check_tls12(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.trust.check_tls13(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.trust.algorithms.supported_schemes()
    }
}
