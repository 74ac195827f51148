//! The kinds of certificate and key that are taken, and the users that certificates name.

use std::fs;
use std::process::{Command, Stdio};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, SupportedProtocolVersion};
use tempfile::TempDir;

use super::authority::{Authority, TlsConnection, connect};
use super::{is_served, set, start};
use crate::clients::output_of;
use crate::replication::{follow, wait_for_sync};
use keylatch::testing::process::wait_until;

/// A folder in which `openssl` makes files.
struct Workshop(TempDir);

impl Workshop {
    /// It has an authority `ca`, which the subject `CN=ca` names.
    fn new() -> Self {
        let workshop = Self(TempDir::new().unwrap());
        workshop.self_signed("ca", "ca");
        workshop
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    fn openssl(&self, args: &str) {
        let mut command = Command::new("openssl");
        output_of(
            command
                .current_dir(self.0.path())
                .stdin(Stdio::null())
                .args(args.split_whitespace()),
        );
    }

    fn self_signed(&self, name: &str, subject: &str) {
        self.openssl(&format!("req -x509 -sha512 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-384 -subj /CN={subject} -keyout {name}.key -out {name}.crt"));
    }

    /// With no options for `openssl x509`, OpenSSL 3.0 makes version 1.
    fn issue(&self, name: &str, issuer: &str, key: &str, options: &str) {
        self.openssl(&format!(
            "req -nodes -newkey {key} -subj /CN={name} -keyout {name}.key -out {name}.csr"
        ));
        self.openssl(&format!("x509 -req -sha512 -in {name}.csr -CA {issuer}.crt -CAkey {issuer}.key -out {name}.crt {options}"));
    }

    /// Connects to a server with a certificate from `host`. The key need not be the certificate's.
    fn connect(
        &self,
        (host, port): (&Authority, u16),
        [name, key]: [&str; 2],
        version: &'static SupportedProtocolVersion,
    ) -> TlsConnection {
        let mut config = ClientConfig::clone(&host.client(None, &[version]));
        let certificate = CertificateDer::from_pem_file(self.path(&format!("{name}.crt"))).unwrap();
        let key = PrivateKeyDer::from_pem_file(self.path(&format!("{key}.key"))).unwrap();
        let key = config.crypto_provider().key_provider.load_private_key(key);
        let identity = CertifiedKey::new(vec![certificate], key.unwrap());
        config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity));
        connect(port, &Arc::new(config))
    }
}

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

#[test]
#[ignore = "needs openssl"]
fn what_openssl_makes_is_accepted_if_it_is_current_and_from_the_authority() {
    let (host, shop) = (Authority::new(), Workshop::new());
    for (name, text) in [
        ("v3", "basicConstraints=CA:FALSE"),
        ("marked", "basicConstraints=critical,CA:TRUE"),
        (
            "server",
            "basicConstraints=CA:TRUE\nextendedKeyUsage=serverAuth",
        ),
        (
            "odd",
            "basicConstraints=CA:TRUE\n1.2.3.4=critical,ASN1:NULL",
        ),
    ] {
        fs::write(shop.path(name), text).unwrap();
        shop.issue(name, "ca", P256, &format!("-extfile {name}"));
    }
    shop.issue(
        "p521",
        "ca",
        "ec -pkeyopt ec_paramgen_curve:P-521",
        "-extfile v3",
    );
    shop.issue("v1", "ca", P256, "");
    shop.issue("rsa", "ca", "rsa:2048", "");
    shop.issue("expired", "ca", P256, "-days 0");
    // It is good for the second in which it was made. Newer versions of openssl cannot date it back.
    std::thread::sleep(std::time::Duration::from_secs(2));
    shop.self_signed("namesake", "ca");
    shop.issue("stranger", "namesake", P256, "");
    let (_server, port) = start(&host, &["--tls-ca-cert-file", &shop.path("ca.crt")]);
    for version in [&TLS12, &TLS13] {
        let serves = |files| is_served(shop.connect((&host, port), files, version));
        for name in ["v3", "p521", "v1", "rsa", "marked", "ca"] {
            assert!(serves([name, name]), "{name} {version:?}");
        }
        for name in ["expired", "stranger", "namesake", "server", "odd"] {
            assert!(!serves([name, name]), "{name} {version:?}");
        }
        assert!(!serves(["v1", "v3"]), "the wrong key, {version:?}");
    }
}

