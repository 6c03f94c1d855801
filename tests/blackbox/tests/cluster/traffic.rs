//! Producers and workers that run while a test does something to the cluster, and that tolerate no
//! error.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quorate_client::Client;
use quorate_harness::{client, eventually};
use serde_json::json;
use tokio::task::JoinSet;

use crate::queue::{claim, delete, drain, href, post, stats};

#[derive(Default)]
struct Shared {
    /// The nodes to use. A request holds it for reading, so that a change waits for the requests
    /// under way.
    urls: tokio::sync::RwLock<Vec<String>>,
    posted: AtomicU64,
    delivered: Mutex<Vec<u64>>,
    stop: AtomicBool,
}

pub struct Traffic {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

impl Traffic {
    pub async fn start(urls: Vec<String>) -> Self {
        let mut traffic = Self {
            shared: Arc::new(Shared {
                urls: urls.into(),
                ..Shared::default()
            }),
            clients: JoinSet::new(),
        };
        for index in 0..12 {
            traffic
                .clients
                .spawn(run_client(traffic.shared.clone(), index));
        }
        traffic.flows().await;
        traffic
    }

    /// As a load balancer would: no request goes to another node once this returns.
    pub async fn route_to(&self, urls: Vec<String>) {
        *self.shared.urls.write().await = urls;
    }

    /// Waits until more messages have gone through.
    pub async fn flows(&mut self) {
        let goal = self.shared.delivered.lock().unwrap().len() + 50;
        eventually("messages flow", async || {
            assert!(
                self.clients.try_join_next().is_none(),
                "a client saw an error"
            );
            (self.shared.delivered.lock().unwrap().len() >= goal).then_some(())
        })
        .await;
    }

    /// Asserts that each message was delivered exactly once, and that no claim was left stranded.
    pub async fn finish(mut self) {
        self.flows().await;
        self.shared.stop.store(true, SeqCst);
        self.clients.join_all().await;

        let mut client = client(&self.shared.urls.read().await[0]);
        let rest = drain(&mut client).await;
        let mut delivered = self.shared.delivered.lock().unwrap().clone();
        delivered.extend(rest.iter().map(|body| body.as_u64().unwrap()));
        delivered.sort_unstable();
        assert!(
            delivered
                .iter()
                .copied()
                .eq(0..self.shared.posted.load(SeqCst)),
            "a message was lost or doubled"
        );
        assert_eq!(stats(&mut client).await["total"], 0);
    }
}

async fn run_client(shared: Arc<Shared>, index: usize) {
    let mut connection: Option<(String, Client)> = None;
    while !shared.stop.load(SeqCst) {
        let urls = shared.urls.read().await;
        let url = &urls[index / 2 % urls.len()];
        connection = connection.filter(|(known, _)| known == url);

        let (_, client) = connection.get_or_insert_with(|| (url.clone(), client(url)));
        if index.is_multiple_of(2) {
            post(client, [json!(shared.posted.fetch_add(1, SeqCst))]).await;
        } else {
            for message in claim(client, 3, 3600).await {
                delete(client, href(&message)).await;
                let body = message["body"].as_u64().unwrap();
                shared.delivered.lock().unwrap().push(body);
            }
        }
        drop(urls);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}
