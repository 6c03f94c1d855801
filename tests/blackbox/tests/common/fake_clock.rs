//! Sets a node's clocks, by way of libfaketime.

use std::path::Path;

use quorate_harness::Node;

pub fn set_clock(node: &Node, offset_s: i64) {
    let partial = node.root().join("clock.partial");
    let file = node.root().join("clock");
    std::fs::write(&partial, format!("{offset_s:+}\n")).unwrap();
    std::fs::rename(partial, file).unwrap();
}

#[derive(PartialEq)]
pub enum Faked {
    WallClock,
    WallAndMonotonicClocks,
}

/// Has a node that is yet to start take its time from [`set_clock`].
pub fn fake_clocks(node: &mut Node, faked: Faked, offset_s: i64) {
    let folders = [
        format!("/usr/lib/{}-linux-gnu/faketime", std::env::consts::ARCH),
        "/usr/lib64/faketime".into(),
    ];
    let library = folders
        .iter()
        .map(|folder| Path::new(folder).join("libfaketimeMT.so.1"))
        .find(|path| path.exists())
        .expect("libfaketime is not installed");
    set_clock(node, offset_s);

    let environment = [
        ("LD_PRELOAD", library.display().to_string()),
        (
            "FAKETIME_TIMESTAMP_FILE",
            node.root().join("clock").display().to_string(),
        ),
        ("FAKETIME_CACHE_DURATION", "1".into()),
        (
            "FAKETIME_DONT_FAKE_MONOTONIC",
            u8::from(faked == Faked::WallClock).to_string(),
        ),
        ("NO_FAKE_STAT", "1".into()),
    ];
    node.environment = environment
        .map(|(name, value)| (name.to_owned(), value))
        .into();
}
