//! The verbs that make a command. Brackets mark what is optional.

use goldenscript::Argument;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::new_message::Due;
use quorate_state_machine::proto::{
    Claim, Command, CreateQueue, CreateToken, FinishDeliveries, ForgetTrusts, Guard, Idempotency,
    Metadata, MetadataEdit, NewMessage, NoteSignedUrl, Notify, PatchMetadata, Pop, Post,
    PurgeQueue, Quota, Redrive, Release, Renew, ReplaceMetadata, RevokeToken, SetSigningKey,
    Subscribe, SubscriptionRecord, TokenRecord, Unsubscribe, UpdateSubscription,
};
use quorate_state_machine::{ClientId, VERSION, View, urls_id};

use super::Result;
use super::args::Args;
use super::names::Names;
use super::sqs;
use crate::commands::{self, MESSAGE_TTL_MAX_S};

/// Any command takes [token=|url_of=] [quota_queues=] [quota_bytes=] [disk_low] [key=
/// [fingerprint=0] [window=300s]].
pub fn parse(verb: &str, args: &mut Args, names: &Names, view: &View<'_>) -> Result<Command> {
    let url_id = args.value("url_of")?.map(urls_id);
    let token_id = args.value("token")?.or(url_id).unwrap_or(0);
    let must_not_grow = args.flag("disk_low");
    let quota = Quota {
        queues_max: args.value("quota_queues")?.unwrap_or(0),
        bytes_max: args.value("quota_bytes")?.unwrap_or(0),
        ..Default::default()
    };
    let idempotency = match args.value("key")? {
        Some(key_low) => Some(Idempotency {
            key_low,
            fingerprint: args.value("fingerprint")?.unwrap_or(0),
            window_s: args.seconds("window")?.unwrap_or(300),
            ..Default::default()
        }),
        None => None,
    };

    Ok(Command {
        token_id,
        quota: Some(quota),
        idempotency,
        must_not_grow,
        ..bare_command(verb, args, names, view)?
    })
}

fn bare_command(verb: &str, args: &mut Args, names: &Names, view: &View<'_>) -> Result<Command> {
    match verb {
        // create-token NUMBER [ttl=]
        "create-token" => Ok(commands::global(Action::CreateToken(CreateToken {
            token: Some(TokenRecord {
                id: args.word()?.parse()?,
                ..Default::default()
            }),
            ttl_s: args.seconds("ttl")?,
            ..Default::default()
        }))),
        // revoke-token NUMBER [cascade]
        "revoke-token" => Ok(commands::global(Action::RevokeToken(RevokeToken {
            cascade: args.flag("cascade"),
            id: args.word()?.parse()?,
            ..Default::default()
        }))),
        // sign-url TOKEN
        "sign-url" => Ok(commands::global(Action::NoteSignedUrl(NoteSignedUrl {
            token_id: args.word()?.parse()?,
            expires_unix_ms: u64::MAX,
            ..Default::default()
        }))),
        // forget-trusts COUNT: the first so many.
        "forget-trusts" => {
            let trusts = view.ended_trusts(0, args.word()?.parse()?)?;
            Ok(commands::global(Action::ForgetTrusts(ForgetTrusts {
                serials: trusts.iter().map(|(serial, _)| *serial).collect(),
                ..Default::default()
            })))
        }
        // set-signing-key TEXT
        "set-signing-key" => Ok(commands::global(Action::SetSigningKey(SetSigningKey {
            key: args.word()?.into(),
            ..Default::default()
        }))),
        "sweep" => Ok(commands::sweep()),
        // raise-version current|next|NUMBER
        "raise-version" => {
            let version = match args.word()?.as_str() {
                "current" => VERSION,
                "next" => VERSION + 1,
                number => number.parse()?,
            };
            Ok(commands::raise_version(version))
        }
        // What a command of a later release decodes to.
        "unknown-command" => Ok(Command::default()),
        _ => {
            let path = names.queue_path(&args.word()?)?;
            let action = match sqs::action(verb, &path, args, names, view)? {
                Some(action) => action,
                None => queue_action(verb, args, names)?,
            };
            Ok(commands::on(&path, action))
        }
    }
}

