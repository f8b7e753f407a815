//! Tells `predict` which other threads' accesses an access depends on.

use librace_trace::{AccessKind, StackId, ThreadId};

use super::actor::Actor;
use super::entry::{Entry, Stamp};
use crate::detectors::clock::Clock;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::grown;
use crate::detectors::predict::{Link, LinkKind};
use crate::detectors::thresholds::thresholds;
use crate::model::{Position, Script};

const PAIRS: usize = 1 << 12;

pub struct Links {
    /// The batch's, in order.
    pub new: Vec<Link>,
    /// How far each thread has read from each other.
    reads: Vec<Clock>,
    /// And the latest access that it has overwritten, whoever made that.
    overwrites: Vec<Position>,
    /// A copy of the script's.
    records_every_read: Vec<bool>,
    /// Recent pairs of stacks, and how often each has been warned of.
    pairs: Vec<(u64, u32)>,
    /// Recent stacks that were the later of a well-known pair.
    receivers: Vec<Option<StackId>>,
}

impl Default for Links {
    fn default() -> Self {
        Self {
            new: Vec::new(),
            reads: Vec::new(),
            overwrites: Vec::new(),
            records_every_read: Vec::new(),
            pairs: vec![(0, 0); PAIRS],
            receivers: vec![None; PAIRS],
        }
    }
}

impl Links {
    pub fn learn_stacks(&mut self, script: Script) {
        self.records_every_read.extend(&script.records_every_read[self.records_every_read.len()..]);
    }

    /// An atomic write may be a read-modify-write. So may a plain one, since clang can leave out a read that a
    /// write follows, as in `x++`.
    #[inline(always)]
    fn may_read(&self, new: Actor, old: Actor) -> bool {
        let is_blind =
            || self.records_every_read.get((new.stack().0 as usize).wrapping_sub(1)) == Some(&true);
        old.writes() && (!new.writes() || new.is_atomic() || new.is(AccessKind::Write) && !is_blind())
    }

    /// Whether the actor is well known to be handed data, and its thread has read past a line's last access.
    #[inline(always)]
    pub fn is_handed_over(&self, actor: Actor, last: Stamp) -> bool {
        self.receivers[actor.stack().0 as usize % PAIRS] == Some(actor.stack())
            && has(&self.reads, actor.thread(), last.thread(), last.position())
    }

    /// Whether an access may need a link to an entry that hard order does not put before it.
    #[inline(always)]
    pub fn is_needed(&self, new: Actor, earlier: &Entry) -> bool {
        (self.may_read(new, earlier.actor) || self.overwrites_anew(new, earlier))
            && !self.has_read(new.thread(), earlier)
    }

    #[inline(always)]
    pub fn add_read(&mut self, access: &Entry, write: &Entry) {
        self.new.push(reading(access, write));
        grown(&mut self.reads, access.thread().0).raise(write.thread(), write.position);
    }

    #[inline(always)]
    fn add_overwrite(&mut self, access: &Entry, earlier: &Entry) {
        if self.overwrites_anew(access.actor, earlier) {
            *grown(&mut self.overwrites, access.thread().0) = earlier.position;
            self.new.push(link(access, earlier, LinkKind::Overwrites));
        }
    }

    /// An access under no lock counts too, since it may have covered one in a critical section.
    #[inline(always)]
    fn overwrites_anew(&self, new: Actor, earlier: &Entry) -> bool {
        new.writes()
            && self.overwrites.get(new.thread().index()).is_none_or(|&known| known < earlier.position)
    }

    #[inline(always)]
    fn has_read(&self, thread: ThreadId, earlier: &Entry) -> bool {
        has(&self.reads, thread, earlier.thread(), earlier.position)
    }

    /// An access's own links do not make it a hand-off: in a race it is only about to run.
    #[inline(always)]
    fn had_read_before(&self, access: &Entry, earlier: &Entry) -> bool {
        let mut own = self.new.iter().rev().take_while(|link| link.position == access.position);
        self.has_read(access.thread(), earlier)
            && !own.any(|link| link.earlier_thread == earlier.thread() && link.kind != LinkKind::Overwrites)
    }
}

#[inline(always)]
fn has(clocks: &[Clock], thread: ThreadId, other: ThreadId, position: Position) -> bool {
    clocks.get(thread.index()).is_some_and(|clock| position <= clock.get(other))
}

/// Gathers the links of one access to one line.
pub struct Linker<'a> {
    /// None when no one predicts.
    links: Option<&'a mut Links>,
}

fn link(access: &Entry, earlier: &Entry, kind: LinkKind) -> Link {
    Link {
        position: access.position,
        earlier_thread: earlier.thread(),
        earlier_position: earlier.position,
        kind,
    }
}

fn reading(access: &Entry, write: &Entry) -> Link {
    link(access, write, if write.actor.is_atomic() { LinkKind::ReadsAtomic } else { LinkKind::Reads })
}

impl<'a> Linker<'a> {
    #[inline(always)]
    pub fn new(links: Option<&'a mut Links>) -> Self {
        Self { links }
    }

    /// A read depends on every earlier write of its bytes and not only on the last, which may have changed just
    /// one of the bit-fields in them.
    #[inline(always)]
    pub fn see(&mut self, access: &Entry, earlier: &Entry, in_hard_order: bool) {
        let Some(links) = self.links.as_mut().filter(|_| !access.actor.is(AccessKind::Use)) else { return };
        let is_news = !in_hard_order
            && (access.actor.writes() || earlier.actor.writes())
            && !links.has_read(access.thread(), earlier);
        if is_news && links.may_read(access.actor, earlier.actor) {
            links.add_read(access, earlier);
        } else if is_news {
            links.add_overwrite(access, earlier);
        }
    }

    /// For the latest of a group of accesses that cannot race with this one, and are not looked at singly.
    #[inline(always)]
    pub fn see_group(&mut self, access: &Entry, latest: &Entry) {
        self.links.iter_mut().for_each(|links| links.add_overwrite(access, latest));
    }

    /// Whether a suspect would tell nothing new: it is a hand-off, between stacks that are well known.
    #[inline(always)]
    pub fn is_old_news(&mut self, access: &Entry, earlier: &Entry) -> bool {
        let Some(links) = &mut self.links else { return false };
        let key = u64::from(access.actor.stack().0) << 32 | u64::from(earlier.actor.stack().0);
        let pair = &mut links.pairs[(key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % PAIRS];
        *pair = (key, if pair.0 == key { pair.1.saturating_add(1) } else { 1 });
        let is_old = pair.1 > thresholds().enough_warnings && links.had_read_before(access, earlier);
        if is_old {
            reach(Case::HandOffKnown);
            links.receivers[access.actor.stack().0 as usize % PAIRS] = Some(access.actor.stack());
        }
        is_old
    }
}
