//! The settings for TLS.

use std::path::PathBuf;

/// Whether a client must show a certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientAuth {
    Never,
    #[default]
    Required,
    Optional,
}

/// The part of a client's certificate that names its user.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UserField {
    #[default]
    None,
    CommonName,
    Uri,
}

#[derive(Clone, Default, PartialEq)]
pub struct TlsSettings {
    pub port: u16,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub client_cert_file: PathBuf,
    pub client_key_file: PathBuf,
    pub key_file_pass: Vec<u8>,
    pub client_key_file_pass: Vec<u8>,
    pub auth_clients_user: UserField,
    pub auto_reload_interval: u64,
    pub ca_cert_file: PathBuf,
    pub ca_cert_dir: PathBuf,
    pub auth_clients: ClientAuth,
    pub replication: bool,
    pub cluster: bool,
    pub protocols: Vec<u8>,
    pub ciphers: Vec<u8>,
    pub ciphersuites: Vec<u8>,
    pub prefer_server_ciphers: bool,
    pub session_caching: bool,
    pub session_cache_size: usize,
    pub session_cache_timeout: u64,
    /// How often any of these was set. So setting a path to what it was still counts as a change,
    /// which is how a renewed certificate is loaded.
    pub(super) revision: u64,
}
