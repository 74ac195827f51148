//! Private keys that a passphrase protects, in the two forms that OpenSSL writes.

use cbc::Decryptor;
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockModeDecrypt, KeyIvInit};
use md5::{Digest, Md5};
use pkcs8::EncryptedPrivateKeyInfoRef;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

const PKCS8_LABEL: &str = "ENCRYPTED PRIVATE KEY";
const CIPHER_HEADER: &str = "DEK-Info:";
const SALT_LEN: usize = 8;

pub fn is_encrypted(pem: &str) -> bool {
    pem.contains(PKCS8_LABEL) || pem.contains(CIPHER_HEADER)
}

pub fn decrypt(pem: &str, passphrase: &[u8]) -> Option<PrivateKeyDer<'static>> {
    // rustls's reader knows neither that label nor headers, but does not look at what it decodes.
    let bare: Vec<_> = pem.lines().filter(|line| !line.contains(':')).collect();
    let bare = bare.join("\n").replace(PKCS8_LABEL, "PRIVATE KEY");
    let sealed = PrivateKeyDer::from_pem_slice(bare.as_bytes()).ok()?;
    let key = match pem
        .lines()
        .find_map(|line| line.strip_prefix(CIPHER_HEADER))
    {
        Some(header) => traditional(header.trim(), sealed.secret_der(), passphrase)?,
        None => {
            let info = EncryptedPrivateKeyInfoRef::try_from(sealed.secret_der()).ok()?;
            info.decrypt(passphrase).ok()?.as_bytes().to_vec()
        }
    };
    PrivateKeyDer::try_from(key).ok()
}

/// The form from before PKCS #8, whose header is a cipher's name and its IV in hexadecimal.
fn traditional(header: &str, sealed: &[u8], passphrase: &[u8]) -> Option<Vec<u8>> {
    let (cipher, digits) = header.split_once(',')?;
    let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
    let iv: Vec<u8> = (0..digits.len())
        .step_by(2)
        .map(byte)
        .collect::<Option<_>>()?;
    // OpenSSL's `EVP_BytesToKey`, with MD5 and one round.
    let salted = [passphrase, iv.get(..SALT_LEN)?].concat();
    let first = Md5::digest(&salted);
    let key = [first, Md5::digest([&first[..], &salted].concat())].concat();
    let open = match cipher {
        "AES-128-CBC" => open::<Decryptor<aes::Aes128>>,
        "AES-192-CBC" => open::<Decryptor<aes::Aes192>>,
        "AES-256-CBC" => open::<Decryptor<aes::Aes256>>,
        "DES-EDE3-CBC" => open::<Decryptor<des::TdesEde3>>,
        _ => return None,
    };
    open(&key, &iv, sealed)
}

fn open<C: KeyIvInit + BlockModeDecrypt>(key: &[u8], iv: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
    let (cipher, mut bytes) = (
        C::new_from_slices(&key[..C::key_size()], iv).ok()?,
        sealed.to_vec(),
    );
    cipher
        .decrypt_padded::<Pkcs7>(&mut bytes)
        .ok()
        .map(Vec::from)
}
