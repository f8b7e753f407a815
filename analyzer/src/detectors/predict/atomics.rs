//! Dependences between atomic accesses. Those never race with each other, so the shadow memory does not link them.

use librace_os::{Table, prefetch};
use librace_trace::AccessKind;

use super::log::{Kind, Log, Source, end_of, start_of};
use crate::detectors::shadow::Epoch;
use crate::model::{Action, Turn};

const WORD: u64 = 8;
const SLOTS: usize = 1 << 15;

#[derive(Clone, Copy, Default, bytemuck::Zeroable)]
struct Slot {
    /// The default is no access.
    write: Epoch,
    /// The latest read since, and the latest by another thread than that one's.
    reads: [Epoch; 2],
}

/// The latest atomic accesses to each word, by the low bits of its address. A write may be a read-modify-write, so
/// every access depends on the write before it in its slot, and through that on all of them. Words that share a slot
/// therefore only gain dependences, which may cost a prediction and never makes a false one.
pub struct Atomics(Box<Table<Slot, SLOTS>>);

impl Default for Atomics {
    fn default() -> Self {
        Self(bytemuck::zeroed_box())
    }
}

impl Atomics {
    #[inline(always)]
    pub fn prefetch(&self, turn: &Turn) {
        if let Action::Touch { address, kind: AccessKind::AtomicRead | AccessKind::AtomicWrite, .. } =
            turn.action
        {
            prefetch(&self.0[..], (address / WORD) as usize % SLOTS);
        }
    }

    #[inline(always)]
    pub fn log(&mut self, turn: &Turn, address: u64, size: u64, kind: AccessKind, log: &mut Log) {
        let (thread, time) = (turn.thread, log.latest().max(start_of(turn.position)));
        let own = Epoch::new(thread, turn.position);
        for word in address / WORD..(address + size).div_ceil(WORD) {
            let Slot { write, reads } = &mut self.0[word as usize % SLOTS];
            let (writer, until) = (write.thread(), end_of(write.position()));
            // An acquire has already made it depend on that very event.
            if writer != thread && log.thread(thread).depends.get(writer) < start_of(write.position()) {
                log.depend(thread, time, (writer, until), Kind::Needs(Source::Thread(writer, until)));
            }
            let others_read = reads[usize::from(reads[0].thread() == thread)];
            if kind.writes() {
                log.follow(thread, time, others_read.position());
                (*write, *reads) = (own, Default::default());
            } else {
                *reads = [own, others_read];
            }
        }
    }
}
