//! Reads a signature from the `Authorization` header or from a presigned URL.

use http::header::{AUTHORIZATION, DATE};
use http::request::Parts;
use jiff::civil::DateTime;
use jiff::fmt::rfc2822::DateTimeParser;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

use super::{ALGORITHM, Signature, SignatureError, TERMINATOR, TIME_FORMAT, incomplete};

const REGION_CHARS_MAX: usize = 64;
/// A week.
const PRESIGNED_LIFE_S_MAX: u32 = 604_800;
/// What the query of a presigned URL has.
const PARAMETERS: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-SignedHeaders",
    "X-Amz-Signature",
];

impl Signature {
    /// `None` if the request has neither an `Authorization` header nor a presigned URL.
    pub fn parse(head: &Parts) -> Result<Option<Self>, SignatureError> {
        let presigned = from_query(head.uri.query().unwrap_or_default())?;
        let mut headers = head.headers.get_all(AUTHORIZATION).iter();
        let Some(header) = headers.next() else {
            return Ok(presigned);
        };
        if presigned.is_some() || headers.next().is_some() {
            return Err(incomplete(
                "a request may have one Authorization header or a presigned URL, and no more",
            ));
        }

        let header = String::from_utf8_lossy(header.as_bytes());
        from_header(&header, time_in_headers(head)).map(Some)
    }
}

fn from_header(header: &str, signed_at: Option<Timestamp>) -> Result<Signature, SignatureError> {
    let Some((ALGORITHM, fields)) = header.split_once(' ') else {
        return Err(incomplete(format!(
            "the Authorization header must be {ALGORITHM} with Credential, SignedHeaders and \
             Signature"
        )));
    };
    let field = |name: &str| {
        fields
            .split(',')
            .find_map(|field| field.trim().strip_prefix(name)?.strip_prefix('='))
            .ok_or_else(|| incomplete(format!("the Authorization header lacks {name}")))
    };

    from_fields(
        field("Credential")?,
        field("SignedHeaders")?,
        field("Signature")?,
        signed_at,
    )
}

fn from_query(query: &str) -> Result<Option<Signature>, SignatureError> {
    let mut values = [const { None }; PARAMETERS.len()];
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        if let Some(index) = PARAMETERS.iter().position(|known| *known == name)
            && values[index].replace(value).is_some()
        {
            return Err(incomplete(format!("the query has {name} twice")));
        }
    }

    // Some clients put the date alone in the query of a request that they sign in its header.
    let [algorithm, credential, date, expires, signed_headers, hmac] = values;
    if algorithm.is_none() && credential.is_none() && hmac.is_none() {
        return Ok(None);
    }

    let lacks = |name| incomplete(format!("the presigned URL lacks X-Amz-{name}"));
    if algorithm.ok_or_else(|| lacks("Algorithm"))? != ALGORITHM {
        return Err(incomplete(format!("X-Amz-Algorithm must be {ALGORITHM}")));
    }
    let life = parse_life(&expires.ok_or_else(|| lacks("Expires"))?)?;
    let signature = from_fields(
        &credential.ok_or_else(|| lacks("Credential"))?,
        &signed_headers.ok_or_else(|| lacks("SignedHeaders"))?,
        &hmac.ok_or_else(|| lacks("Signature"))?,
        parse_time(&date.ok_or_else(|| lacks("Date"))?),
    )?;

    Ok(Some(Signature {
        life: Some(life),
        ..signature
    }))
}

fn from_fields(
    credential: &str,
    signed_headers: &str,
    hmac: &str,
    signed_at: Option<Timestamp>,
) -> Result<Signature, SignatureError> {
    // From the right, since the made-up key of an open node's client may have slashes.
    let parts: Vec<&str> = credential.rsplitn(5, '/').collect();
    let [TERMINATOR, service, region, day, access_key_id] = parts[..] else {
        return Err(incomplete(format!(
            "the Credential must be KEY/DAY/REGION/sqs/{TERMINATOR}"
        )));
    };

    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if !(1..=REGION_CHARS_MAX).contains(&region.len()) || !region.bytes().all(is_plain) {
        return Err(incomplete(format!(
            "the Credential's region must be 1 to {REGION_CHARS_MAX} letters, digits, hyphens, \
             underscores and dots"
        )));
    }

    let mut bytes = [0; 32];
    let hmac = hex::decode_to_slice(hmac, &mut bytes).ok().map(|()| bytes);
    Ok(Signature {
        access_key_id: access_key_id.into(),
        day: day.into(),
        region: region.into(),
        service: service.into(),
        signed_headers: signed_headers.into(),
        hmac,
        signed_at,
        life: None,
    })
}

fn parse_life(text: &str) -> Result<SignedDuration, SignatureError> {
    match text.parse::<u32>() {
        Ok(life_s @ ..=PRESIGNED_LIFE_S_MAX) => Ok(SignedDuration::from_secs(life_s.into())),
        _ => Err(incomplete(format!(
            "X-Amz-Expires must be a whole number of seconds, up to {PRESIGNED_LIFE_S_MAX}"
        ))),
    }
}

/// botocore leaves `X-Amz-Date` out of a request that has a `Date`.
fn time_in_headers(head: &Parts) -> Option<Timestamp> {
    if let Some(time) = head.headers.get("x-amz-date") {
        return parse_time(time.to_str().ok()?);
    }

    let time = head.headers.get(DATE)?.to_str().ok()?;
    parse_time(time).or_else(|| DateTimeParser::new().parse_timestamp(time).ok())
}

fn parse_time(text: &str) -> Option<Timestamp> {
    let time = DateTime::strptime(TIME_FORMAT, text).ok()?;
    Offset::UTC.to_timestamp(time).ok()
}
