//! The verbs of SQS, and their output. Brackets mark what is optional.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    CancelMoveTask, ChangeVisibility, Clear, Configure, MoveFailure, MoveTask, QueueDocuments,
    Receipt, Receive, Revision, SendMessages, StartMoveTask,
};
use quorate_state_machine::{Delivery, QueueConfig, ReceiptProblem, SendResult, View};

use super::args::Args;
use super::names::Names;
use super::reads::NO_QUEUE;
use super::runner::Runner;
use super::{Result, print, writes};
use crate::{commands, sqs_commands};

/// `None` if the verb is not a command of SQS.
pub fn action(
    verb: &str,
    path: &str,
    args: &mut Args,
    names: &Names,
    view: &View<'_>,
) -> Result<Option<Action>> {
    Ok(Some(match verb {
        "sqs-create" => Action::Configure(configure(args, None)?),
        "configure" => {
            let current = view.queue_config(&commands::queue(path))?;
            let mut configure = configure(args, current)?;
            configure.revision.get_or_insert_default();
            Action::Configure(configure)
        }
        // clear Q
        "clear" => Action::Clear(Clear {
            pause_s: 60,
            ..Default::default()
        }),
        "sqs-send" => Action::Send(send(path, args)?),
        // receive Q [limit=10] [visibility=] [opens=KEY_ID...]. A key= is the attempt's id.
        "receive" => Action::Receive(Receive {
            visibility_s: args.seconds("visibility")?,
            key_ids: writes::key_ids(args)?,
            ..sqs_commands::receive(args.value("limit")?.unwrap_or(10), names.next_secret())
        }),
        // delete-received Q RECEIPT...
        "delete-received" => sqs_commands::delete(receipts(args, names)?),
        // change-visibility Q RECEIPT... to=
        "change-visibility" => {
            let visibility_s = args.seconds("to")?.ok_or("to= is missing")?;
            let receipts = receipts(args, names)?;
            Action::ChangeVisibility(sqs_commands::change_visibility(&receipts, visibility_s))
        }
        // take-back Q RECEIPT...: what a node does when the client of a receive has gone.
        "take-back" => Action::ChangeVisibility(ChangeVisibility {
            undelivered: true,
            ..sqs_commands::change_visibility(&receipts(args, names)?, 0)
        }),
        // start-move Q NUMBER [to=NAME] [per_second=0]
        "start-move" => Action::StartMoveTask(StartMoveTask {
            id: args.word()?.parse()?,
            to: args.text("to"),
            per_second: args.value("per_second")?.unwrap_or(0),
            ..Default::default()
        }),
        // cancel-move Q NUMBER
        "cancel-move" => Action::CancelMoveTask(CancelMoveTask {
            id: args.word()?.parse()?,
            ..Default::default()
        }),
        _ => return Ok(None),
    }))
}

/// sqs-create|configure Q [visibility=] [wait=] [bytes_max=] [by_content=] [by_group=] [policy=]
/// [changes=] [KEY=VALUE...]
///
/// `configure` keeps what it does not name. It gives the queue's revision, unless `changes` differs.
fn configure(args: &mut Args, current: Option<QueueConfig>) -> Result<Configure> {
    let mut configure = sqs_commands::configure(Default::default());
    let mut documents = QueueDocuments::default();
    if let Some(current) = current {
        configure.revision = Some(Revision {
            changes: args.value("changes")?.unwrap_or(current.revision.changes),
            ..current.revision
        });
        configure.settings = Some(current.settings);
        documents = current.documents;
    }

    let settings = configure.settings.get_or_insert_default();
    set(&mut settings.visibility_s, args.seconds("visibility")?);
    set(&mut settings.wait_s, args.seconds("wait")?);
    set(&mut settings.message_bytes_max, args.value("bytes_max")?);
    set(
        &mut settings.deduplicates_by_content,
        args.value("by_content")?,
    );
    set(&mut settings.deduplicates_by_group, args.value("by_group")?);
    set(&mut documents.policy, args.text("policy"));

    Ok(Configure {
        documents: Some(documents),
        metadata: sqs_commands::configure(writes::metadata(args)?).metadata,
        ..configure
    })
}

