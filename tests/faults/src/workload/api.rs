//! Turns an operation into HTTP, and the reply into an outcome.

use std::time::Duration;

use jiff::Timestamp;
use quorate_client::{Client, Error, Reply};
use serde::Deserialize;
use serde_json::{Value, json};

use super::bodies::{Body, MESSAGE_TTL_S, token_of};
use super::replies::outcome_of;
use super::sqs;
use crate::history::{Due, Message, Op, Outcome, Token};

pub const PAGE_LIMIT: usize = 1000;

#[derive(Deserialize)]
struct MessageJson {
    id: String,
    href: String,
    body: Value,
}

#[derive(Deserialize)]
struct Page {
    messages: Vec<MessageJson>,
}

#[derive(Deserialize)]
struct Posted {
    resources: Vec<String>,
}

impl From<MessageJson> for Message {
    fn from(json: MessageJson) -> Self {
        Self {
            id: json.id,
            token: token_of(json.body),
            claim: json
                .href
                .split_once("claim_id=")
                .map(|(_, claim)| claim.to_owned()),
        }
    }
}

pub async fn perform(client: &mut Client, queue: &str, key: Option<u64>, op: &Op) -> Outcome {
    let path = format!("/v2/queues/{queue}");
    let request = match op {
        Op::Post {
            tokens,
            body_bytes,
            group,
            priority,
            due,
        } => {
            let group = group.map(|group| group.to_string());
            let message = |&token| {
                let body = Body::new(token, *body_bytes);
                let mut message = json!({"ttl": MESSAGE_TTL_S, "group": group, "body": body});
                if let Some(priority) = priority {
                    message["priority"] = json!(priority);
                }
                if let Some((field, value)) = due.map(schedule_field) {
                    message[field] = value;
                }
                message
            };
            let messages: Vec<_> = tokens.iter().map(message).collect();
            client
                .post(path + "/messages")
                .json(&json!({"messages": messages}))
        }
        Op::Claim {
            limit,
            ttl_s,
            wait_s,
        } => {
            let request = client
                .post(format!("{path}/claims?limit={limit}&wait={wait_s}"))
                .json(&json!({"ttl": ttl_s}));
            if *wait_s == 0 {
                request
            } else {
                request.timeout(Duration::from_secs(wait_s + 30))
            }
        }
        Op::Delete { message, claim } => {
            client.delete(format!("{path}/messages/{}?claim_id={claim}", message.id))
        }
        Op::Release { claim, delay_s } => {
            client.delete(format!("{path}/claims/{claim}?delay={delay_s}"))
        }
        Op::Reject { claim } => client.delete(format!("{path}/claims/{claim}?dead_letter=true")),
        Op::Read { message } => client.get(format!("{path}/messages/{}", message.id)),
        Op::List => return list(client, &path).await,
        Op::Redrive => client.post(path + "/redrive"),
        Op::Sqs(action) => return sqs::api::perform(client, queue, action).await,
        Op::Notify { .. } => unreachable!("only nodes notify"),
    };
    let request = match key {
        Some(key) => request.header("idempotency-key", key.into()),
        None => request,
    };
    interpret(op, request.send().await)
}

fn schedule_field(due: Due) -> (&'static str, Value) {
    match due {
        Due::In { seconds } => ("deliver_in", json!(seconds)),
        Due::At { unix_ms, .. } => {
            let time = Timestamp::from_millisecond(unix_ms).expect("it is near the present");
            ("deliver_at", json!(time.to_string()))
        }
    }
}

async fn list(client: &mut Client, path: &str) -> Outcome {
    let mut all: Vec<Message> = Vec::new();
    loop {
        let marker = all
            .last()
            .map_or(String::new(), |last| format!("&marker={}", last.id));
        let everything = "echo=true&include_claimed=true&include_delayed=true";
        let request = client.get(format!(
            "{path}/messages?{everything}&limit={PAGE_LIMIT}{marker}"
        ));
        let page = match interpret(&Op::List, request.send().await) {
            Outcome::Messages(page) => page,
            other => return other,
        };
        let is_last = page.len() < PAGE_LIMIT;
        all.extend(page);
        if is_last {
            return Outcome::Messages(all);
        }
    }
}