#[test]
#[ignore = "needs openssl"]
fn encrypted_keys_and_version_1_certificates_serve_a_primary_and_its_replica() {
    let (host, shop) = (Authority::new(), Workshop::new());
    shop.issue("node", "ca", "ec -pkeyopt ec_paramgen_curve:P-521", "");
    let ((primary, port), (replica, _)) = (start(&host, &[]), start(&host, &[]));
    let [ca, certificate, key] = ["ca.crt", "node.crt", "sealed.key"].map(|it| shop.path(it));
    let files = format!("tls-ca-cert-file {ca} tls-cert-file {certificate} tls-key-file {key}");
    for tool in [
        "pkey -aes256",
        "pkey -des3",
        "pkcs8 -topk8 -scrypt",
        "ec -aes128",
        "ec -aes192",
        "ec -aes256",
        "ec -des3",
    ] {
        shop.openssl(&format!(
            "{tool} -in node.key -out sealed.key -passout pass:hunter2"
        ));
        let reply =
            (primary.connect()).call(&format!("CONFIG SET {files} tls-key-file-pass wrong"));
        assert!(reply.contains("does not decrypt"), "{tool}: {reply}");
        set(&primary, &format!("{files} tls-key-file-pass hunter2"));
    }
    set(
        &replica,
        &format!(
            "tls-replication yes tls-ca-cert-file {ca} tls-client-cert-file {certificate} tls-client-key-file {key} tls-client-key-file-pass hunter2"
        ),
    );
    follow(&replica, port);
    wait_for_sync(&primary, &replica);
}

#[test]
#[ignore = "needs openssl"]
fn a_certificate_logs_in_the_user_that_it_names() {
    let (host, shop) = (Authority::new(), Workshop::new());
    fs::write(
        shop.path("names"),
        "subjectAltName=URI:urn:nobody,URI:urn:bob",
    )
    .unwrap();
    shop.issue("alice", "ca", P256, "-extfile names");
    let (server, port) = start(&host, &["--tls-ca-cert-file", &shop.path("ca.crt")]);
    let mut admin = server.connect();
    for user in ["alice", "urn:bob"] {
        admin.call(&format!("ACL SETUSER {user} on >unknown +acl|whoami"));
    }
    admin.call("CONFIG SET requirepass secret");
    let whoami = || {
        (shop.connect((&host, port), ["alice"; 2], &TLS13))
            .request(&["ACL", "WHOAMI"])
            .to_string()
    };
    for (change, expected) in [
        ("PING", "NOAUTH"),
        ("CONFIG SET tls-auth-clients-user URI", "urn:bob"),
        ("CONFIG SET tls-auth-clients-user CN", "alice"),
        ("ACL SETUSER alice off", "NOAUTH"),
    ] {
        admin.call(change);
        assert!(whoami().contains(expected), "{change}");
    }
    assert_eq!(admin.info("acl_access_denied_tls_cert"), "1");
}

#[test]
fn renewed_files_are_picked_up_on_their_own_if_that_is_asked_for() {
    let (old, new) = (Authority::new(), Authority::new());
    let (server, port) = start(&old, &["--tls-auto-reload-interval", "1"]);
    fs::copy(&new.cert_file, &old.cert_file).unwrap();
    wait_until("the mismatch is seen", || {
        server.log().contains("stay in use")
    });
    assert!(is_served(old.connect(port)));
    fs::copy(&new.key_file, &old.key_file).unwrap();
    wait_until("it has the new one", || {
        is_served(connect(port, &new.client(Some(&old), &[&TLS13])))
    });
}
