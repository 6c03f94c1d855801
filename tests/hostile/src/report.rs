//! What a load measured, and its verdict.

use std::fmt;

use tokio::task::JoinSet;

#[derive(Debug)]
pub struct Report {
    pub name: &'static str,
    pub figures: Vec<String>,
    /// What went wrong. Empty for a pass.
    pub misses: Vec<String>,
    /// Kept here so that nodes which restart after the load still find their subscribers.
    pub(crate) subscribers: JoinSet<()>,
}

impl Report {
    pub(crate) fn new(name: &'static str) -> Self {
        Self {
            name,
            figures: Vec::new(),
            misses: Vec::new(),
            subscribers: JoinSet::new(),
        }
    }

    pub fn passed(&self) -> bool {
        self.misses.is_empty()
    }

    /// One report with the figures and the misses of all.
    pub fn joined(name: &'static str, reports: Vec<Self>) -> Self {
        let mut joined = Self::new(name);
        for report in reports {
            joined.figures.extend(report.figures);
            joined.misses.extend(report.misses);
        }
        joined
    }
}

/// A line with the verdict and the figures, and one more for each miss.
impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.passed() { "ok" } else { "MISS" };
        write!(
            formatter,
            "{:<20} {verdict:<4}  {}",
            self.name,
            self.figures.join("; ")
        )?;
        self.misses
            .iter()
            .try_for_each(|miss| write!(formatter, "\n{:<26} ! {miss}", ""))
    }
}
