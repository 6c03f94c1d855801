//! The HTTP client of the command line, of the calls to Keystone and subscribers, and of the tests.
//!
//! A [`Client`] has a list of URLs and talks to the first. When a node fails it goes on to the
//! next, but it repeats a request only if that can do no harm. So an [`Error`] always says whether
//! the request was never sent or may have had its effect.
//!
//! No redirect is followed, no proxy variable is obeyed, and a path is sent exactly as given.
//!
//! In reading order:
//! - `url`: where a node is.
//! - `client`: the URLs, and what all of a client's requests share.
//! - `request`: builds a request, sends it, and fails over.
//! - `reply`: replies and errors.
//! - `pooled`: reqwest, which carries the requests.
//! - `direct`: a connection for one request, for those that reqwest cannot carry safely.
//! - `sigv4` and `sqs`: signed requests, and calls of Amazon SQS's actions.
//! - `bench_client`: a client that takes less CPU time, for `quorate bench`.

mod bench_client;
mod client;
mod compat;
mod direct;
mod pooled;
mod reply;
mod request;
pub mod sigv4;
mod sqs;
mod url;

pub use bench_client::BenchClient;
pub use client::{Advice, Client, ExpectedStatuses};
#[doc(hidden)]
pub use compat::{LeanClient, Trust};
pub use quorate_tls::RootCertificates;
pub use reply::{Error, Reply};
pub use request::Request;
pub use sqs::SQS_JSON;
pub use url::Url;
