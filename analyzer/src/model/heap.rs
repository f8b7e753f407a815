//! Heap blocks, for saying what an address is.

use std::collections::BTreeMap;

use librace_trace::{StackId, ThreadId};
use rustc_hash::FxHashMap;

use super::{POSITION_BITS, Position};

/// The start of a smaller block is found by trying each aligned address below the one asked about.
const LARGE: u64 = 2048;
const ALIGNMENT: u64 = 8;
/// A table needs room for two of itself while it grows, so there are several, which grow in turn.
const TABLES: usize = 16;
const FREED: u64 = 1 << 63;

const _: () = assert!((ThreadId::LIMIT as u64) << POSITION_BITS <= FREED);

#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub size: u64,
    pub position: Position,
    pub thread: ThreadId,
    pub stack: StackId,
    pub freed: bool,
}

#[derive(Clone, Copy)]
struct Packed {
    /// The position, the thread and `FREED`.
    origin: u64,
    stack: StackId,
    /// At the most that this holds, the size is among the large ones.
    size: u32,
}

/// A freed block stays until another starts at its address, so that a use after free can name it.
#[derive(Default)]
pub struct Heap {
    tables: [FxHashMap<u64, Packed>; TABLES],
    /// Sizes, by start.
    large: BTreeMap<u64, u64>,
    /// Blocks replaced during this batch, whose warnings have yet to be described.
    replaced: Vec<(u64, Block)>,
}

#[inline(always)]
fn table_of(address: u64) -> usize {
    (address >> 16) as usize % TABLES
}

impl Heap {
    pub fn start_batch(&mut self) {
        self.replaced.clear();
    }

    #[inline(always)]
    pub fn allocate(&mut self, address: u64, Block { size, position, thread, stack, freed }: Block) {
        let origin = position | u64::from(thread.0) << POSITION_BITS | (u64::from(freed) * FREED);
        let new = Packed { origin, stack, size: size.try_into().unwrap_or(u32::MAX) };
        let table = &mut self.tables[table_of(address)];
        match table.get_mut(&address).map(|old| std::mem::replace(old, new)) {
            Some(old) => self.replaced.push((address, self.unpack(address, old))),
            None => _ = table.insert(address, new),
        }
        if size >= LARGE {
            self.add_large(address, size);
        }
    }

    fn add_large(&mut self, address: u64, size: u64) {
        // Starts inside the new block are stale, and would hide it from a search.
        while let Some((&start, _)) = self.large.range(address + 1..address + size).next() {
            let old = self.tables[table_of(start)].remove(&start);
            self.replaced.extend(old.map(|old| (start, self.unpack(start, old))));
            self.large.remove(&start);
        }
        self.large.insert(address, size);
    }

    #[inline(always)]
    pub fn free(&mut self, address: u64) {
        if let Some(block) = self.tables[table_of(address)].get_mut(&address) {
            block.origin |= FREED;
        }
    }

    pub fn get(&self, address: u64) -> Option<Block> {
        self.tables[table_of(address)].get(&address).map(|&block| self.unpack(address, block))
    }

    #[inline(always)]
    fn unpack(&self, address: u64, Packed { origin, stack, size }: Packed) -> Block {
        let large = (size == u32::MAX).then(|| self.large.get(&address).copied()).flatten();
        Block {
            size: large.unwrap_or(size.into()),
            position: origin % (1 << POSITION_BITS),
            thread: ThreadId(((origin & !FREED) >> POSITION_BITS) as u32),
            stack,
            freed: origin & FREED != 0,
        }
    }

    /// The block that most recently held the address at that time, and its start.
    pub fn find(&self, address: u64, position: Position) -> Option<(u64, Block)> {
        let near = (0..=LARGE / ALIGNMENT)
            .filter_map(|step| (address / ALIGNMENT).checked_sub(step))
            .map(|word| word * ALIGNMENT);
        let starts = near.chain(self.large.range(..=address).next_back().map(|(&start, _)| start));
        let candidates =
            starts.filter_map(|start| Some((start, self.get(start)?))).chain(self.replaced.iter().copied());
        let holds = |(start, block): &(u64, Block)| {
            block.position <= position && (*start..start + block.size.max(1)).contains(&address)
        };
        candidates.filter(holds).max_by_key(|(_, block)| block.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_at_every_limit_is_kept_whole_and_hides_those_that_it_covers() {
        let (thread, position) = (ThreadId(ThreadId::LIMIT - 1), (1 << POSITION_BITS) - 1);
        let block = |size, position| Block { size, position, thread, stack: StackId(7), freed: false };
        let mut heap = Heap::default();
        heap.allocate(1 << 40, block(LARGE, 1));
        heap.allocate(16, block(1 << 41, position));
        heap.free(16);
        let (start, found) = heap.find((1 << 40) + 5 * LARGE, position).unwrap();
        assert_eq!(
            (start, found.size, found.position, found.thread, found.freed),
            (16, 1 << 41, position, thread, true)
        );
        assert_eq!(heap.find(1 << 40, 2).map(|(_, old)| old.size), Some(LARGE));
    }
}
