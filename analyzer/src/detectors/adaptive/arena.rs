//! The memory that lists are made of. Blocks of one size share a slab, and a slab that empties can serve
//! any size, so an array whose lists all grow leaves no trail of smaller blocks.

pub type Cell = [u64; 2];

const SLAB: usize = 2048;
/// A search may read this far past a block, and the first cells are the list of an untouched line.
const PADDING: usize = 4;

#[derive(Clone, Copy, Default)]
struct Slab {
    in_use: u16,
    /// Where the cells start that were never handed out.
    fresh: u16,
    /// The latest released block, whose first word names the one before. Zero for none.
    released: u32,
    /// Its place among the slabs with room.
    place: u32,
}

pub struct Arena {
    pub cells: Vec<Cell>,
    slabs: Vec<Slab>,
    /// By the size of their blocks.
    with_room: Vec<Vec<u32>>,
    empty: Vec<u32>,
}

impl Default for Arena {
    fn default() -> Self {
        let (slabs, with_room, empty) = Default::default();
        Self { cells: vec![[0; 2]; 2 * PADDING], slabs, with_room, empty }
    }
}

impl Slab {
    fn is_full(&self, size: usize) -> bool {
        self.released == 0 && usize::from(self.fresh) + size > SLAB
    }
}

impl Arena {
    /// Returns the first of `size` cells, whose contents are stale.
    pub fn allocate(&mut self, size: usize) -> usize {
        let number = self.with_room.get(size).and_then(|slabs| slabs.last().copied());
        let number = number.unwrap_or_else(|| self.open_slab(size)) as usize;
        let slab = &mut self.slabs[number];
        let mut start = slab.released as usize;
        if start == 0 {
            start = PADDING + number * SLAB + usize::from(slab.fresh);
            slab.fresh += size as u16;
        } else {
            slab.released = self.cells[start][0] as u32;
        }
        slab.in_use += 1;
        if slab.is_full(size) {
            self.with_room[size].pop();
        }
        start
    }

    #[cold]
    fn open_slab(&mut self, size: usize) -> u32 {
        let number = self.empty.pop().unwrap_or_else(|| {
            self.cells.resize(self.cells.len() + SLAB, [0; 2]);
            self.slabs.push(Slab::default());
            self.slabs.len() as u32 - 1
        });
        assert!(u32::try_from(self.cells.len()).is_ok(), "shadow memory is limited to 64 GiB");
        self.with_room.resize_with(self.with_room.len().max(size + 1), Vec::new);
        self.slabs[number as usize] = Slab::default();
        self.with_room[size].push(number);
        number
    }

    pub fn release(&mut self, start: usize, size: usize) {
        let number = (start - PADDING) / SLAB;
        let (slab, with_room) = (&mut self.slabs[number], &mut self.with_room[size]);
        if slab.is_full(size) {
            slab.place = with_room.len() as u32;
            with_room.push(number as u32);
        }
        self.cells[start][0] = std::mem::replace(&mut slab.released, start as u32).into();
        slab.in_use -= 1;
        if slab.in_use == 0 {
            let place = slab.place;
            self.empty.push(with_room.swap_remove(place as usize));
            with_room.get(place as usize).inspect(|&&moved| self.slabs[moved as usize].place = place);
        }
    }
}
