//! An operator's view: messages by state, queues in any order, and projects.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::support::{Api, keys, start};

/// Follows the links to the end, and gives every page's `list`.
async fn all_pages(api: &Api, request: &str, list: &str) -> Vec<Value> {
    let mut request = request.to_owned();
    let mut items = Vec::new();
    loop {
        let answer = api.call(&request).await.is(200);
        let page = answer.json();
        items.extend_from_slice(page[list].as_array().unwrap());
        if page["links"] == json!([]) {
            return items;
        }
        request = answer.next();
    }
}

fn each(items: &[Value], key: &str) -> Value {
    items.iter().map(|item| item[key].clone()).collect()
}

async fn browse(api: &Api, queue: &str, state: &str) -> Vec<Value> {
    let request = format!("GET {queue}/browse?state={state}&limit=2");
    all_pages(api, &request, "messages").await
}

fn time(value: &Value) -> Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

#[tokio::test]
async fn messages_are_shown_by_state_and_none_is_claimed() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    api.post(
        "q",
        r#"{"body": "retried", "attributes": {"trace": "7"}}, {"body": "held", "group": "g"},
           {"body": "behind", "group": "g"}, {"body": "later", "deliver_in": 9000},
           {"body": "low", "priority": 1}, {"body": "lowest", "priority": 0}"#,
    )
    .await;
    let failed = api.claim("q", 1).await.claim_id();
    let release = format!("DELETE q/claims/{failed}?delay=300&error=busy");
    api.call(release).await.is(204);
    let claim = api.claim("q", 1).await.claim_id();

    let all = browse(&api, "q", "all").await;
    assert_eq!(
        each(&all, "state"),
        json!(["delayed", "claimed", "free", "delayed", "free", "free"])
    );
    for (state, bodies) in [
        ("free", json!(["behind", "low", "lowest"])),
        ("claimed", json!(["held"])),
        ("delayed", json!(["retried", "later"])),
        ("dead", json!([])),
    ] {
        assert_eq!(each(&browse(&api, "q", state).await, "body"), bodies);
    }
    assert_eq!(api.counts("q").await, (5, 1));

    let [retried, held, behind, later, low, _] = &all[..] else {
        panic!("{all:?}");
    };
    assert_eq!(
        keys(retried),
        "age attributes body claim_count deliver_at error group href id posted_at priority state \
         ttl until"
    );
    assert_eq!(retried["attributes"], json!({"trace": "7"}));
    assert_eq!(retried["error"], "busy");
    assert_eq!(each(&all, "claim_count"), json!([1, 1, 0, 0, 0, 0]));
    assert_eq!(behind["blocked"], true);
    assert_eq!(behind["group"], "g");
    assert_eq!((&low["priority"], &low["until"]), (&json!(1), &Value::Null));
    assert!(!held.to_string().contains(&claim));

    for (message, seconds) in [(retried, 300), (held, 600), (later, 9000)] {
        let wait = time(&message["until"]).duration_since(time(&message["posted_at"]));
        assert!(
            (seconds..seconds + 200).contains(&wait.as_secs()),
            "{message}"
        );
    }
    let since_post = Timestamp::now().duration_since(time(&low["posted_at"]));
    assert!(since_post.abs() < SignedDuration::from_secs(200), "{low}");
}

#[tokio::test]
async fn the_pages_end_though_posts_go_on() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    api.fill("q", 150).await;

    let first = api.call("GET q/browse?limit=100").await.is(200);
    api.fill("q", 5).await;
    let second = api.call(first.next()).await.is(200);
    let numbers = [first.numbers(), second.numbers()].concat();
    assert_eq!(numbers, Vec::from_iter(0..150));
    assert_eq!(second.json()["links"], json!([]));
}

