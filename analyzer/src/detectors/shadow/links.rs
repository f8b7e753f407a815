//! A *link* says that an access met another thread's, which hard order does not put before it.

use librace_trace::{StackId, ThreadId};

use super::entry::Epoch;
use crate::model::Position;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub position: Position,
    pub earlier_position: Position,
    pub earlier_thread: ThreadId,
    pub kind: LinkKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LinkKind {
    /// The access reads a plain write, or makes the shadow memory forget one that later accesses may read.
    Reads,
    ReadsAtomic,
    /// It is a plain write over a write. Only the code at its stack can tell whether it also read that one.
    Rewrites {
        stack: StackId,
        is_over_atomic: bool,
    },
    /// It must stay after the earlier access if both run.
    Follows,
    /// It is a write that races with an earlier read, which may therefore have seen it.
    RacesWithRead,
}

const PAIRS: usize = 256;

/// Drops links that say less than a recent one between the same threads. It sees only its own shard's, so
/// the reader must drop the rest of those too.
pub struct Repeats(Box<[Pair; PAIRS]>);

#[derive(Clone, Copy, Default)]
struct Pair {
    threads: [ThreadId; 2],
    read: Position,
    followed: Position,
}

impl Default for Repeats {
    fn default() -> Self {
        Self(Box::new([Pair::default(); PAIRS]))
    }
}

#[inline(always)]
fn place([thread, earlier]: [ThreadId; 2]) -> usize {
    (thread.index() * 17 + earlier.index()) % PAIRS
}

impl Repeats {
    /// Whether the thread is known to have been linked to a write of another's that is no older than this.
    #[inline(always)]
    pub(super) fn has_read(&self, thread: ThreadId, write: Epoch) -> bool {
        let threads = [thread, write.thread()];
        let pair = &self.0[place(threads)];
        pair.threads == threads && pair.read >= write.position()
    }

    #[inline(always)]
    pub fn is_new(&mut self, thread: ThreadId, link: &Link) -> bool {
        let threads = [thread, link.earlier_thread];
        let pair = &mut self.0[place(threads)];
        if pair.threads != threads {
            *pair = Pair { threads, ..Pair::default() };
        }
        let latest = match link.kind {
            LinkKind::RacesWithRead => return true,
            _ if link.earlier_position <= pair.read => return false,
            LinkKind::Rewrites { .. } => return true,
            LinkKind::Reads | LinkKind::ReadsAtomic => &mut pair.read,
            LinkKind::Follows => &mut pair.followed,
        };
        let is_new = link.earlier_position > *latest;
        *latest = link.earlier_position.max(*latest);
        is_new
    }
}
