//! A cell for each set of bytes that have so far been accessed together.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::detectors::lines::{self, LINE};

const PAGE: u64 = 4096;
const LINES: usize = (PAGE / LINE) as usize;

pub trait Cell: Clone + Default {
    /// Whether one cell can stand for both.
    fn is_like(&self, _other: &Self) -> bool {
        false
    }
}

/// Disjoint sets of a line's bytes.
type Line<C> = SmallVec<[(u64, C); 1]>;

#[derive(Default)]
pub struct Memory<C> {
    pages: FxHashMap<u64, Box<[Line<C>; LINES]>>,
    /// Cells beyond the one that each line has room for.
    extra: usize,
}

fn slot(address: u64) -> usize {
    (address % PAGE / LINE) as usize
}

impl<C: Cell> Memory<C> {
    /// The bytes taken by the cells themselves.
    pub fn size(&self) -> usize {
        (self.pages.len() * LINES + self.extra) * size_of::<Line<C>>()
    }

    pub fn get(&self, address: u64) -> Option<&C> {
        let line = &self.pages.get(&(address / PAGE))?[slot(address)];
        line.iter().find(|(bytes, _)| bytes >> (address % LINE) & 1 != 0).map(|(_, cell)| cell)
    }

    /// Visits cells that cover exactly these bytes of a line.
    #[inline(always)]
    pub fn update(&mut self, address: u64, bytes: u64, mut visit: impl FnMut(u64, &mut C)) {
        let line = &mut self.pages.entry(address / PAGE).or_insert_with(new_page)[slot(address)];
        if let Some((_, cell)) = line.iter_mut().find(|(own, _)| *own == bytes) {
            return visit(bytes, cell);
        }
        let before = line.len().saturating_sub(1);
        reshape(line, bytes, &mut visit);
        self.extra = self.extra + line.len().saturating_sub(1) - before;
    }

    /// The pages of a range that have cells, each clipped to the range. A range may be gigabytes.
    fn parts(&self, address: u64, size: u64) -> SmallVec<[(u64, u64); 2]> {
        let pages = address / PAGE..(address + size).div_ceil(PAGE);
        let clip = |page: u64| {
            let start = address.max(page * PAGE);
            (start, (address + size).min((page + 1) * PAGE) - start)
        };
        if pages.end - pages.start <= self.pages.len() as u64 {
            return pages.filter(|page| self.pages.contains_key(page)).map(clip).collect();
        }
        let mut parts: SmallVec<_> =
            self.pages.keys().copied().filter(|page| pages.contains(page)).map(clip).collect();
        parts.sort_unstable();
        parts
    }

    /// The lines of a range, and the bytes in each that have a history.
    pub fn known(&self, address: u64, size: u64) -> Vec<(u64, u64)> {
        let lines =
            self.parts(address, size).into_iter().flat_map(|(start, size)| lines::of_range(start, size));
        let known = lines.map(|(line, bytes)| {
            let cells = &self.pages[&(line / PAGE)][slot(line)];
            (line, bytes & cells.iter().fold(0, |all, (own, _)| all | own))
        });
        known.filter(|&(_, bytes)| bytes != 0).collect()
    }

    pub fn forget(&mut self, address: u64, size: u64) {
        for (start, size) in self.parts(address, size) {
            let Some(page) = self.pages.get_mut(&(start / PAGE)) else { continue };
            for (address, bytes) in lines::of_range(start, size) {
                let line = &mut page[slot(address)];
                let before = line.len().saturating_sub(1);
                line.retain(|(own, _)| {
                    *own &= !bytes;
                    *own != 0
                });
                self.extra -= before - line.len().saturating_sub(1);
            }
            if size == PAGE {
                self.pages.remove(&(start / PAGE));
            }
        }
    }
}

#[cold]
fn new_page<C>() -> Box<[Line<C>; LINES]> {
    Box::new(std::array::from_fn(|_| SmallVec::new()))
}

#[inline(never)]
fn reshape<C: Cell>(line: &mut Line<C>, bytes: u64, visit: &mut dyn FnMut(u64, &mut C)) {
    let mut new = bytes;
    for index in 0..line.len() {
        let own = line[index].0;
        if own & bytes != 0 && own & !bytes != 0 {
            line[index].0 = own & bytes;
            line.push((own & !bytes, line[index].1.clone()));
        }
        new &= !own;
    }
    if new != 0 {
        line.push((new, C::default()));
    }
    let (mut index, mut previous) = (0, None::<usize>);
    while let Some((own, cell)) = line.get_mut(index) {
        let own = *own;
        if own & bytes != 0 {
            visit(own, cell);
            if let Some(twin) = previous.filter(|&twin| line[twin].1.is_like(&line[index].1)) {
                line[twin].0 |= own;
                line.swap_remove(index);
                continue;
            }
            previous = Some(index);
        }
        index += 1;
    }
}
