//! Shares out the files that the process may have open.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For the database's 512, the log and the peers. A database that cannot open a file stops the
/// node.
const NODE_FILES: u64 = 608;
/// Kept from clients when there are plenty: the node's, the notifier's and those of spare
/// connections.
const FILES_RESERVED: u64 = 2560;
const NOTIFIER_FILES_MIN: u64 = 48;
const SPARE_CONNECTIONS_MAX: u64 = 256;

#[derive(Debug, PartialEq)]
pub struct FileShares {
    /// The API takes up to an eighth more, for spare connections.
    pub connections: u32,
    /// For connections to subscribers, and for looking up their names.
    pub notifier: usize,
}

/// Takes all the open files that the system allows, and says who may have how many.
pub fn raise_file_limit() -> FileShares {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // macOS reports no maximum, yet refuses more than this.
    let current = maximum.or(Some(10240));
    setrlimit(Resource::Nofile, Rlimit { current, maximum }).ok();

    share_out(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
}

fn share_out(files: u64) -> FileShares {
    let connections = files.saturating_sub(FILES_RESERVED).max(files / 4);
    let spare_connections = (connections / 8).min(SPARE_CONNECTIONS_MAX);
    let notifier = (files - connections)
        .saturating_sub(spare_connections + NODE_FILES)
        .max(NOTIFIER_FILES_MIN);
    FileShares {
        connections: u32::try_from(connections).unwrap_or(u32::MAX),
        notifier: notifier as usize,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_add_up_to_the_limit() {
        assert_eq!(
            share_out(1024),
            FileShares {
                connections: 256,
                notifier: 128
            }
        );
        assert_eq!(
            share_out(65_536),
            FileShares {
                connections: 62_976,
                notifier: 1696
            }
        );
    }
}
