//! What each operation takes and gives. The match is exhaustive, so no route can go undescribed.

use quorate_auth::Role;
use quorate_auth::signing::{METHODS, RESOURCES};
use quorate_service::Operation;
use serde_json::json;

use super::browsing;
use super::description::Description;
use super::messages::{message, message_collection, popped_message, post_body};
use super::schemas::*;
use crate::input::headers::PATCH_MEDIA_TYPE;
use crate::routes::Version;
use crate::settings::Settings;

const NO_QUEUE: &str = "There is no such queue";
const NO_CLAIM: &str = "The claim is unknown, released or expired";
const NO_SUBSCRIPTION: &str = "There is no such subscription";
const WITH_STATUS: &str = "Show the backlog, the last success and the last error too";
const SHARED: &str =
    "What its holder sends as URL-Paths, URL-Methods, X-Project-Id, URL-Expires and URL-Signature";
const BY_NAME: &str = "Only names that contain this. Any other parameter filters on metadata";
const REFUSED_CHANGE: &str = "The change is refused, for instance because it would cost the quorum";
const REDRIVE_IDS_MAX: u32 = 100;

pub(super) fn describe(operation: Operation, version: Version, settings: &Settings) -> Description {
    let limits = &settings.limits;
    let subscription = |subscriber| {
        let ttl = whole(settings.subscriptions.min_subscription_ttl..=u32::MAX);
        open([
            (subscriber, text()),
            ("ttl?", nullable(ttl)),
            ("options?", nullable(json!({"type": "object"}))),
        ])
    };
    let v1 = version == Version::V1;
    let v2 = version == Version::V2;
    let new = Description::new;
    let page_limit = whole(version.page_limit(limits));
    let ids = |count_max| list_of_up_to(count_max, text());
    let detailed = |this: Description| this.query("detailed", flag(), "Add each message's details");
    let status = closed([("status", text())]);

    match operation {
        Operation::FindQueues | Operation::DeclareQueue => unreachable!("no route has these"),
        Operation::ListProjects => browsing::list_projects(),
        Operation::Overview => browsing::overview(),
        Operation::BrowseMessages => browsing::browse_messages(),
        Operation::RemoveMessage => browsing::remove_message(),
        Operation::Versions => new("List the API's versions").json(
            300,
            "The versions",
            closed([("versions", list(open([("id", text())])))]),
        ),
        Operation::OpenApi => {
            new("Get this document").json(200, "The document", open([("openapi", text())]))
        }
        Operation::Liveness => new("Check that the process runs").json(200, "It runs", status),
        Operation::Readiness => {
            new("Check that this node can serve now").json(200, "It can", status)
        }
        Operation::Console => new("Get the web console")
            .typed(200, "A file of it", "*/*", json!({}))
            .empty(301, "It is at /console/"),
        Operation::WhoAmI => new("Learn what the token allows").json(
            200,
            "Its project and role",
            closed([
                ("authentication", flag()),
                ("project", nullable(text())),
                ("role", text()),
                (
                    "roles?",
                    explained(list(text()), "All of them, if there are several"),
                ),
            ]),
        ),
        Operation::Metrics => {
            new("Get this node's metrics").typed(200, "Prometheus text", "text/plain", text())
        }
        Operation::ClusterStatus => {
            new("Get this node's view of the cluster").json(200, "The view", named("Cluster"))
        }
        Operation::AddNode => new("Add a node, or change its address")
            .body(true, open([("address", text())]))
            .empty(204, "The node is a voter")
            .json(
                202,
                "The node is a learner that is catching up; ask again",
                closed([("entries_behind", count())]),
            )
            .error(409, REFUSED_CHANGE),
        Operation::RemoveNode => new("Remove a node")
            .empty(204, "The node is not a member")
            .error(409, REFUSED_CHANGE),
        Operation::TransferLeader => new("Hand over leadership")
            .body(
                false,
                open([("node_id?", json!({"type": "integer", "minimum": 1}))]),
            )
            .empty(204, "The node leads")
            .error(409, REFUSED_CHANGE),
        Operation::Backup => new("Download a backup").typed(
            200,
            "An archive for `quorate restore`",
            "application/octet-stream",
            json!({}),
        ),
        Operation::StateHash => new("Hash this node's state").json(
            200,
            "Equal on nodes with the same index",
            closed([("index", count()), ("hash", text())]),
        ),
        Operation::CreateToken => {
            let role = json!({"enum": Vec::from_iter(Role::all())});
            new("Make a token")
                .body(
                    true,
                    closed([
                        ("role", role),
                        ("project?", project_id(limits)),
                        ("description?", text()),
                        ("ttl?", whole(1..=u32::MAX)),
                        (
                            "sqs?",
                            explained(flag(), "Also make a pair of keys for SQS"),
                        ),
                    ]),
                )
                .json(
                    201,
                    "The token, whose text and keys are shown only here",
                    named("Token"),
                )
        }
        Operation::ListTokens => new("List the tokens").json(
            200,
            "The tokens",
            closed([("tokens", list(named("Token")))]),
        ),
        Operation::RevokeToken => new("Revoke a token")
            .query(
                "cascade",
                flag(),
                "Also end its pre-signed URLs, and the tokens that descend from it with theirs. \
                 The answer then has X-Cascade and X-Revoked-Tokens",
            )
            .empty(204, "No node takes it any more")
            .error(404, "There is no such token"),
        Operation::ShareQueue => new("Pre-sign URLs of a queue")
            .body(
                true,
                closed([
                    ("paths?", list(json!({"enum": RESOURCES}))),
                    ("methods?", list(json!({"enum": METHODS}))),
                    ("expires?", text()),
                ]),
            )
            .json(
                200,
                SHARED,
                closed([
                    ("paths", list(text())),
                    ("methods", list(text())),
                    ("project", text()),
                    ("expires", text()),
                    ("signature", text()),
                ]),
            ),
        Operation::Home => new("Get the home document").typed(
            200,
            "The version's routes",
            "application/json-home",
            closed([("resources", json!({"type": "object"}))]),
        ),
        Operation::Ping => new("Check that this node can serve now").empty(204, "It can"),
        Operation::Health => {
            new("Try each operation on a scratch queue").json(200, "How each went", named("Health"))
        }
        Operation::ListQueues => {
            let queue = closed([
                ("name", text()),
                ("href", text()),
                ("metadata?", named("Metadata")),
                ("stats?", named("Summary")),
            ]);
            new("List the project's queues by name")
                .query("marker", text(), "Start after this name")
                .query("limit", page_limit, "Queues on the page")
                .query("detailed", flag(), "Include metadata")
                .when(v2, |this| {
                    this.query("with_count", flag(), "Count the project's queues")
                })
                .when(v2, |this| {
                    this.query("with_stats", flag(), "Include each queue's counts")
                })
                .when(v2, |this| this.query("name", text(), BY_NAME))
                .json(
                    200,
                    "A page",
                    closed([
                        ("queues", list(queue)),
                        ("links", named("Links")),
                        ("count?", count()),
                    ]),
                )
                .when(v1, |this| this.empty(204, "The page is empty"))
        }
        Operation::CreateQueue => new("Create a queue")
            .when(!v1, |this| this.body(false, named("NewMetadata")))
            .empty(201, "Created")
            .empty(204, "The queue exists, and keeps its metadata")
            .when(!v1, |this| {
                this.error(
                    409,
                    "Encryption is asked for, but the queue exists without it",
                )
            }),
        Operation::QueueExists => new("Check that a queue exists")
            .empty(204, "It does")
            .error(404, NO_QUEUE),
        Operation::GetMetadata => new("Get a queue's metadata")
            .json(200, "The metadata", named("Metadata"))
            .when(v1, |this| this.error(404, NO_QUEUE)),
        Operation::ReplaceMetadata => new("Replace a queue's metadata, but for its reserved keys")
            .body(true, named("Metadata"))
            .empty(204, "Replaced")
            .error(404, NO_QUEUE),
        Operation::PatchMetadata => {
            let path = json!({"type": "string", "pattern": "^/metadata/([^/~]|~[01])+$"});
            new("Change a queue's metadata")
                .typed_body(
                    PATCH_MEDIA_TYPE,
                    true,
                    list(open([
                        ("op", json!({"enum": ["add", "replace", "remove"]})),
                        ("path", path),
                        ("value?", json!({})),
                    ])),
                )
                .json(200, "The new metadata", named("Metadata"))
                .error(404, NO_QUEUE)
                .error(409, "A key to replace or remove is absent")
                .error(415, "The Content-Type is not that of a patch")
        }
        Operation::DeleteQueue => {
            new("Delete a queue and all that it holds").empty(204, "The queue is gone")
        }
        Operation::PurgeQueue => new("Empty a queue")
            .body(
                false,
                open([(
                    "resource_types",
                    list(json!({"enum": ["messages", "subscriptions"]})),
                )]),
            )
            .empty(204, "Emptied"),
        Operation::QueueStats => new("Count a queue's messages")
            .when(v2, |this| {
                this.query("detailed", flag(), "Count the delayed messages too")
            })
            .json(200, "The counts", named("Stats"))
            .when(v1, |this| this.error(404, NO_QUEUE)),
        Operation::PostMessages => new("Post messages, all or none")
            .idempotent()
            .body(true, post_body(version, limits))
            .json(
                201,
                "Stored on a majority of the nodes",
                closed([
                    ("resources", list(text())),
                    ("partial?", json!({"const": false})),
                ]),
            )
            .when(v1, |this| this.error(404, NO_QUEUE)),
        Operation::GetMessages => {
            let page = closed([
                ("messages", list(message(version))),
                ("links", named("Links")),
            ]);
            new("List messages, oldest first, or get them by id")
                .query(
                    "ids",
                    ids(limits.max_get_ids),
                    "Get these messages instead of a page",
                )
                .query("marker", text(), "Start after this marker or message id")
                .query("limit", page_limit, "Messages on the page")
                .query("echo", flag(), "Include this client's own messages")
                .query("include_claimed", flag(), "Include claimed messages")
                .when(v2, |this| {
                    this.query("include_delayed", flag(), "Include delayed messages")
                })
                .when(v2, detailed)
                .json(
                    200,
                    "A page, or the messages found by id",
                    json!({"oneOf": [page, message_collection(version)]}),
                )
                .when(v1, |this| this.empty(204, "No message was found"))
                .error(
                    404,
                    if v1 {
                        "With ids: there is no such queue"
                    } else {
                        "With ids: no message was found"
                    },
                )
        }
        Operation::DeleteMessages => new("Delete messages by id, all or none, or pop free ones")
            .query("ids", ids(limits.max_delete_ids), "The messages to delete")
            .query(
                "claim_ids",
                ids(limits.max_delete_ids),
                "Delete only if these claims hold every message",
            )
            .when(!v1, |this| {
                this.query(
                    "pop",
                    whole(limits.claim_limit()),
                    "Instead of ids: take this many free messages",
                )
            })
            .when(v2, detailed)
            .when(!v1, |this| {
                this.json(
                    200,
                    "The popped messages",
                    closed([("messages", list(popped_message(version)))]),
                )
            })
            .empty(204, "The messages are gone")
            .error(403, "A message is not held as the request says"),
        Operation::GetMessage => new("Get a message")
            .when(v2, detailed)
            .json(200, "The message", message(version))
            .error(404, "There is no such message"),
        Operation::DeleteMessage => new("Delete a message")
            .query(
                "claim_id",
                text(),
                "Delete only if this claim holds the message",
            )
            .empty(204, "The message is gone")
            .error(403, "The message is not held as the request says"),
        Operation::CreateClaim => {
            let ttl = whole(limits.claim_ttl());
            let grace = whole(limits.claim_grace());
            new("Claim free messages, by priority and then oldest first")
                .idempotent()
                .query(
                    "wait",
                    whole(limits.claim_wait()),
                    "Seconds to wait for a message",
                )
                .query("limit", whole(limits.claim_limit()), "Messages to claim")
                .when(v2, detailed)
                .body(
                    v1,
                    if v1 {
                        open([("ttl", ttl), ("grace", grace)])
                    } else {
                        open([("ttl?", nullable(ttl)), ("grace?", nullable(grace))])
                    },
                )
                .json(
                    201,
                    "Claimed; Location names the claim",
                    message_collection(version),
                )
                .empty(204, "No message is free")
        }
        Operation::GetClaim => new("Get a claim and the messages that it still holds")
            .when(v2, detailed)
            .json(
                200,
                "The claim",
                closed([
                    ("age", count()),
                    ("ttl", count()),
                    ("href", text()),
                    ("messages", list(message(version))),
                ]),
            )
            .error(404, NO_CLAIM),
        Operation::RenewClaim => new("Renew a claim")
            .body(
                true,
                open([
                    ("ttl?", nullable(whole(limits.claim_ttl()))),
                    ("grace?", nullable(whole(0..=u32::MAX))),
                ]),
            )
            .empty(204, "Renewed")
            .error(404, NO_CLAIM),
        Operation::ReleaseClaim => new("Release a claim")
            .query(
                "delay",
                whole(limits.message_delay()),
                "Seconds to hold its messages back",
            )
            .when(v2, |this| {
                this.query(
                    "error",
                    text(),
                    "Keep this, cut to 1024 bytes, as their last error",
                )
                .query(
                    "count",
                    flag(),
                    "If false, the claim does not count as a try",
                )
                .query(
                    "dead_letter",
                    flag(),
                    "Make them dead letters now. Needs a _dead_letter_queue, and no delay",
                )
                .error(404, "With dead_letter: the claim has ended")
            })
            .empty(204, "Released"),
        Operation::Redrive => new("Move dead letters back, or all free messages to a named queue")
            .body(
                false,
                closed([
                    ("queue?", nullable(queue_name(version, limits))),
                    (
                        "ids?",
                        explained(
                            nullable(ids(REDRIVE_IDS_MAX)),
                            "Only these. Not with marker",
                        ),
                    ),
                    ("marker?", nullable(text())),
                ]),
            )
            .json(
                200,
                "Repeat with the marker until it is null",
                closed([
                    ("moved", count()),
                    ("skipped", count()),
                    ("marker", nullable(text())),
                ]),
            )
            .error(404, NO_QUEUE),
        Operation::Subscribe => new("Have each new message sent to a URL or a mail address")
            .body(true, subscription("subscriber"))
            .json(201, "Subscribed", closed([("subscription_id", text())]))
            .error(409, "The subscriber has a confirmed subscription"),
        Operation::ListSubscriptions => new("List a queue's subscriptions")
            .query("marker", text(), "Start after this id")
            .query("limit", page_limit, "Subscriptions on the page")
            .query("status", flag(), WITH_STATUS)
            .json(
                200,
                "A page",
                closed([
                    ("subscriptions", list(named("Subscription"))),
                    ("links", named("Links")),
                ]),
            ),
        Operation::GetSubscription => new("Get a subscription")
            .query("status", flag(), WITH_STATUS)
            .json(200, "The subscription", named("Subscription"))
            .error(404, NO_SUBSCRIPTION),
        Operation::UpdateSubscription => new("Change a subscription")
            .body(true, subscription("subscriber?"))
            .empty(204, "Changed")
            .error(404, NO_SUBSCRIPTION)
            .error(409, "The subscriber has another subscription"),
        Operation::Unsubscribe => {
            new("Delete a subscription").empty(204, "The subscription is gone")
        }
        Operation::ConfirmSubscription => new("Confirm a subscription, or take that back")
            .body(true, open([("confirmed", flag())]))
            .empty(204, "Noted")
            .error(
                403,
                "The caller may not, or only the owner of the mail address may",
            )
            .error(404, NO_SUBSCRIPTION),
    }
}
