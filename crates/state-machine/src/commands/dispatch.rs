//! Runs one command: the checks common to all, and then its own rule.

use crate::context::ApplyContext;
use crate::outcome::{Outcome, Refusal};
use crate::proto::command::Action;
use crate::proto::{Command, QueueName};
use crate::store::Fault;

impl ApplyContext<'_> {
    pub fn run(&mut self, command: Command) -> Result<Outcome, Fault> {
        if !self.try_start_command() {
            return Ok(Outcome::Unfinished);
        }
        self.token_id = command.token_id;
        self.quota = command.quota.unwrap_or_default();
        self.must_not_grow = command.must_not_grow;

        if command.token_id != 0 && !self.tokens.is_live(command.token_id, self.now_ms) {
            return Ok(Refusal::TokenRevoked.into());
        }

        // An action of a later release decodes as none. Skipping it would split the replicas.
        let Some(action) = command.action else {
            return Err(Fault::TooNew("a command".into()));
        };
        let name = &command.queue.unwrap_or_default();
        match (action, command.idempotency) {
            // A repeated receive changes the state, so it has a rule of its own.
            (Action::Receive(receive), attempt) => self.receive(name, &receive, attempt),
            (action, Some(idempotency)) => {
                self.run_once(name, idempotency, |context| context.dispatch(name, action))
            }
            (action, None) => self.dispatch(name, action),
        }
    }

    fn dispatch(&mut self, name: &QueueName, action: Action) -> Result<Outcome, Fault> {
        match action {
            Action::CreateQueue(create) => {
                self.create_queue(name, create.metadata.unwrap_or_default())
            }
            Action::DeleteQueue(_) => self.delete_queue(name),
            Action::PurgeQueue(purge) => self.purge_queue(name, purge),
            Action::ReplaceMetadata(replace) => {
                self.replace_metadata(name, replace.metadata.unwrap_or_default())
            }
            Action::PatchMetadata(patch) => self.patch_metadata(name, patch),
            Action::Post(post) => self.post(name, post),
            Action::Claim(claim) => self.claim(name, claim),
            Action::Renew(renew) => self.renew(name, renew),
            Action::Release(release) => self.release(name, &release),
            Action::Delete(delete) => self.delete(name, delete),
            Action::Pop(pop) => self.pop(name, &pop),
            Action::Redrive(redrive) => self.redrive(name, redrive),
            Action::Send(send) => self.send(name, send),
            Action::Receive(receive) => self.receive(name, &receive, None),
            Action::DeleteReceived(delete) => self.delete_received(name, &delete.receipts),
            Action::ChangeVisibility(change) => self.change_visibility(name, &change),
            Action::Configure(configure) => self.configure(name, configure),
            Action::Clear(clear) => self.clear(name, clear.pause_s),
            Action::StartMoveTask(start) => self.start_move_task(name, start),
            Action::CancelMoveTask(cancel) => self.cancel_move_task(name, cancel.id),
            Action::Subscribe(subscribe) => self.subscribe(name, subscribe),
            Action::UpdateSubscription(update) => self.update_subscription(name, update),
            Action::Unsubscribe(unsubscribe) => self.unsubscribe(name, unsubscribe.id),
            Action::Notify(notify) => self.notify(name, notify),
            Action::FinishDeliveries(finish) => self.finish_deliveries(name, &finish),
            Action::Settle(_) => self.run_due_timers(name),
            Action::Sweep(_) => self.sweep(),
            Action::CreateToken(create) => Ok(self.create_token(create)),
            Action::RevokeToken(revoke) if revoke.cascade => Ok(self.cascade(revoke.id)),
            Action::RevokeToken(revoke) => Ok(self.revoke_token(revoke.id)),
            Action::NoteSignedUrl(url) => Ok(self.note_signed_url(url)),
            Action::ForgetTrusts(forget) => Ok(self.forget_trusts(forget)),
            Action::SetSigningKey(set) => self.set_signing_key(&set.key),
            Action::RaiseVersion(raise) => self.raise_version(raise.version),
        }
    }
}
