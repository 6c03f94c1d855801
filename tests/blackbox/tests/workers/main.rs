//! What workers need beyond polling, on real processes.

mod commands;
mod delivery;
mod groups;
mod guide;
mod hanging;
mod idempotency;
mod redrive;
mod retries;
mod stand_ins;
mod subscription_command;
mod subscriptions;
mod support;
mod transports;
mod waiting;
mod work;
