//! Changing the schedule on request: random delays for `--noise`, and holding threads for `race confirm`.
//! Every wait has a time-out, so neither can deadlock a program.

mod hold;
mod learn;
mod meet;
mod noise;
mod places;
pub mod turns;

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::AccessKind;
use librace_events::plan::{ANY, Delay, Plan, Suspect, Visit, strategy};
use librace_events::shared::mode;

pub use meet::Room;
pub use noise::perturb;

use self::places::Entry;
use crate::process;
use crate::record::local::local;
use crate::record::schedule::{Pending, Scheduler};
use crate::record::{Thread, record};

#[inline(always)]
fn is_steering() -> bool {
    process::has_mode(mode::STEER)
}

fn suspects(plan: &Plan) -> impl Iterator<Item = (usize, &Suspect)> {
    plan.suspects
        .iter()
        .take(plan.count.load(Relaxed) as usize)
        .enumerate()
        .filter(|(_, suspect)| suspect.confirmed.load(Relaxed) == 0)
}

/// Must come before the mode is set, which is when the recorder starts to ask for a scheduler.
pub fn prepare(plan: &Plan) {
    static SCHEDULER: Scheduler = Scheduler { before_sync: perturb, at_access };
    SCHEDULER.install();
    places::index(plan);
}

#[inline(never)]
pub fn at_access(thread: &Thread, access: Pending) {
    let Some(plan) = process::session().map(|session| &session.plan) else { return };
    let mut matched = None;
    for entry in places::entries_at(plan, access.code).take_while(|_| thread.ignoring_accesses.get() == 0) {
        match entry {
            Entry::Racy => return offer_turn(thread, access),
            Entry::Side { suspect, .. } if plan.suspects[suspect].confirmed.load(Relaxed) != 0 => {}
            Entry::Side { suspect, side } => {
                let holds = count_visit(thread, plan, suspect, side, access);
                if holds || matched.is_none() {
                    matched = Some((suspect, holds));
                }
            }
        }
    }
    if let Some((index, holds)) = matched {
        meet::arrive(thread, plan, index, access, holds);
    }
}

fn offer_turn(thread: &Thread, Pending { kind, address, size, code }: Pending) {
    thread.leave();
    if matches!(kind, AccessKind::Read | AccessKind::Write) && size <= 16 {
        turns::access_point(address, size, kind.writes(), code);
    } else {
        turns::point(turns::Step::Other, address, code);
    }
    thread.enter();
}

/// Says whether the thread is to be held at this visit.
fn count_visit(thread: &Thread, plan: &Plan, index: usize, side: usize, access: Pending) -> bool {
    let (progress, suspect) = (&thread.progress, &plan.suspects[index]);
    let count = &progress.visits[index][side];
    count.set(count.get().wrapping_add(1));
    let (acquire, acquire_number) =
        if progress.locks_held.get() == 0 { (0, 0) } else { progress.outermost.get() };
    let visit = Visit { thread: thread.number.get() as u32, number: count.get(), acquire, acquire_number };
    if suspect.learnt.load(Relaxed) != 0 {
        let known = suspect.sides[side].visit();
        return (known.thread, known.number) == (visit.thread, visit.number);
    }
    could_be_it(suspect, side, visit, access) && {
        learn::note(suspect, index, side, visit, access);
        let (guessed, bit) = (&progress.guessed[index / 64], 1 << (index % 64));
        guessed.replace(guessed.get() | bit) & bit == 0
    }
}

fn could_be_it(suspect: &Suspect, side: usize, visit: Visit, access: Pending) -> bool {
    let into_access = u64::from(suspect.page_offset.load(Relaxed)).wrapping_sub(access.address) % 4096;
    let is_as_before = suspect.sides[side].thread.load(Relaxed) == visit.thread && into_access < access.size;
    is_as_before || suspect.strategy.load(Relaxed) & strategy::AS_BEFORE == 0
}

/// Called before a thread asks for a lock.
#[inline(always)]
pub fn before_lock(lock: u64, caller: u64) {
    if process::has_mode(mode::STEER | mode::NOISE) {
        perturb();
        if let Some(plan) = process::session().map(|session| &session.plan).filter(|_| is_steering()) {
            record(|thread| {
                delay(thread, plan, lock, caller);
                wait_at_gate(thread, plan, caller);
            });
        }
    }
}

#[cold]
fn delay(thread: &Thread, plan: &Plan, lock: u64, caller: u64) {
    let (lent_for, lent) = local().locking_for.get();
    let caller = if lent_for == lock { lent } else { caller };
    let applies = |delay: &&Delay| {
        let is = |wanted: &AtomicU64, actual: &dyn Fn() -> Option<u64>| {
            wanted.load(Relaxed) == ANY || Some(wanted.load(Relaxed)) == actual()
        };
        (delay.is_nested.load(Relaxed) == 0 || thread.progress.locks_held.get() != 0)
            && is(&delay.thread, &|| Some(thread.number.get()))
            && is(&delay.page_offset, &|| Some(lock % 4096))
            && is(&delay.code, &|| places::offset_of(caller))
    };
    let delay = plan.delays.iter().take(plan.delay_count.load(Relaxed) as usize).find(applies);
    if let Some(delay) = delay.filter(|_| hold::is_allowed(&process::steering_room().holds)) {
        hold::hold(thread, delay.micros.load(Relaxed).into(), caller, || false);
    }
}

/// A thread that waited at its access would keep the lock, and its partner could never get there.
#[cold]
fn wait_at_gate(thread: &Thread, plan: &Plan, caller: u64) {
    let progress = &thread.progress;
    if progress.locks_held.get() != 0 {
        return;
    }
    let acquire = local().hot.portable_hash(caller) | 1 << 31;
    let count = &progress.acquires[acquire as usize % progress.acquires.len()];
    count.set(count.get().wrapping_add(1));
    progress.outermost.set((acquire, count.get()));
    for (index, suspect) in suspects(plan) {
        let is_gate = |side: usize| {
            let visit = suspect.sides[side].visit();
            suspect.strategy.load(Relaxed) & strategy::BEFORE_LOCK[side] != 0
                && (visit.thread, visit.acquire, visit.acquire_number)
                    == (thread.number.get() as u32, acquire, count.get())
        };
        if is_gate(0) || is_gate(1) {
            meet::await_partner(thread, plan, index, caller);
        }
    }
}

#[inline(always)]
pub fn count_locks(change: i32) {
    if is_steering() {
        record(|thread| {
            thread.progress.locks_held.set(thread.progress.locks_held.get().saturating_add_signed(change))
        });
    }
}
