//! What a finding holds. These types are the JSON report.

use std::collections::BTreeSet;
use std::fmt;

use librace_analyzer::warning::{Evidence, Kind};
use librace_trace::{Frame, ThreadId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub kind: Kind,
    pub evidence: Evidence,
    pub detectors: Vec<String>,
    pub location: Location,
    /// The last is the one at which the detector warned. A deadlock has one for each thread of its cycle.
    pub accesses: Vec<Access>,
    /// The threads named above, and those that created them.
    pub threads: Vec<Thread>,
    /// How many warnings were merged into this.
    pub count: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub process: Option<Process>,
    /// For a predicted race, positions in their new order, ending with the pair. For a text trace, the whole prefix.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub witness: Vec<u64>,
    /// For a predicted race, the steps that bring the two accesses together, in their new order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub schedule: Vec<ScheduleStep>,
    /// `race confirm` tried this suspect and failed, which does not make it safe.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub not_confirmed: bool,
    /// `race confirm` finished no rerun for this suspect.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub not_tried: bool,
    /// The schedule file with which `race replay` shows a confirmed finding again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replay: Option<String>,
    /// For each access of a deadlock, the addresses of the lock that it holds and of the one that it wants.
    #[serde(skip)]
    pub cycle: Vec<[u64; 2]>,
    /// Both accesses are in code that was not rebuilt, and are such as an atomic's loads and stores compile to.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_be_atomic: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guard: Option<Guard>,
    /// The report given to `--baseline` has it too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_baseline: bool,
    /// Empty unless the format draws it.
    #[serde(skip)]
    pub timeline: Timeline,
    /// The report that it was printed in, if the format gathers findings that are one bug.
    #[serde(skip)]
    pub report: Option<usize>,
    /// The weaker evidence that it has already been printed with.
    #[serde(skip)]
    pub printed_as: Option<Evidence>,
}

/// How a finding refers to a thread. JSON holds only the text, so one that is read back has nothing else.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ThreadName {
    /// Such as `T3`, or what a text trace calls it.
    pub(crate) text: String,
    #[serde(skip)]
    pub id: ThreadId,
    #[serde(skip)]
    pub is_main: bool,
}

impl fmt::Display for ThreadName {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.text.fmt(formatter)
    }
}