fn set<T>(setting: &mut T, given: Option<T>) {
    if let Some(value) = given {
        *setting = value;
    }
}

/// sqs-send Q [id=DEDUPLICATION_ID...], and then as for `post`. The ids go to the messages in turn.
fn send(path: &str, args: &mut Args) -> Result<SendMessages> {
    let post = writes::post(args)?;
    let messages = post.messages.iter();
    let terms = messages
        .map(|message| sqs_commands::terms(path, message, args.text("id").as_deref()))
        .collect();
    Ok(sqs_commands::send(post, terms))
}

fn receipts(args: &mut Args, names: &Names) -> Result<Vec<Receipt>> {
    args.words()
        .iter()
        .map(|name| names.receipt(name))
        .collect()
}

impl Runner {
    /// `None` if the verb is not a read of SQS.
    pub fn read_sqs(&mut self, verb: &str, args: &mut Args) -> Result<Option<String>> {
        Ok(Some(match verb {
            // config Q
            "config" => {
                let found = self.view().queue_config(&commands::queue(&args.word()?))?;
                found.as_ref().map_or(NO_QUEUE.into(), config)
            }
            // move-tasks Q
            "move-tasks" => match self.view().move_tasks(&commands::queue(&args.word()?))? {
                Some(tasks) => {
                    let lines: Vec<_> = tasks.iter().map(move_task).collect();
                    format!("tasks [{}]", lines.join("; "))
                }
                None => NO_QUEUE.into(),
            },
            // delivery RECEIPT: what its receive said besides.
            "delivery" => {
                let delivery = self.names.delivery(&args.word()?)?;
                format!(
                    "receives={} sent={} first_received={}",
                    delivery.message.claim_count,
                    print::time(delivery.sent_unix_ms),
                    print::time(delivery.first_received_unix_ms)
                )
            }
            _ => return Ok(None),
        }))
    }
}

fn config(config: &QueueConfig) -> String {
    format!(
        "changes={} visibility={}s policy={:?} created={} modified={}",
        config.revision.changes,
        config.settings.visibility_s,
        config.documents.policy,
        print::time(config.created_unix_ms),
        print::time(config.modified_unix_ms)
    )
}

/// Each id comes with the time of its post, since the two make a message's UUID.
pub fn sent(names: &mut Names, results: &[SendResult]) -> String {
    let show = |result: &SendResult| match *result {
        SendResult::Stored { id, posted_ms } => {
            format!("{}@{}", names.of_message(id), print::time(posted_ms))
        }
        SendResult::TooLarge { bytes_max } => format!("(over {bytes_max} bytes)"),
    };
    format!("sent {}", print::list(results.iter().map(show).collect()))
}

pub fn received(names: &mut Names, deliveries: &[Delivery], wait_s: u32) -> String {
    if deliveries.is_empty() {
        return match wait_s {
            0 => "nothing to receive".into(),
            _ => format!("nothing to receive, wait {wait_s}s"),
        };
    }

    let show = |delivery: &Delivery| {
        let message = print::brief(names, &delivery.message);
        format!("{}:{message}", names.of_receipt(delivery))
    };
    let shown = deliveries.iter().map(show).collect();
    format!("received {}", print::list(shown))
}

pub fn receipt_results(results: &[std::result::Result<(), ReceiptProblem>]) -> String {
    let shown = results.iter().map(|result| match result {
        Ok(()) => "ok".into(),
        Err(problem) => format!("{problem:?}"),
    });
    print::list(shown.collect())
}

pub fn move_task(task: &MoveTask) -> String {
    let cause = match task.failure() {
        MoveFailure::None => String::new(),
        failure => format!(" ({failure:?})"),
    };
    format!(
        "task {} {:?}{cause}, moved {} of {}",
        task.id,
        task.status(),
        task.moved,
        task.to_move
    )
}
