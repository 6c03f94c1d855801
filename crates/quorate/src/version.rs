//! Which release this is, and which commit `build.rs` found.

use prometheus::{opts, register_int_gauge};

pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
pub const COMMIT: &str = env!("BUILT_COMMIT");

/// What `--version` prints after the name.
pub fn text() -> String {
    format!("{RELEASE} ({COMMIT})")
}

/// Adds `quorate_build_info` to the metrics.
pub fn register_metric() -> prometheus::Result<()> {
    let options = opts!("quorate_build_info", "The release and its commit.")
        .const_label("release", RELEASE)
        .const_label("commit", COMMIT);
    register_int_gauge!(options).map(|gauge| gauge.set(1))
}
