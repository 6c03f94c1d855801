//! Posts notifications to http and https subscribers.

use std::net::SocketAddr;
use std::num::IntErrorKind;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use http::header::{DATE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, StatusCode};
use quorate_auth::{AuthError, Keystone};
use quorate_client::{Client, Error, RootCertificates, Url};

use crate::egress::Egress;
use crate::failure::{Failure, Kind, in_time};
use crate::lookup::Resolver;
use crate::settings::Settings;
use crate::text::Outgoing;

const USER_AGENT: &str = concat!("quorate/", env!("CARGO_PKG_VERSION"));
const RETRY_AFTER_MAX_S: u64 = 3600;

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
            .with_header("user-agent", HeaderValue::from_static(USER_AGENT))
            .with_headers(headers);

        match trust_id {
            Some(trust_id) => {
                Ok(client.with_header("x-auth-token", self.token_for(trust_id).await?))
            }
            None => Ok(client),
        }
    }

    pub async fn post(
        &self,
        mut client: Client,
        target: &str,
        outgoing: Outgoing,
        signature: Option<String>,
    ) -> Result<(), Failure> {
        let Outgoing {
            id,
            now_unix_ms,
            text,
        } = outgoing;
        let ascii = |text: String| HeaderValue::try_from(text).expect("it is hex or base64");
        let mut request = client
            .post(target)
            .timeout(self.timeout)
            .header("webhook-id", ascii(id))
            .header("webhook-timestamp", (now_unix_ms / 1000).into());
        if let Some(signature) = signature {
            request = request.header("webhook-signature", ascii(signature));
        }

        let bytes = text.bytes() as u64;
        let reply = request.head_of_parts(text.into_parts(), bytes).await;
        let reply = reply.map_err(unanswered)?;
        let status = reply.status;
        if status.is_success() {
            return Ok(());
        }

        let is_temporary = status.is_server_error()
            || status == StatusCode::REQUEST_TIMEOUT
            || status == StatusCode::TOO_MANY_REQUESTS;
        let kind = if !is_temporary {
            // A redirect too: following it would get round the check of the address.
            Kind::Permanent
        } else if let Some(wait_s) = retry_after_s(&reply.headers, now_unix_ms) {
            Kind::Throttled { wait_s }
        } else {
            Kind::Temporary
        };
        Err(Failure::new(kind, format!("it answered {status}")))
    }

    async fn allowed_addresses(
        &self,
        project: &str,
        origin: &Url,
    ) -> Result<Vec<SocketAddr>, Failure> {
        let (host, port) = origin.socket_address();
        // One text for both failures, which must not tell a tenant what internal names exist.
        let no_address = |kind| {
            let text = format!(
                "{host} has no address that webhooks may go to; \
                 check the name, or ask the operator about --notify-allow"
            );
            Failure::new(kind, text)
        };
        let found = self.resolver.look_up(project, host).await;
        let found = found.map_err(|error| {
            no_address(Kind::Temporary).with_detail(format_args!("the lookup failed: {error}"))
        })?;

        let allowed: Vec<_> = found
            .into_iter()
            .filter(|&address| self.egress.allows(address))
            .map(|address| SocketAddr::new(address, port))
            .collect();
        if allowed.is_empty() {
            return Err(no_address(Kind::Permanent).with_detail("all its addresses are denied"));
        }
        Ok(allowed)
    }

    async fn token_for(&self, trust_id: &str) -> Result<HeaderValue, Failure> {
        let Some(keystone) = &self.keystone else {
            let failure = Failure::new(Kind::SetUp, "this cluster is not set up to use Keystone");
            return Err(failure.with_detail("this node has no --keystone-url"));
        };
        keystone
            .token_for_trust(trust_id)
            .await
            .map_err(|error| match error {
                AuthError::Invalid => Failure::new(Kind::Temporary, "Keystone refused the trust"),
                AuthError::CannotCheck(cause) => {
                    let text =
                        "this cluster cannot log in to Keystone; the operator's log says why";
                    Failure::new(Kind::SetUp, text).with_detail(cause)
                }
            })
    }
}

