//! Why the TLS settings cannot be used.

use std::io;
use std::path::PathBuf;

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
    #[error("tls-ciphers: keylatch does not support a @SECLEVEL above 2")]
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
    #[error("the key is encrypted; set {0}-pass")]
    Encrypted(&'static str),
    #[error(
        "{0}-pass does not decrypt the key; if it is right, encrypt the key anew with `openssl pkey -aes256`"
    )]
    Passphrase(&'static str),
    #[error("the key is not RSA of 2048 to 8192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519")]
    KeyKind,
    #[error("the key does not belong to the certificate in {0}")]
    Mismatch(&'static str),
}
