//! What came of a job, and of all the jobs.

use std::fmt::{self, Display};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

/// What a job means for its message.
pub enum Outcome {
    Succeeded,
    Failed {
        cause: String,
        exit_code: Option<i32>,
    },
    /// The worker is stopping, which is no fault of the message.
    Stopped,
}

impl Outcome {
    pub fn of_exit(status: ExitStatus) -> Self {
        let exit_code = status.code();
        let cause = match (exit_code, status.signal()) {
            (Some(0), _) => return Self::Succeeded,
            (Some(code), _) => format!("the command ended with exit status {code}"),
            (_, Some(signal)) => format!("the command was killed by signal {signal}"),
            _ => format!("the command ended with {status}"),
        };
        Self::Failed { cause, exit_code }
    }

    pub fn failed(cause: String) -> Self {
        Self::Failed {
            cause,
            exit_code: None,
        }
    }

    pub fn exit_code(&self) -> Option<i32> {
        match self {
            Self::Succeeded => Some(0),
            Self::Failed { exit_code, .. } => *exit_code,
            Self::Stopped => None,
        }
    }
}

/// Counts of jobs. A message that is tried twice is two jobs.
#[derive(Default)]
pub struct Totals {
    pub succeeded: u64,
    pub failed: u64,
    /// Those of the failed whose messages became dead letters at once.
    pub rejected: u64,
}

impl Totals {
    pub fn has_failures(&self) -> bool {
        self.failed > 0
    }
}

impl Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all = self.succeeded + self.failed;
        let noun = if all == 1 { "job" } else { "jobs" };
        write!(f, "{} of {all} {noun} failed", self.failed)?;

        if self.rejected > 0 {
            write!(f, " ({} rejected)", self.rejected)?;
        }
        write!(f, ", and {} succeeded", self.succeeded)
    }
}
