//! What the three batch actions share: the rules for their entries, and the shape of their result.

use quorate_service::sqs_limits::BATCH_MAX;

use crate::action::Action;
use crate::error::{Kind, SqsError, SqsResult};
use crate::input::Input;
use crate::output::Output;

const ID_CHARS_MAX: usize = 80;

/// A batch's entries, and their ids in the same order. Any fault here fails the whole batch.
pub(super) fn entries(action: Action, input: &Input) -> SqsResult<(Vec<&Input>, Vec<String>)> {
    let entries = input.objects("Entries")?;
    if entries.is_empty() {
        let name = action.name();
        let problem = format!("There should be at least one {name}RequestEntry in the request.");
        return Err(SqsError::new(Kind::EmptyBatchRequest, problem));
    }
    if entries.len() > BATCH_MAX as usize {
        let problem = format!(
            "Maximum number of entries per request are {BATCH_MAX}. You have sent {}.",
            entries.len()
        );
        return Err(SqsError::new(Kind::TooManyEntriesInBatchRequest, problem));
    }

    let mut ids: Vec<String> = Vec::with_capacity(entries.len());
    for entry in &entries {
        let id = entry.text("Id")?.unwrap_or_default();
        check_id(id)?;
        if ids.iter().any(|earlier| earlier == id) {
            let problem = format!("Id {id} repeated.");
            return Err(SqsError::new(Kind::BatchEntryIdsNotDistinct, problem));
        }
        ids.push(id.to_owned());
    }
    Ok((entries, ids))
}

fn check_id(id: &str) -> SqsResult<()> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    if (1..=ID_CHARS_MAX).contains(&id.len()) && id.bytes().all(is_allowed) {
        return Ok(());
    }
    let problem = format!(
        "A batch entry id can only contain alphanumeric characters, hyphens and underscores. It \
         can be at most {ID_CHARS_MAX} letters long."
    );
    Err(SqsError::new(Kind::InvalidBatchEntryId, problem))
}

/// Only the entries that were sound went to the service. This puts each of its `answers` back with
/// its entry.
pub(super) fn merge<Entry, Answer>(
    entries: Vec<SqsResult<Entry>>,
    answers: Vec<Answer>,
    result_of: impl Fn(Entry, Answer) -> SqsResult,
) -> Vec<SqsResult> {
    let mut answers = answers.into_iter();
    let merge_one = |entry: SqsResult<Entry>| {
        let entry = entry?;
        result_of(entry, answers.next().expect("each sound entry is answered"))
    };
    entries.into_iter().map(merge_one).collect()
}

/// The result of an action that is not a batch, but is run as a batch of one.
pub(super) fn only(mut results: Vec<SqsResult>) -> SqsResult {
    results.pop().expect("one entry has one result")
}

pub(super) fn output(ids: Vec<String>, results: Vec<SqsResult>) -> Output {
    let mut successful = Vec::with_capacity(ids.len());
    let mut failed = Vec::new();
    for (id, result) in ids.into_iter().zip(results) {
        match result {
            Ok(fields) => successful.push(fields.text("Id", id)),
            Err(error) => failed.push(
                Output::new()
                    .text("Id", id)
                    .flag("SenderFault", error.kind.status().is_client_error())
                    .text("Code", error.kind.code())
                    .text("Message", error.message),
            ),
        }
    }
    Output::new()
        .objects("Successful", successful)
        .objects("Failed", failed)
}
