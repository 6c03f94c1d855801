//! Reads secrets from files, and hashes them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

const SECRET_BYTES_MAX: u64 = 1 << 20;

/// A SHA-256. Tokens are long and random, so a slow hash would add nothing.
pub(crate) type Digest = [u8; 32];

pub(crate) fn digest(bytes: &[u8]) -> Digest {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    digest.as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

/// A file's text, without the white space around it. An error never quotes it.
pub fn read_secret(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(SECRET_BYTES_MAX).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {path:?}: {error}"))?;

    // This follows a byte-order mark, so UTF-16 is read too.
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    match text.trim() {
        _ if is_malformed => Err(format!("{path:?} is not text")),
        "" => Err(format!("{path:?} is empty")),
        secret => Ok(secret.to_owned()),
    }
}
