//! Changing the schedule on request: random delays for `--noise`, and holding threads for `race confirm`.
//! Every wait has a time-out, so neither can deadlock a program.

mod learn;
mod meet;
mod noise;
pub mod turns;

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::plan::{Plan, Suspect, Visit, strategy};
use librace_events::shared::mode;

pub use meet::Room;
pub use noise::perturb;

use crate::loader::{images, modules};
use crate::process;
use crate::record::local::local;
use crate::record::schedule::{Pending, Scheduler};
use crate::record::{Thread, record};

/// A bit for each place in a page at which a suspect's code is.
static TARGETS: [AtomicU64; 64] = [const { AtomicU64::new(0) }; 64];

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
    for place in
        suspects(plan).flat_map(|(_, suspect)| &suspect.sides).map(|side| side.code.load(Relaxed) % 4096)
    {
        TARGETS[place as usize / 64].fetch_or(1 << (place % 64), Relaxed);
    }
}

#[inline(never)]
pub fn at_access(thread: &Thread, access: Pending) {
    let code = if images::any() { original(access.code) } else { access.code };
    let is_target = TARGETS[code as usize / 64 % 64].load(Relaxed) >> (code % 64) & 1 != 0;
    let Some(plan) = process::session()
        .map(|session| &session.plan)
        .filter(|_| is_target && thread.ignoring_accesses.get() == 0)
    else {
        return;
    };
    let (progress, offset, mut matched) = (&thread.progress, modules::offset_of(code), None);
    for (index, suspect) in suspects(plan) {
        for side in (0..2).filter(|&side| Some(suspect.sides[side].code.load(Relaxed)) == offset) {
            let count = &progress.visits[index][side];
            count.set(count.get().wrapping_add(1));
            let (acquire, acquire_number) =
                if progress.locks_held.get() == 0 { (0, 0) } else { progress.outermost.get() };
            let visit =
                Visit { thread: thread.number.get() as u32, number: count.get(), acquire, acquire_number };
            let holds = if suspect.learnt.load(Relaxed) != 0 {
                let known = suspect.sides[side].visit();
                (known.thread, known.number) == (visit.thread, visit.number)
            } else if could_be_it(suspect, side, visit, access) {
                learn::note(suspect, index, side, visit, access);
                progress.guessed.replace(progress.guessed.get() | 1 << index) & 1 << index == 0
            } else {
                false
            };
            if holds || matched.is_none() {
                matched = Some((index, holds));
            }
        }
    }
    if let Some((index, holds)) = matched {
        meet::arrive(thread, plan, index, access, holds);
    }
}

/// [`images::original`], which is too slow to ask at every access.
fn original(code: u64) -> u64 {
    /// The low half of a code address and the count of unloads, mixed, and then how far its original is from it.
    static RECENT: [AtomicU64; 1 << 14] = [const { AtomicU64::new(0) }; 1 << 14];
    let key = (code ^ code >> 32 << 14) as u32 ^ modules::unloads().wrapping_mul(0x9e37_79b9);
    let recent = &RECENT[code as usize % RECENT.len()];
    let mut entry = recent.load(Relaxed);
    if (entry >> 32) as u32 != key {
        entry = u64::from(key) << 32 | u64::from(images::original(code).wrapping_sub(code) as u32);
        recent.store(entry, Relaxed);
    }
    code.wrapping_add_signed((entry as i32).into())
}

fn could_be_it(suspect: &Suspect, side: usize, visit: Visit, access: Pending) -> bool {
    let into_access = u64::from(suspect.page_offset.load(Relaxed)).wrapping_sub(access.address) % 4096;
    let is_as_before = suspect.sides[side].thread.load(Relaxed) == visit.thread && into_access < access.size;
    is_as_before || suspect.strategy.load(Relaxed) & strategy::AS_BEFORE == 0
}

/// Called before a thread asks for a lock.
#[inline(always)]
pub fn before_lock(caller: u64) {
    if process::has_mode(mode::STEER | mode::NOISE) {
        perturb();
        record(|thread| wait_at_gate(thread, caller));
    }
}

/// A thread that waited at its access would keep the lock, and its partner could never get there.
#[cold]
fn wait_at_gate(thread: &Thread, caller: u64) {
    let progress = &thread.progress;
    let Some(plan) = process::session()
        .map(|session| &session.plan)
        .filter(|_| is_steering() && progress.locks_held.get() == 0)
    else {
        return;
    };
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
            meet::await_partner(plan, index);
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
