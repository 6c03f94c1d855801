//! One request, once its caller and its action are known.

use http::request::Parts;
use percent_encoding::percent_decode_str;
use quorate_auth::Principal;
use quorate_service::{Caller, Queue, excerpt};

use crate::action::Action;
use crate::address::{self, Account, Arn};
use crate::error::{Kind, SqsError, SqsResult};
use crate::input::Input;

pub(crate) struct Call<'a> {
    pub request: &'a Parts,
    pub action: Action,
    /// `None` on an open node.
    pub principal: Option<&'a Principal>,
    pub caller: Caller<'a>,
    /// The one that the request was signed for.
    pub region: &'a str,
    /// The id of the access key that signed the request.
    pub access_key_id: &'a str,
    /// What the URLs of queues begin with, such as `http://localhost:8888`.
    pub origin: String,
}

impl Call<'_> {
    /// Displays as 12 digits.
    pub fn account(&self) -> Account {
        Account::of(self.caller.project())
    }

    pub fn queue_url(&self, name: &str) -> String {
        format!("{}/{}/{name}", self.origin, self.account())
    }

    pub fn queue_arn(&self, name: &str) -> String {
        format!("arn:aws:sqs:{}:{}:{name}", self.region, self.account())
    }

    /// The queue that `QueueUrl` names, or else the request's path. It need not exist.
    pub fn queue(&self, input: &Input) -> SqsResult<Queue> {
        let path = percent_decode_str(self.request.uri.path()).decode_utf8_lossy();
        let url = match input.text("QueueUrl")? {
            Some(url) if !url.is_empty() => url,
            _ if path != "/" => &path,
            _ => return Err(SqsError::missing("QueueUrl")),
        };
        let (account, name) = address::split_url(url);
        self.queue_named(name, account)
    }

    /// A queue that is looked for, not made: a name that no queue can have is one that does not
    /// exist. `owner` is the account that the client gave, if any.
    pub fn queue_named(&self, name: &str, owner: Option<&str>) -> SqsResult<Queue> {
        // An open node has one account, and clients that never ask for a URL make up its number.
        if let Some(owner) = owner
            && self.principal.is_some()
            && !self.account().is(owner)
        {
            let problem = format!(
                "The specified queue does not exist. These keys reach the account {}, not {}.",
                self.account(),
                excerpt(owner)
            );
            return Err(SqsError::new(Kind::QueueDoesNotExist, problem));
        }
        let queue = self.caller.sqs_queue(name.to_owned());
        queue.map_err(|_| SqsError::no_such_queue())
    }

    /// `None` if the ARN is of another account, or has a name that no queue can have. Any region
    /// will do.
    pub fn queue_of_arn(&self, arn: &Arn<'_>) -> Option<Queue> {
        let queue = self.caller.sqs_queue(arn.name.to_owned()).ok();
        queue.filter(|_| self.account().is(arn.account))
    }

    /// That the queue does not exist comes before anything else that is wrong with a request.
    pub async fn unless_missing(&self, queue: &Queue, error: SqsError) -> SqsError {
        let found = Box::pin(self.caller.require_queue(queue)).await;
        match found.map_err(SqsError::from) {
            Err(missing) if missing.kind == Kind::QueueDoesNotExist => missing,
            _ => error,
        }
    }
}
