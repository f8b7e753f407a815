//! libgomp's explicit tasks. Each task's data gets a header, so that whichever thread runs it knows
//! what it follows and who waits for it.
//!
//! libgomp is given a copy function only if the program gave one. With one it keeps all of an undeferred loop's
//! tasks on the stack at once, and runs tasks that have been cancelled.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::super::shim::{Call, Then, after, around, before, callback, interpose};
use super::super::{acquire, peek, poke, release};
use super::gomp::current;
use super::{READS, Task, acquire_dependences, allocate, free};
use crate::real;
use crate::record::local::local;

/// Starts a task's block. The dependences follow, and then the program's data.
#[repr(C)]
struct Header {
    /// libgomp puts a task loop's bounds and a detached task's event at the start of the data.
    first_words: [u64; 3],
    /// How many of those it writes.
    written_words: u64,
    body: u64,
    /// The program's copy function, or zero, and the data for it to copy.
    copy: u64,
    source: u64,
    data_offset: u64,
    dependences: u64,
    /// The token that the creator released.
    creation: u64,
    task: Task,
}

const DEPEND_FLAG: u64 = 1 << 3;
const NO_GROUP_FLAG: u64 = 1 << 11;
const DETACH_FLAG: u64 = 1 << 13;

/// Tokens for creations, used in turn. One that comes round again only adds order.
static CREATIONS: [u8; 1 << 12] = [0; _];
static CREATED: AtomicUsize = AtomicUsize::new(0);
/// An event does not say whose it is, so whoever waits for any task follows every fulfilment. This is the token too.
static IS_ANY_FULFILLED: AtomicBool = AtomicBool::new(false);

interpose! {
    GOMP_task => around(start_creating, |call| {
        // A task with a false `if` clause has finished by now, and its creator waited for its dependences.
        if call.arguments[5] as u8 == 0 {
            acquire_dependences(header(call.scratch[0]).own_dependences(), call.caller());
            follow_fulfilled_events(call.caller());
        }
        // SAFETY: libgomp has copied the block or run the task.
        unsafe { free(call.scratch[0]) };
    });
    GOMP_taskloop GOMP_taskloop_ull => around(start_creating_loop, |call| {
        if call.arguments[5] & NO_GROUP_FLAG == 0 {
            end_group(call);
        }
        // SAFETY: as above.
        unsafe { free(call.scratch[0]) };
    });
    GOMP_taskwait => after(|call| {
        acquire(local().task.get(), call.caller());
        follow_fulfilled_events(call.caller());
    });
    GOMP_taskwait_depend => after(|call| waited_for(call.arguments[0], call));
    GOMP_taskgroup_start => before(|_| {
        current().inspect(|task| task.start_group());
        Then::Leave
    });
    GOMP_taskgroup_end => after(end_group);
    // Wrapped, since it ends in a jump to `free`, which would otherwise seem to be the program's own.
    omp_fulfill_event omp_fulfill_event_ => before(|call| {
        IS_ANY_FULFILLED.store(true, SeqCst);
        release(IS_ANY_FULFILLED.as_ptr() as u64, call.caller());
        Then::Wrap
    });

    GOMP_target_ext => around(start_creating_target, |call| {
        // SAFETY: libgomp has copied the arrays or run the region.
        unsafe { free(call.scratch[0]) };
    });
    GOMP_target_update_ext GOMP_target_enter_exit_data => around(
        |call| {
            // SAFETY: the functions take seven arguments.
            unsafe { call.forward_stack_arguments(1) };
            Then::Wrap
        },
        |call| waited_for(call.stack_arguments[0], call),
    );
}

callback! {
    copy_task => around(start_copy, |call| release(call.scratch[0], 0));
    run_task => around(|call| start_running(call, call.arguments[0]), end_running);
    run_target => around(
        |call| {
            let addresses = call.arguments[0];
            start_running(call, peek(addresses));
            call.arguments[0] = addresses + 8;
            Then::Wrap
        },
        |call| {
            end_running(call);
            // SAFETY: a region runs once.
            unsafe { free(call.scratch[0]) };
        },
    );
}

pub fn follow_fulfilled_events(caller: u64) {
    if IS_ANY_FULFILLED.load(SeqCst) {
        acquire(IS_ANY_FULFILLED.as_ptr() as u64, caller);
    }
}

fn waited_for(depend: u64, call: &Call) {
    acquire_dependences(dependences(depend), call.caller());
    follow_fulfilled_events(call.caller());
}

fn end_group(call: &mut Call) {
    current().inspect(|task| task.end_group(call.caller()));
    follow_fulfilled_events(call.caller());
}

fn header(block: u64) -> &'static Header {
    // SAFETY: the block is from `new_block` or a copy of one, and lasts while the callers use it.
    unsafe { &*(block as *const Header) }
}

impl Header {
    fn own_dependences(&self) -> impl Iterator<Item = u64> {
        let first = core::ptr::from_ref(self).wrapping_add(1) as u64;
        (0..self.dependences).map(move |index| peek(first + 8 * index))
    }
}

