//! Posts notifications to http and https subscribers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, StatusCode};
use quorate_auth::Keystone;
use quorate_client::{Client, RootCertificates, Url};

use crate::egress::Egress;
use crate::failure::{Failure, in_time};
use crate::lookup::Resolver;
use crate::settings::Settings;
use crate::text::Text;

pub(crate) struct Webhooks {
    timeout: Duration,
    egress: Egress,
    roots: RootCertificates,
    keystone: Option<Arc<Keystone>>,
    pub resolver: Resolver,
}

impl Webhooks {
    pub fn new(
        settings: &Settings,
        keystone: Option<Arc<Keystone>>,
        resolver: Resolver,
    ) -> Result<Self, String> {
        let roots = RootCertificates::new(settings.notify_ca.as_deref());
        Ok(Self {
            timeout: settings.timeout(),
            egress: Egress {
                allow: settings.notify_allow.clone(),
                deny: settings.notify_deny.clone(),
            },
            roots: roots.map_err(|error| error.to_string())?,
            keystone,
            resolver,
        })
    }

    /// A client for one subscriber. It connects to the very addresses that were checked, so a
    /// second answer from DNS cannot send it elsewhere.
    pub async fn client(
        &self,
        project: &str,
        origin: Url,
        headers: &HeaderMap,
        trust_id: Option<&str>,
    ) -> Result<Client, Failure> {
        let addresses = in_time(self.timeout, self.allowed_addresses(project, &origin)).await?;
        let client = Client::new(vec![origin])
            .with_root_certificates(self.roots.clone())
            .pinned_to(addresses)
            .with_header("content-type", HeaderValue::from_static("application/json"))
            .with_headers(headers);

        match trust_id {
            Some(trust_id) => {
                Ok(client.with_header("x-auth-token", self.token_for(trust_id).await?))
            }
            None => Ok(client),
        }
    }

    pub async fn post(&self, mut client: Client, target: &str, text: Text) -> Result<(), Failure> {
        let bytes = text.bytes() as u64;
        let status = client
            .post(target)
            .timeout(self.timeout)
            .status_of_parts(text.into_parts(), bytes)
            .await
            .map_err(|error| Failure::Temporary(error.to_string()))?;
        if status.is_success() {
            return Ok(());
        }

        let cause = format!("it answered {status}");
        let is_temporary = status.is_server_error()
            || status == StatusCode::REQUEST_TIMEOUT
            || status == StatusCode::TOO_MANY_REQUESTS;
        if is_temporary {
            Err(Failure::Temporary(cause))
        } else {
            // A redirect too: following it would get round the check of the address.
            Err(Failure::Permanent(cause))
        }
    }

    async fn allowed_addresses(
        &self,
        project: &str,
        origin: &Url,
    ) -> Result<Vec<SocketAddr>, Failure> {
        let (host, port) = origin.socket_address();
        let found = self
            .resolver
            .look_up(project, host)
            .await
            .map_err(|error| Failure::Temporary(format!("cannot look up {host}: {error}")))?;

        let allowed: Vec<_> = found
            .into_iter()
            .filter(|&address| self.egress.allows(address))
            .map(|address| SocketAddr::new(address, port))
            .collect();
        if allowed.is_empty() {
            let cause = format!("{host} is not an allowed address; see --notify-allow");
            return Err(Failure::Permanent(cause));
        }
        Ok(allowed)
    }

    async fn token_for(&self, trust_id: &str) -> Result<HeaderValue, Failure> {
        let Some(keystone) = &self.keystone else {
            return Err(Failure::Temporary("this node has no --keystone-url".into()));
        };
        let token = keystone.token_for_trust(trust_id).await;
        token.map_err(|error| Failure::Temporary(error.to_string()))
    }
}
