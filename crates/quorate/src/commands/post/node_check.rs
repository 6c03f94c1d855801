//! Finds the nodes that are too old for schedules, priorities and attributes.
//!
//! Such a node ignores those fields and answers 201, so the post itself does not tell. Its OpenAPI
//! document does, and any role may read that.

use std::collections::HashSet;
use std::time::Duration;

use http::StatusCode;
use quorate_client::{Client, Error};

/// All four fields came in the same release.
const NEWER_FIELD: &str = "\"deliver_in\"";
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct NodeCheck {
    /// The URLs of the nodes that are known to have the fields.
    current: HashSet<String>,
}

impl NodeCheck {
    /// Asks all of the client's nodes, and passes over those that do not answer. The first is not
    /// enough: during an upgrade a new node answers 503, and the post would go on to an old one.
    pub async fn find_older_node(&mut self, client: &Client) -> Option<String> {
        let mut asked = HashSet::new();
        loop {
            let node = client.rotated(asked.len());
            let url = node.url().to_string();
            if !asked.insert(url.clone()) {
                return None;
            }
            if matches!(self.is_current(node).await, Ok(false)) {
                return Some(url);
            }
        }
    }

    /// Whether the node that the client is at has the fields.
    pub async fn is_current(&mut self, mut client: Client) -> Result<bool, Error> {
        let url = client.url().to_string();
        if self.current.contains(&url) {
            return Ok(true);
        }

        let reply = client.get("/openapi.json").timeout(TIMEOUT).send().await?;
        if reply.status == StatusCode::NOT_FOUND {
            return Ok(false);
        }

        let document = reply.into_expected(&[StatusCode::OK])?.body;
        let is_current = String::from_utf8_lossy(&document).contains(NEWER_FIELD);
        if is_current {
            self.current.insert(url);
        }
        Ok(is_current)
    }
}
