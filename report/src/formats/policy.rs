//! Which findings are listed, and which fail a run.

use crate::findings::{Evidence, Finding, Kind};

/// Which findings matter to this user.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// Weaker findings are only counted.
    pub listed_from: Evidence,
    pub fails_from: Evidence,
}

impl Policy {
    pub fn lists(&self, finding: &Finding) -> bool {
        !finding.in_baseline && self.would_list(finding)
    }

    pub fn fails(&self, finding: &Finding) -> bool {
        !finding.in_baseline && self.would_fail(finding)
    }

    /// Whether it would be listed if there were no baseline.
    pub(super) fn would_list(&self, finding: &Finding) -> bool {
        finding.evidence >= self.listed_from || finding.not_confirmed || self.would_fail(finding)
    }

    pub(super) fn would_fail(&self, finding: &Finding) -> bool {
        let is_proved_deadlock = finding.kind == Kind::Deadlock && finding.evidence >= Evidence::Predicted;
        !finding.kind.is_advisory() && (finding.evidence >= self.fails_from || is_proved_deadlock)
    }
}
