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
    /// Where the jump to the image is, if there is room at the entry only for a short jump to it.
    pub island: Option<u64>,
}

pub struct Patches {
    pub all: Vec<Patch>,
    /// The bytes of copied functions that no patch changes.
    intact: Bits,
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
    let (mut all, mut short) = (Vec::new(), Vec::new());
    for (index, &entry) in entries.iter().enumerate() {
        let end = entries.get(index + 1).map_or(entry + LONG, |&next| next.min(entry + LONG));
        let size = match (entry..end).take_while(|&address| free.has(address)).count() as u64 {
            LONG => {
                all.push(Patch { entry, island: None });
                LONG
            }
            SHORT.. => {
                short.push(entry);
                SHORT
            }
            // An instruction of one byte runs in place, and then comes the next patch or a return.
            _ => 1,
        };
        free.set(entry..entry + size, false);
    }
    let mut crowded = Vec::new();
    for entry in short {
        let mut reach = (entry + SHORT).saturating_sub(128)..entry + SHORT + 128;
        let island = reach.find(|&start| (start..start + LONG).all(|address| free.has(address)));
        match island {
            Some(start) => {
                free.set(start..start + LONG, false);
                all.push(Patch { entry, island });
            }
            None => crowded.push(entry),
        }
    }
    (Patches { all, intact: free }, crowded)
}
