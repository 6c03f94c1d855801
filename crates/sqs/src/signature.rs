//! What a request's `Authorization` header says of who signed it, and for which region.

use http::header::AUTHORIZATION;
use http::request::Parts;

use crate::error::{Kind, SqsError, SqsResult};

const REGION_CHARS_MAX: usize = 64;

/// None of it is checked, so only an open node may go by it.
pub(crate) struct Signature<'a> {
    access_key_id: &'a str,
    region: &'a str,
}

impl<'a> Signature<'a> {
    /// `None` if the request has no `Authorization` header.
    pub fn parse(request: &'a Parts) -> SqsResult<Option<Self>> {
        let Some(header) = request.headers.get(AUTHORIZATION) else {
            return Ok(None);
        };
        let signature = header.to_str().ok().and_then(Self::from_header);
        signature.map(Some).ok_or_else(|| {
            let problem = "The Authorization header must be AWS4-HMAC-SHA256 with \
                           Credential=KEY/DAY/REGION/sqs/aws4_request.";
            SqsError::new(Kind::IncompleteSignature, problem)
        })
    }

    fn from_header(header: &'a str) -> Option<Self> {
        let mut fields = header.strip_prefix("AWS4-HMAC-SHA256 ")?.split(',');
        let credential = fields.find_map(|field| field.trim().strip_prefix("Credential="))?;
        let parts: Vec<&str> = credential.rsplitn(5, '/').collect();
        let ["aws4_request", _service, region, _day, access_key_id] = parts[..] else {
            return None;
        };

        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let is_region =
            (1..=REGION_CHARS_MAX).contains(&region.len()) && region.bytes().all(is_plain);
        is_region.then_some(Self {
            access_key_id,
            region,
        })
    }

    pub fn access_key_id(&self) -> &str {
        self.access_key_id
    }

    pub fn region(&self) -> &str {
        self.region
    }
}
