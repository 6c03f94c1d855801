//! Replication and failures that need no root, on real processes.
