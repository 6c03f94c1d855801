//! Counts the outcomes of a load's requests.

use std::collections::BTreeMap;

pub enum Outcome {
    Served,
    Refused,
    Wrong { problem: String, detail: String },
}

impl Outcome {
    pub fn wrong(problem: impl ToString, detail: impl ToString) -> Self {
        Self::Wrong {
            problem: problem.to_string(),
            detail: detail.to_string(),
        }
    }
}

#[derive(Default)]
struct Counts {
    served: u64,
    refused: u64,
}

struct WrongAnswers {
    count: u64,
    first_detail: String,
}

#[derive(Default)]
pub struct Tally {
    /// Until the load has begun, only wrong answers count.
    pub has_begun: bool,
    /// By kind of request.
    counts: BTreeMap<&'static str, Counts>,
    /// By kind of request and problem.
    wrong: BTreeMap<(&'static str, String), WrongAnswers>,
}

impl Tally {
    pub fn count(&mut self, kind: &'static str, outcome: Outcome) {
        match outcome {
            Outcome::Wrong { problem, detail } => {
                let none_yet = WrongAnswers {
                    count: 0,
                    first_detail: detail,
                };
                self.wrong.entry((kind, problem)).or_insert(none_yet).count += 1;
            }
            _ if !self.has_begun => {}
            Outcome::Served => self.counts.entry(kind).or_default().served += 1,
            Outcome::Refused => self.counts.entry(kind).or_default().refused += 1,
        }
    }

    /// Whether any request has been served or properly refused.
    pub fn has_answers(&self) -> bool {
        !self.counts.is_empty()
    }

    /// The kinds of request that have been refused, and served fewer than `enough` times.
    pub fn starved_kinds(&self, enough: u64) -> Vec<&'static str> {
        self.counts
            .iter()
            .filter(|(_, counts)| counts.refused > 0 && counts.served < enough)
            .map(|(kind, _)| *kind)
            .collect()
    }

    /// A line for each kind of request and problem.
    pub fn describe_wrong_answers(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for ((kind, problem), wrong) in &self.wrong {
            let count = wrong.count;
            let detail = &wrong.first_detail;
            lines.push(format!("{kind}: {problem}, {count} times: {detail}"));
        }
        lines
    }

    /// How many of each kind were served, out of those that were answered properly.
    pub fn describe_served(&self) -> String {
        let mut parts = Vec::new();
        for (kind, Counts { served, refused }) in &self.counts {
            parts.push(format!("{kind} {served}/{}", served + refused));
        }
        format!("served: {}", parts.join(", "))
    }
}
