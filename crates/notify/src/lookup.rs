//! Looks up the names of subscribers.
//!
//! The system's lookup blocks a thread and cannot be cancelled, and a subscriber's own name server
//! decides for how long. So lookups have threads of their own, shared fairly between projects, and
//! one name takes only one of them.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use quorate_cluster::Reservation;
use quorate_cluster::fair::Budget;
use tokio::sync::watch;

const REMEMBERED_MAX: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const ADDRESSES_MAX: usize = 32;

type Answer = Result<Vec<IpAddr>, String>;

pub(crate) struct Resolver {
    threads: Budget,
    state: Arc<Mutex<State>>,
    /// The system's lookup, or a test's.
    ask: fn(&str) -> io::Result<Vec<IpAddr>>,
}

struct State {
    under_way: HashMap<String, watch::Receiver<Option<Answer>>>,
    /// Used only while there is no thread to ask again with.
    last_answers: LruCache<String, Vec<IpAddr>>,
}

impl Resolver {
    pub fn new(threads: usize) -> Self {
        Self::asking(threads, |host| {
            let found = (host, 0).to_socket_addrs()?;
            Ok(found.map(|found| found.ip()).take(ADDRESSES_MAX).collect())
        })
    }

    pub fn asking(threads: usize, ask: fn(&str) -> io::Result<Vec<IpAddr>>) -> Self {
        let state = State {
            under_way: HashMap::new(),
            last_answers: LruCache::new(REMEMBERED_MAX),
        };
        Self {
            threads: Budget::new(threads),
            state: Arc::new(Mutex::new(state)),
            ask,
        }
    }

    /// Joins a lookup of the same name, if one is under way.
    pub async fn look_up(&self, project: &str, host: &str) -> Answer {
        if let Ok(address) = host.parse() {
            return Ok(vec![address]);
        }

        let under_way = self.state.lock().under_way.get(host).cloned();
        let mut answer = match under_way {
            Some(answer) => answer,
            None => match self.threads.try_take(project, 1) {
                Some(thread) => self.start(host, thread)?,
                None => {
                    if let Some(addresses) = self.state.lock().last_answers.get(host) {
                        return Ok(addresses.clone());
                    }
                    self.start(host, self.threads.take(project, 1).await)?
                }
            },
        };

        let answered = answer.wait_for(Option::is_some).await;
        let answer = answered.ok().and_then(|answer| answer.clone());
        answer.unwrap_or_else(|| Err("the lookup ended without an answer".into()))
    }

    /// `thread` is held until the lookup ends, even if nobody waits for it any more.
    fn start(
        &self,
        host: &str,
        thread: Reservation,
    ) -> Result<watch::Receiver<Option<Answer>>, String> {
        let mut state = self.state.lock();
        if let Some(answer) = state.under_way.get(host) {
            return Ok(answer.clone());
        }

        let (sender, answer) = watch::channel(None);
        let shared = self.state.clone();
        let ask = self.ask;
        let name = host.to_owned();
        let work = move || {
            let found = ask(&name).map_err(|error| error.to_string());
            let mut state = shared.lock();
            state.under_way.remove(&name);
            match &found {
                Ok(addresses) => drop(state.last_answers.put(name, addresses.clone())),
                Err(_) => drop(state.last_answers.pop(&name)),
            }
            drop(thread);
            sender.send_replace(Some(found));
        };

        std::thread::Builder::new()
            .name("lookup".into())
            .spawn(work)
            .map_err(|error| error.to_string())?;
        state.under_way.insert(host.to_owned(), answer.clone());
        Ok(answer)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    const FOUND: IpAddr = IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);

    fn resolver() -> Resolver {
        Resolver::asking(16, |host| {
            while host.starts_with("hangs") {
                std::thread::park();
            }
            Ok(vec![FOUND])
        })
    }

    fn start_hanging(resolver: &Resolver, project: &str, host: &str) {
        assert!(resolver.look_up(project, host).now_or_never().is_none());
    }

    #[tokio::test]
    async fn one_projects_hanging_names_leave_threads_for_another() {
        let resolver = resolver();
        for number in 0..400 {
            start_hanging(&resolver, "a", &format!("hangs-{number}"));
            start_hanging(&resolver, &format!("project-{number}"), "hangs-0");
        }
        assert_eq!(resolver.state.lock().under_way.len(), 8);
        assert_eq!(resolver.look_up("b", "works").await, Ok(vec![FOUND]));
    }

    #[tokio::test]
    async fn a_name_that_has_worked_goes_on_working_when_every_thread_hangs() {
        let resolver = resolver();
        resolver.look_up("b", "works").await.unwrap();
        for number in 0..400 {
            start_hanging(
                &resolver,
                &format!("project-{number}"),
                &format!("hangs-{number}"),
            );
        }
        assert!(!resolver.threads.has_capacity_for("b"));
        assert_eq!(
            resolver.look_up("b", "works").now_or_never(),
            Some(Ok(vec![FOUND]))
        );
    }
}
