//! The *cell* form of a history, for bytes that threads use one after another. A line has a [`Plane`] for its latest
//! reads and one for its latest writes, so an access takes the place of the one before it by one store, with no search.
//!
//! A cell holds a [`Stamp`]. In a *compact* plane it holds a [`Mark`], which is an eighth of the size, but of which
//! there are few. This module only stores entries; what may be overwritten is for its caller to say.

mod marks;
mod planes;

use librace_os::prefetch_either;

use super::entry::{Entry, Epoch};
use crate::detectors::coverage::{Case, reach_if};
use crate::detectors::thresholds::thresholds;
use crate::model::Position;
use marks::{Mark, Marks, Stamp};
pub use planes::Plane;
use planes::Pool;

/// As many marks as it can take to make a plane compact, and to store in it.
const MARKS_FOR_A_PLANE: usize = 65;

#[derive(Default)]
pub struct Cells {
    full: Pool<Stamp>,
    compact: Pool<Mark>,
    marks: Marks,
    /// How many tasks there have been since marks were collected.
    tasks: usize,
}

/// The mark that an access has been given so far, which its other lines need not look up again.
#[derive(Default)]
pub struct Pen(Mark);

impl Cells {
    /// Stores an access of the segment that started then, on bytes that fit the plane. It fails if it needs a mark and
    /// there are no more.
    #[inline(always)]
    pub fn store(&mut self, plane: Plane, access: Entry, segment: Position, pen: &mut Pen) -> Option<()> {
        let stamp = Stamp { epoch: access.epoch, site: access.site };
        if plane.is_compact() {
            if pen.0 == 0 {
                pen.0 = self.marks.for_access(stamp, segment)?;
            }
            self.compact.fill(plane, access.bytes, pen.0);
        } else {
            self.full.fill(plane, access.bytes, stamp);
        }
        Some(())
    }

    /// The same on any bytes, for which the plane may have to be made or replaced. `prefers_marks` is advice for that.
    #[inline(always)]
    pub fn fit_and_store(
        &mut self,
        plane: &mut Plane,
        access: Entry,
        segment: Position,
        prefers_marks: bool,
    ) -> Option<()> {
        if !plane.fits(access.bytes) || plane.is_compact() && !self.has_marks() {
            self.remake(plane, access.bytes, prefers_marks)?;
        }
        self.store(*plane, access, segment, &mut Pen::default())
    }

    #[inline(always)]
    pub fn has_marks(&self) -> bool {
        self.marks.left() >= MARKS_FOR_A_PLANE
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
        let needs_marks = shift < 2;
        let is_compact = self.has_marks() && (needs_marks || prefers_marks || old.is_compact());
        (is_compact || !needs_marks).then_some(())?;
        let new = if is_compact { self.compact.allocate(shift) } else { self.full.allocate(shift) }?;
        reach_if(old != Plane::NONE && old.is_compact() == is_compact, Case::PlaneRefined);
        reach_if(old != Plane::NONE && !old.is_compact() && is_compact, Case::PlaneMadeCompact);
        reach_if(old.is_compact() && !is_compact, Case::PlaneMadeFull);
        let mut left = if old == Plane::NONE { 0 } else { !0 };
        while left != 0 {
            let (stamp, bytes) = self.first_stretch(old, left);
            match (old.is_compact(), is_compact) {
                _ if stamp == Stamp::default() => {}
                (true, true) => self.compact.fill(new, bytes, self.compact.first_stretch(old, bytes).0),
                (false, true) => {
                    self.compact.fill(new, bytes, self.marks.add(stamp).expect("marks were counted"))
                }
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
            plane if plane.is_compact() => self.compact.release(plane),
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
        let is_short = self.marks.left() < thresholds().marks / 8 + MARKS_FOR_A_PLANE;
        if is_short && self.tasks >= self.compact.cells().len() / 8 + thresholds().marks / 4 {
            self.marks.collect(self.compact.cells());
            self.tasks = 0;
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, plane: Plane, bytes: u64) {
        prefetch_either(
            plane.is_compact(),
            self.compact.cells(),
            self.full.cells(),
            plane.index_of(bytes.trailing_zeros()),
        );
    }

    /// `planes` are all that are in use.
    #[cfg(test)]
    pub fn check_invariants(&self, planes: &[Plane]) {
        let used = || planes.iter().copied().filter(|&plane| plane != Plane::NONE);
        self.compact.check_invariants(used().filter(|plane| plane.is_compact()));
        self.full.check_invariants(used().filter(|plane| !plane.is_compact()));
    }
}
