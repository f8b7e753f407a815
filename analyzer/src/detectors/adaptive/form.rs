//! The forms that a draft can have.
//!
//! A draft divides its line into equal *cells*, and keeps the latest access to each. A cell holds the
//! access's stamp, or a 16-bit mark that stands for it and takes a quarter of the room. At level 1, 2 or
//! 3 a draft has 1, 2 or 4 sheets, and so cells of 16, 8 or 4 bytes for stamps and 4, 2 or 1 for marks.
//! Levels 4 and 5 are *fine*: stamps for cells of 2 bytes or 1, for programs that run out of marks.

use bytemuck::Zeroable;

use crate::detectors::lines::Stretch;

const LEVEL: u32 = 7;
const STAMPED: u32 = 8;
const GUARDING: u32 = 16 | 32;
const SHEET_SHIFT: u32 = 6;
const FORM: u32 = (1 << SHEET_SHIFT) - 1;
pub const USUAL_LEVELS: u32 = 3;
pub const LEVELS: u32 = 5;

/// By form, the bits that are clear in a multiple of its cells' size. No size fits a form that does not exist.
const BELOW_CELL: [u8; 16] = [!0, 3, 1, 0, !0, !0, !0, !0, !0, 15, 7, 3, 1, 0, !0, !0];

/// By form, the bytes of a line at which no cell starts.
const INSIDE_CELLS: [u64; 16] = {
    let (mut table, mut index) = ([0; 16], 0);
    while index < 16 * 64 {
        let (below, byte) = (BELOW_CELL[index / 64], index % 64);
        table[index / 64] |= (((64 + byte as u8) & below != 0) as u64) << byte;
        index += 1;
    }
    table
};

/// The bytes at which a stretch of these starts, or that come just after one.
#[inline(always)]
pub fn edges(bytes: u64) -> u64 {
    bytes ^ bytes << 1
}

/// What a new draft may be made of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    Marks,
    Stamps,
    FineStamps,
}

/// Where the locks are kept that, for `lockset`, all of a draft's accesses held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Guarding(u32);

impl Guarding {
    pub const NONE: Self = Self(0);
    pub const AS_USUAL: Self = Self(16);
    pub const OWN: Self = Self(32);
}

/// A draft's form, and where its sheets are.
#[derive(Clone, Copy, Default, PartialEq, Eq, Zeroable)]
pub struct DraftId(u32);

impl DraftId {
    /// It has no sheets, and no bytes fit it.
    pub const NONE: Self = Self(0);
    pub const MOST_SHEETS: usize = 1 << (u32::BITS - SHEET_SHIFT);

    /// The smallest form that has a cell start at each of these edges.
    #[inline(always)]
    pub fn smallest(medium: Medium, edges: u64) -> Option<Self> {
        let levels = if medium == Medium::FineStamps { LEVELS } else { USUAL_LEVELS };
        let mut forms =
            (1..levels + 1).map(|level| Self(level | (u32::from(medium != Medium::Marks) * STAMPED)));
        forms.find(|form| form.inside_cells() & edges == 0)
    }

    #[inline(always)]
    pub fn at(self, sheet: u32) -> Self {
        Self(self.0 & FORM | sheet << SHEET_SHIFT)
    }

    #[inline(always)]
    pub fn sheet(self) -> usize {
        (self.0 >> SHEET_SHIFT) as usize
    }

    #[inline(always)]
    pub fn level(self) -> u32 {
        self.0 & LEVEL
    }

    #[inline(always)]
    pub fn sheet_count(self) -> usize {
        1 << self.level() >> 1
    }

    #[inline(always)]
    pub fn is_stamped(self) -> bool {
        self.0 & STAMPED != 0
    }

    #[inline(always)]
    pub fn is_fine(self) -> bool {
        self.level() > USUAL_LEVELS
    }

    #[inline(always)]
    pub fn is_marked(self) -> bool {
        self != Self::NONE && !self.is_stamped()
    }

    #[inline(always)]
    pub fn guarding(self) -> Guarding {
        Guarding(self.0 & GUARDING)
    }

    #[inline(always)]
    pub fn guarded(self, guarding: Guarding) -> Self {
        Self(self.0 & !GUARDING | guarding.0)
    }

    #[inline(always)]
    pub fn has_form_of(self, other: Self) -> bool {
        self.0 & FORM == other.0 & FORM
    }

    /// Whether these bytes are whole cells.
    #[inline(always)]
    pub fn fits(self, bytes: u64) -> bool {
        edges(bytes) & self.inside_cells() == 0
    }

    #[inline(always)]
    pub fn fits_stretch(self, Stretch { offset, size, .. }: Stretch) -> bool {
        (offset | size) as u8 & BELOW_CELL[(self.0 & (STAMPED | LEVEL)) as usize] == 0
    }

    #[inline(always)]
    fn inside_cells(self) -> u64 {
        INSIDE_CELLS[(self.0 & (STAMPED | LEVEL)) as usize]
    }
}
