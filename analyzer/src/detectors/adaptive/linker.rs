//! Tells `predict` which other threads' accesses an access depends on.

use librace_trace::AccessKind;

use super::entry::{Entry, thread_and_position};
use crate::detectors::predict::{Link, LinkKind};

/// Gathers the links of one access to one line.
pub struct Linker<'a> {
    /// None when no one predicts.
    links: Option<&'a mut Vec<Link>>,
    /// The latest write to all the bytes that are read, and the link to it if one is needed.
    last_write: (u64, Option<Link>),
}

impl<'a> Linker<'a> {
    #[inline(always)]
    pub fn new(links: Option<&'a mut Vec<Link>>) -> Self {
        Self { links, last_write: (0, None) }
    }

    #[inline(always)]
    pub fn see(&mut self, access: &Entry, earlier: &Entry, in_hard_order: bool) {
        let Some(links) = self.links.as_mut().filter(|_| !access.is(AccessKind::Use)) else { return };
        let (earlier_thread, earlier_position) = thread_and_position(earlier.when);
        let link = |kind| Link { position: access.position(), earlier_thread, earlier_position, kind };
        // An atomic write may be a read-modify-write.
        if earlier.writes() && (!access.writes() || access.is_atomic()) {
            let read = (!in_hard_order)
                .then(|| link(if earlier.is_atomic() { LinkKind::ReadsAtomic } else { LinkKind::Reads }));
            if access.bytes & !earlier.bytes != 0 {
                links.extend(read);
            } else if earlier_position > self.last_write.0 {
                self.last_write = (earlier_position, read);
            }
        }
        if access.writes() && !in_hard_order && !earlier.locks().is_empty() {
            links.push(link(LinkKind::Overwrites));
        }
    }

    #[inline(always)]
    pub fn finish(&mut self) {
        if let (Some(links), Some(read)) = (&mut self.links, self.last_write.1.take()) {
            links.push(read);
        }
    }
}
