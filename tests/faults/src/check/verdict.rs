//! What the checks find.

use std::collections::BTreeMap;
use std::fmt;

use super::cases::Tally;

/// A broken promise. `docs/faults.md` says what each means.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anomaly {
    Lost,
    Invented,
    Duplicated,
    BackAfterDelete,
    StaleRead,
    UntruthfulRefusal,
    OverlappingClaims,
    DeleteWithExpiredClaim,
    ClaimEndedEarly,
    DelayEndedEarly,
    DeliveredEarly,
    NotOldestFirst,
    PriorityIgnored,
    GroupOutOfOrder,
    LastTryShared,
    NotRejected,
    WronglyRejected,
    RepeatDiffers,
    EndedClaimRepeated,
    FifoOutOfOrder,
    NotDeduplicated,
    ReceivedWhileHidden,
    ReceiptRefused,
    ExpiredReceiptAccepted,
    Undelivered,
    NotLinearizable,
    InvalidReply,
    ReplicasDiffer,
}

#[derive(Debug, Default)]
pub struct Verdict {
    /// With a sentence on each occurrence.
    pub anomalies: BTreeMap<Anomaly, Vec<String>>,
    pub judged: Tally,
}

impl Verdict {
    pub(super) fn report(&mut self, anomaly: Anomaly, detail: String) {
        self.anomalies.entry(anomaly).or_default().push(detail);
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (anomaly, details) in &self.anomalies {
            writeln!(f, "{anomaly:?} ({}), first: {}", details.len(), details[0])?;
        }
        Ok(())
    }
}
