//! Names that a release exported, kept for its callers.

use http::StatusCode;
use hyper::body::Incoming;
use quorate_tls::RootCertificates;

use crate::bench_client::BenchClient;
use crate::client::Client;
use crate::reply::Error;
use crate::request::Request;

#[doc(hidden)]
pub type LeanClient = BenchClient;

#[doc(hidden)]
pub type Trust = RootCertificates;

impl Client {
    #[doc(hidden)]
    pub fn trusting(self, roots: RootCertificates) -> Self {
        self.with_root_certificates(roots)
    }
}

impl Request<'_> {
    /// [`download`](Self::download) with hyper's type of body, which reqwest does not give out.
    #[doc(hidden)]
    pub async fn stream(self) -> Result<Incoming, Error> {
        let response = tokio::time::timeout(self.timeout, self.start_direct())
            .await
            .map_err(|_| self.timed_out())??;
        match response.status() {
            StatusCode::OK => Ok(response.into_body()),
            _ => Err(self
                .collect(response.map(reqwest::Body::wrap))
                .await?
                .into_error()),
        }
    }
}