/// The lock that other accesses to the same memory hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Guard {
    pub lock: String,
    /// The indices of the finding's accesses that lack it.
    pub lacking: Vec<usize>,
    /// An access that holds it.
    pub held_at: Option<Frame>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ScheduleAction {
    /// The thread is held back before it takes the lock.
    Pause,
    Lock,
    Unlock,
    /// The thread arrives at its racing access.
    Arrive,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScheduleStep {
    pub thread: ThreadName,
    pub action: ScheduleAction,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lock: Option<String>,
    /// Where the event was in the observed run.
    pub position: u64,
    /// The user's own frame.
    pub frame: Option<Frame>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    pub program: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Storage {
    Global,
    Heap,
    Stack,
    Tls,
    /// A text trace's variable or lock, or state that the C library hides, such as the environment.
    Named,
    /// A leaked thread.
    Thread,
    /// The signal whose handler is at fault.
    Signal,
    #[default]
    Unknown,
}

/// What some memory is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Location {
    pub name: String,
    /// The variable down to field and index, such as `cache.entries[3].count`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    pub kind: Storage,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<u64>,
    /// The size of the variable or block, and how far into it the address is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub module: Option<String>,
    /// The owner of a stack or of TLS, or the thread that allocated a block.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thread: Option<ThreadName>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub allocation_stack: Vec<Frame>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Operation {
    Read,
    Write,
    AtomicRead,
    AtomicWrite,
    Allocate,
    Free,
    InitOrDestroy,
    Use,
    Lock,
    Unlock,
    Destroy,
    /// The creation of the access's thread, by another.
    Create,
    /// A call from a signal handler.
    Call,
    /// A signal handler's return.
    Return,
    /// In a hang.
    Wait,
    /// What ended the program.
    End,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Access {
    pub thread: ThreadName,
    pub write: bool,
    pub operation: Operation,
    pub size: u64,
    pub position: u64,
    /// Outermost first.
    pub locks: Vec<HeldLock>,
    /// In a deadlock, the lock that the thread wants.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wants: Option<String>,
    /// In a hang or a failure, what the thread is doing, in words.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doing: Option<String>,
    /// The C library's function that made the access, such as `memcpy`. `stack` starts at its caller.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call: Option<String>,
    /// Innermost first.
    pub stack: Vec<Frame>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeldLock {
    pub name: String,
    /// Held for reading.
    pub shared: bool,
    /// In a deadlock, where the lock of the cycle was taken.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stack: Vec<Frame>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Thread {
    pub thread: ThreadName,
    /// What the program called it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub created_by: Option<ThreadName>,
    /// Where it was created.
    pub stack: Vec<Frame>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Timeline {
    /// In the order in which they happened.
    pub moments: Vec<Moment>,
    /// Pairs of indices into `moments`: the first is ordered before the second.
    pub edges: Vec<(usize, usize)>,
    /// An access is older than anything that was still remembered.
    pub truncated: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Moment {
    pub thread: String,
    pub event: Event,
    pub frame: Option<Frame>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// By its index among the finding's.
    Access(usize),
    Lock(String),
    Unlock(String),
    /// Held back before it takes this lock.
    Pause(String),
    Create(String),
    Start,
    End,
    Join(String),
    Release,
    Acquire,
    Signal,
    Wake,
    /// Part of a story.
    Told(String),
}

/// Everything that an analysis has to say.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Outcome {
    /// Whether the whole run was checked. If not, `gaps` says why.
    pub complete: bool,
    pub findings: Vec<Finding>,
    pub gaps: Vec<String>,
    /// Limits on what the findings can be trusted for.
    pub notes: Vec<String>,
    pub instrumented: bool,
    /// The only gap is that no code was instrumented.
    #[serde(skip)]
    pub had_nothing_to_check: bool,
    pub detectors: Vec<String>,
    /// Pairs of code locations that suppressions matched.
    pub suppressed: u64,
    /// Those inside the standard library, on state that the standard promises is safe.
    pub suppressed_built_in: u64,
    /// Those of a kind that their process's options turned off.
    pub turned_off: u64,
    /// Warnings left out because their memory location had its share of findings.
    pub omitted: u64,
    /// Accesses that `lockset` had no room for in a long run. They were checked only for observed races.
    pub forgotten: u64,
    /// The code of every observed race, also of a suppressed one, as addresses in the modules' files.
    #[serde(skip)]
    pub racy_places: BTreeSet<u64>,
    pub events: u64,
    pub threads: u64,
    pub processes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exploration: Option<Exploration>,
}

/// What `race explore` or `race replay` did, or the rerun that `race confirm` saved.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Exploration {
    /// The schedules tried, up to the one that failed.
    pub runs: u64,
    /// The file with that one.
    pub schedule: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forced_switches: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub story: Vec<Sentence>,
    /// Two accesses of a preempted thread, and another's that fell between them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub interleaving: Vec<Sentence>,
    #[serde(skip)]
    pub is_replay: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Sentence {
    pub thread: ThreadName,
    /// What follows the thread's name.
    pub text: String,
    pub frame: Option<Frame>,
    /// What called the function of `frame`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller: Option<Frame>,
}

impl Access {
    /// Where the reader's own code made it.
    pub fn own_frame(&self) -> Option<&Frame> {
        crate::symbols::own_frame(&self.stack)
    }
}

impl Finding {
    pub(crate) fn new(kind: Kind, evidence: Evidence, location: Location, accesses: Vec<Access>) -> Self {
        Self {
            kind,
            evidence,
            detectors: Vec::new(),
            location,
            accesses,
            threads: Vec::new(),
            count: 0,
            process: None,
            witness: Vec::new(),
            schedule: Vec::new(),
            not_confirmed: false,
            not_tried: false,
            replay: None,
            cycle: Vec::new(),
            may_be_atomic: false,
            guard: None,
            in_baseline: false,
            timeline: Timeline::default(),
            report: None,
            printed_as: None,
        }
    }

    /// A race that this run did not show, and that a rerun might. A text trace has no process to rerun.
    pub fn is_suspect(&self) -> bool {
        self.kind == Kind::Race && self.evidence < Evidence::Observed && self.process.is_some()
    }

    /// Whether it is on state that the C library keeps out of sight, whose name is a phrase.
    pub fn is_on_hidden_state(&self) -> bool {
        self.location.kind == Storage::Named && self.process.is_some()
    }
}
