//! `quorate queue peek`: shows messages with their history.

use anyhow::bail;
use clap::{Args, value_parser};
use quorate_state_machine::metadata::DEAD_LETTER_QUEUE;
use serde_json::value::RawValue;

use super::browse::{Message, PAGE_SIZE_MAX, Pages, State};
use crate::commands::common::{Common, counted};
use crate::output::{self, json_in_one_line, printable};

/// More would push the other messages off the screen.
const BODY_CHARS_MAX: usize = 500;

#[derive(Args)]
pub struct Arguments {
    name: String,
    /// Which messages to show
    #[arg(long, default_value = "all")]
    state: State,
    /// The most messages to show
    #[arg(
        long,
        value_name = "N",
        default_value_t = 10,
        value_parser = value_parser!(u32).range(1..=i64::from(PAGE_SIZE_MAX))
    )]
    limit: u32,
    #[command(flatten)]
    pub(super) common: Common,
}

pub async fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let name = &arguments.name;
    let client = arguments.common.remote.client()?;
    let mut pages = Pages::new(client, name, arguments.state, arguments.limit);

    let limit = arguments.limit as usize;
    let mut messages = Vec::new();
    let mut holder = name.clone();
    while messages.len() < limit
        && let Some(page) = pages.next().await?
    {
        let Some(queue) = page.queue else {
            bail!(
                "{name} has no dead-letter queue of its own (no {DEAD_LETTER_QUEUE}); \
                 leave out --state to see what it holds"
            );
        };
        holder = queue;
        messages.extend(page.messages);
    }
    let may_have_more = messages.len() > limit || pages.may_have_more();
    messages.truncate(limit);

    if arguments.common.json {
        return print_json(&messages);
    }
    for message in &messages {
        for line in describe(&serde_json::from_str(message.get())?) {
            output::line(printable(&line))?;
        }
        output::line("")?;
    }

    let count = counted(messages.len() as u64, "message");
    let more = match may_have_more {
        true => " There may be more: raise --limit, or use `quorate queue export`.",
        false => "",
    };
    output::line(printable(&format!("Showed {count} of {holder}.{more}")))
}

/// An array with one message a line.
fn print_json(messages: &[Box<RawValue>]) -> anyhow::Result<()> {
    output::line("[")?;
    for (index, message) in messages.iter().enumerate() {
        let comma = if index + 1 < messages.len() { "," } else { "" };
        output::line(format_args!("  {}{comma}", json_in_one_line(message.get())))?;
    }
    output::line("]")
}

fn describe(message: &Message) -> Vec<String> {
    let mut heading = format!("{}  {}", message.id, message.state);
    if let Some(until) = &message.until {
        heading += &format!(" until {until}");
    }
    if message.blocked {
        heading += ", behind another of its group";
    }

    let life_left_s = u64::from(message.ttl).saturating_sub(message.age);
    let life = format!("{} s, of which {life_left_s} are left", message.ttl);
    let death = message.dead_letter.as_ref().map(|dead| {
        let time = dead.at.as_deref().unwrap_or("an unknown time");
        let claims = counted(dead.claim_count.into(), "claim");
        format!(
            "from {} at {time}, after {claims}: {}",
            dead.queue, dead.reason
        )
    });

    let group_label = if message.group_is_tenant {
        "tenant"
    } else {
        "group"
    };
    let mut fields = vec![
        ("posted", message.posted_at.clone()),
        ("scheduled", message.deliver_at.clone()),
        ("ttl", Some(life)),
        ("priority", Some(message.priority.to_string())),
        (group_label, message.group.clone()),
        ("tries", Some(message.claim_count.to_string())),
        ("last error", message.error.clone()),
        ("dead letter", death),
    ];
    for (name, value) in &message.attributes {
        fields.push(("attribute", Some(shortened(&format!("{name}={value}")))));
    }
    let body = json_in_one_line(message.body.get());
    fields.push(("body", Some(shortened(&body))));

    let lines = fields
        .into_iter()
        .filter_map(|(name, value)| Some(format!("  {name:<12} {}", value?)));
    [heading].into_iter().chain(lines).collect()
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(BODY_CHARS_MAX) {
        Some((end, _)) => format!("{}... (cut short; --json has it all)", &text[..end]),
        None => text.to_owned(),
    }
}
