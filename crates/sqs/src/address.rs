//! Accounts, and the URLs and ARNs that clients name queues by.

use std::fmt;

use http::header::HOST;
use http::request::Parts;
use http::uri::Authority;
use quorate_auth::DEFAULT_PROJECT;
use sha2::{Digest, Sha256};

use crate::error::{SqsError, SqsResult};

const ACCOUNT_DIGITS: usize = 12;
/// The longest name in DNS, and a port. A listing repeats it a thousand times.
const HOST_BYTES_MAX: usize = 253 + ":65535".len();

/// A project's number in URLs and ARNs. It grants nothing, since keys decide the project.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Account(u64);

impl Account {
    /// Clients keep URLs in their settings, so this rule must never change.
    pub fn of(project: &str) -> Self {
        if project == DEFAULT_PROJECT {
            return Self(0);
        }
        let hash = Sha256::digest(project);
        let number = u64::from_be_bytes(std::array::from_fn(|index| hash[index]));
        // It never begins with a zero, which a settings file might drop.
        Self(100_000_000_000 + number % 900_000_000_000)
    }

    pub fn is(self, text: &str) -> bool {
        is_account(text) && text.parse() == Ok(self.0)
    }
}

impl fmt::Display for Account {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:0ACCOUNT_DIGITS$}", self.0)
    }
}

pub(crate) fn is_account(text: &str) -> bool {
    text.len() == ACCOUNT_DIGITS && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// What the URLs of queues begin with. Some clients connect to it, so it must be what they reach.
pub(crate) fn origin(
    public_url: Option<&str>,
    has_tls: bool,
    request: &Parts,
) -> SqsResult<String> {
    if let Some(url) = public_url {
        return Ok(url.to_owned());
    }

    // The header comes first, as it does for the signature.
    let host = match request.headers.get(HOST) {
        Some(host) => Authority::try_from(host.as_bytes()).ok(),
        None => request.uri.authority().cloned(),
    };
    let host = host.filter(|host| host.as_str().len() <= HOST_BYTES_MAX);
    let host = host.ok_or_else(|| SqsError::invalid("The Host header is missing or invalid."))?;
    let scheme = if has_tls { "https" } else { "http" };
    Ok(format!("{scheme}://{host}"))
}

/// The account, if there is one, and the name in a queue's URL, its path or its bare name.
pub(crate) fn split_url(url: &str) -> (Option<&str>, &str) {
    let path = match url.split_once("://") {
        Some((_, rest)) => rest.split_once('/').map_or("", |(_, path)| path),
        None => url,
    };
    let mut segments = path.trim_end_matches('/').rsplit('/');
    let name = segments.next().unwrap_or_default();
    let account = segments.next().filter(|account| !account.is_empty());
    (account, name)
}

/// The parts of `arn:aws:sqs:REGION:ACCOUNT:NAME` that say which queue it is.
pub(crate) struct Arn<'a> {
    pub account: &'a str,
    pub name: &'a str,
}

impl<'a> Arn<'a> {
    /// `None` if the text is not the ARN of a queue.
    pub fn parse(text: &'a str) -> Option<Self> {
        let parts: Vec<&str> = text.splitn(7, ':').collect();
        match parts[..] {
            ["arn", _partition, "sqs", _region, account, name] => Some(Self { account, name }),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_accounts_of_projects_never_change() {
        assert_eq!(Account::of("default").to_string(), "000000000000");
        assert_eq!(Account::of("shop").to_string(), "362489073725");
    }
}
