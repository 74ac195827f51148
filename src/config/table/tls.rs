//! Encrypted connections. `net::tls` reads the files, and checks the protocols and the ciphers.

use crate::config::directive::{Directive, Effect};
use crate::config::kind::{INT, Integer, Kind, OneOf, Path, Text, YesNo};
use crate::config::tls::{ClientAuth, UserField};

const CLIENT_AUTH: OneOf<ClientAuth> = OneOf(&[
    ("no", ClientAuth::Never),
    ("yes", ClientAuth::Required),
    ("optional", ClientAuth::Optional),
]);

const USER_FIELDS: OneOf<UserField> = OneOf(&[
    ("CN", UserField::CommonName),
    ("URI", UserField::Uri),
    ("off", UserField::None),
]);

/// Like `field!`, and it counts a revision.
macro_rules! setting {
    ($field:ident, $kind:expr) => {
        Effect::Field {
            set: |config, words| {
                config.tls.$field = $kind.parse(words)?;
                config.tls.revision += 1;
                Ok(())
            },
            get: |config| $kind.show(&config.tls.$field),
            is_list: false,
        }
    };
}

pub const ROWS: &[Directive] = &[
    Directive::new(
        "tls-port",
        "0",
        setting!(port, Integer(0, 65535)),
        "The port for TLS, on the addresses in `bind`. 0 turns it off.",
    ),
    Directive::new(
        "tls-cert-file",
        "",
        setting!(cert_file, Path),
        "The server's certificate, then any intermediate ones, in PEM. Setting it again reloads it.",
    ),
    Directive::new(
        "tls-key-file",
        "",
        setting!(key_file, Path),
        "That certificate's private key, in PEM.",
    ),
    Directive::new(
        "tls-key-file-pass",
        "",
        setting!(key_file_pass, Text),
        "That key's passphrase, if it is encrypted.",
    )
    .secret(),
    Directive::new(
        "tls-client-cert-file",
        "",
        setting!(client_cert_file, Path),
        "The certificate that a replica shows its primary. Empty means `tls-cert-file`.",
    ),
    Directive::new(
        "tls-client-key-file",
        "",
        setting!(client_key_file, Path),
        "The private key of `tls-client-cert-file`.",
    ),
    Directive::new(
        "tls-client-key-file-pass",
        "",
        setting!(client_key_file_pass, Text),
        "That key's passphrase, if it is encrypted.",
    )
    .secret(),
    Directive::new(
        "tls-ca-cert-file",
        "",
        setting!(ca_cert_file, Path),
        "The authorities, in PEM, whose certificates are accepted from clients and from a primary.",
    ),
    Directive::new(
        "tls-ca-cert-dir",
        "",
        setting!(ca_cert_dir, Path),
        "A folder of more authorities, under the names that `openssl rehash` gives them.",
    ),
    Directive::new(
        "tls-auth-clients",
        "yes",
        setting!(auth_clients, CLIENT_AUTH),
        "Whether a client must show a certificate: yes, no, or optional to check one if it is shown.",
    ),
    Directive::new(
        "tls-auth-clients-user",
        "off",
        setting!(auth_clients_user, USER_FIELDS),
        "Log a client in as the user that its certificate names: CN for the common name, URI for an alternative name, or off.",
    ),
    Directive::new(
        "tls-replication",
        "no",
        setting!(replication, YesNo),
        "Reach the primary over TLS, and announce `tls-port` to it.",
    ),
    Directive::new(
        "tls-cluster",
        "no",
        setting!(cluster, YesNo),
        "Use TLS for a cluster's bus, and for MIGRATE.",
    ),
    Directive::new(
        "tls-protocols",
        "",
        setting!(protocols, Text),
        "TLSv1.2, TLSv1.3, or both in one quoted value. Empty means both.",
    ),
    Directive::new(
        "tls-ciphers",
        "",
        setting!(ciphers, Text),
        "The ciphers of TLS 1.2, as an OpenSSL cipher list. Empty means ECDHE with AES-GCM or ChaCha20, which are all there are.",
    ),
    Directive::new(
        "tls-ciphersuites",
        "",
        setting!(ciphersuites, Text),
        "The cipher suites of TLS 1.3, with colons between them. Empty means all.",
    ),
    Directive::new(
        "tls-prefer-server-ciphers",
        "no",
        setting!(prefer_server_ciphers, YesNo),
        "Choose a cipher by the server's order, not the client's.",
    ),
    Directive::new(
        "tls-session-caching",
        "yes",
        setting!(session_caching, YesNo),
        "Let a client resume a session, which makes its handshake cheaper.",
    ),
    Directive::new(
        "tls-session-cache-size",
        "20480",
        setting!(session_cache_size, Integer(0, INT)),
        "The most sessions that are kept. 0 means no limit.",
    ),
    Directive::new(
        "tls-session-cache-timeout",
        "300",
        setting!(session_cache_timeout, Integer(0, INT)),
        "Seconds for which a session can be resumed.",
    ),
    Directive::new(
        "tls-auto-reload-interval",
        "0",
        setting!(auto_reload_interval, Integer(0, INT)),
        "Seconds after which the certificates and keys are read again. 0 means never.",
    ),
];
