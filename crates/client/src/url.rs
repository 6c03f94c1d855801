//! Where a node, or the load balancer in front of it, is.

use std::fmt;
use std::str::FromStr;

use http::uri::Authority;
use http::{HeaderValue, Uri};

/// An http or https URL, without a user name or a query, below which requests go.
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
        let authority = uri.authority().ok_or_else(invalid)?;
        let is_http = matches!(uri.scheme_str(), Some("http" | "https"));
        if !is_http || !is_host_and_port(authority) || uri.query().is_some() {
            return Err(invalid());
        }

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

/// Whether it is a host with at most a valid port, and no user name.
fn is_host_and_port(authority: &Authority) -> bool {
    let text = authority.as_str();
    let host = authority.host();
    !host.is_empty() && (text == host || authority.port().is_some()) && !text.contains('@')
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.is_secure { "https" } else { "http" };
        write!(f, "{scheme}://{}{}", self.authority, self.prefix)
    }
}

impl Url {
    /// Whether it is https.
    pub fn is_secure(&self) -> bool {
        self.is_secure
    }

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
        let origin = format!("{}://{}", uri.scheme()?, uri.authority()?);
        let target = match uri.query() {
            Some(query) => format!("{}?{query}", uri.path()),
            None => uri.path().to_owned(),
        };
        Some((origin.parse().ok()?, target))
    }

    /// The host, without the brackets of an IPv6 address, and the port.
    pub fn socket_address(&self) -> (&str, u16) {
        let host = self.authority.host().trim_matches(['[', ']']);
        let default_port = if self.is_secure { 443 } else { 80 };
        (host, self.authority.port_u16().unwrap_or(default_port))
    }

    pub(crate) fn authority(&self) -> &str {
        self.authority.as_str()
    }

    pub(crate) fn host_header(&self) -> HeaderValue {
        HeaderValue::from_str(self.authority.as_str()).expect("an authority is visible ASCII")
    }

    /// What the request line asks for. `None` if `path` has a character that cannot be there.
    pub(crate) fn target(&self, path: &str) -> Option<Uri> {
        Uri::try_from([&self.prefix, path].concat()).ok()
    }

    /// The whole URL of `path`, or `None` if reqwest, which rewrites URLs as a browser does, would
    /// ask for another host, path or query.
    pub(crate) fn for_reqwest(&self, path: &str) -> Option<reqwest::Url> {
        let whole = reqwest::Url::parse(&format!("{self}{path}")).ok()?;
        let (path, query) = match path.split_once('?') {
            Some((path, query)) => (path, Some(query)),
            None => (path, None),
        };

        let (_, port) = self.socket_address();
        let is_unchanged = whole
            .host_str()?
            .eq_ignore_ascii_case(self.authority.host())
            && whole.port_or_known_default() == Some(port)
            && whole.path().strip_prefix(&self.prefix) == Some(path)
            && whole.query() == query;
        is_unchanged.then_some(whole)
    }
}
