//! The command line of `quorate serve`.

use std::fmt::Display;
use std::path::PathBuf;
use std::process::Command;

use crate::command::without_settings;

/// How to start a node. None of the caller's `QUORATE_*` settings reaches it.
pub struct ServeCommand {
    /// A program and its arguments, such as `nsenter`'s, to put before the binary. It must `exec`
    /// the binary, so that signals reach the node. Empty for none.
    pub wrapper: Vec<String>,
    /// The wrapper gets these variables too.
    pub environment: Vec<(String, String)>,
    pub binary: PathBuf,
    pub node_id: u64,
    /// The API's address.
    pub listen: String,
    pub data_dir: PathBuf,
    /// All other flags.
    pub flags: Vec<String>,
}

impl ServeCommand {
    pub(crate) fn build(&self) -> Command {
        let mut command = match self.wrapper.split_first() {
            None => without_settings(&self.binary),
            Some((program, arguments)) => {
                let mut command = without_settings(program);
                command.args(arguments).arg(&self.binary);
                command
            }
        };

        command.arg("serve");
        command.arg("--node-id").arg(self.node_id.to_string());
        command.arg("--listen").arg(&self.listen);
        command.arg("--data-dir").arg(&self.data_dir);
        command.args(&self.flags).envs(self.environment.clone());
        command
    }
}

/// The value of `--peers`, from each node's id and peer address.
pub fn peer_list(nodes: impl IntoIterator<Item = (impl Display, String)>) -> String {
    let entry = |(id, address)| format!("{id}={address}");
    let entries: Vec<_> = nodes.into_iter().map(entry).collect();
    entries.join(",")
}
