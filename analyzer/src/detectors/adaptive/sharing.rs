//! When an access goes in a lane, and what other accesses do about lanes.

use librace_os::Scanner;
use librace_trace::AccessKind::{self, AtomicRead, AtomicWrite, Read};

use super::check::{Checker, State, Verdict, is_one_time_in};
use super::entry::{Entry, Stamp, Visit};
use super::form::{DraftId, Medium, edges};
use super::lanes::Lane;
use super::list::Sharing;
use super::shadow::{LineId, Shadow};
use super::sheet::{self, Ink};
use super::tag;
use super::tracks::{Grant, Track};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::lines::Stretch;
use crate::detectors::thresholds::thresholds;
use crate::model::LocksetId;

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Whether one thread's access can race with another's, or be linked to it.
    #[inline(always)]
    fn matters(&self, one: AccessKind, other: AccessKind) -> bool {
        one.conflicts_with(other)
            || self.is_linking()
                && (one.writes() || other.writes())
                && one != AccessKind::Use
                && other != AccessKind::Use
    }

    /// The same, but for an access that is in a lane too. Atomic writes look at each other's.
    #[inline(always)]
    fn matters_in_lane(&self, one: AccessKind, other: AccessKind) -> bool {
        one != other && self.matters(one, other)
    }

    #[inline(always)]
    fn guard(&self) -> LocksetId {
        if LOCKSET { self.turn.locks } else { LocksetId::EMPTY }
    }

    /// Draws an access if its thread is clear on the bytes. It is remembered only if this returns true.
    #[inline(always)]
    pub fn draw_in_lane(&mut self, id: LineId, visit: &Visit) -> bool {
        let Shadow { lanes, tracks, .. } = &self.state.shadow;
        if !lanes.are_in_region_of(id) {
            return false;
        }
        let track = tracks.of(self.turn.thread, visit.actor.kind_number());
        let Lane { clear, draft, guard } = lanes.get(id, track);
        if visit.bytes & !clear != 0 || !draft.fits(visit.bytes) || guard != self.guard() {
            return false;
        }
        if self.is_linking() && visit.actor.writes() && !self.link_to_lanes(id, visit) {
            return false;
        }
        let drafts = &mut self.state.shadow.drafts;
        let Some(ink) = drafts.ink(draft, visit.time.by(visit.number), self.turn.segment) else {
            return false;
        };
        sheet::draw(self.scanner, drafts.sheets(draft), draft, visit.bytes, ink);
        true
    }

    /// An atomic write may have read the latest of the others on its bytes.
    #[inline(always)]
    fn link_to_lanes(&mut self, id: LineId, visit: &Visit) -> bool {
        let State { shadow: Shadow { lanes, tracks, drafts, actors, .. }, orders, .. } = &mut *self.state;
        let (stretch, mut latest) = (Stretch::around(visit.bytes), Stamp::default());
        for track in lanes.users(id).tracks().filter(|&track| tracks.kind(track) == AtomicWrite) {
            let Some(stamp) = drafts.stamp_on(lanes.get(id, track).draft, stretch) else { return false };
            latest = latest.max(stamp);
        }
        let write =
            Entry { bytes: visit.bytes, position: latest.position(), actor: actors.get(latest.number()) };
        let is_after = orders.is_after::<LOCKSET>(self.turn.thread, write.thread(), write.position);
        if let Some(links) =
            orders.links.as_mut().filter(|links| !is_after && links.is_needed(visit.actor, &write))
        {
            reach(Case::LinkedInLane);
            links.add_read(&visit.entry(), &write);
        }
        true
    }

    /// For an access that has been examined and has rivals. It is remembered only if this returns true.
    #[inline(always)]
    pub fn enter_lane(&mut self, id: LineId, visit: &Visit, verdict: &Verdict) -> bool {
        let kind = visit.actor.kind();
        // A lane has one guard, so locked data needs a line that is seldom written and all under those locks.
        // It takes a look at every entry to tell.
        let is_guarded = !self.guard().is_empty();
        let is_welcome = matches!(kind, Read | AtomicRead | AtomicWrite)
            && !verdict.has_warned
            && !self.state.shadow.lines[id as usize].list.is_crowded()
            && if is_guarded {
                is_one_time_in(thresholds().locked_lane_one_in, visit.time)
            } else {
                !verdict.rival_kinds.any(|rival| self.matters_in_lane(kind, rival))
            };
        is_welcome
            && self.apart(
                #[inline(always)]
                move |checker| {
                    if is_guarded && checker.doubtful_bytes(id, visit) != 0
                        || !checker.state.shadow.lanes.request(id)
                    {
                        return false;
                    }
                    let Some(track) = checker.track(kind) else { return false };
                    // Filing the track's old lanes may have made a crowd.
                    !checker.state.shadow.lines[id as usize].list.is_crowded()
                        && checker.clear_lane(id, track, visit)
                },
            )
    }

    #[inline(always)]
    fn track(&mut self, kind: AccessKind) -> Option<Track> {
        let (State { shadow, orders, .. }, thread) = (&mut *self.state, self.turn.thread);
        let track = shadow.tracks.of(thread, kind as usize);
        if track != Track::NONE {
            return Some(track);
        }
        match shadow.tracks.request(thread, kind, |other, end| orders.is_after::<LOCKSET>(thread, other, end))
        {
            Grant::Refused => None,
            Grant::Ready(track) => Some(track),
            Grant::Used(track) => {
                for id in shadow.lanes.lines_of(track) {
                    self.file_lanes(id, |other, _| other == track);
                }
                Some(track)
            }
        }
    }

    /// Draws the access, and makes its thread clear on as much of the line as it can be.
    #[inline(always)]
    fn clear_lane(&mut self, id: LineId, own: Track, visit: &Visit) -> bool {
        let (old, guard, kind) = (self.state.shadow.lanes.get(id, own), self.guard(), visit.actor.kind());
        if old.draft != DraftId::NONE && !self.locksets.is_within(guard, old.guard) {
            return false;
        }
        let mut clear = !self.doubtful_bytes(id, visit);
        if visit.bytes & !clear != 0 {
            return false;
        }
        if guard == old.guard {
            clear |= old.clear;
        }
        let fitting = if old.draft.fits(visit.bytes) {
            Some(old.draft)
        } else if self.needs_exact_position(visit.actor) {
            self.state.shadow.drafts.reshape(
                self.scanner,
                id,
                old.draft,
                Medium::FineStamps,
                edges(visit.bytes),
            )
        } else {
            self.fitted(id, old.draft, visit.bytes, visit.time)
        };
        let Some(draft) = fitting else {
            return false;
        };
        self.state.shadow.lanes.set(id, own, Lane { clear: 0, draft, guard }, visit.bytes);
        let drafts = &mut self.state.shadow.drafts;
        let Some(ink) = drafts.ink(draft, visit.time.by(visit.number), self.turn.segment) else {
            self.free_marks(visit.time);
            return false;
        };
        sheet::draw(self.scanner, drafts.sheets(draft), draft, visit.bytes, ink);
        for track in self.state.shadow.lanes.users(id).tracks() {
            if self.matters_in_lane(kind, self.state.shadow.tracks.kind(track)) {
                self.state.shadow.lanes.revoke(id, track, visit.bytes);
                clear &= !self.state.shadow.lanes.get(id, track).clear;
            }
        }
        let Shadow { lanes, lines, arena, .. } = &mut self.state.shadow;
        lanes.set(id, own, Lane { clear, draft, guard }, visit.bytes);
        reach(if guard.is_empty() { Case::LaneMade } else { Case::LaneUnderLocks });
        let line = &mut lines[id as usize];
        (line.settled, line.list.sharing) = (line.settled & !clear, Sharing::Contended);
        line.list.unvet_all(&mut arena.cells, clear);
        true
    }

    /// The bytes on which an access like this one could race, or would need a link that it does not get in a lane.
    #[inline(always)]
    fn doubtful_bytes(&self, id: LineId, visit: &Visit) -> u64 {
        let (new, orders, mut doubtful) = (visit.actor, &self.state.orders, 0);
        let kind = new.kind();
        self.each_entry(
            id,
            if new.writes() { 0 } else { tag::READS },
            |other| self.matters_in_lane(kind, other),
            #[inline(always)]
            |old| {
                let is_needed =
                    || LOCKSET && orders.links.as_ref().is_some_and(|links| links.is_needed(new, &old));
                let is_guarded = || {
                    old.position + thresholds().recent_write < visit.time.position()
                        && self.locksets.exclude(self.guard(), old.actor.locks())
                };
                let last = Stamp::at(old.position).by(old.thread().0);
                if old.actor.is(AccessKind::Free)
                    || !self.follows(last, || new)
                        && (kind.conflicts_with(old.actor.kind()) && !is_guarded() || is_needed())
                {
                    // Once this write is in its lane, no later one on its bytes can be reading the old.
                    let is_hidden =
                        new.is(AtomicWrite) && old.actor.is(AtomicWrite) && old.actor.locks().is_empty();
                    doubtful |= old.bytes & !(visit.bytes * u64::from(is_hidden));
                }
            },
        );
        doubtful
    }

    /// For an access that goes in the list. Lanes that have met it would only make every later one slow.
    #[inline(always)]
    pub fn disturb_lanes(&mut self, id: LineId, visit: &Visit) {
        let (mut is_met, mut in_use) = (false, 0);
        for track in self.state.shadow.lanes.users(id).tracks() {
            let matters = self.matters(visit.actor.kind(), self.state.shadow.tracks.kind(track));
            let Shadow { lanes, drafts, .. } = &mut self.state.shadow;
            if matters {
                lanes.revoke(id, track, visit.bytes);
            }
            let lane = lanes.get(id, track);
            in_use |= lane.clear;
            drafts.slots(self.scanner, lane.draft, visit.bytes, |slot| {
                (is_met, in_use) = (is_met | matters, in_use | slot.bytes)
            });
        }
        self.state.shadow.lanes.vacate(id, visit.bytes & !in_use);
        if is_met {
            self.file_lanes(id, |_, _| true);
        }
    }

    /// For bytes that are about to be settled.
    #[inline(always)]
    pub fn revoke_lanes(&mut self, id: LineId, bytes: u64) {
        let lanes = &mut self.state.shadow.lanes;
        lanes.users(id).tracks().for_each(|track| lanes.revoke(id, track, bytes));
    }

    /// Takes these bytes from the line's lanes, or else files those.
    #[inline(always)]
    pub fn erase_lanes(&mut self, id: LineId, bytes: u64) {
        reach(Case::LanesErased);
        self.file_lanes(id, |_, lane| !lane.draft.fits(bytes));
        let Shadow { lanes, drafts, .. } = &mut self.state.shadow;
        for track in lanes.users(id).tracks() {
            if bytes == u64::MAX {
                drafts.release(lanes.remove(id, track));
            } else {
                let draft = lanes.get(id, track).draft;
                sheet::draw(self.scanner, drafts.sheets(draft), draft, bytes, Ink::default());
                lanes.revoke(id, track, bytes);
            }
        }
        lanes.vacate(id, bytes);
    }

    /// Moves the chosen lanes' entries to the list.
    #[inline(always)]
    pub fn file_lanes(&mut self, id: LineId, is_chosen: impl Fn(Track, Lane) -> bool) {
        for track in self.state.shadow.lanes.users(id).tracks() {
            if is_chosen(track, self.state.shadow.lanes.get(id, track)) {
                self.apart(
                    #[inline(always)]
                    move |checker| checker.file_lane(id, track),
                );
            }
        }
    }

    #[inline(always)]
    fn file_lane(&mut self, id: LineId, track: Track) {
        reach(Case::LaneFiled);
        if self.is_linking() {
            // An atomic write that is clear looks only at lanes for the one that it reads.
            self.revoke_lanes(id, u64::MAX);
        }
        let mut slots = std::mem::take(&mut self.state.filed);
        self.state.shadow.open_list(id);
        let Shadow { lanes, drafts, lines, .. } = &mut self.state.shadow;
        let (draft, list) = (lanes.remove(id, track), &mut lines[id as usize].list);
        list.sharing = list.sharing.max(Sharing::Concurrent);
        drafts.slots(self.scanner, draft, u64::MAX, |slot| slots.push(slot));
        drafts.release(draft);
        self.append_all(id, slots);
    }
}
