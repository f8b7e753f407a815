//! A *link* says that an access met another thread's, which hard order does not put before it.

use librace_trace::{StackId, ThreadId};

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

/// Drops links that say less than a recent one between the same threads. What it lets through depends on how
/// addresses are dealt to shards, so the reader must drop the rest of those too.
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

impl Repeats {
    #[inline(always)]
    pub fn is_new(&mut self, thread: ThreadId, link: &Link) -> bool {
        let threads = [thread, link.earlier_thread];
        let pair = &mut self.0[(thread.index() * 17 + link.earlier_thread.index()) % PAIRS];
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
