//! The benchmark's requests in v2 of the REST API.

use http::{Method, StatusCode};
use quorate_client::{Error, Reply};
use serde::Deserialize;

use super::arguments::{Arguments, Deletes};
use super::protocol::{Delete, HOLD_S, Protocol, Route};

pub struct Rest {
    messages_path: String,
    claims_path: String,
    claim_terms: String,
    deletes: Deletes,
}

#[derive(Deserialize)]
struct Claimed<'a> {
    #[serde(borrow)]
    messages: Vec<Message<'a>>,
}

#[derive(Deserialize)]
struct Message<'a> {
    id: &'a str,
    href: &'a str,
}

impl Rest {
    pub fn new(arguments: &Arguments, queue_path: &str) -> Self {
        Self {
            messages_path: format!("{queue_path}/messages"),
            claims_path: format!("{queue_path}/claims?limit={}", arguments.batch),
            claim_terms: format!(r#"{{"ttl":{HOLD_S},"grace":60}}"#),
            deletes: arguments.deletes(),
        }
    }

    fn delete_path(&self, messages: &[Message<'_>]) -> String {
        // An href ends with `claim_id=ID`.
        let href = messages[0].href;
        match (self.deletes, href.rsplit_once('=')) {
            (Deletes::Bulk, Some((_, claim_id))) => {
                let ids: Vec<_> = messages.iter().map(|message| message.id).collect();
                let ids = ids.join(",");
                format!("{}?ids={ids}&claim_ids={claim_id}", self.messages_path)
            }
            _ => href.to_owned(),
        }
    }
}

impl Protocol for Rest {
    /// By hand, since serde would check each byte of the texts.
    fn post(&self, texts: &[&[u8]], body: &mut Vec<u8>) -> Route {
        body.extend(br#"{"messages":["#);
        for (index, text) in texts.iter().enumerate() {
            if index > 0 {
                body.push(b',');
            }
            body.extend(br#"{"body":""#);
            body.extend_from_slice(text);
            body.extend(br#""}"#);
        }
        body.extend(b"]}");

        Route::Rest(Method::POST, self.messages_path.clone())
    }

    fn claim(&self) -> (Route, &[u8]) {
        let route = Route::Rest(Method::POST, self.claims_path.clone());
        (route, self.claim_terms.as_bytes())
    }

    fn deletes(&self, claimed: &Reply) -> Result<Vec<Delete>, Error> {
        if claimed.status == StatusCode::NO_CONTENT {
            return Ok(Vec::new());
        }

        let messages = claimed.parse::<Claimed<'_>>()?.messages;
        let deletes = self.deletes.split(&messages).map(|messages| Delete {
            route: Route::Rest(Method::DELETE, self.delete_path(messages)),
            body: Vec::new(),
            message_count: messages.len() as u64,
        });
        Ok(deletes.collect())
    }
}
