//! Playing a script: each access goes to the lines that it touches, and each action to the clocks.

use librace_os::{Scanner, prefetch};
use librace_trace::{Access, AccessKind};

use super::check::{Checker, Current, State};
use super::entry::{Stamp, Visit};
use super::orders::Orders;
use super::pieces::{self, LOOKAHEAD, Piece, Pieces, Sort};
use super::shortcut::Shape;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::grown;
use crate::detectors::lines;
use crate::detectors::thresholds::thresholds;
use crate::model::{Action, Script, Turn};

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    pub fn play(self, script: Script, pieces: &mut Pieces) {
        let shadow = &mut self.state.shadow;
        shadow.start_batch();
        self.scanner.run(
            #[inline(always)]
            || pieces.cut(script, shadow, HB),
        );
        pieces.0.iter().take(LOOKAHEAD).for_each(|piece| prefetch(&shadow.lines, piece.line as usize));
        let is_mostly_drawn = std::mem::take(&mut self.state.undrawn) < thresholds().many_misses;
        if is_mostly_drawn || !shadow.outgrows_cache() {
            self.scanner.run(
                #[inline(always)]
                move || self.turns::<false>(script, &pieces.0),
            )
        } else {
            self.scanner.run(
                #[inline(always)]
                move || self.turns::<true>(script, &pieces.0),
            )
        }
    }

    #[inline(always)]
    fn turns<const FETCHES_SHARED: bool>(mut self, script: Script, mut pieces: &[Piece]) {
        for turn in script.turns {
            // An event has at most one turn that touches memory.
            let end = Stamp::at(turn.position + u64::from(matches!(turn.action, Action::Touch { .. })));
            if pieces[0].stamp < end {
                self.start(turn);
                pieces = self.pieces::<FETCHES_SHARED>(pieces, end, script.accesses);
            }
            self.act(turn);
        }
    }

    #[inline(always)]
    fn start(&mut self, &Turn { thread, locks, position, .. }: &Turn) {
        let segment = self.state.segments.get(thread.index()).map_or(Stamp(0), |ends| ends[0]);
        self.turn = Current { thread, locks, segment, end: position };
    }

    /// Plays those before `end`, and returns the rest.
    #[inline(always)]
    fn pieces<'a, const FETCHES_SHARED: bool>(
        &mut self,
        mut pieces: &'a [Piece],
        end: Stamp,
        accesses: &[Access],
    ) -> &'a [Piece] {
        while let Some(window @ [piece, .., ahead]) = pieces.first_chunk::<{ LOOKAHEAD + 1 }>()
            && piece.stamp < end
        {
            prefetch(&self.state.shadow.lines, ahead.line as usize);
            if FETCHES_SHARED {
                let is_linking = self.is_linking();
                self.state.shadow.prefetch_shared(self.scanner, window, is_linking);
            }
            if !self.place_quickly(piece) {
                self.apart(
                    #[inline(always)]
                    move |checker| checker.piece(piece, accesses),
                );
            }
            pieces = &pieces[1..];
        }
        pieces
    }

    #[inline(always)]
    fn piece(&mut self, piece: &Piece, accesses: &[Access]) {
        if piece.sort == Sort::WHOLE {
            return self.scanner.run(
                #[inline(always)]
                move || self.whole_access(&accesses[piece.address as usize], piece.stamp),
            );
        }
        let visit = Visit::new(&self.state.shadow.actors, piece.stamp, piece.stretch().bytes);
        if !self.draw_in_lane(piece.line, &visit) && !self.repeat_on_contended_line(piece.line, &visit) {
            self.scanner.run(
                #[inline(always)]
                move || {
                    let visit = Visit::new(&self.state.shadow.actors, piece.stamp, piece.stretch().bytes);
                    self.record(piece.line, piece.address, visit, Shape::Solid)
                },
            );
        }
    }

    #[inline(always)]
    fn whole_access(&mut self, access: &Access, stamp: Stamp) {
        let mut lines = lines::of_run(access);
        while let Some((address, bytes)) =
            if access.kind.is_atomic() { lines.next() } else { self.draw_lines(&mut lines, stamp) }
        {
            let id = self.state.shadow.line(address);
            self.record(id, address, Visit::new(&self.state.shadow.actors, stamp, bytes), Shape::Any);
        }
    }

    #[inline(always)]
    fn act(&mut self, turn: &Turn) {
        match turn.action {
            Action::Touch { address, size, kind: kind @ (AccessKind::Allocate | AccessKind::Free) } => {
                self.start(turn);
                self.apart(
                    #[inline(always)]
                    move |checker| {
                        let stamp = pieces::stamp_of(turn, kind, size, &mut checker.state.shadow.actors);
                        checker.replace(address..address + size, stamp)
                    },
                )
            }
            Action::None | Action::Touch { .. } => {}
            Action::Fresh { address, size } => {
                self.start(turn);
                self.apart(
                    #[inline(always)]
                    move |checker| checker.forget(address, size, Stamp::at(turn.position)),
                )
            }
            _ => {
                if let Action::Join(thread) | Action::Retire(thread) = turn.action {
                    self.state.shadow.tracks.end(thread, turn.position);
                }
                self.end_segment(turn);
                if HB {
                    self.state.orders.happens_before.apply(turn);
                }
                if LOCKSET {
                    self.state.orders.hard_order.apply(turn);
                }
            }
        }
    }

    /// A thread that takes a lock again before anyone else has goes back to its old segment. That needs
    /// `hb`'s clocks, and `predict` must be able to tell the critical sections apart.
    #[inline(always)]
    fn end_segment(&mut self, turn: &Turn) {
        let State { segments, orders: Orders { happens_before, links, .. }, .. } = &mut *self.state;
        let [latest, before] = grown(segments, turn.thread.0);
        match turn.action {
            Action::Lock { lock, shared: false, .. }
                if HB && links.is_none() && happens_before.is_untaken_since(lock, latest.position()) =>
            {
                reach(Case::SegmentResumed);
                *latest = *before
            }
            // These neither publish the thread's past nor add to it.
            Action::Merge { .. } | Action::Clear(_) | Action::Blocked { .. } | Action::Discard(_) => {}
            _ => *before = std::mem::replace(latest, Stamp::end_of(turn.position)),
        }
    }
}