/// The client's own text has the URL, any part of which may be a secret.
fn unanswered(error: Error) -> Failure {
    let text = match error {
        Error::NotSent { cause, .. } => format!("cannot connect: {cause}"),
        Error::NoReply { cause, .. } => format!("no reply: {cause}"),
        _ => "the request cannot be sent".into(),
    };
    Failure::new(Kind::Temporary, text)
}

/// The wait that a reply asks for, in seconds or as a date (RFC 9110, section 10.2.3). `None` if it
/// asks for none.
fn retry_after_s(headers: &HeaderMap, now_unix_ms: u64) -> Option<u32> {
    let header = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(header(name)?).ok();

    let wait_s = match header(RETRY_AFTER)?.parse::<u64>() {
        Ok(wait_s) => wait_s,
        Err(error) if *error.kind() == IntErrorKind::PosOverflow => u64::MAX,
        Err(_) => {
            // The subscriber's clock may be off, so its own date is the better start.
            let now = date(DATE).unwrap_or(UNIX_EPOCH + Duration::from_secs(now_unix_ms / 1000));
            date(RETRY_AFTER)?.duration_since(now).ok()?.as_secs()
        }
    };
    (wait_s > 0).then(|| wait_s.min(RETRY_AFTER_MAX_S) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_is_bounded() {
        // Sun, 06 Nov 1994 08:49:37 GMT.
        let now_unix_ms = 784_111_777_000;
        let mut headers = HeaderMap::new();
        for (text, expected) in [
            ("120", Some(120)),
            ("86400", Some(3600)),
            ("99999999999999999999999999", Some(3600)),
            ("Sun, 06 Nov 1994 08:50:37 GMT", Some(60)),
            ("Sunday, 06-Nov-94 08:50:37 GMT", Some(60)),
            ("Sun Nov  6 08:50:37 1994", Some(60)),
            ("Fri, 31 Dec 9999 23:59:59 GMT", Some(3600)),
            ("Sun, 06 Nov 1994 08:00:00 GMT", None),
            ("0", None),
            ("-5", None),
            ("soon", None),
        ] {
            headers.insert(RETRY_AFTER, HeaderValue::from_static(text));
            assert_eq!(retry_after_s(&headers, now_unix_ms), expected, "{text}");
        }

        headers.insert(
            RETRY_AFTER,
            "Sun, 06 Nov 1994 08:00:30 GMT".parse().unwrap(),
        );
        headers.insert(DATE, "Sun, 06 Nov 1994 08:00:00 GMT".parse().unwrap());
        assert_eq!(retry_after_s(&headers, now_unix_ms), Some(30));
    }

    #[tokio::test]
    async fn only_the_log_tells_an_unknown_name_from_a_denied_one() {
        let failure_with = async |resolver| {
            let webhooks = Webhooks {
                timeout: Duration::from_secs(1),
                egress: Egress {
                    allow: Vec::new(),
                    deny: Vec::new(),
                },
                roots: RootCertificates::new(None).unwrap(),
                keystone: None,
                resolver,
            };
            let origin: Url = "http://db.test".parse().unwrap();
            webhooks.allowed_addresses("p", &origin).await.unwrap_err()
        };

        let unknown = Resolver::asking(4, |_| Err(std::io::Error::other("no such name")));
        let unknown = failure_with(unknown).await;
        let denied = Resolver::asking(4, |_| Ok(vec![[127, 0, 0, 1].into()]));
        let denied = failure_with(denied).await;
        assert_eq!(unknown.text, denied.text);
        assert_eq!(unknown.detail.unwrap(), "the lookup failed: no such name");
        assert_eq!(denied.detail.unwrap(), "all its addresses are denied");
    }
}
