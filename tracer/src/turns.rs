//! The tracer's end of a run whose threads take turns.

use std::sync::atomic::Ordering::Relaxed;

use librace_events::shared::{self, mode};
use librace_events::turns::{Anchor, Arrival, Hang, Preemption, Strategy, Switch, Turns};

use crate::{Session, signals};

#[derive(Clone, Copy)]
pub enum Schedule<'a> {
    Drawn {
        strategy: Strategy,
        seed: u64,
        quiet_places: &'a [u32],
        expected_steps: &'a [u32],
    },
    Given(&'a [Switch]),
    /// These steps are to come in this order, whatever their positions say.
    Ordered(&'a [Anchor]),
    /// No other switch is forced.
    Bounded {
        seed: u64,
        preemptions: &'a [Preemption],
    },
}

/// What earlier runs have shown of a program. A schedule means the same only with the same.
#[derive(Clone, Debug, Default)]
pub struct Ground {
    /// The one that the schedule is for, among those that create a thread.
    pub process: u32,
    /// The plain accesses that are chances to switch, as addresses in their modules' files.
    pub racy_places: Vec<u64>,
    /// The most that a run has taken. Zero if there has been none.
    pub usual_effort: u64,
    /// A wait on a descriptor is then taken for a hang sooner.
    pub expects_hang: bool,
}

/// What the scheduler did.
#[derive(Clone, Debug, Default)]
pub struct Taken {
    pub switches: Vec<Switch>,
    pub arrivals: Vec<Arrival>,
    /// How many created a thread.
    pub processes: u32,
    pub steered_pid: u32,
    pub effort: u64,
    /// With the process that had it.
    pub hang: Option<(Hang, u32)>,
    /// What the program was about to end with, as a shell would give it.
    pub status: Option<u8>,
    /// Bits of `librace_events::turns::lapse`.
    pub lapses: u32,
    pub system_call: Option<u32>,
}

/// Lasts until the next session is made.
#[derive(Clone, Copy)]
pub struct Scheduler(&'static Turns);

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.collect();
    items.sort_unstable();
    items
}

impl Session {
    /// With `is_told`, threads record each turn.
    pub fn take_turns(&self, schedule: Schedule, ground: &Ground, is_told: bool) -> Scheduler {
        let turns: &Turns =
            self.segment.at(shared::Session::TURNS_OFFSET).expect("the recording takes turns");
        turns.quiet_places.set([]);
        let strategy = match schedule {
            Schedule::Drawn { strategy, seed, quiet_places, expected_steps } => {
                turns.seed.store(seed, Relaxed);
                turns.quiet_places.set(sorted(quiet_places.iter().copied()));
                turns.expected_steps.set(expected_steps.iter().copied());
                strategy
            }
            Schedule::Given(switches) => {
                turns.planned.set(sorted(switches.iter().copied()));
                Strategy::Follow
            }
            Schedule::Ordered(anchors) => {
                turns
                    .anchors
                    .set(sorted((0..).zip(anchors).map(|(position, &anchor)| Anchor { position, ..anchor })));
                turns.anchored_threads.set(anchors.iter().map(|anchor| anchor.thread));
                Strategy::Ordered
            }
            Schedule::Bounded { seed, preemptions } => {
                turns.seed.store(seed, Relaxed);
                turns.preemptions.set(preemptions.iter().copied());
                Strategy::Bounded
            }
        };
        turns.strategy.store(strategy as u32, Relaxed);
        turns.is_told.store(is_told.into(), Relaxed);
        turns.made.set([]);
        turns.arrivals.set([]);
        [&turns.threaded_processes, &turns.steered_pid, &turns.hang, &turns.ending, &turns.lapses]
            .into_iter()
            .for_each(|word| word.store(0, Relaxed));
        turns.steered.store(ground.process, Relaxed);
        turns.effort.store(0, Relaxed);
        turns.usual_effort.store(ground.usual_effort, Relaxed);
        self.switch_at(&ground.racy_places);
        turns.system_call.store(u32::MAX, Relaxed);
        turns.expects_hang.store(ground.expects_hang.into(), Relaxed);
        Scheduler(turns)
    }

    fn switch_at(&self, places: &[u64]) {
        let plan = &self.shared.plan;
        plan.racy_places.iter().zip(places).for_each(|(planned, &place)| planned.store(place, Relaxed));
        plan.racy_place_count.store(places.len() as u32, Relaxed);
        // The filter would hide all but the first of a thread's visits.
        if !places.is_empty() {
            self.shared.mode.fetch_or(mode::RACY_POINTS | mode::NO_FILTER, Relaxed);
        }
    }
}

impl Scheduler {
    pub fn taken(self) -> Taken {
        let Self(turns) = self;
        Taken {
            switches: turns.made.iter().collect(),
            arrivals: turns.arrivals.iter().collect(),
            processes: turns.threaded_processes.load(Relaxed),
            steered_pid: turns.steered_pid.load(Relaxed),
            effort: turns.effort.load(Relaxed),
            hang: Hang::from_number(turns.hang.load(Relaxed) as u8)
                .map(|hang| (hang, turns.hung_process.load(Relaxed))),
            status: turns.ending.load(Relaxed).checked_sub(1).map(|status| status as u8),
            lapses: turns.lapses.load(Relaxed),
            system_call: Some(turns.system_call.load(Relaxed)).filter(|&number| number != u32::MAX),
        }
    }
}

/// From the first call on, Ctrl-C does not end this process. Says whether there has been one since the last call.
pub fn was_interrupted() -> bool {
    static CAUGHT: std::sync::Once = std::sync::Once::new();
    CAUGHT.call_once(signals::catch);
    signals::take_interruption()
}

/// Gives the programs that this thread and its later ones start the same addresses in every run, if that is allowed.
pub fn fix_addresses() {
    // SAFETY: takes and changes only a number of this thread's.
    unsafe { libc::personality((libc::personality(u32::MAX.into()) | libc::ADDR_NO_RANDOMIZE) as u64) };
}
