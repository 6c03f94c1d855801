//! reqwest, set up to send a request once, to where it was told, and to do nothing more.

use std::error::Error as StdError;
use std::time::Duration;

use bytes::Bytes;
use quorate_tls::RootCertificates;
use reqwest::{Body, redirect, retry};

use crate::reply::Error;
use crate::url::Url;

/// For the lookup, the TCP connection and the TLS handshake together.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Keeps a connection to one URL open between requests, until it is dropped.
pub(crate) struct Pool(reqwest::Client);

impl Pool {
    pub fn new(url: &Url, roots: &RootCertificates) -> Result<Self, Error> {
        // reqwest wants a TLS config even for http, which should not have to read the system's
        // root certificates. Its copy of the config shares them with ours.
        let tls = match url.is_secure {
            true => roots.client_config(),
            false => RootCertificates::empty().client_config(),
        };

        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls.as_ref().clone())
            .http1_only()
            // A token must go only to the URL that it was given for.
            .no_proxy()
            .redirect(redirect::Policy::none())
            // Only the caller knows whether a request may happen twice. One that found its idle
            // connection closed, with nothing written, is still sent on a new one.
            .retry(retry::never())
            .pool_max_idle_per_host(1)
            .pool_idle_timeout(None)
            .connect_timeout(CONNECT_TIMEOUT)
            // The request's own timeout decides how long a server may be silent.
            .tcp_keepalive(None)
            .tcp_keepalive_interval(None)
            .tcp_keepalive_retries(None);
        #[cfg(target_os = "linux")]
        let builder = builder.tcp_user_timeout(None);

        builder
            .build()
            .map(Self)
            .map_err(|error| Error::not_sent(url, cause_of(&error)))
    }

    /// Sends `request` to `whole_url`, which is below `url`, and waits for the reply's head.
    pub async fn send(
        &self,
        url: &Url,
        whole_url: reqwest::Url,
        request: http::Request<Bytes>,
    ) -> Result<http::Response<Body>, Error> {
        let (head, body) = request.into_parts();
        let mut request = reqwest::Request::new(head.method, whole_url);
        *request.headers_mut() = head.headers;
        *request.body_mut() = Some(body.into());

        match self.0.execute(request).await {
            Ok(response) => Ok(response.into()),
            Err(error) if !error.is_connect() => Err(Error::no_reply(url, cause_of(&error))),
            Err(error) if error.is_timeout() => Err(Error::not_sent(url, "timed out")),
            Err(error) => Err(Error::not_sent(url, cause_of(&error))),
        }
    }
}

/// What went wrong, in the words of hyper or else of the innermost error. The errors that reqwest
/// wraps around those name no cause, and quote the path, which may hold a secret.
pub(crate) fn cause_of(mut error: &(dyn StdError + 'static)) -> String {
    while !error.is::<hyper::Error>()
        && let Some(source) = error.source()
    {
        error = source;
    }
    error.to_string()
}
