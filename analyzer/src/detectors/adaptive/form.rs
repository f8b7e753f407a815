//! The forms that a draft can have.
//!
//! A draft divides its line into equal *cells*, and keeps the latest access to each. A cell holds the
//! access's stamp, or a 16-bit mark that stands for it and takes a quarter of the room. At level 1, 2 or
//! 3 a draft has 1, 2 or 4 sheets, and so cells of 16, 8 or 4 bytes for stamps and 4, 2 or 1 for marks.

use crate::detectors::lines::Stretch;

const LEVEL: u32 = 3;
const STAMPED: u32 = 4;
const GUARDING: u32 = 8 | 16;
const SHEET_SHIFT: u32 = 5;
const FORM: u32 = (1 << SHEET_SHIFT) - 1;
pub const LEVELS: usize = 3;

/// By form, the bytes of a line at which no cell starts.
const INSIDE_CELLS: [u64; 8] = [
    u64::MAX,
    0xeeee_eeee_eeee_eeee,
    0xaaaa_aaaa_aaaa_aaaa,
    0,
    u64::MAX,
    0xfffe_fffe_fffe_fffe,
    0xfefe_fefe_fefe_fefe,
    0xeeee_eeee_eeee_eeee,
];

/// By form, the bits that are clear in a multiple of its cells' size.
const BELOW_CELL: [u8; 8] = [u8::MAX, 3, 1, 0, u8::MAX, 15, 7, 3];

/// The bytes at which a stretch of these starts, or that come just after one.
#[inline(always)]
pub fn edges(bytes: u64) -> u64 {
    bytes ^ bytes << 1
}

/// Where the locks are kept that, for `lockset`, all of a draft's accesses held.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Guarding(u32);

impl Guarding {
    pub const NONE: Self = Self(0);
    pub const AS_USUAL: Self = Self(8);
    pub const OWN: Self = Self(16);
}

/// A draft's form, and where its sheets are.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DraftId(u32);

impl DraftId {
    /// It has no sheets, and no bytes fit it.
    pub const NONE: Self = Self(0);
    pub const MOST_SHEETS: usize = 1 << (u32::BITS - SHEET_SHIFT);

    /// The smallest form that has a cell start at each of these edges.
    #[inline(always)]
    pub fn smallest(is_stamped: bool, edges: u64) -> Option<Self> {
        let mut forms = (1..=LEVEL).map(|level| Self(level | (u32::from(is_stamped) * STAMPED)));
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
