//! Signatures that botocore made are accepted, and none survives a change to its request.
//!
//! `sigv4_vectors.py` wrote the requests.

use http::Request;
use http::request::Parts;
use jiff::{SignedDuration, Timestamp};
use quorate_auth::sigv4::{BodyHash, Signature, SignatureError};
use serde::Deserialize;

const SECRET: &str = "a/secret+key";
const SIGNED_AT: &str = "2026-01-31T12:00:00Z";

#[derive(Clone, Deserialize)]
struct Vector {
    name: String,
    method: String,
    target: String,
    headers: Vec<(String, String)>,
    body: String,
}

fn vectors() -> Vec<Vector> {
    let lines = include_str!("sigv4_vectors.jsonl").lines();
    lines
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn vector(name: &str) -> Vector {
    let mut vectors = vectors().into_iter();
    vectors.find(|vector| vector.name == name).unwrap()
}

impl Vector {
    fn head(&self) -> Parts {
        let mut request = Request::builder().method(&*self.method).uri(&self.target);
        for (name, value) in &self.headers {
            request = request.header(name, value.as_bytes());
        }
        request.body(()).unwrap().into_parts().0
    }

    fn check_with(&self, secret: &str, age_s: i64) -> Result<(), SignatureError> {
        let head = self.head();
        let signature = Signature::parse(&head)?.expect("it is signed");

        let signed_at: Timestamp = SIGNED_AT.parse().unwrap();
        signature.check_scope(signed_at + SignedDuration::from_secs(age_s))?;
        signature.verify(secret, &head, BodyHash::of(self.body.as_bytes()))
    }

    fn check(&self) -> Result<(), SignatureError> {
        self.check_with(SECRET, 0)
    }

    /// With `new` in place of `old` in its target and its headers' values.
    fn replace(mut self, old: &str, new: &str) -> Self {
        let values = self.headers.iter_mut().map(|(_, value)| value);
        let mut was_found = false;
        for text in values.chain([&mut self.target]) {
            was_found |= text.contains(old);
            *text = text.replace(old, new);
        }

        assert!(was_found, "{} has no {old}", self.name);
        self
    }

    fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(other, _)| other != name);
        self
    }

    #[track_caller]
    fn assert_refused(&self, cause: &str) {
        let error = self.check().expect_err(&self.name).to_string();
        assert!(error.contains(cause), "{}: {error}", self.name);
    }
}

#[test]
fn what_botocore_signs_is_accepted_with_its_secret_alone() {
    for vector in vectors() {
        assert_eq!(vector.check(), Ok(()), "{}", vector.name);
        assert!(vector.check_with("a/secret+kez", 0).is_err());

        let signature = Signature::parse(&vector.head()).unwrap().unwrap();
        assert_eq!(signature.access_key_id(), "QKEY0123456789ABCDEF");
        assert_eq!(signature.region(), "eu-west-1");
        assert_eq!(
            signature.is_presigned(),
            vector.name.starts_with("presigned")
        );
    }
}

#[test]
fn a_change_to_any_signed_part_is_refused() {
    let changes: [fn(&mut Vector); 6] = [
        |vector| vector.method = "PUT".into(),
        |vector| vector.body.push(' '),
        |vector| vector.headers[0].1.push('0'),
        |vector| vector.target.insert_str(0, "/other"),
        |vector| vector.target.insert_str(0, "/other/.."),
        |vector| {
            let separator = if vector.target.contains('?') {
                '&'
            } else {
                '?'
            };
            vector.target += &format!("{separator}QueueUrl=other");
        },
    ];
    for vector in vectors() {
        for change in changes {
            let mut changed = vector.clone();
            change(&mut changed);
            changed.assert_refused("does not match");
        }
    }

    for (name, old, new) in [
        ("json", "SendMessage", "DeleteQueue"),
        ("json", "eu-west-1", "eu-west-2"),
        ("json", "T120000Z", "T120001Z"),
        ("query", "%2B", "+"),
        ("presigned", "Expires=60", "Expires=61"),
    ] {
        let changed = vector(name).replace(old, new);
        changed.assert_refused("does not match");
    }
}

