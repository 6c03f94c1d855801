//! AddPermission and RemovePermission, which edit the queue's `Policy`. It grants nothing.

use quorate_service::{NewStatement, Queue};
use serde_json::{Value, json};

use crate::action::Action;
use crate::address::is_account;
use crate::call::Call;
use crate::error::{Kind, SqsError, SqsResult};
use crate::input::Input;
use crate::output::Output;

const LABEL_CHARS_MAX: usize = 80;
const ACTIONS_MAX: usize = 7;

pub(super) async fn add(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let label = label(&input)?;
    let actions = actions(&input)?;
    let principals = principals(&input)?;

    let arn = call.queue_arn(queue.name());
    let statement = json!({
        "Sid": label,
        "Effect": "Allow",
        "Principal": {"AWS": one_or_list(principals)},
        "Action": one_or_list(actions),
        "Resource": arn,
    });
    let statement = NewStatement {
        json: statement.to_string(),
        policy_id: format!("{arn}/SQSDefaultPolicy"),
    };
    call.caller.add_policy_statement(queue, &statement).await?;
    Ok(Output::none())
}

/// A policy that was set whole can have any label, so this takes any.
pub(super) async fn remove(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let label = input.required("Label")?;
    call.caller.remove_policy_statement(queue, label).await?;
    Ok(Output::none())
}

fn label(input: &Input) -> SqsResult<&str> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
    let label = input.required("Label")?;
    if label.len() <= LABEL_CHARS_MAX && label.bytes().all(is_allowed) {
        return Ok(label);
    }

    let reason = format!(
        "It can have up to {LABEL_CHARS_MAX} alphanumeric characters, hyphens and underscores."
    );
    Err(SqsError::invalid_value("Label", label, reason))
}

fn actions(input: &Input) -> SqsResult<Vec<String>> {
    let names = input.texts("Actions")?;
    match names.len() {
        0 => Err(SqsError::missing("Actions")),
        1..=ACTIONS_MAX => names.into_iter().map(action).collect(),
        count => {
            let message = format!("{count} Actions were found, maximum allowed is {ACTIONS_MAX}.");
            Err(SqsError::new(Kind::OverLimit, message))
        }
    }
}

/// As a policy spells it.
fn action(name: &str) -> SqsResult<String> {
    let in_policy = format!("SQS:{name}");
    let reason = match Action::named(name) {
        Some(action) if can_be_shared(action) => return Ok(in_policy),
        None if name == "*" => return Ok(in_policy),
        Some(_) => "Only the queue owner is allowed to invoke this action.",
        None => "There is no such action.",
    };
    Err(SqsError::invalid_value("ActionName", &in_policy, reason))
}

fn can_be_shared(action: Action) -> bool {
    use Action::*;
    matches!(
        action,
        SendMessage
            | SendMessageBatch
            | ReceiveMessage
            | DeleteMessage
            | DeleteMessageBatch
            | ChangeMessageVisibility
            | ChangeMessageVisibilityBatch
            | GetQueueUrl
            | GetQueueAttributes
            | ListDeadLetterSourceQueues
            | PurgeQueue
    )
}

fn principals(input: &Input) -> SqsResult<Vec<String>> {
    let refuse = |value, reason| Err(SqsError::invalid_value("PrincipalId", value, reason));
    let accounts = input.texts("AWSAccountIds")?;
    if accounts.is_empty() {
        return refuse("[]", "Unable to verify.");
    }
    if let Some(&other) = accounts.iter().find(|text| !is_account(text)) {
        return refuse(other, "An account's id has 12 digits.");
    }

    let root_of = |account| format!("arn:aws:iam::{account}:root");
    Ok(accounts.into_iter().map(root_of).collect())
}

/// A policy writes a lone item without a list.
fn one_or_list(mut items: Vec<String>) -> Value {
    match items.len() {
        1 => items.remove(0).into(),
        _ => items.into(),
    }
}
