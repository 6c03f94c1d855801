//! Signs requests with AWS Signature Version 4, for `quorate bench` and the tests.
//!
//! It shares no code with the server's check of signatures, so that each tests the other.

use std::fmt::Write;
use std::time::SystemTime;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use ring::digest::{SHA256, digest};
use ring::hmac::{self, HMAC_SHA256};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED.remove(b'/');

/// An access key and its secret.
#[derive(Clone)]
pub struct Keys {
    pub access_key_id: String,
    pub secret_access_key: String,
}

impl Keys {
    pub fn new(access_key_id: &str, secret_access_key: &str) -> Self {
        Self {
            access_key_id: access_key_id.to_owned(),
            secret_access_key: secret_access_key.to_owned(),
        }
    }

    /// Keys for an open node, which takes any.
    pub fn any() -> Self {
        Self::new("any", "any")
    }
}

/// The parts of a request that a signature covers.
#[derive(Clone, Copy)]
pub struct Signable<'a> {
    pub method: &'a str,
    /// The path and the query, as they are sent.
    pub target: &'a str,
    /// The headers to sign, in any order, with their names in lower case. One should be `host`.
    pub headers: &'a [(&'a str, &'a str)],
    pub body: &'a [u8],
}

/// Signs any number of requests as of one moment. A server takes them for 15 minutes.
#[derive(Clone)]
pub struct Signer {
    access_key_id: String,
    date: String,
    scope: String,
    key: hmac::Key,
}

impl Signer {
    /// For SQS in `us-east-1`, as of now.
    pub fn now(keys: &Keys) -> Self {
        Self::new(keys, "us-east-1", "sqs", SystemTime::now())
    }

    /// # Panics
    /// If `time` is past the year 9999.
    pub fn new(keys: &Keys, region: &str, service: &str, time: SystemTime) -> Self {
        let time = jiff::Timestamp::try_from(time).expect("the time is before the year 10000");
        let day = time.strftime("%Y%m%d").to_string();
        let scope = [&day, region, service, "aws4_request"];

        let secret = format!("AWS4{}", keys.secret_access_key);
        let mut key = hmac::Key::new(HMAC_SHA256, secret.as_bytes());
        for part in scope {
            key = hmac::Key::new(HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref());
        }

        Self {
            access_key_id: keys.access_key_id.clone(),
            date: time.strftime("%Y%m%dT%H%M%SZ").to_string(),
            scope: scope.join("/"),
            key,
        }
    }

    /// The value of the header `x-amz-date`.
    pub fn date(&self) -> &str {
        &self.date
    }

    /// The value of the header `authorization`. The request must also send [`date`](Self::date).
    pub fn authorization(&self, request: Signable<'_>) -> String {
        let headers = CanonicalHeaders::new(request.headers);
        format!(
            "{ALGORITHM} Credential={}/{}, SignedHeaders={}, Signature={}",
            self.access_key_id,
            self.scope,
            headers.names,
            self.signature(request, &headers)
        )
    }

    /// The request's target, with a signature in its query that is good for `expires_s` seconds.
    pub fn presign(&self, request: Signable<'_>, expires_s: u64) -> String {
        let headers = CanonicalHeaders::new(request.headers);
        let credential = format!("{}/{}", self.access_key_id, self.scope);
        let separator = if request.target.contains('?') {
            '&'
        } else {
            '?'
        };
        let target = format!(
            "{}{separator}X-Amz-Algorithm={ALGORITHM}&X-Amz-Credential={}&X-Amz-Date={}\
             &X-Amz-Expires={expires_s}&X-Amz-SignedHeaders={}",
            request.target,
            escape(&credential),
            self.date,
            escape(&headers.names)
        );

        let request = Signable {
            target: &target,
            ..request
        };
        let signature = self.signature(request, &headers);
        format!("{target}&X-Amz-Signature={signature}")
    }

    fn signature(&self, request: Signable<'_>, headers: &CanonicalHeaders) -> String {
        let (path, query) = request
            .target
            .split_once('?')
            .unwrap_or((request.target, ""));
        let canonical_request = format!(
            "{}\n{}\n{}\n{}\n{}\n{}",
            request.method,
            percent_encode(path.as_bytes(), ESCAPED_IN_PATH),
            canonical_query(query),
            headers.lines,
            headers.names,
            sha256_hex(request.body)
        );

        let text = format!(
            "{ALGORITHM}\n{}\n{}\n{}",
            self.date,
            self.scope,
            sha256_hex(canonical_request.as_bytes())
        );
        hex::encode(hmac::sign(&self.key, text.as_bytes()))
    }
}

