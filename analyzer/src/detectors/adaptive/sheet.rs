//! Reading and writing the cells of one draft.

use bytemuck::{Pod, Zeroable, cast, cast_slice, cast_slice_mut};
use librace_os::{LANES, Scanner};

use super::form::{DraftId, USUAL_LEVELS};
use crate::detectors::lines::{LINE, Stretch};

/// Unless it is fine.
const MOST_IN_A_DRAFT: usize = 1 << (USUAL_LEVELS - 1);

/// For each sheet of each level in turn, the byte of the line that each of its 16-bit lanes starts at.
const LANE_STARTS: [[u16; LANES]; 2 * MOST_IN_A_DRAFT] = {
    let mut starts = [[0; LANES]; 2 * MOST_IN_A_DRAFT];
    let mut lane = LANES;
    while lane < 2 * MOST_IN_A_DRAFT * LANES {
        let lanes = 1 << lane.ilog2();
        starts[lane / LANES][lane % LANES] = ((lane - lanes) * LINE as usize / lanes) as u16;
        lane += 1;
    }
    starts
};

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C, align(32))]
pub struct Sheet([u64; 4]);

/// What fills a cell: a stamp, or a mark four times over. Zero is no access.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Ink(pub u64);

impl Ink {
    #[inline(always)]
    pub fn of_mark(mark: u16) -> Self {
        Self(u64::from(mark) * 0x0001_0001_0001_0001)
    }
}

/// Fills the cells of one stretch of bytes. It loads nothing, so it never waits for the cache.
#[inline(always)]
pub fn draw_stretch(
    sheets: &mut [Sheet],
    draft: DraftId,
    Stretch { offset, size, .. }: Stretch,
    Ink(ink): Ink,
) {
    let in_lanes = |bytes: u64| (bytes << draft.level() >> USUAL_LEVELS) as usize;
    let start = draft.sheet() * LANES + in_lanes(offset);
    let lanes = &mut cast_slice_mut::<_, u16>(sheets)[start..start + in_lanes(size)];
    librace_os::prefetch(lanes, 0);
    match lanes.len() {
        ..=2 => fill_ends::<1>(lanes, ink),
        3 => fill_ends::<2>(lanes, ink),
        4..=8 => fill_ends::<4>(lanes, ink),
        9..=16 => fill_ends::<8>(lanes, ink),
        17..=32 => fill_ends::<16>(lanes, ink),
        33..=64 => fill_ends::<32>(lanes, ink),
        _ => {
            lanes.chunks_exact_mut(32).for_each(|lanes| fill_ends::<32>(lanes, ink));
            fill_ends::<32>(lanes, ink)
        }
    }
}

/// The same for a draft of stamps, where an access seldom has more than two cells.
#[inline(always)]
pub fn draw_stamps(sheets: &mut [Sheet], draft: DraftId, stretch: Stretch, ink: Ink) {
    let in_cells = |bytes: u64| (bytes << draft.level() >> (USUAL_LEVELS + 2)) as usize;
    let (start, count) = (draft.sheet() * 4 + in_cells(stretch.offset), in_cells(stretch.size));
    if count > 2 {
        return draw_stretch(sheets, draft, stretch, ink);
    }
    let cells = cast_slice_mut::<_, u64>(sheets);
    librace_os::prefetch(cells, start);
    (cells[start], cells[start + count - 1]) = (ink.0, ink.0);
}

/// Fills the first lanes and the last, which between them are all.
#[inline(always)]
fn fill_ends<const COUNT: usize>(lanes: &mut [u16], ink: u64) {
    let inks = [ink; 8];
    let inks = &cast_slice::<_, u16>(&inks)[..COUNT];
    if let Some(last) = lanes.len().checked_sub(COUNT) {
        lanes[..COUNT].copy_from_slice(inks);
        lanes[last..].copy_from_slice(inks);
    }
}

/// The cells of some bytes, in any draft of `SHEETS` sheets.
pub struct Stencil<const SHEETS: usize>([Sheet; SHEETS]);

