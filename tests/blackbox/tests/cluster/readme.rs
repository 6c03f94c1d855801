//! The README's own commands.

use std::process::Command;

use quorate_harness::{Cluster, finish};

use crate::queue::stats;

/// The fenced blocks of a page that are in `language`.
pub fn code_blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[tokio::test]
async fn the_curl_lines_post_claim_and_delete() {
    let cluster = Cluster::of_three(&crate::queue::PATIENT).await;
    let lines = code_blocks(include_str!("../../../../README.md"), "sh")
        .find(|block| block.contains("curl"))
        .unwrap();
    let mut shell = Command::new("sh");
    shell.args([
        "-ec",
        &lines.replace(
            "http://127.0.0.1:8888",
            &cluster[cluster.follower().await].url(),
        ),
    ]);

    let printed = finish(shell).await.succeeded();
    assert!(
        printed.contains(r#"{"resources":["/v2/queues/jobs/messages/"#),
        "{printed}"
    );
    assert!(
        printed.contains(r#""body":{"resize": "cat.png"}"#),
        "{printed}"
    );
    assert!(printed.contains("204 No Content"), "{printed}");
    assert_eq!(stats(&mut cluster[0].client()).await["total"], 0);
}
