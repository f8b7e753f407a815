//! The *cell* form of a history, for bytes that threads use one after another. A line has a [`Plane`] for its latest
//! reads and one for its latest writes, so an access takes the place of the one before it by one store, with no search.
//!
//! A cell holds a [`Stamp`]. In a *compact* plane it holds a [`Mark`], which is smaller but has to be looked up.
//! This module only stores entries; what may be overwritten is for its caller to say.

mod compact;
mod marks;
mod planes;

use librace_os::prefetch_either;

use super::entry::{Entry, Epoch};
use crate::detectors::coverage::{Case, reach_if};
use crate::model::Position;
use compact::{Compact, with_pool};
use marks::{Mark, Marks, Stamp};
pub use planes::Plane;
use planes::Pool;

#[derive(Default)]
pub struct Cells {
    full: Pool<Stamp>,
    compact: Compact,
    marks: Marks,
    /// How many tasks there have been since marks were collected.
    tasks: usize,
}

/// The mark that an access has been given so far, which its other lines need not look up again.
#[derive(Default)]
pub struct Pen(Mark);

impl Cells {
    /// Stores an access of the segment that started then, on bytes that fit the plane.
    #[inline(always)]
    pub fn store(&mut self, plane: Plane, access: Entry, segment: Position, pen: &mut Pen) {
        let stamp = Stamp { epoch: access.epoch, site: access.site };
        if plane.is_compact() {
            if pen.0 == 0 {
                pen.0 = self.marks.for_access(stamp, segment);
            }
            self.compact.fill(plane, access.bytes, pen.0);
        } else {
            self.full.fill(plane, access.bytes, stamp);
        }
    }

    /// The same on any bytes, for which the plane may have to be made or replaced. `prefers_marks` is advice for that.
    /// It fails only if there is no room.
    #[inline(always)]
    pub fn fit_and_store(
        &mut self,
        plane: &mut Plane,
        access: Entry,
        segment: Position,
        prefers_marks: bool,
        pen: &mut Pen,
    ) -> Option<()> {
        if !plane.fits(access.bytes) {
            self.remake(plane, access.bytes, prefers_marks)?;
        }
        self.store(*plane, access, segment, pen);
        Some(())
    }

    #[inline(always)]
    pub fn has_room(&self) -> bool {
        self.full.has_room() && with_pool!(&self.compact, pool => pool.has_room())
    }

    /// Takes these bytes from the plane's entries. It fails if that takes a new plane and there is no room.
    #[inline(always)]
    pub fn erase(&mut self, plane: &mut Plane, bytes: u64) -> Option<()> {
        if *plane == Plane::NONE {
            return Some(());
        }
        if !plane.fits(bytes) {
            self.remake(plane, bytes, false)?;
        }
        match plane.is_compact() {
            true => self.compact.fill(*plane, bytes, 0),
            false => self.full.fill(*plane, bytes, Stamp::default()),
        }
        Some(())
    }

    /// Replaces a plane with one that has the same entries and that these bytes fit, unless there is no room.
    #[inline(never)]
    fn remake(&mut self, plane: &mut Plane, bytes: u64, prefers_marks: bool) -> Option<()> {
        let (old, shift) = (*plane, plane.shift_for(bytes));
        // A whole stamp for each byte or two would take more room than a list does.
        let is_compact = shift < 2 || prefers_marks || old.is_compact();
        let new = match is_compact {
            true => with_pool!(&mut self.compact, pool => pool.allocate(shift))?,
            false => self.full.allocate(shift)?,
        };
        reach_if(old != Plane::NONE && old.is_compact() == is_compact, Case::PlaneRefined);
        reach_if(old != Plane::NONE && !old.is_compact() && is_compact, Case::PlaneMadeCompact);
        let mut left = if old == Plane::NONE { 0 } else { !0 };
        while left != 0 {
            let (stamp, bytes) = self.first_stretch(old, left);
            match (old.is_compact(), is_compact) {
                _ if stamp == Stamp::default() => {}
                (true, true) => self.compact.fill(new, bytes, self.compact.first_stretch(old, bytes).0),
                (false, true) => self.compact.fill(new, bytes, self.marks.add(stamp)),
                (_, false) => self.full.fill(new, bytes, stamp),
            }
            left &= !bytes;
        }
        self.release(plane);
        *plane = new;
        Some(())
    }

    pub fn release(&mut self, plane: &mut Plane) {
        match std::mem::take(plane) {
            Plane::NONE => {}
            plane if plane.is_compact() => with_pool!(&mut self.compact, pool => pool.release(plane)),
            plane => self.full.release(plane),
        }
    }

    #[inline(always)]
    fn first_stretch(&self, plane: Plane, bytes: u64) -> (Stamp, u64) {
        if plane.is_compact() {
            let (mark, bytes) = self.compact.first_stretch(plane, bytes);
            (self.marks.stamp(mark), bytes)
        } else {
            self.full.first_stretch(plane, bytes)
        }
    }

    /// The plane's first entry on any of the bytes that are `left`, from which it takes those that it has looked at.
    /// An entry is a stretch of cells that agree.
    #[inline(always)]
    pub fn next_entry(&self, plane: Plane, left: &mut u64) -> Option<Entry> {
        while *left != 0 {
            let (stamp, bytes) = self.first_stretch(plane, *left);
            *left &= !bytes;
            if stamp.epoch != Epoch::default() {
                return Some(Entry { bytes, epoch: stamp.epoch, site: stamp.site });
            }
        }
        None
    }

    /// The entry on these bytes, which is vacant if they have none. It fails unless they are all in one cell.
    #[inline(always)]
    pub fn only_entry(&self, plane: Plane, bytes: u64) -> Option<Entry> {
        let Stamp { epoch, site } = match plane {
            Plane::NONE => Stamp::default(),
            _ if plane.is_compact() => self.marks.stamp(self.compact.only_cell(plane, bytes)?),
            _ => self.full.only_cell(plane, bytes)?,
        };
        Some(Entry { bytes: if epoch == Epoch::default() { 0 } else { bytes }, epoch, site })
    }

    pub fn entries(&self, plane: Plane, bytes: u64) -> impl Iterator<Item = Entry> {
        let mut left = plane.bytes_of(bytes);
        std::iter::from_fn(move || self.next_entry(plane, &mut left))
    }

    /// Frees the marks that no cell has, if there has been enough work to pay for a look at every cell.
    pub fn start_batch(&mut self, tasks: usize) {
        self.tasks += tasks;
        let cells = with_pool!(&self.compact, pool => pool.cells().len());
        if self.marks.may_have_garbage(cells) && self.tasks >= cells / 16 {
            with_pool!(&self.compact, pool => self.marks.collect(pool.cells()));
            self.tasks = 0;
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, plane: Plane, bytes: u64) {
        let index = plane.index_of(bytes.trailing_zeros());
        with_pool!(&self.compact, pool => prefetch_either(plane.is_compact(), pool.cells(), self.full.cells(), index));
    }

    /// `planes` are all that are in use.
    #[cfg(test)]
    pub fn check_invariants(&self, planes: &[Plane]) {
        let used = || planes.iter().copied().filter(|&plane| plane != Plane::NONE);
        with_pool!(&self.compact, pool => pool.check_invariants(used().filter(|plane| plane.is_compact())));
        self.full.check_invariants(used().filter(|plane| !plane.is_compact()));
    }
}
