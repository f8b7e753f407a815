//! The tracer's end of a run whose threads take turns, and running one program many times over.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Stdio;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use librace_events::shared::mode;
use librace_events::turns::{Anchor, Arrival, Hang, Strategy, Switch, Turns};
use librace_trace::Sink;
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

use crate::{LaunchError, Program, Session, signals};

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
}

/// What earlier runs have shown of a program. A schedule means the same only with the same.
#[derive(Clone, Debug, Default)]
pub struct Ground {
    /// The plain accesses that are chances to switch, as addresses in their modules' files.
    pub racy_places: Vec<u64>,
    /// The most that a run has taken. Zero if there has been none.
    pub usual_effort: u64,
}

/// What the scheduler did.
#[derive(Clone, Debug, Default)]
pub struct Taken {
    pub switches: Vec<Switch>,
    pub arrivals: Vec<Arrival>,
    pub points: u64,
    pub effort: u64,
    pub hang: Option<Hang>,
    /// Bits of `librace_events::turns::lapse`.
    pub lapses: u32,
    pub system_call: Option<u32>,
}

/// Outlives the session.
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
        let turns = &self.shared.turns;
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
        };
        turns.strategy.store(strategy as u32, Relaxed);
        turns.is_told.store(is_told.into(), Relaxed);
        turns.made.set([]);
        turns.arrivals.set([]);
        [&turns.is_claimed, &turns.hang, &turns.lapses].into_iter().for_each(|word| word.store(0, Relaxed));
        turns.points.store(0, Relaxed);
        turns.effort.store(0, Relaxed);
        turns.usual_effort.store(ground.usual_effort, Relaxed);
        self.switch_at(&ground.racy_places);
        turns.system_call.store(u32::MAX, Relaxed);
        self.shared.mode.fetch_or(mode::TURNS, Relaxed);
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

    /// Runs the program with no output, and leaves the session ready for another run. Its other processes end with it.
    /// Returns the status as a shell would give it, or None if `gives_up` said so first.
    pub fn run_quietly(
        &mut self,
        program: &Program,
        input: Stdio,
        sink: &mut dyn Sink,
        gives_up: &dyn Fn() -> bool,
    ) -> Result<Option<u8>, LaunchError> {
        const PAUSE: Duration = Duration::from_micros(100);
        let mut command = program.command(&self.name());
        command.stdin(input).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let mut child = command.spawn().map_err(|error| program.failure(error))?;
        let root = Pid::from_raw(child.id() as i32);
        // Until it is reaped, the group's number cannot come to mean another.
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let has_ended = loop {
            let is_quiet = self.poll(sink) == 0;
            if waitid(Id::Pid(root), flags) != Ok(WaitStatus::StillAlive) {
                break true;
            }
            if gives_up() {
                break false;
            }
            if is_quiet {
                self.sleep(PAUSE);
            }
        };
        _ = killpg(root, Signal::SIGKILL);
        _ = child.kill();
        let status = child.wait().map_err(|error| program.failure(error))?;
        self.finish_all(sink);
        Ok(has_ended.then(|| status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8))
    }
}

impl Scheduler {
    pub fn taken(self) -> Taken {
        let Self(turns) = self;
        Taken {
            switches: turns.made.iter().collect(),
            arrivals: turns.arrivals.iter().collect(),
            points: turns.points.load(Relaxed),
            effort: turns.effort.load(Relaxed),
            hang: Hang::from_number(turns.hang.load(Relaxed) as u8),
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
