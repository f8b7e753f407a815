//! What each thread is known to come after.

use librace_trace::ThreadId;

use super::actor::Actor;
use super::entry::Stamp;
use super::linker::Links;
use crate::detectors::clock::Clock;
use crate::detectors::order::{HappensBefore, HardOrder};
use crate::model::Position;

#[derive(Default)]
pub struct Orders {
    pub happens_before: HappensBefore,
    pub hard_order: HardOrder,
    /// For `predict`, if it runs.
    pub links: Option<Links>,
}

impl Orders {
    /// The thread's past in every order that is being checked.
    #[inline(always)]
    pub fn strictest<const LOCKSET: bool>(&self, thread: ThreadId) -> &Clock {
        if LOCKSET { self.hard_order.past(thread) } else { self.happens_before.past(thread) }
    }

    #[inline(always)]
    pub fn is_after<const LOCKSET: bool>(
        &self,
        thread: ThreadId,
        other: ThreadId,
        position: Position,
    ) -> bool {
        other == thread || position <= self.strictest::<LOCKSET>(thread).get(other)
    }

    /// The same for a line's last access, where a well-known hand-off to the actor counts too.
    #[inline(always)]
    pub fn follows<const LOCKSET: bool>(
        &self,
        thread: ThreadId,
        last: Stamp,
        actor: impl Fn() -> Actor,
    ) -> bool {
        let is_handed_over = |links: &Links| {
            links.is_handed_over(actor(), last)
                && last.position() <= self.happens_before.known(thread, last.thread())
        };
        self.is_after::<LOCKSET>(thread, last.thread(), last.position())
            || LOCKSET && self.links.as_ref().is_some_and(is_handed_over)
    }
}