impl<const SHEETS: usize> Stencil<SHEETS> {
    #[inline(always)]
    pub fn new(scanner: impl Scanner, bytes: u64) -> Self {
        let mut holes = [Sheet::default(); SHEETS];
        for (index, holes) in holes.iter_mut().enumerate() {
            *holes = cast(scanner.spread(bytes, &LANE_STARTS[SHEETS + index]));
        }
        Self(holes)
    }

    #[inline(always)]
    pub fn draw(&self, sheets: &mut [Sheet], draft: DraftId, Ink(ink): Ink) {
        for (sheet, holes) in sheets[draft.sheet()..draft.sheet() + SHEETS].iter_mut().zip(&self.0) {
            let mut cells = sheet.0;
            cells.iter_mut().zip(holes.0).for_each(|(cell, hole)| *cell = *cell & !hole | ink & hole);
            sheet.0 = cells;
        }
    }
}

/// Fills the cells of any bytes that fit the draft.
#[inline(always)]
pub fn draw(scanner: impl Scanner, sheets: &mut [Sheet], draft: DraftId, bytes: u64, ink: Ink) {
    match draft.level() {
        0 => {}
        1 => Stencil::<1>::new(scanner, bytes).draw(sheets, draft, ink),
        2 => Stencil::<2>::new(scanner, bytes).draw(sheets, draft, ink),
        3 => Stencil::<4>::new(scanner, bytes).draw(sheets, draft, ink),
        _ => scanner.run(
            #[inline(always)]
            move || draw_finely(sheets, draft, bytes, ink),
        ),
    }
}

#[inline(always)]
fn draw_finely(sheets: &mut [Sheet], draft: DraftId, mut bytes: u64, ink: Ink) {
    while bytes != 0 {
        let start = u64::from(bytes.trailing_zeros());
        let stretch = Stretch::first_of(start..start + u64::from((bytes >> start).trailing_ones()));
        draw_stretch(sheets, draft, stretch, ink);
        bytes &= !stretch.bytes;
    }
}

/// The ink of the one cell that has all of a stretch, if there is such a cell.
#[inline(always)]
pub fn ink_on(sheets: &[Sheet], draft: DraftId, Stretch { offset, size, .. }: Stretch) -> Option<Ink> {
    let shift = USUAL_LEVELS + 2 * u32::from(draft.is_stamped()) - draft.level();
    let (sheets, cell) = (&sheets[draft.sheet()..], (offset >> shift) as usize);
    ((offset + size - 1) >> shift == offset >> shift).then(|| match draft.is_stamped() {
        true => Ink(cast_slice(sheets)[cell]),
        false => Ink::of_mark(cast_slice(sheets)[cell]),
    })
}

/// The stamp on the first of some bytes, and the cells that have it from there to the last.
#[inline(never)]
fn first_fine_stamp(stamps: &[u64], bytes: u64) -> (Ink, u64) {
    let shift = LINE.ilog2() - stamps.len().ilog2();
    let (first, last) = (bytes.trailing_zeros() >> shift, bytes.ilog2() >> shift);
    let (stamps, cell) = (&stamps[first as usize..=last as usize], (1 << (1 << shift)) - 1);
    let alike = stamps
        .iter()
        .rfold(0, |alike, &other| alike << (1 << shift) | (u64::from(other == stamps[0]) * cell));
    (Ink(stamps[0]), alike << (first << shift))
}

