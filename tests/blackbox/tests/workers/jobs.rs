//! Short ways to post jobs, fail them and look at their details.

use serde_json::{Value, json};

use crate::support::*;

/// Lets a message live for a second.
pub const SHORT_TTLS: [&str; 2] = ["--min-message-ttl", "1"];

impl Caller {
    /// Gives the new messages' ids.
    pub async fn post_jobs(&self, queue: &str, messages: Value) -> Vec<String> {
        let posted = self.post_messages(queue, messages).await.is(201).json();
        let paths = posted["resources"].as_array().unwrap().iter();
        paths
            .map(|path| path.as_str().unwrap().rsplit('/').next().unwrap().into())
            .collect()
    }

    /// All of a short queue's messages, in any state, with their details.
    pub async fn details(&self, queue: &str) -> Vec<Value> {
        let query = "detailed=true&echo=true&include_claimed=true&include_delayed=true&limit=20";
        self.call(format!("GET /v2/queues/{queue}/messages?{query}"))
            .await
            .messages()
    }

    /// Claims the next message, and releases it with this query.
    pub async fn fail_next(&self, queue: &str, query: &str) {
        let claim = self.claim(queue, "limit=1").await.is(201);
        self.release(&claim, query).await;
    }

    pub async fn redrive(&self, queue: &str, body: Value) -> Answer {
        self.send(format!("POST /v2/queues/{queue}/redrive"), body)
            .await
    }

    pub async fn count_delayed(&self, queue: &str) -> u64 {
        let stats = self
            .call(format!("GET /v2/queues/{queue}/stats?detailed=true"))
            .await;
        stats.is(200).json()["messages"]["delayed"]
            .as_u64()
            .unwrap()
    }

    /// Returns once this many seconds have passed on the server's clock. Needs `SHORT_TTLS`.
    pub async fn let_pass(&self, seconds: u32) {
        self.post_jobs("clock", json!([{"body": 0, "ttl": seconds}]))
            .await;
        until("the time has passed", async || {
            self.count("clock", "total").await == 0
        })
        .await;
    }
}

impl Answer {
    #[track_caller]
    pub fn assert_400_naming(self, name: &str) {
        let error = self.is(400).json();
        assert!(
            error["description"].as_str().unwrap().contains(name),
            "{name} is not in {error}"
        );
    }
}

/// One key of each message.
pub fn each(messages: &[Value], key: &str) -> Vec<Value> {
    messages
        .iter()
        .map(|message| message[key].clone())
        .collect()
}
