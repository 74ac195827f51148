//! Chooses protocol versions and ciphers by the names that OpenSSL gives them.
//!
//! As there, a name that matches nothing is passed over, and a list that selects nothing is refused.

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{self, cipher_suite::*};
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

use super::TlsError;
use crate::config::tls::TlsSettings;

struct Cipher {
    suite: SupportedCipherSuite,
    /// Its own name, then those of the groups that it is in.
    names: &'static str,
}

const fn cipher(suite: SupportedCipherSuite, names: &'static str) -> Cipher {
    Cipher { suite, names }
}

static TLS13_CIPHERS: [Cipher; 3] = [
    cipher(TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    cipher(
        TLS13_CHACHA20_POLY1305_SHA256,
        "TLS_CHACHA20_POLY1305_SHA256",
    ),
    cipher(TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
];

/// The groups that all of the ciphers below are in.
const COMMON_GROUPS: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";

static TLS12_CIPHERS: [Cipher; 6] = [
    cipher(
        TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-ECDSA-AES256-GCM-SHA384 aECDSA ECDSA AES AES256 AESGCM",
    ),
    cipher(
        TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-RSA-AES256-GCM-SHA384 aRSA AES AES256 AESGCM",
    ),
    cipher(
        TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-ECDSA-CHACHA20-POLY1305 aECDSA ECDSA CHACHA20",
    ),
    cipher(
        TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-RSA-CHACHA20-POLY1305 aRSA CHACHA20",
    ),
    cipher(
        TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-ECDSA-AES128-GCM-SHA256 aECDSA ECDSA AES AES128 AESGCM",
    ),
    cipher(
        TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-RSA-AES128-GCM-SHA256 aRSA AES AES128 AESGCM",
    ),
];

impl Cipher {
    fn name(&self) -> &'static str {
        self.names.split(' ').next().unwrap_or_default()
    }

    /// `A+B` stands for the ciphers that are in both groups.
    fn matches(&self, pattern: &str) -> bool {
        let names = self.names.split(' ').chain(COMMON_GROUPS.split(' '));
        pattern
            .split('+')
            .all(|group| names.clone().any(|name| name == group))
    }
}

pub fn versions(tls: &TlsSettings) -> Result<Vec<&'static SupportedProtocolVersion>, TlsError> {
    let list = String::from_utf8_lossy(&tls.protocols).to_ascii_lowercase();
    if list.trim().is_empty() {
        return Ok(vec![&TLS13, &TLS12]);
    }
    let mut versions = Vec::new();
    for name in list.split_whitespace() {
        match name {
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            // Old configs list these beside the others, and their clients can do without.
            "tlsv1" | "tlsv1.1" => {}
            _ => return Err(TlsError::Protocol),
        }
    }
    Some(versions)
        .filter(|it| !it.is_empty())
        .ok_or(TlsError::Protocol)
}

/// AWS-LC's cryptography, with only the ciphers that the settings allow, in their order.
pub fn provider(tls: &TlsSettings) -> Result<CryptoProvider, TlsError> {
    let mut chosen = tls13(&String::from_utf8_lossy(&tls.ciphersuites))?;
    chosen.extend(tls12(&String::from_utf8_lossy(&tls.ciphers))?);
    let versions = versions(tls)?;
    let suites = chosen.iter().map(|cipher| cipher.suite);
    Ok(CryptoProvider {
        cipher_suites: suites
            .filter(|suite| versions.contains(&suite.version()))
            .collect(),
        ..aws_lc_rs::default_provider()
    })
}

type Chosen = Vec<&'static Cipher>;

fn tls13(list: &str) -> Result<Chosen, TlsError> {
    if list.is_empty() {
        return Ok(TLS13_CIPHERS.iter().collect());
    }
    let find = |name: &str| TLS13_CIPHERS.iter().find(|it| it.name() == name.trim());
    let chosen = list.split(':').filter_map(find).collect();
    at_least_one(chosen, "tls-ciphersuites", &TLS13_CIPHERS)
}

/// An item adds ciphers. After `-` it removes them, after `!` for good, and after `+` it moves them last.
fn tls12(list: &str) -> Result<Chosen, TlsError> {
    let (mut chosen, mut allowed): (Chosen, Chosen) = (Vec::new(), TLS12_CIPHERS.iter().collect());
    for item in if list.is_empty() { "ALL" } else { list }.split([':', ',', ';', ' ']) {
        match item.split_at_checked(1) {
            Some(("@", "STRENGTH")) => chosen.sort_by_key(|cipher| cipher.matches("AES128")),
            // What is offered and accepted here meets these levels.
            Some(("@", "SECLEVEL=0" | "SECLEVEL=1" | "SECLEVEL=2")) => {}
            Some(("@", _)) => return Err(TlsError::CipherCommand),
            Some(("+", pattern)) => chosen.sort_by_key(|cipher| cipher.matches(pattern)),
            Some((sign @ ("-" | "!"), pattern)) => {
                chosen.retain(|cipher| !cipher.matches(pattern));
                allowed.retain(|cipher| sign == "-" || !cipher.matches(pattern));
            }
            _ => {
                for cipher in allowed.iter().filter(|cipher| cipher.matches(item)) {
                    if chosen.iter().all(|known| known.suite != cipher.suite) {
                        chosen.push(cipher);
                    }
                }
            }
        }
    }
    at_least_one(chosen, "tls-ciphers", &TLS12_CIPHERS)
}

fn at_least_one(
    chosen: Chosen,
    directive: &'static str,
    all: &[Cipher],
) -> Result<Chosen, TlsError> {
    if chosen.is_empty() {
        let names: Vec<_> = all.iter().map(Cipher::name).collect();
        return Err(TlsError::NoCipher(directive, names.join(":")));
    }
    Ok(chosen)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cipher_list_reads_as_in_openssl() {
        // The numbers are places in the table.
        for (list, expected) in [
            ("DEFAULT:!MEDIUM", &[0, 1, 2, 3, 4, 5][..]),
            ("RC4-SHA:ECDHE-RSA-AES128-GCM-SHA256:aRSA", &[5, 1, 3]),
            ("aRSA+AES128:aRSA:@STRENGTH:@SECLEVEL=2", &[1, 3, 5]),
            ("EECDH+AESGCM:!AES128:AES128", &[0, 1]),
            ("aRSA:-AES256:AES256+aRSA:+CHACHA20", &[5, 1, 3]),
        ] {
            let names: Vec<_> = tls12(list).unwrap().iter().map(|it| it.name()).collect();
            let expected: Vec<_> = expected
                .iter()
                .map(|&at| TLS12_CIPHERS[at].name())
                .collect();
            assert_eq!(names, expected, "{list}");
        }
        assert!(tls12("RC4").is_err() && tls12("ALL:@SECLEVEL=3").is_err());
    }
}
