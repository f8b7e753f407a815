//! Finds what the plan says of a place in the code. It is asked at every access.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};

use librace_events::plan::{MOST_RACY_PLACES, MOST_SUSPECTS, Plan};

use crate::loader::{images, modules};

const SIDES: usize = 2 * MOST_SUSPECTS;

/// A list for each place in a page. Its entries count from one: the suspects' sides, and then the racy places.
static FIRST: [AtomicU16; 4096] = [const { AtomicU16::new(0) }; 4096];
static NEXT: [AtomicU16; SIDES + MOST_RACY_PLACES] = [const { AtomicU16::new(0) }; SIDES + MOST_RACY_PLACES];

pub enum Entry {
    Side { suspect: usize, side: usize },
    Racy,
}

fn code_of(plan: &Plan, index: usize) -> u64 {
    match index.checked_sub(SIDES) {
        Some(racy) => plan.racy_places[racy].load(Relaxed),
        None => plan.suspects[index / 2].sides[index % 2].code.load(Relaxed),
    }
}

/// A fork server's copy does this again, for its own plan.
pub fn index(plan: &Plan) {
    static IS_USED: AtomicBool = AtomicBool::new(false);
    if IS_USED.load(Relaxed) {
        FIRST.iter().for_each(|first| first.store(0, Relaxed));
    }
    let sides = 0..2 * (plan.count.load(Relaxed) as usize).min(MOST_SUSPECTS);
    let racy = SIDES..SIDES + (plan.racy_place_count.load(Relaxed) as usize).min(MOST_RACY_PLACES);
    for index in sides.chain(racy).rev() {
        let first = &FIRST[code_of(plan, index) as usize % FIRST.len()];
        IS_USED.store(true, Relaxed);
        NEXT[index].store(first.swap(index as u16 + 1, Relaxed), Relaxed);
    }
}

pub fn entries_at(plan: &Plan, code: u64) -> impl Iterator<Item = Entry> {
    let (code, follow) = (original(code), |link: &AtomicU16| usize::from(link.load(Relaxed)).checked_sub(1));
    let first = follow(&FIRST[code as usize % FIRST.len()]);
    let offset = first.and_then(|_| modules::offset_of(code));
    core::iter::successors(first, move |&index| follow(&NEXT[index]))
        .filter(move |&index| Some(code_of(plan, index)) == offset)
        .map(
            |index| {
                if index < SIDES { Entry::Side { suspect: index / 2, side: index % 2 } } else { Entry::Racy }
            },
        )
}

/// The code's address in its module's file.
pub fn offset_of(code: u64) -> Option<u64> {
    modules::offset_of(original(code))
}

/// [`images::original`], which is too slow to ask at every access.
fn original(code: u64) -> u64 {
    /// The low half of a code address and the count of unloads, mixed, and then how far its original is from it.
    static RECENT: [AtomicU64; 1 << 14] = [const { AtomicU64::new(0) }; 1 << 14];
    if !images::any() {
        return code;
    }
    let key = (code ^ code >> 32 << 14) as u32 ^ modules::unloads().wrapping_mul(0x9e37_79b9);
    let recent = &RECENT[code as usize % RECENT.len()];
    let mut entry = recent.load(Relaxed);
    if (entry >> 32) as u32 != key {
        entry = u64::from(key) << 32 | u64::from(images::original(code).wrapping_sub(code) as u32);
        recent.store(entry, Relaxed);
    }
    code.wrapping_add_signed((entry as i32).into())
}
