//! What rustls does not do with a certificate: it gives no names, and refuses two kinds that
//! OpenSSL's usual commands make and accept. One is X.509 version 1; the other is a certificate
//! that is marked as an authority, as a self-signed one is, and is used as a peer's own.
//!
//! Those two are accepted only straight from a trusted authority, so no path is built here.

use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{SignatureVerificationAlgorithm, TrustAnchor, UnixTime};
use rustls::{DigitallySignedStruct, RootCertStore};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::{AssociatedOid, ObjectIdentifier};
use x509_cert::der::{Decode, Encode, Tag};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAltName};
use x509_cert::spki::SubjectPublicKeyInfoOwned as PublicKey;
use x509_cert::{Certificate, Version};

use crate::config::tls::UserField;

pub const SERVER_AUTH: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1");
pub const CLIENT_AUTH: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.2");

/// A certificate with any other critical extension is refused.
const UNDERSTOOD: [ObjectIdentifier; 4] = [
    BasicConstraints::OID,
    KeyUsage::OID,
    ExtendedKeyUsage::OID,
    SubjectAltName::OID,
];

/// The names that `field` of a certificate holds.
pub fn names(der: &[u8], field: UserField) -> Option<Vec<Vec<u8>>> {
    let certificate = Certificate::from_der(der).ok()?;
    let body = certificate.tbs_certificate();
    match field {
        UserField::None => None,
        UserField::CommonName => {
            let name = body.subject().common_name().ok()??;
            Some(vec![name.value().as_bytes().into()])
        }
        UserField::Uri => {
            let (_, SubjectAltName(names)) = body.get_extension().ok()??;
            let uri = |name: &GeneralName| match name {
                GeneralName::UniformResourceIdentifier(uri) => Some(uri.as_bytes().into()),
                _ => None,
            };
            Some(names.iter().filter_map(uri).collect())
        }
    }
}

/// A certificate of one of the two kinds.
pub struct Unusual(Certificate);

impl Unusual {
    pub fn parse(der: &[u8]) -> Option<Self> {
        let certificate = Certificate::from_der(der).ok()?;
        let body = certificate.tbs_certificate();
        let is_authority = matches!(
            body.get_extension(),
            Ok(Some((_, BasicConstraints { ca: true, .. })))
        );
        (body.version() == Version::V1 || is_authority).then_some(Self(certificate))
    }

    pub fn is_trusted(
        &self,
        purpose: ObjectIdentifier,
        now: UnixTime,
        authorities: &RootCertStore,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> bool {
        let body = self.0.tbs_certificate();
        let [from, until] = [body.validity().not_before, body.validity().not_after]
            .map(|time| time.to_unix_duration().as_secs());
        let fits_purpose = (body.get_extension()).is_ok_and(|found| {
            found.is_none_or(|(_, ExtendedKeyUsage(purposes))| purposes.contains(&purpose))
        });
        let mut extensions = body.extensions().into_iter().flatten();
        (from..=until).contains(&now.as_secs())
            && fits_purpose
            && extensions.all(|it| !it.critical || UNDERSTOOD.contains(&it.extn_id))
            && (authorities.roots.iter()).any(|it| self.is_issued_by(it, algorithms) == Some(true))
    }

    fn is_issued_by(
        &self,
        authority: &TrustAnchor,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> Option<bool> {
        let body = self.0.tbs_certificate();
        // Names are not matched against constraints here, so such an authority cannot vouch.
        if authority.name_constraints.is_some() || contents(body.issuer())? != *authority.subject {
            return Some(false);
        }
        let key = AnyRef::new(Tag::Sequence, &authority.subject_public_key_info).ok()?;
        let key = PublicKey::from_der(&key.to_der().ok()?).ok()?;
        let (named, message) = (contents(body.signature())?, body.to_der().ok()?);
        let signature = self.0.signature().as_bytes()?;
        let mut fitting = (algorithms.all.iter()).filter(|it| *it.signature_alg_id() == named);
        Some(fitting.any(|&algorithm| verifies(algorithm, &key, &message, signature)))
    }

    pub fn public_key(&self) -> &PublicKey {
        self.0.tbs_certificate().subject_public_key_info()
    }

    /// Checks the signature of a TLS 1.2 handshake, whose scheme does not say which curve it is on.
    pub fn has_signed(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> bool {
        (algorithms.mapping.iter())
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|&algorithm| verifies(algorithm, self.public_key(), message, signed.signature()))
    }
}

fn verifies(
    algorithm: &dyn SignatureVerificationAlgorithm,
    key: &PublicKey,
    message: &[u8],
    signature: &[u8],
) -> bool {
    contents(&key.algorithm).is_some_and(|kind| *algorithm.public_key_alg_id() == kind)
        && (key.subject_public_key.as_bytes())
            .is_some_and(|key| algorithm.verify_signature(key, message, signature).is_ok())
}

/// A value in DER without its tag and length, which is how rustls keeps them.
fn contents(value: &impl Encode) -> Option<Vec<u8>> {
    Some(AnyRef::from_der(&value.to_der().ok()?).ok()?.value().into())
}
