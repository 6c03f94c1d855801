//! Where a node, or the load balancer in front of it, is.

use std::fmt;
use std::str::FromStr;

use http::uri::Authority;
use http::{HeaderValue, Uri};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Url {
    pub(crate) is_secure: bool,
    authority: Authority,
    /// The path under which a proxy serves the API, without a final slash.
    pub(crate) prefix: String,
}

impl FromStr for Url {
    type Err = String;

    /// The scheme may be left out, and an API version at the end is dropped.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let whole = if text.contains("://") {
            text.to_owned()
        } else {
            format!("http://{text}")
        };
        let invalid = || format!("{text:?} is not a URL such as http://127.0.0.1:8888");
        let uri: Uri = whole.parse().map_err(|_| invalid())?;
        let has_plain_host = |authority: &&Authority| {
            !authority.host().is_empty()
                && (authority.as_str() == authority.host() || authority.port().is_some())
        };
        let authority = uri
            .authority()
            .filter(has_plain_host)
            .filter(|authority| !authority.as_str().contains('@'));
        let authority = authority
            .filter(|_| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none())
            .ok_or_else(invalid)?;
        let path = uri.path().trim_end_matches('/');
        let prefix = ["/v1", "/v1.1", "/v2"]
            .iter()
            .find_map(|version| path.strip_suffix(version))
            .unwrap_or(path);
        Ok(Self {
            is_secure: uri.scheme_str() == Some("https"),
            authority: authority.clone(),
            prefix: prefix.to_owned(),
        })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "http{}://{}{}",
            if self.is_secure { "s" } else { "" },
            self.authority,
            self.prefix
        )
    }
}

impl Url {
    /// This URL with `suffix` at the end of its path, unless it is there already.
    pub fn ending_in(&self, suffix: &str) -> Self {
        Self {
            prefix: [self.prefix.trim_end_matches(suffix), suffix].concat(),
            ..self.clone()
        }
    }

    /// A whole URL as its origin, and its path and query as they are.
    pub fn split(text: &str) -> Option<(Self, String)> {
        let uri: Uri = text.parse().ok()?;
        let query = uri
            .query()
            .map(|query| format!("?{query}"))
            .unwrap_or_default();
        Some((
            format!("{}://{}", uri.scheme()?, uri.authority()?)
                .parse()
                .ok()?,
            format!("{}{query}", uri.path()),
        ))
    }

    pub fn socket_address(&self) -> (&str, u16) {
        (
            self.authority.host().trim_matches(['[', ']']),
            self.authority
                .port_u16()
                .unwrap_or(if self.is_secure { 443 } else { 80 }),
        )
    }

    pub(crate) fn host_header(&self) -> HeaderValue {
        HeaderValue::from_str(self.authority.as_str()).expect("an authority is visible ASCII")
    }

    pub(crate) fn target(&self, path: &str) -> Option<Uri> {
        Uri::try_from([&self.prefix, path].concat()).ok()
    }
}
