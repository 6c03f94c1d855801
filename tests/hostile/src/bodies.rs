//! Request bodies, at or near the default limits.

use bytes::Bytes;
use rand::distr::{Alphanumeric, SampleString};

/// A message of this size nearly fills a post.
pub const LARGE_BYTES: usize = 250_000;
/// This many of the smallest messages nearly fill a post.
pub const TINY_PER_POST: usize = 23_000;
/// Nearly the limit on metadata, on any body but a post's, and on a request's headers.
pub const METADATA_BYTES: usize = 64_000;

/// Random, so that the nodes cannot compress it.
pub fn text(length: usize) -> String {
    Alphanumeric.sample_string(&mut rand::rng(), length)
}

/// A post of `count` copies of `message`, which is JSON.
pub fn post_of(count: usize, message: &str) -> Bytes {
    let others = format!(",{message}").repeat(count - 1);
    format!(r#"{{"messages":[{message}{others}]}}"#).into()
}

pub fn tiny_messages(count: usize) -> Bytes {
    post_of(count, r#"{"body":1}"#)
}

pub fn messages(count: usize, body_bytes: usize) -> Bytes {
    post_of(count, &format!(r#"{{"body":"{}"}}"#, text(body_bytes)))
}

/// An object of [`METADATA_BYTES`] with as many keys as fit, which is the shape that costs most to
/// parse.
pub fn many_keys() -> String {
    let fields: Vec<_> = (0..METADATA_BYTES / 10)
        .map(|key| format!(r#""k{key:04}":1"#))
        .collect();
    format!("{{{}}}", fields.join(","))
}

/// A patch that changes as many keys of [`many_keys`] as fit in a request.
pub fn long_patch() -> String {
    let change = |key| format!(r#"{{"op":"add","path":"/metadata/k{key:04}","value":2}}"#);
    let changes: Vec<_> = (0..METADATA_BYTES / 48).map(change).collect();
    format!("[{}]", changes.join(","))
}

/// Valid gzip that fills a post and unzips to nothing.
pub fn empty_gzip_members() -> Bytes {
    const MEMBER: [u8; 20] = [
        0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3, 3, 0, 0, 0, 0, 0, 0, 0, 0, 0,
    ];
    MEMBER.repeat(13_000).into()
}
