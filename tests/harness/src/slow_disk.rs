//! Makes a node's disk slow, or hangs it, by a library that is preloaded into the node.

use std::process::Command;
use std::time::Duration;

use crate::cluster::Cluster;
use crate::command::write_file;
use crate::node::Node;

/// Longer than any test.
pub const HANG: Duration = Duration::from_secs(3600);
const RULE_FILE: &str = "slow-disk-rule";

impl Cluster {
    /// Three nodes, ready to serve, whose disks can be slowed.
    pub async fn with_slowable_disks(flags: &[&str]) -> Self {
        let mut cluster = Self::new(3, flags);

        let root = cluster[0].root();
        let source = write_file(root, "slow_disk.c", include_str!("slow_disk.c"));
        let library = root.join("slow_disk.so").display().to_string();
        let compiled = Command::new("cc")
            .args(["-shared", "-fPIC", "-o", &library, &source, "-ldl"])
            .status();
        assert!(compiled.unwrap().success());

        for node in cluster.iter_mut() {
            let rule = node.root().join(RULE_FILE).display().to_string();
            node.environment.extend([
                ("LD_PRELOAD".into(), library.clone()),
                ("SLOW_DISK_RULE".into(), rule),
            ]);
        }
        cluster.start_all().await;
        cluster
    }
}

impl Node {
    /// Holds up each sync of a file that has `path_part` in its path.
    pub fn slow_syncs(&self, path_part: &str, delay: Duration) {
        self.set_disk_rule(format!("sync {} {path_part}", delay.as_millis()));
    }

    pub fn slow_reads(&self, path_part: &str, delay: Duration) {
        self.set_disk_rule(format!("read {} {path_part}", delay.as_millis()));
    }

    /// Also ends the calls that are being held up.
    pub fn restore_disk_speed(&self) {
        self.set_disk_rule(String::new());
    }

    /// By a rename, so that the node never reads half a rule.
    fn set_disk_rule(&self, rule: String) {
        let draft = write_file(self.root(), "slow-disk-draft", rule);
        std::fs::rename(draft, self.root().join(RULE_FILE)).unwrap();
    }
}
