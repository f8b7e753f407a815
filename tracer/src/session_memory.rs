//! The segments of sessions. One is never detached, since the kernel must find the robust mutex in it when this process
//! dies. But the system has only some thousands, so a series of runs uses one again.

use std::cell::Cell;
use std::io;

use librace_events::shared::Session;
use librace_events::turns::Turns;

use crate::shm::{self, Segment};

thread_local! {
    static SPARE: Cell<Option<&'static Segment>> = const { Cell::new(None) };
}

/// All zeros.
pub fn take(has_turns: bool) -> io::Result<&'static Segment> {
    let size = Session::TURNS_OFFSET + if has_turns { size_of::<Turns>() } else { 0 };
    let spare = SPARE.take().filter(|spare| spare.size() >= size && spare.other_attachments() == 0);
    let cleared = spare.filter(|spare| {
        spare.at(0).inspect(|session: &&Session| shm::let_go(&session.tracer_mutex));
        spare.clear()
    });
    cleared.map_or_else(|| Ok(&*Box::leak(Box::new(Segment::create(size)?))), Ok)
}

/// It keeps its contents until the next is taken.
pub fn give_back(segment: &'static Segment) {
    SPARE.set(Some(segment));
}
