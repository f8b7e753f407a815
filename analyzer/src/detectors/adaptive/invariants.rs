//! What must be true of the shadow memory between batches. Tests check it, so that a broken assumption shows
//! where it is broken and not only if a race comes to depend on it.

use std::ops::Range;

use librace_os::Portable;
use librace_trace::AccessKind;

use super::check::State;
use super::entry::Entry;
use super::form::DraftId;
use super::line::Line;
use super::list::Slot;
use super::shadow::{LineId, Shadow};
use super::tag;
use super::tracks::{TRACKS, Track};
use crate::detectors::reference::{Order, Reference};
use crate::model::{LocksetId, Locksets};

struct Audit<'a> {
    shadow: &'a Shadow,
    locksets: &'a Locksets,
    reference: &'a Reference,
    /// The order in which settled bytes' entries precede their line's last access.
    order: Order,
    /// What is in use: the arena's cells, sheets of marks and sheets of stamps.
    blocks: [Vec<Range<usize>>; 3],
}

pub fn check<const LOCKSET: bool>(state: &State, locksets: &Locksets, reference: &Reference) {
    // With `predict`, a well-known hand-off settles bytes too.
    let order = if LOCKSET && state.orders.links.is_none() { Order::Hard } else { Order::HappensBefore };
    let shadow = &state.shadow;
    let mut audit = Audit { shadow, locksets, reference, order, blocks: Default::default() };
    for (id, line) in (0..).zip(&shadow.lines) {
        if line.is_touched() {
            audit.list(line);
            audit.drafts(id, line);
            audit.lanes(id, line);
        } else {
            assert!(!line.has_drafts(), "an untouched line has drafts");
            assert_eq!(shadow.lanes.users(id).tracks().count(), 0, "an untouched line has lanes");
        }
    }
    for (&id, crowd) in &shadow.crowds {
        assert!(shadow.lines[id as usize].list.is_crowded(), "a line does not know of its crowd");
        crowd.check_invariants();
    }
    for mut blocks in audit.blocks {
        blocks.sort_by_key(|block| block.start);
        assert!(blocks.is_sorted_by(|one, next| one.end <= next.start), "two lists or drafts overlap");
    }
}

impl Audit<'_> {
    /// What holds of an entry in any form.
    fn entry(&self, line: &Line, slot: Slot) -> Entry {
        let (entry, reference) = (slot.entry(&self.shadow.actors), self.reference);
        assert!(self.shadow.actors.is_live(slot.stamp.number()), "{entry:?} has a collected actor");
        let id = reference.access_at(entry.position).expect("an entry has the position of an access");
        let (real, actor) = (reference.access(id).side, entry.actor);
        assert_eq!(
            (actor.thread(), actor.stack(), actor.kind(), actor.locks()),
            (real.thread, real.stack, real.kind, real.locks),
            "{entry:?} is not the access at its position"
        );
        if entry.bytes & line.settled != 0 {
            assert!(!actor.is(AccessKind::Free), "{entry:?} is freed and settled");
            let last = reference.access_at(line.last.position()).expect("a line's last is an access");
            let is_ordered = actor.thread() == line.last.thread() || reference.precedes(self.order, id, last);
            assert!(is_ordered, "{entry:?} is settled, but not before {:?}", reference.access(last).side);
        }
        entry
    }

    fn list(&mut self, line: &Line) {
        let (list, cells) = (line.list, &self.shadow.arena.cells);
        assert!(list.len() <= list.capacity());
        assert!(!list.is_crowded() || line.settled == 0, "a crowded line has settled bytes");
        self.blocks[0].extend(list.is_open().then(|| list.block()));
        for index in (0..list.len()).filter(|&index| list.slot(cells, index).bytes != 0) {
            let entry = self.entry(line, list.slot(cells, index));
            let (span, owner) = (list.span(cells, index), list.owner(cells, index));
            assert_eq!(tag::class_of(span), tag::class(entry.actor), "the class of {entry:?}");
            let [before, after] = (span ^ tag::class_of(span)).to_le_bytes();
            assert_eq!(
                entry.bytes & !(u64::MAX << before & u64::MAX >> after),
                0,
                "{entry:?} is outside its span"
            );
            assert!(
                owner & tag::VETTED == 0 || entry.bytes & line.settled == 0,
                "{entry:?} is vetted and settled"
            );
        }
    }

    fn draft(&mut self, line: &Line, draft: DraftId, guard: LocksetId) -> Vec<Entry> {
        let (drafts, mut entries) = (&self.shadow.drafts, Vec::new());
        assert!(!drafts.is_released(draft), "a draft is in use and released");
        self.blocks[1 + usize::from(draft.is_stamped())]
            .push(draft.sheet()..draft.sheet() + draft.sheet_count());
        drafts.slots(Portable, draft, u64::MAX, |slot| entries.push(self.entry(line, slot)));
        for entry in &entries {
            assert!(self.locksets.is_within(guard, entry.actor.locks()), "{entry:?} lacks its draft's guard");
        }
        entries
    }

    fn drafts(&mut self, id: LineId, line: &Line) {
        for (writes, draft) in
            [false, true].into_iter().zip(line.drafts).filter(|pair| pair.1 != DraftId::NONE)
        {
            for entry in self.draft(line, draft, self.shadow.drafts.guard(id, writes, draft)) {
                assert!(
                    entry.actor.writes() == writes && !entry.actor.is_atomic(),
                    "{entry:?} is in the wrong draft"
                );
            }
        }
    }

    fn lanes(&mut self, id: LineId, line: &Line) {
        let Shadow { lanes, tracks, .. } = self.shadow;
        let has_draft = |&track: &Track| lanes.get(id, track).draft != DraftId::NONE;
        let with_drafts = (0..TRACKS as u8).map(Track).filter(has_draft);
        assert!(with_drafts.eq(lanes.users(id).tracks()), "a line's users are not its lanes");
        for track in lanes.users(id).tracks() {
            let lane = lanes.get(id, track);
            assert_eq!(lane.clear & line.settled, 0, "bytes are clear and settled");
            let mut used = lane.clear;
            for entry in self.draft(line, lane.draft, lane.guard) {
                assert_eq!(entry.actor.kind(), tracks.kind(track), "{entry:?} is in the wrong lane");
                used |= entry.bytes;
            }
            let is_known = |byte: u32| used >> byte & 1 == 0 || lanes.are_on(id, 1 << byte);
            assert!((0..u64::BITS).all(is_known), "a lane is on bytes that are said to have none");
        }
    }
}
