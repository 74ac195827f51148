//! A peer's certificate, or an encrypted key.

use super::seeds;

pub fn run(input: &[u8]) {
    crate::net::read_anything(input);
}

pub fn seeds() -> Vec<Vec<u8>> {
    let key = |cipher| {
        let (label, body) = ("EC PRIVATE KEY-----", "A".repeat(64));
        format!(
            "-----BEGIN {label}\nProc-Type: 4,ENCRYPTED\nDEK-Info: {cipher}\n\n{body}\n-----END {label}\n"
        )
    };
    vec![
        seeds::file("tests/fixtures/certificate.der"),
        key("AES-256-CBC,000102030405060708090A0B0C0D0E0F").into(),
        key("DES-EDE3-CBC,0001020304050607").into(),
    ]
}
