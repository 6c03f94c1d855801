//! The verbs that make a command. Brackets mark what is optional.

use goldenscript::Argument;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    Claim, Command, CreateQueue, Guard, Metadata, MetadataEdit, NewMessage, PatchMetadata, Pop, Post, RaiseVersion,
    Renew, ReplaceMetadata,
};
use quorate_state_machine::{ClientId, VERSION};

use super::Result;
use super::args::Args;
use super::names::Names;
use crate::commands::{self, MESSAGE_TTL_MAX_S};

pub fn parse(verb: &str, args: &mut Args, names: &Names) -> Result<Command> {
    match verb {
        "sweep" => Ok(commands::sweep()),
        // raise-version current|next|NUMBER
        "raise-version" => {
            let version = match args.word()?.as_str() {
                "current" => VERSION,
                "next" => VERSION + 1,
                number => number.parse()?,
            };
            Ok(commands::global(Action::RaiseVersion(RaiseVersion { version, ..Default::default() })))
        }
        // What a command of a later release decodes to.
        "unknown-command" => Ok(Command::default()),
        _ => Ok(commands::on(&args.word()?, queue_action(verb, args, names)?)),
    }
}

/// Each of these verbs is followed by a queue.
fn queue_action(verb: &str, args: &mut Args, names: &Names) -> Result<Action> {
    Ok(match verb {
        // create Q [KEY=VALUE...]
        "create" => Action::CreateQueue(CreateQueue { metadata: Some(metadata(args)?), ..Default::default() }),
        "delete-queue" => Action::DeleteQueue(Default::default()),
        "purge" => Action::PurgeQueue(Default::default()),
        "settle" => Action::Settle(Default::default()),
        // replace-metadata Q [KEY=VALUE...]
        "replace-metadata" => {
            Action::ReplaceMetadata(ReplaceMetadata { metadata: Some(metadata(args)?), ..Default::default() })
        }
        "patch" => Action::PatchMetadata(patch(args)?),
        "post" => Action::Post(post(args)?),
        // claim Q [limit=10] [ttl=60s] [grace=0s] [ttl_max=]
        "claim" => Action::Claim(Claim {
            ttl_s: args.seconds("ttl")?.unwrap_or(60),
            grace_s: args.seconds("grace")?.unwrap_or(0),
            message_ttl_max_s: args.seconds("ttl_max")?.unwrap_or(MESSAGE_TTL_MAX_S),
            ..commands::claim(args.value("limit")?.unwrap_or(10))
        }),
        // renew Q CLAIM [ttl=] [grace=0s] [ttl_max=]
        "renew" => Action::Renew(Renew {
            claim: Some(names.claim(&args.word()?)?),
            ttl_s: args.seconds("ttl")?,
            grace_s: args.seconds("grace")?.unwrap_or(0),
            message_ttl_max_s: args.seconds("ttl_max")?.unwrap_or(MESSAGE_TTL_MAX_S),
            ..Default::default()
        }),
        // release Q CLAIM
        "release" => Action::Release(commands::release(names.claim(&args.word()?)?)),
        // delete Q MESSAGE... [claim=CLAIM...] [unguarded]
        "delete" => {
            let unguarded = args.flag("unguarded");
            let ids = args.words().iter().map(|name| Ok(names.message(name)?.0)).collect::<Result<_>>()?;
            let claims = std::iter::from_fn(|| args.text("claim")).map(|name| names.claim(&name));
            let mut delete = commands::delete(ids, claims.collect::<Result<_>>()?);
            if unguarded {
                delete.set_guard(Guard::None);
            }
            Action::Delete(delete)
        }
        // pop Q [limit=10]
        "pop" => Action::Pop(Pop { limit: args.value("limit")?.unwrap_or(10), ..Default::default() }),
        _ => return Err(format!("unknown verb {verb}").into()),
    })
}

/// post Q BODY...|count=N [body_bytes=0] [ttl=] [delay=] [client=0] [request_bytes=0] [v1]
///
/// A `v1` post neither makes the queue nor heeds its policy.
fn post(args: &mut Args) -> Result<Post> {
    let is_v1 = args.flag("v1");
    let bodies = match args.value("count")? {
        Some(count) => vec!["x".repeat(args.value("body_bytes")?.unwrap_or(0)); count],
        None => args.words(),
    };
    let (ttl_s, delay_s) = (args.seconds("ttl")?, args.seconds("delay")?);
    let (client_high, client_low) = ClientId(args.value("client")?.unwrap_or(0)).halves();
    let messages = bodies.iter().map(|body| NewMessage { ttl_s, delay_s, ..commands::message(body) });
    Ok(Post {
        client_high,
        client_low,
        create_queue: !is_v1,
        use_policy: !is_v1,
        request_bytes: args.value("request_bytes")?.unwrap_or(0),
        ..commands::post(messages.collect())
    })
}

/// patch Q [add KEY=VALUE | replace KEY=VALUE | remove KEY]... [bytes_max=]
fn patch(args: &mut Args) -> Result<PatchMetadata> {
    let bytes_max = args.value("bytes_max")?.unwrap_or(65536);
    let edit = |pair: &[Argument]| {
        let (key, value, must_exist) = match (pair[0].to_string().as_str(), pair.get(1)) {
            ("add", Some(Argument::KeyValue(key, value))) => (key, Some(json(value)), false),
            ("replace", Some(Argument::KeyValue(key, value))) => (key, Some(json(value)), true),
            ("remove", Some(Argument::Positional(key))) => (key, None, true),
            _ => return Err(format!("bad edit {pair:?}").into()),
        };
        Ok(MetadataEdit { key: key.clone(), value, must_exist, ..Default::default() })
    };
    let edits = std::mem::take(&mut args.0).chunks(2).map(edit).collect::<Result<_>>()?;
    Ok(PatchMetadata { edits, bytes_max, ..Default::default() })
}

fn metadata(args: &mut Args) -> Result<Metadata> {
    let args = std::mem::take(&mut args.0);
    let entries = args.iter().map(|arg| match arg {
        Argument::KeyValue(key, value) => Ok((key.as_str(), json(value))),
        _ => Err(format!("{arg} is not KEY=VALUE").into()),
    });
    Ok(commands::metadata(entries.collect::<Result<Vec<_>>>()?))
}

/// Whatever is not a number is a string.
fn json(value: &str) -> String {
    if value.parse::<u64>().is_ok() { value.into() } else { format!("\"{value}\"") }
}
