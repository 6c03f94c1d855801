//! The verbs that read. Brackets mark what is optional.

use prost::Message as _;
use quorate_state_machine::proto::Notification;
use quorate_state_machine::{ClientId, Fault, Listing, Marker, Message, QueueView, SubscriptionId};

use super::args::Args;
use super::names::Names;
use super::runner::Runner;
use super::{Result, print};
use crate::commands;

impl Runner {
    /// `None` if the verb is not a read.
    pub fn read(&mut self, verb: &str, args: &mut Args) -> Result<Option<String>> {
        Ok(Some(match verb {
            "get" => self.get(args, print::message_in_full)?,
            "details" => self.get(args, print::details)?,
            "tries" => self.get(args, print::tries)?,
            "list" => self.list(args)?,
            "stats" => self.stats(args)?,
            "show-claim" => self.show_claim(args)?,
            "queues" => self.queues(args)?,
            "backlog" => self.backlog(args)?,
            // status Q SUBSCRIPTION
            "status" => {
                let queue = args.word()?;
                let id = SubscriptionId(self.names.subscription(&args.word()?)?);
                let status = self.in_queue(&queue, |queue| queue.subscription_status(id))?;
                let status = status.unwrap_or_default();
                let last = status.deliveries;
                format!(
                    "backlog {}, dropped {}, success at {:?} ms, error {:?} at {:?} ms",
                    status.backlog,
                    last.dropped,
                    last.last_success_unix_ms,
                    last.last_error,
                    last.last_error_unix_ms
                )
            }
            // subscriptions Q
            "subscriptions" => {
                let found = self
                    .in_queue(&args.word()?, |queue| queue.subscriptions(0, 100))?
                    .unwrap_or_default();
                let lines = found
                    .iter()
                    .map(|(record, _)| print::subscription(&mut self.names, record));
                format!("subscriptions [{}]", lines.collect::<Vec<_>>().join("; "))
            }
            "tokens" => {
                let lines: Vec<_> = self.view().tokens()?.iter().map(print::token).collect();
                format!("tokens [{}]", lines.join("; "))
            }
            "ended-trusts" => {
                let trusts = self.view().ended_trusts(0, 100)?.into_iter();
                let ids: Vec<_> = trusts.map(|(_, trust)| trust.trust_id).collect();
                format!("ended trusts [{}]", ids.join(" "))
            }
            "signing-key" => format!("signing key {:?}", self.view().signing_key()?),
            // claimable Q: the count by which waiters are woken.
            "claimable" => {
                let queue = commands::queue(&args.word()?);
                format!("{} claimable", self.view().claimable_count(&queue)?)
            }
            // stored [PROJECT]: what counts towards its quota.
            "stored" => {
                let project = args.word().unwrap_or("default".into());
                format!("{} bytes", self.view().stored_bytes(&project)?)
            }
            // metadata Q
            "metadata" => {
                let metadata = self.view().metadata(&commands::queue(&args.word()?))?;
                metadata.as_ref().map_or(NO_QUEUE.into(), print::metadata)
            }
            // readable Q: whether a read can be answered without a write first.
            "readable" => match self
                .view()
                .in_queue(&commands::queue(&args.word()?), |_| Ok(()))?
            {
                Ok(_) => "readable".into(),
                Err(_) => "unsettled".into(),
            },
            _ => return self.read_sqs(verb, args),
        }))
    }

