//! The example requests of the OpenStack and Rackspace manuals, each sent to the next node of
//! three. With `--nocapture` the test prints a transcript.

use quorate_harness::Cluster;
use serde_json::{Value, json};

use crate::support::{Answer, Api, OTHER_CLIENT_ID, PATIENT, keys, last_segment};

const POST: &str =
    r#"[{"ttl": 300,"body": {"event": "BackupStarted"}},{"ttl": 60,"body": {"play": "hockey"}}]"#;
const CLAIM: &str = r#"{"ttl": 300,"grace":300}"#;

struct Tour {
    cluster: Cluster,
    steps: usize,
}

impl Tour {
    async fn step(&mut self, request: &str, body: &str, status: u16) -> Answer {
        let node = &self.cluster[self.steps % 3];
        self.steps += 1;
        let mut api = Api::new(node, "")
            .with("content-type", "application/json")
            .with("accept", "application/json")
            .with("client-id", OTHER_CLIENT_ID)
            .with("x-project-id", "806067");
        if request.starts_with("PUT") || request.ends_with("/samplequeue") {
            // The examples that create and delete a queue have none.
            api = api.without("client-id");
        }

        let answer = api.send(request, body).await;
        println!(
            "node {}  {}  {}",
            node.id,
            answer.status(),
            answer.request.trim_end()
        );
        if !answer.reply.body.is_empty() {
            println!("             {}", answer.text());
            assert_eq!(
                answer.header("content-type"),
                "application/json; charset=utf-8"
            );
        }
        answer.is(status)
    }

    /// The paths of the two messages.
    async fn post(&mut self, queue: &str) -> [String; 2] {
        let posted = self
            .step(&format!("POST {queue}/messages"), POST, 201)
            .await;
        let ids =
            [0, 1].map(|index| last_segment(posted.json()["resources"][index].as_str().unwrap()));
        assert_eq!(
            posted.header("location"),
            format!("{queue}/messages?ids={}", ids.join(","))
        );
        let paths = ids.map(|id| format!("{queue}/messages/{id}"));
        assert_eq!(posted.json(), json!({"partial": false, "resources": paths}));
        paths
    }

    async fn openstack_getting_started(&mut self) {
        let queue = "/v1/queues/samplequeue";
        let created = self.step("PUT /v2/queues/samplequeue", "", 201).await;
        assert_eq!(
            (created.header("location"), created.header("content-length")),
            ("/v2/queues/samplequeue", "0")
        );

        let [backup, _] = self.post(queue).await;
        let claimed = self.step(&format!("POST {queue}/claims"), CLAIM, 201).await;
        let claim = claimed.claim_id();
        assert_eq!(
            claimed.header("location"),
            format!("{queue}/claims/{claim}")
        );
        assert_backup(&claimed.json()[0], &format!("{backup}?claim_id={claim}"));

        self.step(&format!("DELETE {backup}?claim_id={claim}"), "", 204)
            .await;
        self.step(&format!("DELETE {queue}/claims/{claim}"), "", 204)
            .await;
        self.step(&format!("DELETE {queue}"), "", 204).await;
        self.step(&format!("GET {queue}"), "", 404).await;
    }

    async fn rackspace(&mut self, queue: &str) {
        self.step(&format!("PUT {queue}"), "", 201).await;
        let listing = format!("{queue}/messages?echo=true");
        self.step(&format!("GET {listing}"), "", 204).await;
        let [backup, hockey] = self.post(queue).await;

        let page = self.step(&format!("GET {listing}"), "", 200).await;
        assert_eq!(page.header("content-location"), listing);
        assert_backup(&page.messages()[0], &backup);
        assert_eq!(
            (&page.messages()[1]["body"], &page.messages()[1]["ttl"]),
            (&json!({"play": "hockey"}), &json!(60))
        );
        self.step(&page.next(), "", 204).await;

        let by_ids = format!(
            "{queue}/messages?ids={},{}",
            last_segment(&backup),
            last_segment(&hockey)
        );
        let found = self.step(&format!("GET {by_ids}"), "", 200).await;
        assert_eq!(found.header("content-location"), by_ids);
        assert_backup(&found.json()[0], &backup);
        assert_eq!(found.json()[1]["href"], hockey);

        let shown = self.step(&format!("GET {backup}"), "", 200).await;
        assert_eq!(
            (shown.header("content-location"), &shown.json()["ttl"]),
            (backup.as_str(), &json!(300))
        );
        assert_backup(&shown.json(), &backup);

        self.step(&format!("DELETE {hockey}"), "", 204).await;
        let claimed = self.step(&format!("POST {queue}/claims"), CLAIM, 201).await;
        assert_eq!(claimed.messages().len(), 1);
        assert_backup(
            &claimed.json()[0],
            &format!("{backup}?claim_id={}", claimed.claim_id()),
        );
        self.step(&format!("DELETE {}", claimed.header("location")), "", 204)
            .await;
        self.step(&format!("DELETE {by_ids}"), "", 204).await;
        self.step(&format!("GET {backup}"), "", 404).await;
        self.step(&format!("DELETE {queue}"), "", 204).await;
    }

    async fn openstack_v2_claims(&mut self) {
        let claims = "POST /v2/queues/demoqueue/claims?limit=5";
        self.step(
            "POST /v2/queues/demoqueue/messages",
            &format!(r#"{{"messages": {POST}}}"#),
            201,
        )
        .await;
        let claimed = self.step(claims, CLAIM, 201).await;
        assert_eq!(
            claimed.json()["messages"][0]["body"],
            json!({"event": "BackupStarted"})
        );

        self.step(claims, CLAIM, 204).await;
        let claim = claimed.header("location");
        let queried = self.step(&format!("GET {claim}"), "", 200).await;
        assert_eq!(
            (&queried.json()["ttl"], queried.messages().len()),
            (&json!(300), 2)
        );

        self.step(
            &format!("PATCH {claim}"),
            r#"{"ttl": 400, "grace": 300}"#,
            204,
        )
        .await;
        assert_eq!(
            self.step(&format!("GET {claim}"), "", 200).await.json()["ttl"],
            400
        );
        self.step(&format!("DELETE {claim}"), "", 204).await;
        self.step(&format!("GET {claim}"), "", 404).await;
        assert_eq!(self.step(claims, CLAIM, 201).await.messages().len(), 2);
    }
}

#[track_caller]
fn assert_backup(message: &Value, href: &str) {
    assert_eq!(keys(message), "age body href ttl");
    assert_eq!(
        (&message["body"], &message["href"]),
        (&json!({"event": "BackupStarted"}), &json!(href))
    );
}

#[tokio::test]
async fn the_documented_requests_give_the_documented_answers_on_any_node() {
    let mut tour = Tour {
        cluster: Cluster::of_three(PATIENT).await,
        steps: 0,
    };
    println!("\n# OpenStack: getting started");
    tour.openstack_getting_started().await;
    println!("\n# Rackspace: messages and claims");
    tour.rackspace("/v1/queues/demoqueue").await;
    println!("\n# Rackspace: the same with the project in the path");
    tour.rackspace("/v1/806067/queues/demoqueue").await;
    println!("\n# OpenStack: v2 claims");
    tour.openstack_v2_claims().await;
}
