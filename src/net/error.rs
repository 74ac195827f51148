//! Why the reactor cannot start or go on.

use std::io;

use super::listener::ListenError;
use crate::files::LoadError;
use crate::net::tls::TlsError;

#[derive(Debug, thiserror::Error)]
pub enum NetError {
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Load(#[from] LoadError),
    #[error("{0}")]
    Group(String),
    #[error("cannot wait for connections: {0}")]
    Poll(#[from] io::Error),
}
