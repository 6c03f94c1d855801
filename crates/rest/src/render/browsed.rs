//! A message as an operator sees it: with its details, and with its state.

use std::collections::BTreeMap;

use quorate_state_machine::proto::Envelope;
use quorate_state_machine::{Message, MessageState, MessageStatus};

use super::details::{self, rfc_3339};
use super::reply::JsonText;

/// About what the fields add to a message's body, its details and its queue's path.
pub(crate) const FIELDS_BYTES: usize = 512;

/// The `href` names no claim, since looking at a message is no way to come by its claim.
pub(crate) fn write(
    out: &mut JsonText,
    queue_path: &str,
    message: &Message,
    status: MessageStatus,
) {
    out.raw(r#"{"id":""#).display(message.id);
    out.raw(r#"","href":""#).raw(queue_path);
    out.raw("/messages/").display(message.id);

    let state = match status.state {
        MessageState::Free => "free",
        MessageState::Claimed => "claimed",
        MessageState::Delayed => "delayed",
    };
    out.raw(r#"","state":"#).value(state);
    out.raw(r#","until":"#)
        .value(&status.until_ms.map(rfc_3339));
    if status.is_blocked {
        out.raw(r#","blocked":true"#);
    }
    if status.has_tenant {
        out.raw(r#","group_is_tenant":true"#);
    }
    out.raw(r#","posted_at":"#)
        .value(&rfc_3339(status.posted_ms));

    out.raw(r#","claim_count":"#).value(&message.claim_count);
    details::write(out, message);
    write_attribute_types(out, message);

    out.raw(r#","ttl":"#).value(&message.ttl_s);
    out.raw(r#","age":"#).value(&message.age_s);
    out.raw(r#","body":"#).raw(&message.body).raw("}");
}

/// Only SQS gives an attribute a type other than a plain string.
fn write_attribute_types(out: &mut JsonText, message: &Message) {
    let Some(details) = &message.details else {
        return;
    };

    let envelope = Envelope::from_encoded(details.envelope.clone());
    let types: BTreeMap<_, _> = envelope
        .attributes
        .iter()
        .filter(|attribute| !attribute.data_type.is_empty())
        .map(|attribute| (&attribute.name, &attribute.data_type))
        .collect();
    if !types.is_empty() {
        out.raw(r#","attribute_types":"#).value(&types);
    }
}
