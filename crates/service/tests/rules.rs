//! A protocol that checks nothing is still held to the roles, the limits, the rate and the quota.
//!
//! REST refuses most bad requests before it calls the service, so the black-box tests cannot tell
//! whether the service would have. These call it directly, on a real node.

use std::sync::Arc;
use std::time::Duration;

use clap::Parser;
use quorate_auth::signing::Signer;
use quorate_auth::{Authenticator, Keyring, Principal, Role};
use quorate_cluster::{Config, Node, ReplyBudget};
use quorate_service::*;
use quorate_state_machine::proto::new_message::Due;
use quorate_state_machine::proto::{ClaimId, Metadata, MetadataEdit, MetadataEntry, NewMessage};
use quorate_state_machine::{Listing, Marker, MessageId, Refusal, SubscriptionId};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    projects: ProjectLimits,
    #[command(flatten)]
    subscriptions: quorate_notify::Settings,
    #[command(flatten)]
    auth: quorate_auth::Settings,
}

struct Rig {
    service: Service,
    node: Node,
    _directory: TempDir,
}

impl Rig {
    /// One node with an encryption key.
    async fn start(flags: &[&str]) -> Self {
        let flags = Flags::parse_from(["test"].iter().chain(flags));
        let directory = tempfile::tempdir().unwrap();
        let key_file = directory.path().join("key");
        std::fs::write(&key_file, "ab".repeat(32)).unwrap();

        let config = Config {
            node_id: 1,
            data_dir: directory.path().join("data"),
            peers: [(1, String::new())].into(),
            peer_tls: None,
            has_encryption_key: true,
            join: false,
            election_timeout: Duration::from_secs(1),
            request_timeout: Duration::from_secs(60),
            pending_bytes_max: 16 << 20,
            replies: ReplyBudget::new(16 << 20),
            checkpoint_bytes: 16 << 20,
            log_retain_bytes: 16 << 20,
            disk_reserve_bytes: Some(0),
        };
        let node = Node::start(config, None).await.unwrap();

        let keyring = Keyring::load(Some(&key_file)).unwrap();
        let keys = Keys {
            authenticator: Authenticator::new(&flags.auth).unwrap(),
            signer: Arc::new(Signer::new(None, &keyring).unwrap()),
            keyring: Arc::new(keyring),
        };
        let settings = Settings {
            limits: flags.limits,
            projects: flags.projects,
            subscriptions: flags.subscriptions,
        };
        let capacity = Capacity {
            parsed_bytes_max: 16 << 20,
            waiters_max: 10,
            wait_max: Duration::from_secs(60),
        };
        let service = Service::new(
            node.clone(),
            settings,
            keys,
            capacity,
            CancellationToken::new(),
        );
        Self {
            service,
            node,
            _directory: directory,
        }
    }

    /// A caller, and the queue `jobs` of its project.
    fn caller<'a>(&'a self, principal: Option<&'a Principal>) -> (Caller<'a>, Queue) {
        let caller = Caller::in_project(&self.service, principal, None).unwrap();
        let queue = caller.queue("jobs".into(), NameRule::WithDots).unwrap();
        (caller, queue)
    }

    async fn stop(self) {
        self.node.finish_stop().await;
    }
}

fn message() -> NewMessage {
    NewMessage {
        body: "\"secret\"".into(),
        ..NewMessage::default()
    }
}

fn post_of(messages: Vec<NewMessage>) -> PostRequest {
    PostRequest {
        messages,
        client: None,
        create_queue: true,
        use_policy: true,
        idempotency: None,
        request_bytes: 100,
        copied_bytes: 0,
        reply_bytes: 0,
    }
}

fn claim() -> ClaimRequest<'static> {
    ClaimRequest {
        limit: None,
        ttl_s: None,
        grace_s: None,
        wait_s: 0,
        idempotency: None,
        connection: Connection::Exclusive,
    }
}

fn listing(limit: usize) -> Listing {
    Listing {
        after: Marker::Position(0),
        limit,
        hidden_client: None,
        include_claimed: true,
        include_delayed: true,
    }
}

fn search(limit: usize) -> QueueSearch {
    QueueSearch {
        after: String::new(),
        limit,
        name_part: None,
        filters: Vec::new(),
        with_metadata: false,
        with_summaries: false,
    }
}