/// Each of these verbs is followed by a queue.
fn queue_action(verb: &str, args: &mut Args, names: &Names) -> Result<Action> {
    Ok(match verb {
        // create Q [KEY=VALUE...]
        "create" => Action::CreateQueue(CreateQueue {
            metadata: Some(metadata(args)?),
            ..Default::default()
        }),
        "delete-queue" => Action::DeleteQueue(Default::default()),
        // purge Q [spare_messages] [spare_subscriptions]
        "purge" => Action::PurgeQueue(PurgeQueue {
            spare_messages: args.flag("spare_messages"),
            spare_subscriptions: args.flag("spare_subscriptions"),
            ..Default::default()
        }),
        "settle" => Action::Settle(Default::default()),
        // replace-metadata Q [KEY=VALUE...]
        "replace-metadata" => Action::ReplaceMetadata(ReplaceMetadata {
            metadata: Some(metadata(args)?),
            ..Default::default()
        }),
        "patch" => Action::PatchMetadata(patch(args)?),
        "post" => Action::Post(post(args)?),
        // claim Q [limit=10] [ttl=60s] [grace=0s] [ttl_max=] [opens=KEY_ID...] [take_over]
        "claim" => Action::Claim(Claim {
            key_ids: key_ids(args)?,
            take_over: args.flag("take_over"),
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
        "release" => Action::Release(release(args, names)?),
        // delete Q MESSAGE... [claim=CLAIM...] [unguarded] [counted]
        "delete" => {
            let unguarded = args.flag("unguarded");
            let reports_count = args.flag("counted");
            let ids = message_ids(args, names)?;
            let claims = std::iter::from_fn(|| args.text("claim")).map(|name| names.claim(&name));
            let mut delete = commands::delete(ids, claims.collect::<Result<_>>()?);
            if unguarded {
                delete.set_guard(Guard::None);
            }
            delete.reports_count = reports_count;
            Action::Delete(delete)
        }
        // pop Q [limit=10] [opens=KEY_ID...]
        "pop" => Action::Pop(Pop {
            limit: args.value("limit")?.unwrap_or(10),
            key_ids: key_ids(args)?,
            ..Default::default()
        }),
        // redrive Q [MESSAGE...] [to=NAME] [resume]
        "redrive" => {
            let rest = args
                .flag("resume")
                .then(|| names.redrive_rest.ok_or("no redrive is under way"))
                .transpose()?;
            let (after, until) = rest.unzip();
            Action::Redrive(Redrive {
                to: args.text("to"),
                after: after.unwrap_or(0),
                until,
                ids: message_ids(args, names)?,
                ..Default::default()
            })
        }
        "subscribe" => Action::Subscribe(subscribe(args)?),
        // update-subscription Q SUBSCRIPTION [to= [trust=]] [options=] [ttl=] [confirmed=]
        "update-subscription" => Action::UpdateSubscription(UpdateSubscription {
            id: names.subscription(&args.word()?)?,
            subscriber: args.text("to"),
            trust_id: args.text("trust"),
            options: args.text("options"),
            ttl_s: args.seconds("ttl")?,
            confirmed: args.value("confirmed")?,
            ..Default::default()
        }),
        // unsubscribe Q SUBSCRIPTION
        "unsubscribe" => Action::Unsubscribe(Unsubscribe {
            id: names.subscription(&args.word()?)?,
            ..Default::default()
        }),
        "finish-deliveries" => Action::FinishDeliveries(finish_deliveries(args, names)?),
        // notify Q SUBSCRIPTION TEXT
        "notify" => Action::Notify(Notify {
            id: names.subscription(&args.word()?)?,
            text: args.word()?.into(),
            ..Default::default()
        }),
        _ => return Err(format!("unknown verb {verb}").into()),
    })
}

/// finish-deliveries Q CLAIM to=SUBSCRIBER [done=MESSAGE] [retry=MESSAGE] [untried=MESSAGE]
/// [delivered] [error=]
///
/// A retry is after ten seconds.
fn finish_deliveries(args: &mut Args, names: &Names) -> Result<FinishDeliveries> {
    let claim = names.claim(&args.word()?)?;
    let mut ids = |key| -> Result<Vec<u64>> {
        let named = args.text(key).into_iter();
        named.map(|name| Ok(names.message(&name)?.0)).collect()
    };

    Ok(FinishDeliveries {
        claim: Some(claim),
        finished: ids("done")?,
        retry_delays_s: ids("retry")?.into_iter().map(|id| (id, 10)).collect(),
        untried: ids("untried")?,
        any_delivered: args.flag("delivered"),
        subscriber: args.text("to").unwrap_or_default(),
        error: args.text("error"),
    })
}

fn message_ids(args: &mut Args, names: &Names) -> Result<Vec<u64>> {
    args.words()
        .iter()
        .map(|name| Ok(names.message(name)?.0))
        .collect()
}

pub fn key_ids(args: &mut Args) -> Result<Vec<u32>> {
    std::iter::from_fn(|| args.value("opens").transpose()).collect()
}

/// release Q CLAIM [delay=0s] [error=] [uncounted] [dead_letter] [MESSAGE=DELAY...]
fn release(args: &mut Args, names: &Names) -> Result<Release> {
    let mut release = commands::release(names.claim(&args.word()?)?);
    release.delay_s = args.seconds("delay")?.unwrap_or(0);
    release.error = args.text("error").unwrap_or_default();
    release.undelivered = args.flag("uncounted");
    release.dead_letter = args.flag("dead_letter");

    while let Some(Argument::KeyValue(name, _)) = args.0.first().cloned() {
        release
            .message_delays_s
            .insert(names.message(&name)?.0, args.seconds(&name)?.unwrap_or(0));
    }
    Ok(release)
}

/// subscribe Q ADDRESS [ttl=3600s] [backlog=100] [backlog_bytes=10000] [count_max=10]
/// [must_confirm] [trust=]
fn subscribe(args: &mut Args) -> Result<Subscribe> {
    let subscription = SubscriptionRecord {
        needs_confirmation: args.flag("must_confirm"),
        subscriber: args.word()?,
        trust_id: args.text("trust"),
        ttl_s: args.seconds("ttl")?.unwrap_or(3600),
        backlog_max: args.value("backlog")?.unwrap_or(100),
        backlog_bytes_max: args.value("backlog_bytes")?.unwrap_or(10_000),
        ..Default::default()
    };
    Ok(Subscribe {
        subscription: Some(subscription),
        count_max: args.value("count_max")?.unwrap_or(10),
        ..Default::default()
    })
}

/// post Q BODY...|count=N [body_bytes=0] [ttl=] [delay=] [group=0] [seal=0] [client=0]
/// [deliver_in=|deliver_at=] [priority=] [server_ttl=3600s] [request_bytes=0] [v1]
///
/// `seal` is the id of the key that the bodies are encrypted with. A `v1` post neither makes the
/// queue nor heeds its policy.
pub fn post(args: &mut Args) -> Result<Post> {
    let is_v1 = args.flag("v1");
    let bodies = match args.value("count")? {
        Some(count) => vec!["x".repeat(args.value("body_bytes")?.unwrap_or(0)); count],
        None => args.words(),
    };
    let ttl_s = args.seconds("ttl")?;
    let delay_s = args.seconds("delay")?;
    let (client_high, client_low) = ClientId(args.value("client")?.unwrap_or(0)).halves();
    let group = args.value("group")?.unwrap_or(0);
    let key_id = args.value("seal")?.unwrap_or(0);
    let priority = args.value("priority")?;
    let deliver_at_ms = args
        .seconds("deliver_at")?
        .map(|at_s| u64::from(at_s) * 1000);
    let deliver_in = args.seconds("deliver_in")?.map(Due::DeliverInS);
    let due = deliver_in.or(deliver_at_ms.map(Due::DeliverAtMs));

    let messages = bodies.iter().map(|body| NewMessage {
        ttl_s,
        delay_s,
        group,
        key_id,
        priority,
        due,
        ..commands::message(body)
    });
    Ok(Post {
        client_high,
        client_low,
        create_queue: !is_v1,
        use_policy: !is_v1,
        default_ttl_s: args.seconds("server_ttl")?.unwrap_or(3600),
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
        Ok(MetadataEdit {
            key: key.clone(),
            value,
            must_exist,
            ..Default::default()
        })
    };

    let edits = std::mem::take(&mut args.0)
        .chunks(2)
        .map(edit)
        .collect::<Result<_>>()?;
    Ok(PatchMetadata {
        edits,
        bytes_max,
        ..Default::default()
    })
}

pub fn metadata(args: &mut Args) -> Result<Metadata> {
    let args = std::mem::take(&mut args.0);
    let entries = args.iter().map(|arg| match arg {
        Argument::KeyValue(key, value) => Ok((key.as_str(), json(value))),
        _ => Err(format!("{arg} is not KEY=VALUE").into()),
    });
    Ok(commands::metadata(entries.collect::<Result<Vec<_>>>()?))
}

/// Whatever is not a number or a boolean is a string.
fn json(value: &str) -> String {
    if value.parse::<u64>().is_ok() || value.parse::<bool>().is_ok() {
        value.into()
    } else {
        format!("\"{value}\"")
    }
}
