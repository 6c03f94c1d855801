//! A queue's access policy, in the JSON of AWS's policy language.
//!
//! It is stored and read back, and decides nothing: tokens do. A statement that allows something
//! is then harmless. One that denies something would be a false promise, and is refused.

use quorate_state_machine::proto::QueueDocuments;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::caller::Caller;
use crate::error::Result;
use crate::names::Queue;
use crate::operation::Operation;
use crate::queue_problem::{QueueProblem, Setting};

const POLICY_BYTES_MAX: usize = 20 << 10;
/// The version of the language that AWS gives a policy which it makes itself.
const DEFAULT_VERSION: &str = "2008-10-17";

/// A statement to add to a policy.
pub struct NewStatement {
    /// A JSON object, whose `Sid` is its label.
    pub json: String,
    /// The id of the policy, if the queue has none so far.
    pub policy_id: String,
}

/// `S` is its statements. Other keys are refused, since a misspelt one could hide a denial.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Document<S> {
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    statement: Option<S>,
}

/// The part of a statement that matters here.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct StatementHead {
    sid: Option<String>,
    effect: String,
}

struct Statement {
    label: Option<String>,
    /// As it was given, so that an edit of the policy leaves its other statements as they are.
    json: Box<RawValue>,
}

struct AccessPolicy {
    version: Option<String>,
    id: Option<String>,
    statements: Vec<Statement>,
}

pub(super) fn check(text: &str) -> Result<(), QueueProblem> {
    AccessPolicy::parse(text).map(drop)
}

impl AccessPolicy {
    fn parse(text: &str) -> Result<Self, QueueProblem> {
        check_size(text)?;
        let document: Document<Box<RawValue>> = parse_object("it", text)?;

        // A single statement need not be in a list.
        let statements = match document.statement {
            Some(list) if list.get().starts_with('[') => parse("its Statement", list.get())?,
            single => Vec::from_iter(single),
        };
        let statements = statements.into_iter().map(Statement::parse);
        Ok(Self {
            version: document.version,
            id: document.id,
            statements: statements.collect::<Result<_, _>>()?,
        })
    }

    /// A policy without statements is no policy.
    fn into_text(self) -> Result<String, QueueProblem> {
        if self.statements.is_empty() {
            return Ok(String::new());
        }

        let statements = self.statements.into_iter().map(|statement| statement.json);
        let document = Document {
            version: self.version,
            id: self.id,
            statement: Some(statements.collect::<Vec<_>>()),
        };
        let text = serde_json::to_string(&document).expect("it holds only text and JSON");
        check_size(&text)?;
        Ok(text)
    }

    fn has_label(&self, label: &str) -> bool {
        let mut statements = self.statements.iter();
        statements.any(|statement| statement.has_label(label))
    }
}

impl Statement {
    fn parse(json: Box<RawValue>) -> Result<Self, QueueProblem> {
        let head: StatementHead = parse_object("a statement", json.get())?;
        match head.effect.as_str() {
            "Allow" => Ok(Self {
                label: head.sid,
                json,
            }),
            "Deny" => Err(Setting::AccessPolicy.refuse(
                "it has a Deny, which would not be enforced: only a key's role decides what it \
                 may do",
            )),
            _ => Err(Setting::AccessPolicy.refuse("the Effect of each statement must be Allow")),
        }
    }

    fn has_label(&self, label: &str) -> bool {
        self.label.as_deref() == Some(label)
    }
}

fn check_size(text: &str) -> Result<(), QueueProblem> {
    let bytes = text.len();
    if bytes <= POLICY_BYTES_MAX {
        return Ok(());
    }
    Err(Setting::AccessPolicy.refuse(format!(
        "it would have {bytes} bytes, but may have at most {POLICY_BYTES_MAX}"
    )))
}

/// serde alone would take an array for a struct.
fn parse_object<T: DeserializeOwned>(what: &str, json: &str) -> Result<T, QueueProblem> {
    if !json.trim_start().starts_with('{') {
        return Err(Setting::AccessPolicy.refuse(format!("{what} is not a JSON object")));
    }
    parse(what, json)
}

fn parse<T: DeserializeOwned>(what: &str, json: &str) -> Result<T, QueueProblem> {
    serde_json::from_str(json)
        .map_err(|error| Setting::AccessPolicy.refuse(format!("{what} is malformed: {error}")))
}

impl Caller<'_> {
    pub async fn add_policy_statement(&self, queue: &Queue, new: &NewStatement) -> Result<()> {
        self.begin_on(queue, Operation::PatchMetadata)?;

        let add = |documents: &mut QueueDocuments| {
            let mut policy = match documents.policy.as_str() {
                "" => AccessPolicy {
                    version: Some(DEFAULT_VERSION.into()),
                    id: Some(new.policy_id.clone()),
                    statements: Vec::new(),
                },
                text => AccessPolicy::parse(text)?,
            };

            let statement = Statement::parse(parse("the statement", &new.json)?)?;
            if let Some(label) = &statement.label
                && policy.has_label(label)
            {
                return Err(QueueProblem::LabelTaken(label.clone()).into());
            }

            policy.statements.push(statement);
            documents.policy = policy.into_text()?;
            Ok(())
        };
        self.rewrite_documents(queue, add).await
    }

    /// The policy goes with its last statement.
    pub async fn remove_policy_statement(&self, queue: &Queue, label: &str) -> Result<()> {
        self.begin_on(queue, Operation::PatchMetadata)?;

        let remove = |documents: &mut QueueDocuments| {
            let policy = match documents.policy.as_str() {
                "" => None,
                text => Some(AccessPolicy::parse(text)?),
            };
            let Some(mut policy) = policy.filter(|policy| policy.has_label(label)) else {
                return Err(QueueProblem::NoSuchLabel(label.to_owned()).into());
            };

            let statements = &mut policy.statements;
            statements.retain(|statement| !statement.has_label(label));
            documents.policy = policy.into_text()?;
            Ok(())
        };
        self.rewrite_documents(queue, remove).await
    }
}
