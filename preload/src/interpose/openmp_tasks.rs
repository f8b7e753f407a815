//! libgomp's explicit tasks. Each task's data gets a header, so that whichever thread runs it knows
//! what it follows and who waits for it.

use librace_events::{Object, Op};

use super::openmp::{Task, current};
use super::shim::{Call, Then, after, around, before, callback, interpose};
use super::{acquire, peek, poke, release};
use crate::record::Event;
use crate::record::local::local;

/// Starts a task's block. The program's data follows, then the dependences.
#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    /// libgomp puts a task loop's bounds and a detached task's event at the start of the data.
    first_words: [u64; 3],
    body: u64,
    data_offset: u64,
    /// How many of `first_words` libgomp writes.
    written_words: u64,
    /// The address of the creating task, which is also the token that its `taskwait` acquires.
    parent: u64,
    dependences_offset: u64,
    dependences: u64,
    task: Task,
}

/// What libgomp is given as a task's data, to copy from while the creating call lasts.
#[repr(C)]
struct Source {
    first_words: [u64; 3],
    call: *const Call,
    body: u64,
    data: u64,
    copy: u64,
    size: u64,
    depend: u64,
    written_words: u64,
}

const _: () = assert!(size_of::<Source>() <= 10 * size_of::<u64>(), "fits a call's scratch space");
const DEPEND_FLAG: u64 = 1 << 3;
const NO_GROUP_FLAG: u64 = 1 << 11;
const DETACH_FLAG: u64 = 1 << 13;
/// Marks a dependence that only reads.
const READS: u64 = 1 << 63;

interpose! {
    GOMP_task => around(start_creating, |call| {
        // A task with a false `if` clause has finished by now, and its creator waited for its dependences.
        if call.arguments[5] as u8 == 0 {
            acquire_dependences(dependences(call.scratch[8]), call.caller());
        }
    });
    GOMP_taskloop GOMP_taskloop_ull => around(start_creating_loop, |call| {
        if call.arguments[5] & NO_GROUP_FLAG == 0 {
            end_group(call);
        }
    });
    GOMP_taskwait => after(|call| acquire(local().task.get(), call.caller()));
    GOMP_taskwait_depend => after(|call| acquire_dependences(dependences(call.arguments[0]), call.caller()));
    GOMP_taskgroup_start => before(|_| {
        start_group();
        Then::Leave
    });
    GOMP_taskgroup_end => after(end_group);
}

callback! {
    copy_task => around(start_copy, |call| release(call.scratch[0], 0));
    run_task => around(start_running, end_running);
}

fn start_creating(call: &mut Call) -> Then {
    // SAFETY: the function takes up to ten arguments, and the caller's frame lies beyond them.
    unsafe { call.forward_stack_arguments(4) };
    let [flags, depend, ..] = call.stack_arguments;
    substitute(call, if flags & DEPEND_FLAG != 0 { depend } else { 0 }, u64::from(flags & DETACH_FLAG != 0))
}

fn start_creating_loop(call: &mut Call) -> Then {
    // SAFETY: the function takes eleven arguments.
    unsafe { call.forward_stack_arguments(5) };
    if call.arguments[5] & NO_GROUP_FLAG == 0 {
        start_group();
    }
    substitute(call, 0, 2)
}

fn data_offset(alignment: u64) -> u64 {
    (size_of::<Header>() as u64).next_multiple_of(alignment)
}

fn substitute(call: &mut Call, depend: u64, written_words: u64) -> Then {
    let [body, data, copy, size, alignment, _] = call.arguments;
    let alignment = alignment.max(8);
    let first_words = [0, 1, 2].map(|index| if (index + 1) * 8 <= size { peek(data + index * 8) } else { 0 });
    let source = call.scratch.as_mut_ptr().cast::<Source>();
    // SAFETY: the scratch space is large enough.
    unsafe { source.write(Source { first_words, call, body, data, copy, size, depend, written_words }) };
    let whole = data_offset(alignment) + size.next_multiple_of(8) + 8 * dependences(depend).count() as u64;
    call.arguments[..5].copy_from_slice(&[
        run_task as *const () as u64,
        source as u64,
        copy_task as *const () as u64,
        whole,
        alignment,
    ]);
    Then::Wrap
}

