//! `quorate serve`: runs a node and its API until a signal or a failure ends them.
//!
//! Settings, credentials and ports are checked before the data directory is touched, so a mistake
//! changes nothing and its error names the flag to change.
//!
//! In reading order:
//! - `settings`: the flags. Those of `auth`, `notify` and the API are in their own crates.
//! - `config_file`: the same settings from a TOML file.
//! - `start`: wires the crates together, and waits for the end.
//! - `security` and `logging`: two steps of that, with their flags.
//! - `mistake`: tells a wrong setting from a fault that may pass.
//! - `reload`: reads the node's files again on SIGHUP.
//! - `tasks`: notices when a task that the node needs has ended.
//! - `shutdown`: stops in an order that clients do not notice.

pub mod config_file;
mod logging;
mod mistake;
mod reload;
mod security;
mod settings;
mod shutdown;
mod start;
mod tasks;

pub use mistake::Mistake;
pub use settings::ServeSettings;
pub use start::run;
