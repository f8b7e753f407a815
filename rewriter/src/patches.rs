//! Where the module jumps to the image. A copied function never runs in place, so all its bytes are free for that.

use std::ops::Range;

use crate::bits::Bits;
use crate::groups::Groups;
use crate::survey::Survey;

const LONG: u64 = 5;
const SHORT: u64 = 2;

/// An address at which control can come to the module.
pub struct Patch {
    pub entry: u64,
    /// If there is room at the entry only for a short jump: where that leads, and so on until the jump to the image.
    pub islands: Vec<u64>,
}

pub struct Patches {
    pub all: Vec<Patch>,
    /// The bytes of copied functions that no patch changes.
    intact: Bits,
    /// The entries that have no patch, sorted.
    pub in_place: Vec<u64>,
}

impl Patches {
    pub fn leave_intact(&self, mut range: Range<u64>) -> bool {
        range.all(|address| self.intact.has(address))
    }
}

/// Leaves the groups that have no room for their patches.
pub fn plan(survey: &Survey, groups: &mut Groups) -> Patches {
    loop {
        let (patches, crowded) = place(survey, groups);
        if crowded.is_empty() {
            return patches;
        }
        crowded
            .into_iter()
            .filter_map(|entry| survey.function_at(entry))
            .for_each(|index| groups.leave(index));
    }
}

/// Also returns the entries that it found no room for.
fn place(survey: &Survey, groups: &Groups) -> (Patches, Vec<u64>) {
    let (mut free, mut entries) = (Bits::new(&survey.text), survey.entries.clone());
    for (_, function) in groups.copied(survey) {
        free.set(function.range.start..function.room_end, true);
        entries.push(function.range.start);
        entries
            .extend(function.calls.iter().map(|call| call.end).chain(function.landing_pads.iter().copied()));
    }
    entries.sort_unstable();
    entries.dedup();
    entries.retain(|&entry| free.has(entry) && survey.boundaries.has(entry));
    let (mut all, mut short, mut in_place) = (Vec::new(), Vec::new(), Vec::new());
    for (index, &entry) in entries.iter().enumerate() {
        let end = entries.get(index + 1).map_or(entry + LONG, |&next| next.min(entry + LONG));
        let size = match (entry..end).take_while(|&address| free.has(address)).count() as u64 {
            LONG => {
                all.push(Patch { entry, islands: Vec::new() });
                LONG
            }
            SHORT.. => {
                short.push(entry);
                SHORT
            }
            // An instruction of one byte runs in place, and then comes the next patch or a return.
            _ => {
                in_place.push(entry);
                1
            }
        };
        free.set(entry..entry + size, false);
    }
    let mut crowded = Vec::new();
    for entry in short {
        let Some(islands) = [true, false].into_iter().find_map(|goes_up| route(&free, entry, goes_up)) else {
            crowded.push(entry);
            continue;
        };
        for (index, &island) in islands.iter().enumerate() {
            free.set(island..island + if index + 1 == islands.len() { LONG } else { SHORT }, false);
        }
        all.push(Patch { entry, islands });
    }
    (Patches { all, intact: free, in_place }, crowded)
}

/// Code that is little but calls has few gaps of five bytes, so short jumps go from one gap of two to the next.
fn route(free: &Bits, entry: u64, goes_up: bool) -> Option<Vec<u64>> {
    const MOST_ISLANDS: usize = 64;
    let has_room = |start: u64, size: u64| (start..start + size).all(|address| free.has(address));
    let (mut islands, mut at) = (Vec::new(), entry);
    while islands.len() < MOST_ISLANDS {
        let (below, above) =
            ((at + SHORT).saturating_sub(128)..at.saturating_sub(LONG - 1), at + SHORT..at + SHORT + 128);
        let is_clear = |start: u64| {
            islands.iter().all(|&island: &u64| start >= island + SHORT || start + LONG <= island)
        };
        if let Some(last) =
            below.clone().chain(above.clone()).find(|&start| has_room(start, LONG) && is_clear(start))
        {
            islands.push(last);
            return Some(islands);
        }
        let is_gap = |&start: &u64| has_room(start, SHORT);
        at = if goes_up { above.rev().find(is_gap) } else { below.into_iter().find(is_gap) }?;
        islands.push(at);
    }
    None
}