fn metadata(key: &str, value: &str) -> Metadata {
    let entry = MetadataEntry {
        key: key.into(),
        value: value.into(),
    };
    Metadata {
        entries: vec![entry],
    }
}

fn subscriber(address: &str, ttl_s: u32) -> SubscriptionFields<'static> {
    SubscriptionFields {
        subscriber: Some(address.into()),
        ttl_s: Some(ttl_s),
        options: None,
        token: None,
    }
}

/// Tries every operation that takes more than a token, and gives each one's name and error.
async fn try_everything(caller: &Caller<'_>, queue: &Queue) -> Vec<(&'static str, Option<Error>)> {
    let claim_id = ClaimId::default();
    let id = SubscriptionId(1);
    let fields = || subscriber("mailto:someone@example.com", 60);
    let share = ShareRequest {
        resources: vec!["messages".into()],
        methods: vec!["GET".into()],
        expires: None,
    };
    let token = TokenRequest {
        project: None,
        role: Role::Admin,
        description: String::new(),
        ttl_s: None,
        with_key_pair: false,
    };

    vec![
        (
            "post",
            caller.post(queue, post_of(vec![message()])).await.err(),
        ),
        ("claim", caller.claim(queue, claim()).await.err()),
        (
            "renew",
            caller.renew_claim(queue, claim_id, None, 0).await.err(),
        ),
        (
            "release",
            caller
                .release_claim(queue, claim_id, ReleaseRequest::default())
                .await
                .err(),
        ),
        (
            "delete",
            caller
                .delete_messages(queue, Vec::new(), DeleteGuard::None)
                .await
                .err(),
        ),
        ("pop", caller.pop_messages(queue, 1).await.err()),
        ("get claim", caller.get_claim(queue, claim_id).await.err()),
        ("get", caller.get_messages(queue, Vec::new()).await.err()),
        ("list", caller.list_messages(queue, listing(1)).await.err()),
        ("list queues", caller.list_queues(search(1)).await.err()),
        ("stats", caller.queue_stats(queue).await.err()),
        ("get metadata", caller.get_metadata(queue).await.err()),
        ("create queue", caller.create_queue(queue, None).await.err()),
        (
            "replace",
            caller
                .replace_metadata(queue, Metadata::default())
                .await
                .err(),
        ),
        (
            "patch",
            caller.patch_metadata(queue, Vec::new()).await.err(),
        ),
        (
            "purge",
            caller.purge_queue(queue, Default::default()).await.err(),
        ),
        ("delete queue", caller.delete_queue(queue).await.err()),
        (
            "redrive",
            caller
                .redrive(queue, None, RedriveScope::default())
                .await
                .err(),
        ),
        ("share", caller.share_queue(queue, share).await.err()),
        ("subscribe", caller.subscribe(queue, fields()).await.err()),
        (
            "update",
            caller.update_subscription(queue, id, fields()).await.err(),
        ),
        (
            "confirm",
            caller.confirm_subscription(queue, id, true).await.err(),
        ),
        (
            "get subscription",
            caller.get_subscription(queue, id).await.err(),
        ),
        (
            "list subscriptions",
            caller.list_subscriptions(queue, None, 1).await.err(),
        ),
        ("unsubscribe", caller.unsubscribe(queue, id).await.err()),
        ("create token", caller.create_token(token).await.err()),
        ("list tokens", caller.list_tokens().await.err()),
        ("revoke", caller.revoke_token(1).await.err()),
        ("status", caller.cluster_status().err()),
        ("add node", caller.add_node(2, "no port".into()).await.err()),
        ("remove node", caller.remove_node(2).await.err()),
        ("transfer", caller.transfer_leader(None).await.err()),
        ("backup", caller.backup().await.err()),
        ("hash", caller.state_hash().await.err()),
        ("trial", caller.health_trial().await.err()),
        ("metrics", caller.metrics(1).await.err()),
    ]
}

