//! The *cell* form of a history, for bytes that threads use one after another. A line has a [`Plane`] for its latest
//! reads and one for its latest writes, so an access takes the place of the one before it by one store, with no search.
//!
//! A cell holds a [`Stamp`]. In a *compact* plane it holds a [`Mark`], which is a quarter of the size, but of which
//! there are few. This module only stores entries; what may be overwritten is for its caller to say.

mod actors;
mod marks;
mod planes;

use super::entry::Entry;
use crate::detectors::coverage::{Case, reach_if};
use crate::detectors::thresholds::thresholds;
use crate::model::Position;
use actors::{Actors, Stamp};
use marks::{Mark, Marks};
pub use planes::Plane;
use planes::Pool;

/// As many marks as it can take to make a plane compact, and to store in it.
const MARKS_FOR_A_PLANE: usize = 65;

#[derive(Default)]
pub struct Cells {
    full: Pool<Stamp>,
    compact: Pool<Mark>,
    actors: Actors,
    marks: Marks,
    /// How many tasks there have been since marks were collected.
    tasks: usize,
}

impl Cells {
    /// Stores an access of the segment that started then, on bytes that fit the plane. It fails if it needs a mark or a
    /// number and there are no more.
    #[inline(always)]
    pub fn store(&mut self, plane: Plane, access: Entry, segment: Position) -> Option<()> {
        let stamp = self.actors.stamp(access)?;
        if plane.is_compact() {
            self.compact.fill(plane, access.bytes, self.marks.for_access(stamp, segment)?);
        } else {
            self.full.fill(plane, access.bytes, stamp);
        }
        Some(())
    }

    /// The same on any bytes, for which the plane may have to be made or replaced. `prefers_marks` is advice for that.
    pub fn fit_and_store(
        &mut self,
        plane: &mut Plane,
        access: Entry,
        segment: Position,
        prefers_marks: bool,
    ) -> Option<()> {
        let has_marks = self.marks.left() >= MARKS_FOR_A_PLANE;
        if !plane.fits(access.bytes) || plane.is_compact() && !has_marks {
            self.remake(plane, access.bytes, has_marks && (prefers_marks || plane.is_compact()))?;
        }
        self.store(*plane, access, segment)
    }

    /// Takes these bytes from the plane's entries. It fails if that takes a new plane and there is no room.
    #[inline(always)]
    pub fn erase(&mut self, plane: &mut Plane, bytes: u64) -> Option<()> {
        if *plane == Plane::NONE {
            return Some(());
        }
        if !plane.fits(bytes) {
            self.remake(plane, bytes, plane.is_compact())?;
        }
        match plane.is_compact() {
            true => self.compact.fill(*plane, bytes, 0),
            false => self.full.fill(*plane, bytes, Stamp::default()),
        }
        Some(())
    }

    /// Replaces a plane with one that has the same entries and that these bytes fit.
    #[inline(never)]
    fn remake(&mut self, plane: &mut Plane, bytes: u64, is_compact: bool) -> Option<()> {
        let (old, shift) = (*plane, plane.shift_for(bytes));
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
                    self.compact.fill(new, bytes, self.marks.for_stamp(stamp).expect("marks were counted"))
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

    /// The plane's entries that have any of these bytes, one for each stretch of cells that agree.
    #[inline(always)]
    pub fn entries(&self, plane: Plane, bytes: u64) -> impl Iterator<Item = Entry> {
        let mut left = if plane == Plane::NONE { 0 } else { bytes };
        std::iter::from_fn(
            #[inline(always)]
            move || {
                while left != 0 {
                    let (stamp, bytes) = self.first_stretch(plane, left);
                    left &= !bytes;
                    if stamp != Stamp::default() {
                        return Some(self.actors.entry(stamp, bytes));
                    }
                }
                None
            },
        )
    }

    /// Frees the marks and numbers that no cell has, if there has been enough work to pay for a look at every cell.
    pub fn start_batch(&mut self, tasks: usize) {
        self.tasks += tasks;
        let is_short = self.marks.left() < thresholds().marks / 8 + MARKS_FOR_A_PLANE;
        if is_short && self.tasks >= self.compact.cells().len() / 8 + thresholds().marks / 4 {
            self.marks.collect(self.compact.cells());
            self.tasks = 0;
        }
        if self.actors.is_worth_collecting(self.full.cells().len()) {
            self.actors.collect(self.full.cells().iter().chain(self.marks.stamps()).copied());
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, plane: Plane, bytes: u64) {
        if plane.is_compact() {
            self.compact.prefetch(plane, bytes)
        } else {
            self.full.prefetch(plane, bytes)
        }
    }

    /// `planes` are all that are in use.
    #[cfg(test)]
    pub fn check_invariants(&self, planes: &[Plane]) {
        let used = || planes.iter().copied().filter(|&plane| plane != Plane::NONE);
        self.compact.check_invariants(used().filter(|plane| plane.is_compact()));
        self.full.check_invariants(used().filter(|plane| !plane.is_compact()));
    }
}