fn interpret(op: &Op, result: Result<Reply, Error>) -> Outcome {
    outcome_of(result, |reply| interpret_reply(op, reply))
}

/// `None` for a reply that the API does not allow.
fn interpret_reply(op: &Op, reply: &Reply) -> Option<Outcome> {
    Some(match (op, reply.status.as_u16()) {
        (_, 503) => {
            reply.header("retry-after")?;
            let error: Value = reply.parse().ok()?;
            let reason = error["description"].as_str()?.to_owned();
            if error["may_have_happened"].as_bool()? {
                Outcome::Unknown(reason)
            } else {
                Outcome::Unavailable(reason)
            }
        }
        (Op::Post { tokens, .. }, 201) => {
            let paths = reply.parse::<Posted>().ok()?.resources;
            if paths.len() != tokens.len() {
                return None;
            }
            let message = |(path, &token): (&String, &Token)| {
                Some(Message {
                    id: path.rsplit_once('/')?.1.to_owned(),
                    token: Some(token),
                    claim: None,
                })
            };
            let messages = paths.iter().zip(tokens).map(message);
            Outcome::Messages(messages.collect::<Option<_>>()?)
        }
        (Op::Claim { limit, .. }, 201) => {
            let messages = messages_in(reply)?;
            let claim = messages.first()?.claim.as_ref()?;
            let is_sound = messages.len() <= *limit
                && messages
                    .iter()
                    .all(|other| other.claim.as_ref() == Some(claim));
            is_sound.then_some(Outcome::Messages(messages))?
        }
        (Op::Redrive, 200) => Outcome::Moved(reply.parse::<Value>().ok()?["moved"].as_u64()?),
        (Op::List, 200) => Outcome::Messages(messages_in(reply)?),
        (Op::Read { .. }, 200) => {
            Outcome::Messages(vec![reply.parse::<MessageJson>().ok()?.into()])
        }
        (Op::Claim { .. }, 204) | (Op::Read { .. }, 404) => Outcome::Messages(Vec::new()),
        (Op::Delete { .. } | Op::Release { .. } | Op::Reject { .. }, 204) => Outcome::Done,
        (Op::Delete { .. }, 400 | 403) | (Op::Reject { .. }, 404) => Outcome::Denied,
        _ => return None,
    })
}

fn messages_in(reply: &Reply) -> Option<Vec<Message>> {
    let page: Page = reply.parse().ok()?;
    Some(page.messages.into_iter().map(Message::from).collect())
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, HeaderValue, header::RETRY_AFTER};

    use super::*;

    fn outcome(status: u16, body: Value) -> Outcome {
        let headers = HeaderMap::from_iter([(RETRY_AFTER, HeaderValue::from_static("1"))]);
        interpret(
            &Op::List,
            Ok(Reply {
                status: status.try_into().unwrap(),
                headers,
                body: body.to_string().into(),
            }),
        )
    }

    #[test]
    fn the_only_valid_server_error_is_a_503_that_says_what_happened() {
        let error =
            |may_have_happened| json!({"description": "", "may_have_happened": may_have_happened});
        assert!(matches!(
            outcome(503, error(Some(false))),
            Outcome::Unavailable(_)
        ));
        assert!(matches!(
            outcome(503, error(Some(true))),
            Outcome::Unknown(_)
        ));
        assert!(matches!(outcome(503, error(None)), Outcome::Invalid(_)));
        assert!(matches!(
            outcome(500, error(Some(false))),
            Outcome::Invalid(_)
        ));
    }

    #[test]
    fn a_changed_body_has_no_token() {
        let token = |body| {
            outcome(
                200,
                json!({"messages": [{"id": "m", "href": "", "body": body}]}),
            )
            .messages()[0]
                .token
        };
        assert_eq!(token(Body::new(7, 40)), Some(7));
        assert_eq!(
            token(Body {
                token: 7,
                ..Body::new(8, 40)
            }),
            None
        );
    }
}
