//! A client's URLs, and what all of its requests share.

use std::net::SocketAddr;

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use quorate_tls::RootCertificates;

use crate::pooled::Pool;
use crate::reply::Error;
use crate::url::Url;

/// Gives the statuses that are a success for a method and a path.
pub type ExpectedStatuses = fn(&Method, &str) -> &'static [StatusCode];

/// Gives what a user can do about the error of a request to this URL with these headers.
pub type Advice = fn(&Error, &Url, &HeaderMap) -> Option<&'static str>;

/// Makes one request at a time, and keeps the connection open for the next.
pub struct Client {
    /// The first is the one in use.
    urls: Vec<Url>,
    pub(crate) headers: HeaderMap,
    pub(crate) roots: RootCertificates,
    /// Where to connect, in place of what the host resolves to.
    pub(crate) pinned_addresses: Option<Vec<SocketAddr>>,
    pub(crate) expected_statuses: Option<ExpectedStatuses>,
    pub(crate) advice: Option<Advice>,
    /// Holds the connection to the URL in use, after a request that went well.
    pub(crate) pool: Option<Pool>,
}

/// The copy makes a connection of its own.
impl Clone for Client {
    fn clone(&self) -> Self {
        Self {
            urls: self.urls.clone(),
            headers: self.headers.clone(),
            roots: self.roots.clone(),
            pinned_addresses: self.pinned_addresses.clone(),
            expected_statuses: self.expected_statuses,
            advice: self.advice,
            pool: None,
        }
    }
}

impl Client {
    /// # Panics
    /// If there is no URL.
    pub fn new(urls: Vec<Url>) -> Self {
        assert!(!urls.is_empty(), "a client needs a URL");
        Self {
            urls,
            headers: HeaderMap::new(),
            roots: RootCertificates::default(),
            pinned_addresses: None,
            expected_statuses: None,
            advice: None,
            pool: None,
        }
    }

    /// Checks https servers against these, in place of the system's.
    pub fn with_root_certificates(self, roots: RootCertificates) -> Self {
        Self {
            roots,
            pool: None,
            ..self
        }
    }

    /// Holds the replies of [`send_checked`](crate::Request::send_checked) and
    /// [`send_with_failover`](crate::Request::send_with_failover) to
    /// [`Reply::into_expected`](crate::Reply::into_expected).
    pub fn expecting(self, statuses: ExpectedStatuses) -> Self {
        Self {
            expected_statuses: Some(statuses),
            ..self
        }
    }

    /// Adds the advice to the errors of [`send_checked`](crate::Request::send_checked),
    /// [`send_with_failover`](crate::Request::send_with_failover) and
    /// [`download`](crate::Request::download).
    pub fn advising(self, advice: Advice) -> Self {
        Self {
            advice: Some(advice),
            ..self
        }
    }

    /// Sends the header with every request.
    pub fn with_header(mut self, name: &'static str, value: HeaderValue) -> Self {
        self.headers.insert(HeaderName::from_static(name), value);
        self
    }

    /// Sends the headers with every request, in place of any that have the same names.
    pub fn with_headers(mut self, headers: &HeaderMap) -> Self {
        self.headers.extend(headers.clone());
        self
    }

    pub fn without_header(mut self, name: &'static str) -> Self {
        self.headers.remove(name);
        self
    }

    /// Connects only to these addresses, whatever the URL's host is, and looks up no name.
    pub fn pinned_to(self, addresses: Vec<SocketAddr>) -> Self {
        Self {
            pinned_addresses: Some(addresses),
            ..self
        }
    }

    /// A copy that starts at the URL `steps` further on, for spreading clients over the nodes.
    pub fn rotated(&self, steps: usize) -> Self {
        let mut client = self.clone();
        client.urls.rotate_left(steps % self.urls.len());
        client
    }

    /// The URL in use.
    pub fn url(&self) -> &Url {
        &self.urls[0]
    }

    /// Goes on to the next URL.
    pub fn fail_over(&mut self) {
        self.urls.rotate_left(1);
        self.pool = None;
    }

    pub(crate) fn url_count(&self) -> usize {
        self.urls.len()
    }
}