#[tokio::test]
async fn every_operation_checks_its_caller() {
    let rig = Rig::start(&["--require-token"]).await;

    let (stranger, queue) = rig.caller(None);
    for (name, error) in try_everything(&stranger, &queue).await {
        assert!(matches!(error, Some(Error::NoToken)), "{name}: {error:?}");
    }

    let mut principal = Principal::of_signed_url("billing".into());
    principal.role = Role::Produce;
    let (producer, queue) = rig.caller(Some(&principal));
    for (name, error) in try_everything(&producer, &queue).await {
        match name {
            "post" => assert!(error.is_none(), "{error:?}"),
            _ => assert!(
                matches!(error, Some(Error::Forbidden { .. })),
                "{name}: {error:?}"
            ),
        }
    }

    let elsewhere = Caller::in_project(&rig.service, Some(&principal), Some("other".into()));
    assert_eq!(elsewhere.unwrap().project(), "billing");

    let (_, anothers_queue) = rig.caller(None);
    let error = producer
        .post(&anothers_queue, post_of(vec![message()]))
        .await
        .unwrap_err();
    assert!(matches!(error, Error::InvalidName(_)), "{error:?}");
    rig.stop().await;
}

#[tokio::test]
async fn every_limit_holds() {
    let rig = Rig::start(&[]).await;
    let (caller, queue) = &rig.caller(None);
    let post = async |request| caller.post(queue, request).await.err();
    let take = async |request| caller.claim(queue, request).await.err();
    let create = async |key, value| {
        caller
            .create_queue(queue, Some(metadata(key, value)))
            .await
            .err()
    };
    let subscribe = async |address, ttl_s| {
        caller
            .subscribe(queue, subscriber(address, ttl_s))
            .await
            .err()
    };
    let claim_id = ClaimId::default();
    let ids = |count| vec![MessageId(1); count];
    let edit = MetadataEdit {
        key: "_default_message_ttl".into(),
        value: Some("59".into()),
        must_exist: false,
    };

    let expired_share = ShareRequest {
        resources: vec!["messages".into()],
        methods: vec!["GET".into()],
        expires: Some(jiff::Timestamp::UNIX_EPOCH),
    };

    let refusals = [
        (
            "messages[0].priority is 10",
            post(post_of(vec![NewMessage {
                priority: Some(10),
                ..message()
            }]))
            .await,
        ),
        (
            "deliver_in is 31536001",
            post(post_of(vec![NewMessage {
                due: Some(Due::DeliverInS(31_536_001)),
                ..message()
            }]))
            .await,
        ),
        (
            "more than a year",
            post(post_of(vec![NewMessage {
                due: Some(Due::DeliverAtMs(u64::MAX)),
                ..message()
            }]))
            .await,
        ),
        (
            "number of ids is 101",
            caller
                .redrive(queue, None, RedriveScope::Only(ids(101)))
                .await
                .err(),
        ),
        (
            "but must be after",
            caller.share_queue(queue, expired_share).await.err(),
        ),
        ("no messages", post(post_of(Vec::new())).await),
        (
            "size in bytes is 262145",
            post(PostRequest {
                request_bytes: 262_145,
                ..post_of(vec![message()])
            })
            .await,
        ),
        (
            "messages[0].ttl is 59",
            post(post_of(vec![NewMessage {
                ttl_s: Some(59),
                ..message()
            }]))
            .await,
        ),
        (
            "messages[0].delay is 901",
            post(post_of(vec![NewMessage {
                delay_s: Some(901),
                ..message()
            }]))
            .await,
        ),
        (
            "limit is 101",
            take(ClaimRequest {
                limit: Some(101),
                ..claim()
            })
            .await,
        ),
        (
            "ttl is 43201",
            take(ClaimRequest {
                ttl_s: Some(43_201),
                ..claim()
            })
            .await,
        ),
        (
            "grace is 59",
            take(ClaimRequest {
                grace_s: Some(59),
                ..claim()
            })
            .await,
        ),
        (
            "wait is 61",
            take(ClaimRequest {
                wait_s: 61,
                ..claim()
            })
            .await,
        ),
        (
            "ttl is 59",
            caller.renew_claim(queue, claim_id, Some(59), 0).await.err(),
        ),
        (
            "delay is 901",
            caller
                .release_claim(
                    queue,
                    claim_id,
                    ReleaseRequest {
                        delay_s: 901,
                        ..ReleaseRequest::default()
                    },
                )
                .await
                .err(),
        ),
        ("pop is 101", caller.pop_messages(queue, 101).await.err()),
        (
            "ids has 21 items",
            caller.get_messages(queue, ids(21)).await.err(),
        ),
        (
            "ids has 101 items",
            caller
                .delete_messages(queue, ids(101), DeleteGuard::None)
                .await
                .err(),
        ),
        (
            "limit is 101",
            caller.list_messages(queue, listing(101)).await.err(),
        ),
        ("limit is 0", caller.list_queues(search(0)).await.err()),
        (
            "limit is 101",
            caller.list_subscriptions(queue, None, 101).await.err(),
        ),
        ("is not supported", create("_misspelt", "1").await),
        (
            "right form",
            create("_enable_encrypt_messages", " true").await,
        ),
        ("right form", create("owner", "1,\"more\":2").await),
        ("right form", create("_max_claim_count", "\"three\"").await),
        (
            "_dead_letter_queue is \"a b\"",
            create("_dead_letter_queue", "\"a b\"").await,
        ),
        (
            "_default_message_ttl is 59",
            caller.patch_metadata(queue, vec![edit]).await.err(),
        ),
        (
            "name another",
            caller
                .redrive(queue, Some("jobs".into()), RedriveScope::default())
                .await
                .err(),
        ),
        (
            "ttl is 59",
            subscribe("mailto:someone@example.com", 59).await,
        ),
        ("subscriber", subscribe("gopher://example.com", 60).await),
        (
            "the queue's name",
            caller.queue("a/b".into(), NameRule::WithDots).err(),
        ),
    ];
    for (expected, error) in refusals {
        let text = error.map(|error| error.to_string()).unwrap_or_default();
        assert!(text.contains(expected), "{text:?} lacks {expected:?}");
    }

    let no_project = Caller::without_project(&rig.service, None);
    let hidden_queues = no_project.list_queues(search(1)).await.err();
    assert!(matches!(hidden_queues, Some(Error::EmptyProject)));
    let hidden_queue = no_project.queue_stats(&Queue::default()).await.err();
    assert!(matches!(hidden_queue, Some(Error::EmptyProject)));

    assert!(!caller.queue_exists(queue).await.unwrap());
    rig.stop().await;
}

