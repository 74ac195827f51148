//! Reads certificates and keys. The PEM parser's own errors are dropped, as they may quote a key.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use memchr::memmem;
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::{FileFault, TlsError, decrypt};
use crate::config::Config;

const MAX_FILE_SIZE: u64 = 16 << 20;

/// A path, and the directive that gave it.
pub struct File {
    directive: &'static str,
    path: PathBuf,
    is_set: bool,
}

impl File {
    pub fn new(directive: &'static str, path: &Path, config: &Config) -> Self {
        Self {
            directive,
            path: config.dir.join(path),
            is_set: !path.as_os_str().is_empty(),
        }
    }

    fn error(&self, fault: impl Into<FileFault>) -> TlsError {
        TlsError::File(self.directive, self.path.clone(), fault.into())
    }

    fn read(&self) -> Result<Vec<u8>, TlsError> {
        let metadata = fs::metadata(&self.path).map_err(|error| self.error(error))?;
        // A pipe or a device could hold up the loop for ever.
        if !metadata.is_file() {
            return Err(self.error(FileFault::NotRegular));
        } else if metadata.len() > MAX_FILE_SIZE {
            return Err(self.error(io::Error::from(ErrorKind::FileTooLarge)));
        }
        let text = fs::read(&self.path).map_err(|error| self.error(error))?;
        let without_mark = text.strip_prefix("\u{feff}".as_bytes());
        Ok(without_mark.unwrap_or(&text).to_vec())
    }

    /// At least one.
    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        CertificateDer::pem_slice_iter(&self.read()?)
            .collect::<Result<Vec<_>, _>>()
            .ok()
            .filter(|certificates| !certificates.is_empty())
            .ok_or_else(|| self.error(FileFault::NoCertificate))
    }

    fn key(&self, passphrase: &[u8]) -> Result<PrivateKeyDer<'static>, TlsError> {
        let bytes = self.read()?;
        let text = String::from_utf8_lossy(&bytes);
        let key = if !decrypt::is_encrypted(&text) {
            PrivateKeyDer::from_pem_slice(&bytes).map_err(|_| FileFault::NoKey)
        } else if passphrase.is_empty() {
            Err(FileFault::Encrypted(self.directive))
        } else {
            decrypt::decrypt(&text, passphrase).ok_or(FileFault::Passphrase(self.directive))
        };
        key.map_err(|fault| self.error(fault))
    }

    pub fn add_to(&self, authorities: &mut RootCertStore) -> Result<(), TlsError> {
        self.certificates()?
            .into_iter()
            .try_for_each(|certificate| authorities.add(certificate))
            .map_err(|_| self.error(FileFault::NoCertificate))
    }
}

/// A certificate and its key, given their files and the key's passphrase. `None` if neither is set.
pub fn identity(
    ([certificate, key], passphrase): ([File; 2], &[u8]),
    provider: &CryptoProvider,
) -> Result<Option<CertifiedKey>, TlsError> {
    match (certificate.is_set, key.is_set) {
        (false, false) => return Ok(None),
        (true, false) => return Err(TlsError::Missing(key.directive, certificate.directive)),
        (false, true) => return Err(TlsError::Missing(certificate.directive, key.directive)),
        (true, true) => {}
    }
    let chain = certificate.certificates()?;
    let signer = (provider.key_provider)
        .load_private_key(key.key(passphrase)?)
        .map_err(|_| key.error(FileFault::KeyKind))?;
    // rustls's own comparison refuses version 1 certificates, which `openssl x509 -req` makes and
    // most clients accept.
    let public = signer.public_key();
    if public.is_none_or(|public| memmem::find(&chain[0], &public).is_none()) {
        return Err(key.error(FileFault::Mismatch(certificate.directive)));
    }
    Ok(Some(CertifiedKey::new(chain, signer)))
}

/// Those of `tls-ca-cert-file` and `tls-ca-cert-dir`. The system's are never trusted.
pub fn authorities(config: &Config) -> Result<RootCertStore, TlsError> {
    let mut authorities = RootCertStore::empty();
    let file = File::new("tls-ca-cert-file", &config.tls.ca_cert_file, config);
    if file.is_set {
        file.add_to(&mut authorities)?;
    }
    let folder = File::new("tls-ca-cert-dir", &config.tls.ca_cert_dir, config);
    if folder.is_set {
        let known = authorities.len();
        for entry in fs::read_dir(&folder.path).map_err(|error| folder.error(error))? {
            let path = entry.map_err(|error| folder.error(error))?.path();
            if is_hashed(&path) {
                File { path, ..folder }.add_to(&mut authorities)?;
            }
        }
        if authorities.len() == known && !file.is_set {
            return Err(folder.error(FileFault::NotHashed));
        }
    }
    Ok(authorities)
}

/// Whether its name is like `5ad8a5d6.0`. Redis trusts no other file in the folder.
fn is_hashed(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str());
    name.and_then(|name| name.split_once('.'))
        .is_some_and(|(hash, number)| {
            hash.len() == 8
                && u32::from_str_radix(hash, 16).is_ok()
                && number.parse::<u32>().is_ok()
        })
}
