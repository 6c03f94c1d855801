//! One function for each operation: read its arguments, call the service, write the reply.
//!
//! A reply's fields are declared in the order of their keys on the wire, which is by name.
//!
//! - `post`, `claims`, `messages`: a message's way through a queue.
//! - `queues`, `queue_listing`, `redrive`, `subscriptions`, `share`: managing queues.
//! - `browse`, `overview`, `projects`: an operator's view of messages, queues and projects.
//! - `admin`, `tokens`, `health`: running the cluster, and watching it.
//! - `discovery`, `console`: what the API says of itself, and the web console.

mod admin;
mod browse;
mod claims;
mod console;
mod discovery;
mod health;
mod messages;
mod overview;
mod post;
mod projects;
mod queue_listing;
mod queues;
mod redrive;
mod share;
mod subscriptions;
mod tokens;

use std::future::ready;

pub(crate) use browse::SCOPES;
use futures::FutureExt;
use futures::future::BoxFuture;
pub(crate) use overview::{ORDERS, SORT_KEYS};
use quorate_service::Operation;

use crate::call::Call;
use crate::error::ApiResult;

/// Boxed, so that a request takes only the memory that its own operation needs.
pub(crate) fn run<'a>(operation: Operation, call: &'a Call<'a>) -> BoxFuture<'a, ApiResult> {
    let at_once = |response| ready(Ok(response)).boxed();
    match operation {
        Operation::Versions => at_once(discovery::versions()),
        Operation::OpenApi => at_once(discovery::open_api(call)),
        Operation::Liveness => at_once(health::liveness()),
        Operation::Readiness => health::readiness(call).boxed(),
        Operation::Console => ready(console::file(call)).boxed(),
        Operation::WhoAmI => at_once(console::who_am_i(call)),
        Operation::Metrics => health::metrics(call).boxed(),
        Operation::ClusterStatus => ready(admin::status(call)).boxed(),
        Operation::AddNode => admin::add_node(call).boxed(),
        Operation::RemoveNode => admin::remove_node(call).boxed(),
        Operation::TransferLeader => admin::transfer_leader(call).boxed(),
        Operation::Backup => admin::backup(call).boxed(),
        Operation::StateHash => admin::state_hash(call).boxed(),
        Operation::CreateToken => tokens::create(call).boxed(),
        Operation::ListTokens => tokens::list(call).boxed(),
        Operation::RevokeToken => tokens::revoke(call).boxed(),
        Operation::ShareQueue => share::share(call).boxed(),
        Operation::Home => at_once(discovery::home(call)),
        Operation::Ping => health::ping(call).boxed(),
        Operation::Health => health::trial(call).boxed(),
        Operation::ListQueues => queue_listing::list(call).boxed(),
        Operation::CreateQueue => queues::create(call).boxed(),
        Operation::QueueExists => queues::exists(call).boxed(),
        Operation::GetMetadata => queues::get_metadata(call).boxed(),
        Operation::ReplaceMetadata => queues::replace_metadata(call).boxed(),
        Operation::PatchMetadata => queues::patch_metadata(call).boxed(),
        Operation::DeleteQueue => queues::delete(call).boxed(),
        Operation::PurgeQueue => queues::purge(call).boxed(),
        Operation::QueueStats => queues::stats(call).boxed(),
        Operation::PostMessages => post::post(call).boxed(),
        Operation::GetMessages => messages::get_many(call).boxed(),
        Operation::DeleteMessages => messages::delete_many(call).boxed(),
        Operation::GetMessage => messages::get_one(call).boxed(),
        Operation::DeleteMessage => messages::delete_one(call).boxed(),
        Operation::CreateClaim => claims::create(call).boxed(),
        Operation::GetClaim => claims::get(call).boxed(),
        Operation::RenewClaim => claims::renew(call).boxed(),
        Operation::ReleaseClaim => claims::release(call).boxed(),
        Operation::Redrive => redrive::redrive(call).boxed(),
        Operation::Subscribe => subscriptions::create(call).boxed(),
        Operation::ListSubscriptions => subscriptions::list(call).boxed(),
        Operation::GetSubscription => subscriptions::get(call).boxed(),
        Operation::UpdateSubscription => subscriptions::update(call).boxed(),
        Operation::Unsubscribe => subscriptions::delete(call).boxed(),
        Operation::ConfirmSubscription => subscriptions::confirm(call).boxed(),
        Operation::ListProjects => projects::list(call).boxed(),
        Operation::Overview => overview::list(call).boxed(),
        Operation::BrowseMessages => browse::list(call).boxed(),
        Operation::RemoveMessage => browse::remove(call).boxed(),
        Operation::FindQueues | Operation::DeclareQueue => unreachable!("no route has these"),
    }
}