#[tokio::test]
async fn a_request_counts_once_in_the_rate_and_is_held_to_the_quota() {
    let rig = Rig::start(&["--project-max-rate", "1", "--project-max-queues", "1"]).await;
    let (caller, queue) = rig.caller(None);
    assert!(caller.create_queue(&queue, None).await.unwrap());

    let second = caller.queue("second".into(), NameRule::WithDots).unwrap();
    let error = caller.create_queue(&second, None).await.unwrap_err();
    assert!(
        matches!(
            error,
            Error::Refused {
                refusal: Refusal::TooManyQueues { .. },
                ..
            }
        ),
        "{error:?}"
    );

    // The first may come in a new second, and so be let in.
    let mut results = Vec::new();
    for _ in 0..3 {
        results.push(rig.caller(None).0.cluster_status().err());
    }
    assert!(
        results
            .iter()
            .any(|error| matches!(error, Some(Error::RateLimited { per_second: 1 })))
    );
    rig.stop().await;
}

#[tokio::test]
async fn bodies_are_encrypted_and_repeats_get_their_first_answer() {
    let rig = Rig::start(&[]).await;
    let (caller, queue) = rig.caller(None);
    let encrypted = metadata("_enable_encrypt_messages", "true");
    caller.create_queue(&queue, Some(encrypted)).await.unwrap();

    let key = caller.idempotency_key(&queue, b"once", "test").unwrap();
    let keyed = |body: &[u8]| PostRequest {
        idempotency: Some(key.for_post(body)),
        ..post_of(vec![message()])
    };
    let ids = caller.post(&queue, keyed(b"first")).await.unwrap();
    assert_eq!(caller.post(&queue, keyed(b"first")).await.unwrap(), ids);
    let error = caller.post(&queue, keyed(b"other")).await.unwrap_err();
    assert!(
        matches!(
            error,
            Error::Refused {
                refusal: Refusal::KeyReused,
                ..
            }
        ),
        "{error:?}"
    );

    let name = quorate_state_machine::proto::QueueName {
        project: caller.project().into(),
        name: "jobs".into(),
    };
    let stored = rig.node.list_messages(&name, listing(10)).await.unwrap();
    assert_eq!(stored.len(), 1);
    assert!(!stored[0].body.windows(6).any(|bytes| bytes == b"secret"));

    let claimed = caller.claim(&queue, claim()).await.unwrap().unwrap();
    assert_eq!(claimed.messages.list[0].body, message().body);
    rig.stop().await;
}