#[test]
fn what_the_canonical_form_hides_may_change() {
    for changed in [
        vector("json").replace(", ", ","),
        vector("json").with("X-Amzn-Trace-Id", "Root=1"),
        vector("unsigned header").replace("anything", "else"),
        vector("query").replace("a+b", "%61%20b"),
        vector("query").replace("%2F", "%2f"),
        vector("presigned").replace("%2F", "/"),
    ] {
        assert_eq!(changed.check(), Ok(()), "{}", changed.target);
    }
}

#[test]
fn the_authority_of_http_2_is_the_host() {
    let mut vector = vector("json").without("Host");
    vector.assert_refused("the header host is signed, but did not arrive");

    vector.target = "http://127.0.0.1:8888/".into();
    assert_eq!(vector.check(), Ok(()));
    vector.target = "http://127.0.0.1/".into();
    vector.assert_refused("does not match");
}

#[test]
fn a_signature_is_good_from_15_minutes_early_to_the_end_of_its_life() {
    for (name, life_s) in [
        ("json", 900),
        ("date header", 900),
        ("presigned", 60),
        ("presigned for a week", 604_800),
    ] {
        let at_age = |age_s| vector(name).check_with(SECRET, age_s);
        assert_eq!(at_age(-900), Ok(()), "{name}");
        assert_eq!(at_age(life_s), Ok(()), "{name}");

        let early = at_age(-901).unwrap_err().to_string();
        let late = at_age(life_s + 1).unwrap_err().to_string();
        assert!(early.starts_with("Signature not yet current"), "{early}");
        assert!(late.starts_with("Signature expired"), "{late}");
    }
}

#[test]
fn a_presigned_url_cannot_be_given_another_action() {
    let changed = vector("presigned").with("X-Amz-Target", "AmazonSQS.DeleteQueue");
    changed.assert_refused("must include x-amz-target");
}

#[test]
fn a_malformed_signature_is_refused_with_its_cause() {
    for (name, old, new, cause) in [
        ("json", "AWS4-HMAC-SHA256", "Bearer", "must be AWS4"),
        ("json", "Credential=", "C=", "lacks Credential"),
        ("json", "SignedHeaders=", "S=", "lacks SignedHeaders"),
        ("json", "Signature=", "S=", "lacks Signature"),
        ("json", "Signature=", "Signature=0", "64 hex digits"),
        ("json", "/aws4_request", "", "KEY/DAY/REGION"),
        ("json", "/sqs/", "/sns/", "the service sqs"),
        ("json", "/20260131/", "/20260130/", "the day of"),
        ("json", "eu-west-1", "eu:west", "region"),
        ("json", "eu-west-1", "", "region"),
        ("json", "eu-west-1", &"r".repeat(65), "region"),
        ("json", "T120000Z", "", "X-Amz-Date must"),
        ("json", "20260131T12", "99991231T23", "X-Amz-Date must"),
        ("json", "host;", "", "must include host"),
        ("json", "host;", "host;host;", "different names"),
        ("json", "host;", "host;;", "different names"),
        ("json", "host;", "host;x-lost;", "x-lost is signed"),
        ("presigned", "SHA256", "SHA1", "X-Amz-Algorithm must"),
        ("presigned", "X-Amz-Expires", "E", "lacks X-Amz-Expires"),
        ("presigned", "X-Amz-Signature", "S", "lacks X-Amz-Signature"),
        ("presigned", "Expires=60", "Expires=604801", "up to 604800"),
        ("presigned", "Expires=60", "Expires=-1", "up to 604800"),
        ("presigned", "Empty", "X-Amz-Expires", "twice"),
    ] {
        vector(name).replace(old, new).assert_refused(cause);
    }

    let unsigned_body = vector("json").with("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD");
    unsigned_body.assert_refused("the body must be signed");
    for name in ["json", "presigned"] {
        let signed_twice = vector(name).with("Authorization", "again");
        signed_twice.assert_refused("and no more");
    }
}

#[test]
fn a_request_without_a_signature_has_none() {
    let head = vector("query").without("Authorization").head();
    assert!(Signature::parse(&head).unwrap().is_none());
}

#[test]
fn no_cut_in_a_signature_makes_it_pass_or_panic() {
    let json = vector("json");
    let header = json.head().headers["authorization"].clone();
    let header = header.to_str().unwrap();

    for (at, _) in header.char_indices() {
        for cut in [&header[..at], &format!("{}é", &header[..at])] {
            let changed = json.clone().replace(header, cut);
            assert!(changed.check().is_err(), "{cut}");
        }
    }
}