#[tokio::test]
async fn a_queue_shows_only_its_own_dead_letters_and_one_can_be_redriven() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    for queue in ["a", "b"] {
        let metadata = r#"{"_dead_letter_queue": "dead"}"#;
        api.send(format!("PUT {queue}"), metadata).await.is(201);
    }
    let none_yet = api.call("GET a/browse?state=dead").await.is(200).json();
    assert_eq!(
        none_yet,
        json!({"queue": "dead", "links": [], "messages": []})
    );

    api.fill("dead", 1).await;
    for queue in ["a", "b"] {
        api.fill(queue, 3).await;
        let claim = api.claim(queue, 3).await.claim_id();
        let reject = format!("DELETE {queue}/claims/{claim}?dead_letter=true&error=bad");
        api.call(reject).await.is(204);
    }

    let dead = browse(&api, "a", "dead").await;
    assert_eq!(each(&dead, "body"), json!([0, 1, 2]));
    assert_eq!(dead[1]["dead_letter"]["queue"], "a");
    assert_eq!(dead[1]["error"], "bad");
    let href = dead[1]["href"].as_str().unwrap();
    api.call(format!("GET {href}")).await.is(200);

    let redrive = json!({"ids": [dead[1]["id"]]}).to_string();
    api.send("POST dead/redrive", redrive).await.is(200);
    assert_eq!(
        each(&browse(&api, "a", "dead").await, "body"),
        json!([0, 2])
    );
    assert_eq!(each(&browse(&api, "a", "free").await, "body"), json!([1]));

    let unset = api.call("GET dead/browse?state=dead").await.is(200).json();
    assert_eq!(unset["queue"], Value::Null);
}

#[tokio::test]
async fn an_operator_deletes_a_message_in_any_state_and_hears_if_it_was_gone() {
    let node = start(&["--require-claim-ids"]).await;
    let api = Api::new(&node, "/v2");
    let messages = r#"{"body": 0}, {"body": 1}, {"body": 2, "deliver_in": 600}, {"body": 3}"#;
    let ids = api.post("q", messages).await;
    api.claim("q", 1).await.is(201);

    for id in &ids[..3] {
        api.call(format!("DELETE q/browse/{id}")).await.is(204);
        let again = api.call(format!("DELETE q/browse/{id}")).await;
        again.is(404).naming(&[id]);
    }
    api.call("DELETE q/browse/junk").await.is(404);
    let elsewhere = format!("DELETE missing/browse/{}", ids[3]);
    api.call(elsewhere).await.is(404).naming(&["missing"]);
    assert_eq!(each(&browse(&api, "q", "all").await, "body"), json!([3]));
}

#[tokio::test]
async fn bad_parameters_are_named_and_odd_markers_find_nothing() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    api.fill("q", 2).await;
    api.post("q", r#"{"body": 2, "deliver_in": 600}"#).await;
    api.claim("q", 1).await.is(201);

    api.call("GET missing/browse").await.is(404);
    api.call("GET missing/browse?state=dead").await.is(404);
    for (target, words) in [
        ("q/browse?state=ready", &["state", "free"][..]),
        ("q/browse?limit=1001", &["limit", "1000"]),
        ("q/browse?marker=%C3%A9", &["marker"]),
        ("q/browse?marker=p1-2-3", &["marker"]),
        ("q/browse?marker=d1-2&state=free", &["marker", "state"]),
        ("/v2/overview?sort=depth", &["sort", "total"]),
        ("/v2/overview?order=up", &["order", "desc"]),
        ("/v2/overview?marker=q", &["marker"]),
        ("/admin/projects?limit=0", &["limit"]),
        ("/admin/projects/%FF/v2/queues", &["project", "UTF-8"]),
    ] {
        let answer = api.call(format!("GET {target}")).await;
        answer.is(400).naming(words);
    }

    let max = u64::MAX;
    for query in [
        format!("state=all&marker=p{max}-{max}"),
        format!("state=claimed&marker=c{max}-{max}-{max}"),
        format!("state=delayed&marker=d{max}-{max}"),
    ] {
        let answer = api.call(format!("GET q/browse?{query}")).await.is(200);
        assert!(answer.messages().is_empty(), "{answer}");
    }
}

