//! Short names for ids, so that stories do not depend on how ids are made.

use std::collections::HashMap;

use quorate_state_machine::proto::{ClaimId, Receipt};
use quorate_state_machine::{Delivery, MessageId, SubscriptionId};

use super::Result;

#[derive(Default)]
pub struct Names {
    messages: HashMap<MessageId, usize>,
    claims: Vec<ClaimId>,
    subscriptions: Vec<u64>,
    /// The last one with each receipt.
    deliveries: Vec<Delivery>,
    /// Where the last step of a redrive stopped.
    pub redrive_rest: Option<(u64, u64)>,
}

impl Names {
    pub fn of_message(&mut self, id: MessageId) -> String {
        let next = self.messages.len() + 1;
        format!("m{}", self.messages.entry(id).or_insert(next))
    }

    pub fn of_claim(&mut self, id: ClaimId) -> String {
        format!("c{}", number_among(&mut self.claims, id))
    }

    pub fn of_receipt(&mut self, delivery: &Delivery) -> String {
        let is_same = |known: &Delivery| known.receipt == delivery.receipt;
        let index = self.deliveries.iter().position(is_same);
        match index {
            Some(index) => self.deliveries[index] = delivery.clone(),
            None => self.deliveries.push(delivery.clone()),
        }
        format!(
            "r{}",
            index.map_or(self.deliveries.len(), |index| index + 1)
        )
    }

    /// No receipt so far has this secret or a higher one.
    pub fn next_secret(&self) -> u64 {
        self.deliveries.len() as u64 + 1
    }

    pub fn delivery(&self, name: &str) -> Result<&Delivery> {
        let digits = name.strip_prefix('r').ok_or("a receipt is named like r1")?;
        let index = digits.parse::<usize>()?.wrapping_sub(1);
        let delivery = self.deliveries.get(index);
        Ok(delivery.ok_or("no receipt has that name yet")?)
    }

    /// `guessed-m1` is what one could make of that message's id alone.
    pub fn receipt(&self, name: &str) -> Result<Receipt> {
        match name.strip_prefix("guessed-") {
            Some(message) => Ok(Receipt {
                id: self.message(message)?.0,
                ..Default::default()
            }),
            None => Ok(self.delivery(name)?.receipt),
        }
    }

    pub fn of_subscription(&mut self, id: u64) -> String {
        format!("s{}", number_among(&mut self.subscriptions, id))
    }

    pub fn subscription(&self, name: &str) -> Result<u64> {
        let digits = name
            .strip_prefix('s')
            .ok_or("a subscription is named like s1")?;
        let index = digits.parse::<usize>()?.wrapping_sub(1);
        let id = self.subscriptions.get(index);
        Ok(*id.ok_or("no subscription has that name yet")?)
    }

    /// `backlog/s1` is the queue of that subscription's notifications.
    pub fn queue_path(&self, path: &str) -> Result<String> {
        let Some(name) = path.strip_prefix("backlog/") else {
            return Ok(path.into());
        };
        let queue = SubscriptionId(self.subscription(name)?).queue();
        Ok(format!("{}/{}", queue.project, queue.name))
    }

    /// `unknown` is an id that was never given out.
    pub fn message(&self, name: &str) -> Result<MessageId> {
        if name == "unknown" {
            return Ok(MessageId(u64::MAX));
        }

        let digits = name.strip_prefix('m').ok_or("a message is named like m1")?;
        let number: usize = digits.parse()?;
        let found = self.messages.iter().find(|(_, known)| **known == number);
        let (id, _) = found.ok_or("no message has that name yet")?;
        Ok(*id)
    }

    /// `unknown` is an id that was never given out, and `guessed-c1` is c1 with a wrong secret.
    pub fn claim(&self, name: &str) -> Result<ClaimId> {
        if name == "unknown" {
            return Ok(ClaimId {
                serial: u64::MAX,
                ..Default::default()
            });
        }
        if let Some(name) = name.strip_prefix("guessed-") {
            return self.claim(name).map(|claim| ClaimId {
                secret: !claim.secret,
                ..claim
            });
        }

        let digits = name.strip_prefix('c').ok_or("a claim is named like c1")?;
        let index = digits.parse::<usize>()?.wrapping_sub(1);
        Ok(*self.claims.get(index).ok_or("no claim has that name yet")?)
    }
}

/// Counts from 1, and gives a new id the next number.
fn number_among<T: PartialEq>(known: &mut Vec<T>, id: T) -> usize {
    match known.iter().position(|other| *other == id) {
        Some(index) => index + 1,
        None => {
            known.push(id);
            known.len()
        }
    }
}
