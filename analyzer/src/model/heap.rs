//! Heap blocks, for the size of a free and for saying what an address is.

use std::collections::BTreeSet;

use librace_trace::{StackId, ThreadId};
use rustc_hash::FxHashMap;

use super::Position;

/// The start of a smaller block is found by trying each aligned address below the one asked about.
const LARGE: u64 = 2048;
const ALIGNMENT: u64 = 8;

#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub size: u64,
    pub position: Position,
    pub thread: ThreadId,
    pub stack: StackId,
    pub freed: bool,
}

/// A freed block stays until another starts at its address, so that a use after free can name it.
#[derive(Default)]
pub struct Heap {
    blocks: FxHashMap<u64, Block>,
    large: BTreeSet<u64>,
    /// Blocks replaced during this batch, whose warnings have yet to be described.
    replaced: Vec<(u64, Block)>,
}

impl Heap {
    pub fn start_batch(&mut self) {
        self.replaced.clear();
    }

    #[inline]
    pub fn allocate(&mut self, address: u64, block: Block) {
        if block.size >= LARGE {
            // Starts inside the new block are stale, and would hide it from a search.
            let covered: Vec<u64> = self.large.range(address + 1..address + block.size).copied().collect();
            for start in covered {
                self.large.remove(&start);
                self.replaced.extend(self.blocks.remove(&start).map(|old| (start, old)));
            }
            self.large.insert(address);
        }
        self.replaced.extend(self.blocks.insert(address, block).map(|old| (address, old)));
    }

    #[inline]
    pub fn get_mut(&mut self, address: u64) -> Option<&mut Block> {
        self.blocks.get_mut(&address)
    }

    /// The block that most recently held the address at that time, and its start.
    pub fn find(&self, address: u64, position: Position) -> Option<(u64, Block)> {
        let near = (0..=LARGE / ALIGNMENT)
            .filter_map(|step| (address / ALIGNMENT).checked_sub(step))
            .map(|word| word * ALIGNMENT);
        let starts = near.chain(self.large.range(..=address).next_back().copied());
        let candidates = starts
            .filter_map(|start| Some((start, *self.blocks.get(&start)?)))
            .chain(self.replaced.iter().copied());
        let holds = |(start, block): &(u64, Block)| {
            block.position <= position && (*start..start + block.size.max(1)).contains(&address)
        };
        candidates.filter(holds).max_by_key(|(_, block)| block.position)
    }
}
