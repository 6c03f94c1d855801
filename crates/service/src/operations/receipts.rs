//! Deleting received messages, and changing how long they are hidden.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{ChangeVisibility, DeleteReceived, Receipt, VisibilityChange};
use quorate_state_machine::{Outcome, ReceiptProblem};

use super::sqs_ids::receipt_of;
use crate::caller::Caller;
use crate::error::{Error, Result, check_count};
use crate::names::Queue;
use crate::operation::Operation;
use crate::sqs_limits::{BATCH_MAX, VISIBILITY_S};

type Results = Vec<Result<(), ReceiptProblem>>;

impl Caller<'_> {
    /// Gives a result for each handle. A message that has already gone counts as deleted.
    pub async fn delete_received(&self, queue: &Queue, handles: &[&str]) -> Result<Results> {
        self.begin_on(queue, Operation::DeleteMessages)?;
        check_count("the request", handles.len(), BATCH_MAX)?;

        let receipts = handles.iter().map(|handle| parse(queue, handle)).collect();
        let action = |receipts| Action::DeleteReceived(DeleteReceived { receipts });
        self.use_receipts(queue, receipts, action).await
    }

    /// Each change is a handle, and the seconds from now for which its message is to be hidden.
    pub async fn change_visibility(
        &self,
        queue: &Queue,
        changes: &[(&str, u32)],
    ) -> Result<Results> {
        self.begin_on(queue, Operation::RenewClaim)?;
        check_count("the request", changes.len(), BATCH_MAX)?;

        let check = |&(handle, visibility_s): &(&str, u32)| {
            if !VISIBILITY_S.contains(&visibility_s) {
                return Err(ReceiptProblem::OutOfRange);
            }
            Ok(VisibilityChange {
                receipt: Some(parse(queue, handle)?),
                visibility_s,
            })
        };
        let action = |changes| {
            Action::ChangeVisibility(ChangeVisibility {
                changes,
                hidden_max_s: *VISIBILITY_S.end(),
                undelivered: false,
            })
        };
        self.use_receipts(queue, changes.iter().map(check).collect(), action)
            .await
    }

    /// Runs one command on the entries that are sound, and puts its results among the others'.
    async fn use_receipts<T: Copy>(
        &self,
        queue: &Queue,
        entries: Vec<Result<T, ReceiptProblem>>,
        action: impl FnOnce(Vec<T>) -> Action,
    ) -> Result<Results> {
        let sound: Vec<T> = entries.iter().flatten().copied().collect();
        let mut results = Vec::new().into_iter();
        if sound.is_empty() {
            self.require_queue(queue).await?;
        } else {
            match self.execute(queue, action(sound)).await? {
                Outcome::Receipts(outcome) => results = outcome.into_iter(),
                other => return Err(Error::unexpected(&other)),
            }
        }

        let result_of = |entry: Result<T, _>| {
            entry.and_then(|_| {
                results
                    .next()
                    .expect("a command answers each of its receipts")
            })
        };
        Ok(entries.into_iter().map(result_of).collect())
    }
}

fn parse(queue: &Queue, handle: &str) -> Result<Receipt, ReceiptProblem> {
    receipt_of(queue, handle).ok_or(ReceiptProblem::Invalid)
}
