//! Writes the canonical form of a request, which is what a client signs.

use http::header::{HOST, HeaderName};
use http::request::Parts;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::{BodyHash, Signature, SignatureError, incomplete, mismatch};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');
const SIGNED_HEADERS_MAX: usize = 100;
/// The header that names the action in the JSON protocol.
const TARGET: &str = "x-amz-target";

pub(super) fn request(
    signature: &Signature,
    head: &Parts,
    body: BodyHash,
) -> Result<Vec<u8>, SignatureError> {
    let content_hash = head.headers.get("x-amz-content-sha256");
    if content_hash.is_some_and(|hash| hash == "UNSIGNED-PAYLOAD") {
        return Err(mismatch(
            "the body must be signed; UNSIGNED-PAYLOAD is only for S3",
        ));
    }

    let mut out = Vec::with_capacity(512);
    write_line(&mut out, head.method.as_str());
    write_line(&mut out, &path(head.uri.path()));
    write_line(&mut out, &query(head.uri.query().unwrap_or_default()));

    for name in signed_names(&signature.signed_headers, head)? {
        write_header(&mut out, &name, head)?;
    }
    out.push(b'\n');

    write_line(&mut out, &signature.signed_headers);
    out.extend_from_slice(hex::encode(body.0).as_bytes());
    Ok(out)
}

fn write_line(out: &mut Vec<u8>, line: &str) {
    out.extend_from_slice(line.as_bytes());
    out.push(b'\n');
}

/// The path as it was sent, encoded once more, and without doubled slashes.
///
/// Clients also resolve `.` and `..`, but this does not. Nothing else here resolves them, so a
/// signature for one path would pass for another that is read differently.
fn path(sent: &str) -> String {
    let mut path = String::new();
    for segment in sent.split('/').filter(|segment| !segment.is_empty()) {
        path.push('/');
        path.extend(percent_encode(segment.as_bytes(), ESCAPED));
    }

    if path.is_empty() || sent.ends_with('/') {
        path.push('/');
    }
    path
}

/// The pairs in order, each in the one encoding, and without a presigned URL's signature.
fn query(sent: &str) -> String {
    let mut pairs: Vec<(String, String)> = sent
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .map(|(name, value)| (encode_again(name), encode_again(value)))
        .filter(|(name, _)| name != "X-Amz-Signature")
        .collect();
    pairs.sort_unstable();

    let pairs = pairs.iter().map(|(name, value)| format!("{name}={value}"));
    pairs.collect::<Vec<_>>().join("&")
}

/// It goes by bytes, since decoding to text would make all malformed UTF-8 sign alike.
fn encode_again(sent: &str) -> String {
    let bytes: Vec<u8> = percent_decode_str(&sent.replace('+', " ")).collect();
    percent_encode(&bytes, ESCAPED).collect()
}

/// The client's list, in its order.
fn signed_names(list: &str, head: &Parts) -> Result<Vec<HeaderName>, SignatureError> {
    let mut names = Vec::new();
    for name in list.split(';') {
        // With repeats, a short request could ask for one long header to be hashed many times.
        match HeaderName::try_from(name) {
            Ok(name) if names.len() < SIGNED_HEADERS_MAX && !names.contains(&name) => {
                names.push(name);
            }
            _ => {
                return Err(incomplete(format!(
                    "SignedHeaders must be up to {SIGNED_HEADERS_MAX} different names of headers, \
                     joined by semicolons"
                )));
            }
        }
    }

    if !names.contains(&HOST) {
        return Err(mismatch("SignedHeaders must include host"));
    }
    // Or whoever holds a presigned URL could turn it into another action.
    if head.headers.contains_key(TARGET) && !names.iter().any(|name| name == TARGET) {
        return Err(mismatch("SignedHeaders must include x-amz-target"));
    }
    Ok(names)
}

fn write_header(out: &mut Vec<u8>, name: &HeaderName, head: &Parts) -> Result<(), SignatureError> {
    out.extend_from_slice(name.as_str().as_bytes());
    out.push(b':');

    if head.headers.contains_key(name) {
        for (index, value) in head.headers.get_all(name).iter().enumerate() {
            if index > 0 {
                out.push(b',');
            }
            write_words(out, value.as_bytes());
        }
    } else if let Some(authority) = head.uri.authority().filter(|_| name == HOST) {
        // HTTP/2 sends the host as `:authority`.
        out.extend_from_slice(authority.as_str().as_bytes());
    } else {
        return Err(mismatch(format!(
            "the header {:.80} is signed, but did not arrive",
            name.as_str()
        )));
    }

    out.push(b'\n');
    Ok(())
}

/// With one space between them, and none around.
fn write_words(out: &mut Vec<u8>, value: &[u8]) {
    let words = value.split(u8::is_ascii_whitespace);
    for (index, word) in words.filter(|word| !word.is_empty()).enumerate() {
        if index > 0 {
            out.push(b' ');
        }
        out.extend_from_slice(word);
    }
}