#[tokio::test]
async fn queues_are_sorted_by_every_figure_in_both_directions() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    for (queue, count) in [("mail", 5), ("Mail-2", 2), ("jobs", 7), ("logs", 2)] {
        api.fill(queue, count).await;
    }
    let metadata = r#"{"_dead_letter_queue": "logs"}"#;
    api.send("PUT empty", metadata).await.is(201);
    api.claim("mail", 4).await.is(201);
    api.call("DELETE jobs/messages?pop=1").await.is(200);
    api.post("logs", r#"{"body": 0, "deliver_in": 600}"#).await;
    api.with("x-project-id", "other").fill("mail", 9).await;

    let names = async |query: &str| {
        let request = format!("GET /v2/overview?limit=2&{query}");
        each(&all_pages(&api, &request, "queues").await, "name")
    };
    let by_name = all_pages(&api, "GET ?with_stats=true&limit=20", "queues").await;
    let figures = "total free claimed delayed bytes posted deleted expired dead_lettered";
    for figure in figures.split(' ') {
        for (order, sign) in [("asc", 1), ("desc", -1)] {
            let mut expected = by_name.clone();
            expected.sort_by_key(|queue| sign * queue["stats"][figure].as_i64().unwrap());
            let query = format!("sort={figure}&order={order}");
            assert_eq!(names(&query).await, each(&expected, "name"), "{query}");
        }
    }

    let ascending = json!(["Mail-2", "empty", "jobs", "logs", "mail"]);
    assert_eq!(names("").await, ascending);
    assert_eq!(names("with_totals=true").await, ascending);
    assert_eq!(names("name=aIL").await, json!(["Mail-2", "mail"]));
    assert_eq!(names("name=s&order=desc").await, json!(["logs", "jobs"]));
    let by_age = names("sort=oldest_age&order=desc").await;
    assert_eq!((&by_age[0], &by_age[4]), (&json!("mail"), &json!("empty")));

    let page = api.call("GET /v2/overview?name=mail&limit=1&with_totals=true");
    let page = page.await.json();
    assert_eq!(page["count"], 5);
    assert_eq!(
        page["totals"],
        json!({"queues": 2, "total": 7, "free": 3, "claimed": 4, "delayed": 0, "bytes": 7,
               "posted": 7, "deleted": 0, "expired": 0, "dead_lettered": 0})
    );
    assert!(page["queues"][0]["stats"]["oldest_age"].is_u64());
    let empty = api.call("GET /v2/overview?name=empty").await.json();
    assert_eq!(empty["queues"][0]["dead_letter_queue"], "logs");
    assert_eq!(empty["queues"][0]["stats"]["oldest_age"], Value::Null);
}

#[tokio::test]
async fn the_order_holds_over_more_queues_than_one_step_reads() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    let name = |number: usize| format!("q{number:04}");
    for numbers in Vec::from_iter(0..1100).chunks(50) {
        let create = async |number: &usize| api.call(format!("PUT {}", name(*number))).await;
        futures::future::join_all(numbers.iter().map(create)).await;
    }
    for (number, count) in [(1099, 3), (5, 2), (1030, 1)] {
        api.fill(&name(number), count).await;
    }

    let request = "GET /v2/overview?sort=total&order=desc&limit=400";
    let found = all_pages(&api, request, "queues").await;
    let deep = [1099, 5, 1030];
    let empty = (0..1100).filter(|number| !deep.contains(number));
    let expected: Value = deep.into_iter().chain(empty).map(name).collect();
    assert_eq!(each(&found, "name"), expected);

    let found = all_pages(&api, "GET /v2/overview?name=1098", "queues").await;
    assert_eq!(each(&found, "name"), json!(["q1098"]));
}

#[tokio::test]
async fn projects_are_listed_by_id_whatever_their_lengths() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    let ids = ["a", "a b/c", "aa", "ab", "acme", "b", "ba", "queues", "z"];
    for id in ids {
        api.with("x-project-id", id).fill("q", 3).await;
    }
    api.with("x-project-id", "acme").fill("r", 2).await;
    // Its scratch queue is in no client's project.
    api.call("GET /v2/health").await.is(200);

    for limit in [1, 2, 100] {
        let request = format!("GET /admin/projects?limit={limit}");
        let projects = all_pages(&api, &request, "projects").await;
        assert_eq!(each(&projects, "id"), json!(ids));
    }

    let projects = all_pages(&api, "GET /admin/projects", "projects").await;
    let acme = &projects[4];
    assert_eq!((&acme["queues"], &acme["bytes"]), (&json!(2), &json!(5)));
    for project in projects {
        let request = format!("GET {}", project["href"].as_str().unwrap());
        let queues = all_pages(&api, &request, "queues").await;
        assert_eq!(project["queues"], queues.len());
    }
}