/// Text as a name or a value in a query.
pub fn escape(text: &str) -> String {
    percent_encode(text.as_bytes(), ESCAPED).to_string()
}

struct CanonicalHeaders {
    /// Such as `host;x-amz-date`.
    names: String,
    /// `name:value` and a line feed, for each name.
    lines: String,
}

impl CanonicalHeaders {
    fn new(headers: &[(&str, &str)]) -> Self {
        let mut headers = headers.to_vec();
        headers.sort_by_key(|(name, _)| *name);

        let mut names = Vec::with_capacity(headers.len());
        let mut lines = String::with_capacity(256);
        for repeats in headers.chunk_by(|a, b| a.0 == b.0) {
            let name = repeats[0].0;
            names.push(name);
            lines.push_str(name);
            for (index, (_, value)) in repeats.iter().enumerate() {
                lines.push(if index == 0 { ':' } else { ',' });
                push_words(&mut lines, value);
            }
            lines.push('\n');
        }

        Self {
            names: names.join(";"),
            lines,
        }
    }
}

/// Appends `value` with one space between its words, and none around them.
fn push_words(text: &mut String, value: &str) {
    for (index, word) in value.split_ascii_whitespace().enumerate() {
        if index > 0 {
            text.push(' ');
        }
        text.push_str(word);
    }
}

fn canonical_query(query: &str) -> String {
    let escape_again = |text: &str| {
        let bytes: Vec<u8> = percent_decode_str(&text.replace('+', " ")).collect();
        percent_encode(&bytes, ESCAPED).to_string()
    };
    let mut pairs: Vec<_> = query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .map(|(name, value)| (escape_again(name), escape_again(value)))
        .collect();
    pairs.sort();

    let mut text = String::new();
    for (name, value) in pairs {
        let separator = if text.is_empty() { "" } else { "&" };
        write!(text, "{separator}{name}={value}").expect("a string takes any text");
    }
    text
}

fn sha256_hex(bytes: &[u8]) -> String {
    hex::encode(digest(&SHA256, bytes))
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    const HOST: (&str, &str) = ("host", "localhost:8888");
    const DATE: (&str, &str) = ("x-amz-date", "20260131T120000Z");

    /// The expected signatures are what botocore 1.43 gives with these keys, at this time.
    fn signer() -> Signer {
        let time = UNIX_EPOCH + Duration::from_secs(1_769_860_800);
        Signer::new(&Keys::new("AKID", "secret"), "eu-west-1", "sqs", time)
    }

    #[test]
    fn a_post_is_signed_as_botocore_signs_it() {
        let authorization = signer().authorization(Signable {
            method: "POST",
            target: "/",
            headers: &[("x-amz-target", "AmazonSQS.ListQueues"), DATE, HOST],
            body: b"{}",
        });

        assert_eq!(signer().date(), DATE.1);
        assert_eq!(
            authorization,
            "AWS4-HMAC-SHA256 Credential=AKID/20260131/eu-west-1/sqs/aws4_request, \
             SignedHeaders=host;x-amz-date;x-amz-target, \
             Signature=72ede129940030d1da62c85ebb3bde7b1530c48bc3913963a1520f4f8d8b79ca"
        );
    }

    #[test]
    fn the_path_the_query_and_the_headers_are_made_canonical() {
        let authorization = signer().authorization(Signable {
            method: "GET",
            target: "/a%20b/q.fifo?b=x+y%2F%C3%A9~&a.1=&a=2",
            headers: &[("x-odd", "  a   b "), DATE, HOST, ("x-odd", "c")],
            body: b"",
        });

        let signature = "40b039bfcecd55cdd936b6b63a7e47be839a8748bd5f0773e2e1d6c6d6aa65ae";
        assert!(authorization.ends_with(signature), "{authorization}");
    }

    #[test]
    fn a_get_is_presigned_as_botocore_presigns_it() {
        let request = Signable {
            method: "GET",
            target: "/?Action=ListQueues",
            headers: &[HOST],
            body: b"",
        };

        assert_eq!(
            signer().presign(request, 60),
            "/?Action=ListQueues&X-Amz-Algorithm=AWS4-HMAC-SHA256\
             &X-Amz-Credential=AKID%2F20260131%2Feu-west-1%2Fsqs%2Faws4_request\
             &X-Amz-Date=20260131T120000Z&X-Amz-Expires=60&X-Amz-SignedHeaders=host\
             &X-Amz-Signature=66e7595224adbd7bdc704439fb08d08bca4a3866ed43d3942f6761ddb0a991fe"
        );
    }
}