/// Makes a task's block, with room for its data, and releases to whoever will run it.
fn new_block(body: u64, depend: u64, size: u64, alignment: u64, caller: u64) -> &'static mut Header {
    let count = dependences(depend).count() as u64;
    let data_offset = (size_of::<Header>() as u64 + 8 * count).next_multiple_of(alignment);
    let block = allocate(data_offset + size, alignment);
    (0..)
        .zip(dependences(depend))
        .for_each(|(index, word)| poke(block + size_of::<Header>() as u64 + 8 * index, word));
    let creation = &raw const CREATIONS[CREATED.fetch_add(1, Relaxed) % CREATIONS.len()] as u64;
    let task = current().map_or(Task::implicit(0), Task::child);
    poke(
        block,
        Header {
            first_words: [0; 3],
            written_words: 0,
            body,
            copy: 0,
            source: 0,
            data_offset,
            dependences: count,
            creation,
            task,
        },
    );
    release(creation, caller);
    // SAFETY: just written.
    unsafe { &mut *(block as *mut Header) }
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
        current().inspect(|task| task.start_group());
    }
    substitute(call, 0, 2)
}

fn substitute(call: &mut Call, depend: u64, written_words: u64) -> Then {
    let [body, data, copy, size, alignment, _] = call.arguments;
    let alignment = alignment.max(8);
    let header = new_block(body, depend, size.max(8 * written_words), alignment, call.caller());
    header.first_words =
        [0, 1, 2].map(|index| if (index + 1) * 8 <= size { peek(data + index * 8) } else { 0 });
    (header.written_words, header.copy, header.source) = (written_words, copy, data);
    let (whole, data_offset) = (header.data_offset + size.max(8 * written_words), header.data_offset);
    let block = core::ptr::from_mut(header) as u64;
    if copy == 0 && size != 0 {
        // SAFETY: the block has room, and libgomp would have copied the same bytes.
        unsafe { real!(memcpy).call([block + data_offset, data, size]) };
    }
    let copy = if copy == 0 { 0 } else { copy_task as *const () as u64 };
    call.arguments[..5].copy_from_slice(&[run_task as *const () as u64, block, copy, whole, alignment]);
    call.scratch[0] = block;
    Then::Wrap
}

/// With no device, a `target` region is a task on the host. Its block goes before the addresses that it maps.
fn start_creating_target(call: &mut Call) -> Then {
    /// The kind of mapping whose address is passed on as a number.
    const BY_VALUE: u16 = 13;
    let [_, body, count, addresses, sizes, kinds] = call.arguments;
    // SAFETY: takes no arguments. A device's code is looked up by the body's address, which must then stay.
    if unsafe { real!(omp_get_num_devices).call([]) } as i32 != 0 {
        return Then::Leave;
    }
    // SAFETY: the function takes nine arguments.
    unsafe { call.forward_stack_arguments(3) };
    let block = core::ptr::from_mut(new_block(body, call.stack_arguments[1], 0, 8, call.caller())) as u64;
    let arrays = allocate((count + 1) * (8 + 8 + 2), 8);
    let [new_addresses, new_sizes, new_kinds] = [0, 1, 2].map(|index| arrays + index * 8 * (count + 1));
    poke(new_addresses, block);
    poke(new_sizes, 0u64);
    poke(new_kinds, BY_VALUE);
    for (to, from, width) in [(new_addresses, addresses, 8), (new_sizes, sizes, 8), (new_kinds, kinds, 2)] {
        // SAFETY: each array has `count` entries, and the new ones one more.
        unsafe { real!(memcpy).call([to + width, from, count * width]) };
    }
    call.arguments[1..].copy_from_slice(&[
        run_target as *const () as u64,
        count + 1,
        new_addresses,
        new_sizes,
        new_kinds,
    ]);
    call.scratch[0] = arrays;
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

/// Runs in the creating thread, once for each task.
fn start_copy(call: &mut Call) -> Then {
    let ([block, original, ..], header) = (call.arguments, header(call.arguments[1]));
    // SAFETY: both blocks are at least that long.
    unsafe { real!(memcpy).call([block, original, header.data_offset]) };
    call.scratch[0] = header.creation;
    call.target = header.copy;
    call.arguments[..2].copy_from_slice(&[block + header.data_offset, header.source]);
    Then::Wrap
}

fn start_running(call: &mut Call, block: u64) -> Then {
    let header = header(block);
    acquire(header.creation, 0);
    acquire_dependences(header.own_dependences(), 0);
    if header.dependences != 0 {
        follow_fulfilled_events(0);
    }
    for index in 0..header.written_words {
        poke(block + header.data_offset + 8 * index, header.first_words[index as usize]);
    }
    call.scratch[..2].copy_from_slice(&[block, local().task.replace(header.task.address())]);
    (call.target, call.arguments[0]) = (header.body, block + header.data_offset);
    Then::Wrap
}

fn end_running(call: &mut Call) {
    let header = header(call.scratch[0]);
    local().task.set(call.scratch[1]);
    header.task.complete(header.own_dependences());
}
