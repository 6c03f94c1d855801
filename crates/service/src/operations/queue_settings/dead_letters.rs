//! Which queue may take whose dead letters.
//!
//! This is checked as a rule is set. A rule that is in force stays so, whatever becomes of its
//! dead-letter queue afterwards.

use quorate_state_machine::View;
use quorate_state_machine::proto::Policy;
use serde::Deserialize;

use crate::caller::Caller;
use crate::error::{Result, excerpt};
use crate::names::Queue;
use crate::queue_problem::Setting;

const SOURCES_MAX: usize = 10;
const SOURCE_POLICY_BYTES_MAX: usize = 4096;

/// After this many receives, a message moves to that queue of the same project.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeadLetterRule {
    pub queue: String,
    pub receives_max: u32,
}

impl DeadLetterRule {
    /// `None` also where the metadata has half a rule, or names the queue itself. Neither moves a
    /// message for having been received.
    pub(super) fn of(queue: &Queue, policy: &Policy) -> Option<Self> {
        let rule = Self {
            queue: policy.dead_letter_queue.clone()?,
            receives_max: policy.claim_count_max?,
        };
        (rule.queue != queue.name()).then_some(rule)
    }
}

/// Whose dead letters a queue takes. It is stored as the JSON text that it was given in.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SourcePolicy {
    #[serde(rename = "redrivePermission")]
    permission: SourcePermission,
    /// Each ends in a colon and a queue's name. The protocol checks what comes before that.
    #[serde(rename = "sourceQueueArns", default)]
    pub sources: Vec<String>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
enum SourcePermission {
    AllowAll,
    DenyAll,
    ByQueue,
}

impl SourcePolicy {
    /// An error speaks of the policy as "it".
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.len() > SOURCE_POLICY_BYTES_MAX {
            return Err(format!(
                "it may have at most {SOURCE_POLICY_BYTES_MAX} bytes"
            ));
        }
        // serde would take an array for a struct.
        if !text.trim_start().starts_with('{') {
            return Err("it is not a JSON object".into());
        }

        let policy: Self = serde_json::from_str(text).map_err(|error| error.to_string())?;
        match (&policy.permission, policy.sources.len()) {
            (SourcePermission::ByQueue, 1..=SOURCES_MAX) => Ok(policy),
            (SourcePermission::ByQueue, count) => Err(format!(
                "it names {count} source queues, but byQueue takes 1 to {SOURCES_MAX}"
            )),
            (_, 0) => Ok(policy),
            (_, _) => Err("only byQueue takes source queues".into()),
        }
    }

    fn allows(&self, source: &Queue) -> bool {
        let is_source = |named: &String| named.rsplit(':').next() == Some(source.name());
        match self.permission {
            SourcePermission::AllowAll => true,
            SourcePermission::DenyAll => false,
            SourcePermission::ByQueue => self.sources.iter().any(is_source),
        }
    }
}

impl Caller<'_> {
    pub(super) async fn check_dead_letter_queue(
        &self,
        source: &Queue,
        rule: &DeadLetterRule,
    ) -> Result<()> {
        let refuse = |problem: &str| {
            let name = excerpt(&rule.queue);
            let reason = format!("the dead-letter queue {name} {problem}");
            Err(Setting::DeadLetterRule.refuse(reason).into())
        };
        if rule.queue == source.name() {
            return refuse("is the queue itself");
        }
        let Ok(target) = self.sqs_queue(rule.queue.clone()) else {
            return refuse("does not exist");
        };

        let name = target.0.clone();
        let read = move |view: &View<'_>| {
            let config = view.queue_config(&name)?;
            Ok(config.map(|config| config.documents.redrive_allow_policy))
        };
        let Some(source_policy) = self.node.read(read).await? else {
            return refuse("does not exist");
        };

        if target.is_fifo() != source.is_fifo() {
            return refuse("must be of the same type as its source, FIFO or standard");
        }
        let allows = |policy: SourcePolicy| policy.allows(source);
        if !source_policy.is_empty() && !SourcePolicy::parse(&source_policy).is_ok_and(allows) {
            return refuse("has a policy that does not allow this source");
        }
        Ok(())
    }
}