/// The addresses in a `depend` array, in either of libgomp's two layouts, marked with [`READS`].
fn dependences(array: u64) -> impl Iterator<Item = u64> {
    const DEPEND_IN: u64 = 1;
    let word = move |index: u64| if array == 0 { 0 } else { peek::<u64>(array + index * 8) };
    let (first, count, writers, direct) = match word(0) {
        0 if word(1) == 0 => (0, 0, 0, 0),
        0 => (5, word(1), word(2) + word(3), word(2) + word(3) + word(4)),
        count => (2, count, word(1), count),
    };
    (0..count).map(move |index| {
        let entry = word(first + index);
        let (address, reads) = if index < direct {
            (entry, index >= writers)
        } else {
            (peek(entry), peek::<u64>(entry + 8) == DEPEND_IN)
        };
        if reads { address | READS } else { address }
    })
}

fn acquire_dependences(dependences: impl Iterator<Item = u64>, caller: u64) {
    for dependence in dependences {
        Event::new(Op::Acquire, Object::DependOut, dependence & !READS).emit(caller);
        if dependence & READS == 0 {
            Event::new(Op::Acquire, Object::DependIn, dependence).emit(caller);
        }
    }
}

/// Runs in the creating thread, once for each task.
fn start_copy(call: &mut Call) -> Then {
    let [block, source, ..] = call.arguments;
    // SAFETY: the source and its call last until libgomp has made every copy.
    let (source, creating) = unsafe { (&*(source as *const Source), &*(*(source as *const Source)).call) };
    let data_offset = data_offset(creating.arguments[4]);
    let dependences_offset = data_offset + source.size.next_multiple_of(8);
    let mut count = 0;
    for dependence in dependences(source.depend) {
        poke(block + dependences_offset + 8 * count, dependence);
        count += 1;
    }
    let mut task = current().map_or(Task::OUTSIDE_ANY_TEAM, |task| task.get());
    task.group_depth = 0;
    poke(
        block,
        Header {
            first_words: source.first_words,
            body: source.body,
            data_offset,
            written_words: source.written_words,
            parent: local().task.get(),
            dependences_offset,
            dependences: count,
            task,
        },
    );
    call.scratch[0] = block;
    call.target = if source.copy != 0 { source.copy } else { crate::real!(memcpy).address() };
    call.arguments[..3].copy_from_slice(&[block + data_offset, source.data, source.size]);
    Then::Wrap
}

fn own_dependences(block: u64, header: Header) -> impl Iterator<Item = u64> {
    (0..header.dependences).map(move |index| peek(block + header.dependences_offset + 8 * index))
}

fn start_running(call: &mut Call) -> Then {
    let block = call.arguments[0];
    let header = peek::<Header>(block);
    acquire(block, 0);
    acquire_dependences(own_dependences(block, header), 0);
    for index in 0..header.written_words {
        poke(block + header.data_offset + 8 * index, header.first_words[index as usize]);
    }
    call.scratch[..3].copy_from_slice(&[
        block,
        local().task.replace(block + core::mem::offset_of!(Header, task) as u64),
        header.task.group,
    ]);
    (call.target, call.arguments[0]) = (header.body, block + header.data_offset);
    Then::Wrap
}

fn end_running(call: &mut Call) {
    let [block, outer, group, ..] = call.scratch;
    let header = peek::<Header>(block);
    local().task.set(outer);
    for dependence in own_dependences(block, header) {
        let object = if dependence & READS != 0 { Object::DependIn } else { Object::DependOut };
        Event::new(Op::Release, object, dependence & !READS).emit(0);
    }
    let waiters = header.task.awaited_by().chain([header.parent, group]);
    waiters.filter(|&token| token != 0).for_each(|token| release(token, 0));
}

/// A task's groups share one token, a byte of the task itself. A nested group therefore also follows
/// the outer group's tasks that happen to have finished.
fn start_group() {
    if let Some(cell) = current() {
        let mut task = cell.get();
        if task.group_depth == 0 {
            (task.outer_group, task.group) = (task.group, local().task.get() + 1);
        }
        task.group_depth += 1;
        cell.set(task);
    }
}

fn end_group(call: &mut Call) {
    if let Some(cell) = current() {
        let mut task = cell.get();
        acquire(task.group, call.caller());
        task.group_depth = task.group_depth.saturating_sub(1);
        if task.group_depth == 0 {
            task.group = task.outer_group;
        }
        cell.set(task);
    }
}