/// Shows `visit` each ink that is on any of these bytes, with those that it is on and perhaps its others.
#[inline(always)]
pub fn read(
    scanner: impl Scanner,
    sheets: &[Sheet],
    draft: DraftId,
    mut bytes: u64,
    mut visit: impl FnMut(Ink, u64),
) {
    if draft == DraftId::NONE {
        return;
    }
    let sheets = &sheets[draft.sheet()..][..draft.sheet_count()];
    // As if the draft were of the highest level, with a lane for each byte.
    let mut lanes = [[0u16; LANES]; MOST_IN_A_DRAFT];
    match (draft.level(), draft.is_stamped()) {
        (4.., _) => {}
        (1, true) => repeat::<u64, 4>(sheets, &mut lanes),
        (2, true) => repeat::<u64, 2>(sheets, &mut lanes),
        (1, false) => repeat::<u16, 4>(sheets, &mut lanes),
        (2, false) => repeat::<u16, 2>(sheets, &mut lanes),
        _ => repeat::<u64, 1>(sheets, &mut lanes),
    }
    while bytes != 0 {
        let (first, lanes_in_a_row) = (bytes.trailing_zeros() as usize, lanes.as_flattened());
        let (ink, alike) = if draft.is_fine() {
            first_fine_stamp(cast_slice(sheets), bytes)
        } else if let Some(&stamp) =
            lanes_in_a_row[first & !3..].first_chunk::<4>().filter(|_| draft.is_stamped())
        {
            let mut alike = scanner.matching(&lanes, cast(stamp));
            alike &= alike >> 1;
            (Ink(cast(stamp)), (alike & alike >> 2 & 0x1111_1111_1111_1111) * 15)
        } else {
            let ink = Ink::of_mark(lanes_in_a_row[first]);
            (ink, scanner.matching(&lanes, ink.0))
        };
        if ink.0 != 0 {
            visit(ink, alike);
        }
        bytes &= !alike;
    }
}

#[inline(always)]
fn repeat<Cell: Pod, const TIMES: usize>(sheets: &[Sheet], lanes: &mut [[u16; LANES]; MOST_IN_A_DRAFT]) {
    let mut wide = [Sheet::default(); MOST_IN_A_DRAFT];
    let cells = cast_slice::<_, Cell>(&sheets[..MOST_IN_A_DRAFT / TIMES]);
    let copies = cast_slice_mut::<_, Cell>(&mut wide).chunks_exact_mut(TIMES);
    copies.zip(cells).for_each(|(copies, &cell)| copies.fill(cell));
    *lanes = cast(wide);
}

#[cfg(test)]
mod tests {
    use librace_os::{Avx2, Portable};

    use super::*;
    use crate::detectors::adaptive::form::{Medium, edges};

    fn keeps_what_was_drawn(scanner: impl Scanner) {
        let mut random = fastrand::Rng::with_seed(1);
        for (is_stamped, cell) in
            [(false, 1), (false, 2), (false, 4), (true, 4), (true, 8), (true, 16), (true, 1), (true, 2)]
        {
            let draft = DraftId::smallest(
                if is_stamped { Medium::FineStamps } else { Medium::Marks },
                edges((1 << cell) - 1),
            )
            .unwrap()
            .at(1);
            let (mut sheets, mut expected) = ([Sheet::default(); 18], [0; LINE as usize]);
            for _ in 0..500 {
                // Stamps that differ in one lane only must still be told apart.
                let ink = if is_stamped {
                    Ink(random.u64(..3) << (16 * random.u8(..4)))
                } else {
                    Ink::of_mark(random.u16(..5))
                };
                let start = random.u64(..LINE / cell) * cell;
                let stretch = Stretch::first_of(start..start + random.u64(1..=LINE / cell) * cell);
                let mut bytes = stretch.bytes;
                if random.bool() {
                    draw_stretch(&mut sheets, draft, stretch, ink);
                } else {
                    bytes ^= ((1 << cell) - 1) << (random.u64(..LINE / cell) * cell);
                    draw(scanner, &mut sheets, draft, bytes, ink);
                }
                (0..expected.len())
                    .filter(|byte| bytes >> byte & 1 != 0)
                    .for_each(|byte| expected[byte] = ink.0);
                let mut found = [0; LINE as usize];
                read(scanner, &sheets, draft, u64::MAX, |ink, bytes| {
                    (0..found.len())
                        .filter(|byte| bytes >> byte & 1 != 0)
                        .for_each(|byte| found[byte] = ink.0)
                });
                assert_eq!(found, expected, "cells of {cell} bytes");
                let only = ink_on(&sheets, draft, stretch).map(|ink| ink.0);
                assert_eq!(only, (stretch.size == cell).then_some(expected[start as usize]));
            }
            assert_eq!(
                [sheets[0].0, sheets[1 + draft.sheet_count()].0],
                [[0; 4]; 2],
                "its neighbours are untouched"
            );
        }
    }

    #[test]
    fn every_form_keeps_what_was_drawn() {
        keeps_what_was_drawn(Portable);
        Avx2::detect().into_iter().for_each(keeps_what_was_drawn);
    }
}
