//! Outcomes as the text that scripts expect.

use quorate_state_machine::proto::{Metadata, SubscriptionRecord, TokenRecord};
use quorate_state_machine::{Message, Outcome, Refusal};

use super::names::Names;
use super::sqs;

pub fn outcome(names: &mut Names, outcome: &Outcome, now_ms: u64) -> String {
    match outcome {
        Outcome::Done => "done".into(),
        Outcome::QueueCreated => "created".into(),
        Outcome::Metadata(entries) => metadata(entries),
        Outcome::Posted(ids) => format!(
            "posted {}",
            list(ids.iter().map(|id| names.of_message(*id)).collect())
        ),
        Outcome::Claimed(None) => "nothing to claim".into(),
        Outcome::Claimed(Some(claim)) => {
            let until = time(now_ms + u64::from(claim.ttl_s) * 1000);
            format!(
                "{} holds {} until {until}",
                names.of_claim(claim.id),
                messages(names, &claim.messages)
            )
        }
        Outcome::Popped(popped) => format!("popped {}", messages(names, popped)),
        Outcome::Deleted(count) => format!("deleted {count}"),
        Outcome::Token(record) => token(record),
        Outcome::Cascade(cascade) => {
            let suffix = if cascade.is_partial { ", partial" } else { "" };
            format!("revoked {:?}{suffix}", cascade.revoked)
        }
        Outcome::Subscription(record) => subscription(names, record),
        Outcome::Redriven {
            moved,
            skipped,
            rest,
        } => {
            names.redrive_rest = *rest;
            let suffix = rest.map_or("", |_| ", to be resumed");
            format!("moved {moved}, skipped {skipped}{suffix}")
        }
        Outcome::Sent(results) => sqs::sent(names, results),
        Outcome::Received { deliveries, wait_s } => sqs::received(names, deliveries, *wait_s),
        Outcome::Receipts(results) => sqs::receipt_results(results),
        Outcome::MoveTask(task) => sqs::move_task(task),
        Outcome::Refused(why) => format!("refused: {}", refusal(names, why)),
        other => format!("{other:?}").to_lowercase(),
    }
}

fn refusal(names: &mut Names, refusal: &Refusal) -> String {
    match refusal {
        Refusal::NoSuchQueue => "no such queue".into(),
        Refusal::NoSuchClaim => "no such claim".into(),
        Refusal::MessageClaimed(id) => format!("{} is claimed", names.of_message(*id)),
        Refusal::HeldByAnotherClaim(id) => format!("another claim holds {}", names.of_message(*id)),
        Refusal::ClaimDoesNotHold(id) => {
            format!("that claim does not hold {}", names.of_message(*id))
        }
        other => format!("{other:?}"),
    }
}

pub fn token(token: &TokenRecord) -> String {
    format!(
        "token {} until {}",
        token.id,
        token.expires_ms.map_or("revoked".into(), time)
    )
}

pub fn subscription(names: &mut Names, record: &SubscriptionRecord) -> String {
    let name = names.of_subscription(record.id);
    let consent = if record.confirmed { ", confirmed" } else { "" };
    format!(
        "{name} to {} until {}{consent}",
        record.subscriber,
        time(record.ends_ms)
    )
}

/// Names, each with its body if that is short text.
pub fn messages(names: &mut Names, messages: &[Message]) -> String {
    list(messages.iter().map(|one| brief(names, one)).collect())
}

pub fn brief(names: &mut Names, message: &Message) -> String {
    let name = names.of_message(message.id);
    match message.body.len() {
        1..=32 if message.body.iter().all(u8::is_ascii_graphic) => {
            format!("{name}={}", String::from_utf8_lossy(&message.body))
        }
        _ => name,
    }
}

pub fn message_in_full(names: &mut Names, message: &Message) -> String {
    let Message {
        ttl_s,
        age_s,
        claim_count: tries,
        ..
    } = message;
    let name = names.of_message(message.id);
    let body = String::from_utf8_lossy(&message.body);
    let holder = message.claim.map_or("unclaimed".into(), |claim| {
        format!("held by {}", names.of_claim(claim))
    });
    format!("{name}={body} ttl={ttl_s}s age={age_s}s claims={tries} {holder}")
}

pub fn tries(names: &mut Names, message: &Message) -> String {
    format!(
        "{} tries={}",
        names.of_message(message.id),
        message.claim_count
    )
}

/// What `detailed=true` adds, leaving out what a message does not have.
pub fn details(names: &mut Names, message: &Message) -> String {
    let mut line = format!(
        "{} priority={}",
        names.of_message(message.id),
        message.priority()
    );
    let Some(details) = &message.details else {
        return line;
    };

    if let Some(at_ms) = details.deliver_at_ms {
        line += &format!(" deliver_at={}", time(at_ms));
    }
    if !details.error.is_empty() {
        line += &format!(" error={}", details.error);
    }
    if let Some(dead) = &details.dead_letter {
        let at = dead.at_ms.map_or("an unknown time".into(), time);
        line += &format!(
            " from {} at {at}: {:?}, claims={}",
            dead.queue, dead.reason, dead.tries
        );
    }
    line
}

pub fn metadata(metadata: &Metadata) -> String {
    let entries: Vec<_> = metadata
        .entries
        .iter()
        .map(|entry| format!("{}: {}", entry.key, entry.value))
        .collect();
    format!("{{{}}}", entries.join(", "))
}

pub fn list(items: Vec<String>) -> String {
    match items.as_slice() {
        [first, .., last] if items.len() > 10 => {
            format!("[{first} .. {last}, {} in all]", items.len())
        }
        _ => format!("[{}]", items.join(" ")),
    }
}

pub fn time(ms: u64) -> String {
    format!("{}s", ms as f64 / 1000.0)
}
