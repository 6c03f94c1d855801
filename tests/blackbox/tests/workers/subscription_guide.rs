//! The example that docs/subscriptions.md opens with, as it is printed but for the ports.

use std::fs::File;
use std::process::Command;

use quorate_harness::{Port, binary, eventually, finish};
use tempfile::TempDir;

use crate::support::*;

const PAGE: &str = include_str!("../../../../docs/subscriptions.md");

fn blocks(language: &str) -> impl Iterator<Item = &'static str> {
    let blocks = PAGE.split("```").skip(1).step_by(2);
    blocks.filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

fn commands(session: &str) -> String {
    let commands = session.lines().filter_map(|line| line.strip_prefix("$ "));
    commands.map(|command| format!("{command}\n")).collect()
}

/// Its words, with any digits left out, since ids, ports and times differ.
fn shape(line: &str) -> Vec<String> {
    let without_numbers =
        |word: &str| word.replace(|c: char| c.is_ascii_hexdigit() || c == '.', "");
    line.split_whitespace().map(without_numbers).collect()
}

#[tokio::test]
async fn the_first_example_works() {
    let directory = TempDir::new().unwrap();
    let api = Port::reserve();
    let receiver = Port::reserve();
    let with_port = |text: &str| text.replace("9000", &receiver.number.to_string());
    let shell = |script: &str| {
        let script = format!("quorate() {{ \"$BINARY\" \"$@\"; }}\n{}", with_port(script));
        let mut command = Command::new("sh");
        command
            .args(["-ec", &script])
            .current_dir(directory.path())
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("BINARY", binary())
            .env("QUORATE_LISTEN", api.address())
            .env("QUORATE_URL", format!("http://{}", api.address()));
        command
    };
    let program = blocks("python").next().unwrap();
    write_file(directory.path(), "receiver.py", with_port(program));

    let sessions = Vec::from_iter(blocks("console"));
    let output = directory.path().join("output");
    // The trap keeps the shell alive after an error, so that its process group is still ended.
    let mut start = shell(&format!("trap wait EXIT\n{}", commands(sessions[0])));
    let _started = Background::start(start.stdout(File::create(&output).unwrap()));
    let notification = sessions[0].lines().last().unwrap();
    assert!(notification.contains("Message_Type"));
    until("the receiver prints what the page shows", async || {
        lines_of(&output).iter().any(|line| line == notification)
    })
    .await;

    let printed = eventually("the status has the delivery", async || {
        let printed = finish(shell(&commands(sessions[1]))).await.succeeded();
        printed.contains("/hook  0  ").then_some(printed)
    })
    .await;

    // The last column has an error if the receiver was slower to start than the node.
    let shown = Vec::from_iter(sessions[1].lines().skip(1).map(shape));
    let lines = Vec::from_iter(printed.lines().map(shape));
    assert_eq!(lines[0], shown[0]);
    assert_eq!(lines[1][..4], shown[1][..4], "{printed}");
}
