//! `quorate queue export`: writes a queue's messages as lines that `quorate post` takes back.

use anyhow::Context;
use clap::Args;
use quorate_state_machine::DEFAULT_PRIORITY;
use serde::Serialize;
use serde_json::value::to_raw_value;

use super::browse::{DeadLetter, Message, PAGE_SIZE_MAX, Pages, State};
use crate::commands::common::counted;
use crate::export_line::{ExportLine, FORMAT};
use crate::output;
use crate::remote::Remote;

/// The default of `--max-post-bytes`. SQS takes larger messages.
const USUAL_POST_BYTES_MAX: usize = 256 << 10;
/// Covers a message's other fields, and the JSON around it.
const FIELD_BYTES: usize = 256;

#[derive(Args)]
pub struct Arguments {
    name: String,
    /// Which messages to write
    #[arg(long, default_value = "all")]
    state: State,
    #[command(flatten)]
    pub(super) remote: Remote,
}

#[derive(Serialize)]
struct History<'a> {
    id: &'a str,
    state: &'a str,
    posted_at: Option<&'a str>,
    claim_count: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dead_letter: Option<&'a DeadLetter>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tenant: Option<&'a str>,
}

pub async fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let client = arguments.remote.client()?;
    let mut pages = Pages::new(client, &arguments.name, arguments.state, PAGE_SIZE_MAX);
    let mut count = 0;
    let mut largest_bytes = 0;

    loop {
        let incomplete = || format!("the export is incomplete, at {}", counted(count, "message"));
        let Some(page) = pages.next().await.with_context(incomplete)? else {
            break;
        };

        let mut lines = Vec::new();
        for json in page.messages {
            let message: Message = serde_json::from_str(json.get())?;
            largest_bytes = largest_bytes.max(post_bytes(&message));
            lines.push(to_line(message)?.into_text()?);
        }
        if !lines.is_empty() {
            output::line(lines.join("\n"))?;
        }
        count += lines.len() as u64;
    }

    output::note(format_args!("exported {}", counted(count, "message")));
    if largest_bytes > USUAL_POST_BYTES_MAX {
        output::note(format_args!(
            "warning: to post the largest back, a node needs a --max-post-bytes of {largest_bytes}, \
             which is more than the default"
        ));
    }
    Ok(())
}

/// At least the size of a post that has only this message.
fn post_bytes(message: &Message) -> usize {
    let texts = (
        &message.group,
        &message.attributes,
        &message.attribute_types,
    );
    let text_bytes = serde_json::to_vec(&texts).map_or(0, |json| json.len());
    message.body.get().len() + text_bytes + FIELD_BYTES
}

fn to_line(message: Message) -> anyhow::Result<ExportLine> {
    let history = to_raw_value(&History {
        id: &message.id,
        state: &message.state,
        posted_at: message.posted_at.as_deref(),
        claim_count: message.claim_count,
        error: message.error.as_deref(),
        dead_letter: message.dead_letter.as_ref(),
        tenant: message.group.as_deref().filter(|_| message.group_is_tenant),
    })?;
    // A delay, such as that of a release, becomes a schedule, which any queue honours.
    let delayed_until = message.until.filter(|_| message.state == "delayed");

    Ok(ExportLine {
        quorate_export: FORMAT,
        history: Some(history),
        ttl: Some(message.ttl),
        deliver_at: delayed_until.or(message.deliver_at),
        priority: Some(message.priority).filter(|&priority| priority != DEFAULT_PRIORITY),
        // Posted as a group, a tenant's messages would be handed out one at a time.
        group: message.group.filter(|_| !message.group_is_tenant),
        attributes: message.attributes,
        attribute_types: message.attribute_types,
        body: message.body,
        exact_body: None,
    })
}