    /// Runs the queue's due timers first if the read asks for that, as a node does.
    fn in_queue<T>(
        &mut self,
        path: &str,
        read: impl Fn(&QueueView<'_>) -> std::result::Result<T, Fault>,
    ) -> Result<Option<T>> {
        for _ in 0..100 {
            if let Ok(found) = self.view().in_queue(&commands::queue(path), &read)? {
                return Ok(found);
            }
            self.propose(vec![commands::run_due_timers(path)])?;
            if let Ok(found) = self
                .view()
                .in_overdue_queue(&commands::queue(path), &read)?
            {
                return Ok(found);
            }
        }
        Err("the queue always has timers due".into())
    }

    /// get|details Q MESSAGE...
    fn get(&mut self, args: &mut Args, show: fn(&mut Names, &Message) -> String) -> Result<String> {
        let path = self.names.queue_path(&args.word()?)?;
        let ids = args
            .words()
            .iter()
            .map(|name| self.names.message(name))
            .collect::<Result<Vec<_>>>()?;
        let Some(found) = self.in_queue(&path, |queue| queue.messages(&ids))? else {
            return Ok(NO_QUEUE.into());
        };
        let lines: Vec<_> = found
            .iter()
            .map(|message| show(&mut self.names, message))
            .collect();
        Ok(if lines.is_empty() {
            "not found".into()
        } else {
            lines.join("\n")
        })
    }

    /// list Q [limit=10] [after=MESSAGE|last-page] [hide_client=] [claimed] [delayed]
    fn list(&mut self, args: &mut Args) -> Result<String> {
        let path = args.word()?;
        let listing = Listing {
            after: match args.text("after").as_deref() {
                None => Marker::Position(0),
                Some("last-page") => self.marker.ok_or("no page has given a marker yet")?,
                Some(name) => Marker::Message(self.names.message(name)?),
            },
            limit: args.value("limit")?.unwrap_or(10),
            hidden_client: args.value("hide_client")?.map(ClientId),
            include_claimed: args.flag("claimed"),
            include_delayed: args.flag("delayed"),
        };

        let Some(page) = self.in_queue(&path, |queue| queue.list(&listing))? else {
            return Ok(NO_QUEUE.into());
        };

        let last = page
            .messages
            .last()
            .map(|message| Marker::Position(message.position));
        self.marker = page.resume_after.or(last).or(self.marker);
        let suffix = if page.resume_after.is_some() {
            ", to be resumed"
        } else {
            ""
        };
        Ok(format!(
            "page {}{suffix}",
            print::messages(&mut self.names, &page.messages)
        ))
    }

    /// backlog SUBSCRIPTION
    fn backlog(&mut self, args: &mut Args) -> Result<String> {
        let name = args.word()?;
        let path = self.names.queue_path(&format!("backlog/{name}"))?;
        let Some(page) = self.in_queue(&path, |queue| queue.list(&commands::EVERYTHING))? else {
            return Ok(format!("{name} has no backlog"));
        };

        let mut bodies = Vec::new();
        for message in page.messages {
            let notification = Notification::decode(message.body)?;
            let text = String::from_utf8_lossy(&notification.body);
            bodies.push(match message.key_id {
                0 => text.into_owned(),
                key_id => format!("{text}(seal {key_id})"),
            });
        }
        Ok(format!("{name} awaits {}", print::list(bodies)))
    }

    /// stats Q
    fn stats(&mut self, args: &mut Args) -> Result<String> {
        let Some(stats) = self.in_queue(&args.word()?, |queue| queue.stats())? else {
            return Ok(NO_QUEUE.into());
        };

        let mut line = format!(
            "total={} claimed={} delayed={}",
            stats.total, stats.claimed, stats.delayed
        );
        for (end, (message, posted_s)) in ["oldest", "newest"]
            .iter()
            .zip(stats.oldest_and_newest.iter().flatten())
        {
            line += &format!(" {end}={}@{posted_s}s", self.names.of_message(message.id));
        }
        Ok(line)
    }

    /// show-claim Q CLAIM
    fn show_claim(&mut self, args: &mut Args) -> Result<String> {
        let path = args.word()?;
        let name = args.word()?;
        let id = self.names.claim(&name)?;
        let Some(claim) = self.in_queue(&path, |queue| queue.claim(id))?.flatten() else {
            return Ok("no such claim".into());
        };
        let held = print::messages(&mut self.names, &claim.messages);
        Ok(format!(
            "{name} ttl={}s age={}s holds {held}",
            claim.ttl_s, claim.age_s
        ))
    }

    /// queues [project=default] [after=NAME] [limit=10] [detailed]
    fn queues(&mut self, args: &mut Args) -> Result<String> {
        let project = args.text("project").unwrap_or("default".into());
        let after = args.text("after").unwrap_or_default();
        let page = self.view().queues(
            &project,
            &after,
            args.value("limit")?.unwrap_or(10),
            args.flag("detailed"),
        )?;
        let queues = page.queues.into_iter().map(|(name, metadata)| {
            name + &metadata.as_ref().map(print::metadata).unwrap_or_default()
        });
        Ok(format!(
            "queues {} of {}",
            print::list(queues.collect()),
            page.project_queue_count
        ))
    }
}

pub const NO_QUEUE: &str = "no such queue";
