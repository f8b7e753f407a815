//! LLVM's libomp, which tells a tool what it does through OMPT, the interface of the OpenMP standard.
//! It gives the tool a word for each region and task, and those point at blocks of ours.

use core::cell::Cell;
use core::ffi::c_char;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use librace_events::{Flags, Object, Op};

use super::super::shim::{Call, Then, before, interpose};
use super::super::{acquire, peek, poke, release};
use super::{BARRIERS, END, ORDERED, READS, START, Task, TeamTokens, acquire_dependences, allocate, free};
use crate::loader::modules;
use crate::process::{self, environment};
use crate::record::local::thread_pointer;
use crate::record::{Event, record};
use crate::steer::turns;
use crate::{real, sys};

type Word<'a> = Option<&'a Cell<u64>>;

/// The values of `ompt_scope_endpoint_t` are these bits.
const BEGINS: u32 = 1;
const ENDS: u32 = 2;
const TASK_GROUP: u32 = 6;

#[repr(C)]
struct Tool {
    initialize: extern "C" fn(extern "C" fn(*const c_char) -> u64) -> i32,
    finalize: extern "C" fn(),
    data: AtomicU64,
}

static TOOL: Tool = Tool { initialize, finalize, data: AtomicU64::new(0) };
static GET_TASK_MEMORY: AtomicU64 = AtomicU64::new(0);

#[repr(C)]
struct Record {
    task: Task,
    /// A block of dependences, and their number.
    dependences: Cell<(u64, u64)>,
    /// Released by its creator and whenever it is suspended, and acquired whenever a thread takes it up.
    resumption: u8,
    has_started: Cell<bool>,
    is_explicit: bool,
}

interpose! {
    ompt_start_tool => before(start_tool);
}

/// A runtime takes only one tool, and the program's own must not be lost. Archer describes the same order
/// through annotations.
fn start_tool(call: &mut Call) -> Then {
    process::notice_modules();
    let named = environment::variable("OMP_TOOL_LIBRARIES").unwrap_or_default();
    if !modules::any_instrumented() || named.ends_with(b"libarcher.so") {
        return Then::Leave;
    }
    if !named.is_empty() || real!(ompt_start_tool).definitions() > 1 {
        process::caveat(
            b"the program has an OMPT tool of its own, so the order that libomp gives may not be seen",
        );
        return Then::Leave;
    }
    call.result = &raw const TOOL as u64;
    Then::Return
}

extern "C" fn initialize(look_up: extern "C" fn(*const c_char) -> u64) -> i32 {
    // SAFETY: the standard gives the function this type.
    let set_callback = unsafe {
        core::mem::transmute::<u64, Option<extern "C" fn(u32, *const ()) -> u32>>(look_up(
            c"ompt_set_callback".as_ptr(),
        ))
    };
    let Some(set_callback) = set_callback else { return 0 };
    GET_TASK_MEMORY.store(look_up(c"ompt_get_task_memory".as_ptr()), Relaxed);
    // By their numbers in `ompt_callbacks_t`.
    let callbacks = [
        (3, parallel_begin as *const ()),
        (4, parallel_end as _),
        (5, task_create as _),
        (6, task_schedule as _),
        (7, implicit_task as _),
        (16, sync_region_wait as _),
        (17, mutex_released as _),
        (18, dependences as _),
        (23, sync_region as _),
        (27, mutex_acquired as _),
        (29, flush as _),
        (31, reduction as _),
    ];
    callbacks.into_iter().for_each(|(number, callback)| _ = set_callback(number, callback));
    if turns::is_on() {
        set_callback(26, mutex_acquire as _);
    }
    1
}

extern "C" fn finalize() {}

impl Record {
    fn of(word: Word) -> Option<&'static Self> {
        // SAFETY: zero, or a record that `end` has not freed.
        unsafe { (word?.get() as *const Self).as_ref() }
    }

    fn begin(word: Word, task: Task, is_explicit: bool) -> Option<&'static Self> {
        let block = allocate(size_of::<Self>() as u64, 8);
        poke(
            block,
            Self {
                task,
                dependences: Cell::new((0, 0)),
                resumption: 0,
                has_started: Cell::new(false),
                is_explicit,
            },
        );
        word?.set(block);
        Self::of(word)
    }

    fn end(word: Word) {
        if let Some((record, word)) = Self::of(word).zip(word) {
            // SAFETY: the word was the only way to either block.
            unsafe {
                free(record.dependences.get().0);
                free(word.replace(0));
            }
        }
    }

    fn dependences(&self) -> impl Iterator<Item = u64> {
        let (first, count) = self.dependences.get();
        (0..count).map(move |index| peek(first + 8 * index))
    }

    fn resumption(&self) -> u64 {
        &raw const self.resumption as u64
    }
}

fn new_team() -> u64 {
    allocate(size_of::<TeamTokens>() as u64, 8)
}

extern "C" fn parallel_begin(_: Word, _: u64, region: Word) {
    let team = new_team();
    region.inspect(|region| region.set(team));
    release(team + START, 0);
}

extern "C" fn parallel_end(region: Word) {
    if let Some(team) = region.map(Cell::get).filter(|&team| team != 0) {
        [END, BARRIERS, BARRIERS + 1].into_iter().for_each(|token| acquire(team + token, 0));
        // SAFETY: the tokens are only addresses, so a late thread's use of one does no harm.
        unsafe { free(team) };
    }
}

extern "C" fn implicit_task(endpoint: u32, region: Word, task: Word) {
    if endpoint & BEGINS != 0 {
        // A thread's initial task is in no region.
        let team = region.map(Cell::get).filter(|&team| team != 0).unwrap_or_else(new_team);
        acquire(team + START, 0);
        Record::begin(task, Task::implicit(team), false);
    } else {
        Record::end(task);
    }
}

extern "C" fn sync_region(kind: u32, endpoint: u32, region: Word, task: Word) {
    const TASK_WAIT: u32 = 5;
    const REDUCTION: u32 = 7;
    let Some(Record { task, .. }) = Record::of(task) else { return };
    match (kind, endpoint) {
        (TASK_WAIT, ENDS) => acquire(task.address(), 0),
        (TASK_GROUP, BEGINS) => task.start_group(),
        (TASK_GROUP, ENDS) => task.end_group(0),
        (TASK_WAIT | TASK_GROUP | REDUCTION, _) => {}
        (_, BEGINS) => task.arrive(0),
        // A worker is told that it has left a region's last barrier only when the next region starts.
        _ if region.is_some() => task.depart(0),
        _ => {}
    }
}

/// A task group's reductions are combined after its wait, and before its end.
extern "C" fn sync_region_wait(kind: u32, endpoint: u32, _: Word, task: Word) {
    if let Some(record) = Record::of(task).filter(|_| (kind, endpoint) == (TASK_GROUP, ENDS)) {
        acquire(record.task.group.get(), 0);
    }
}

extern "C" fn flush(_: Word, caller: u64) {
    Event::new(Op::Fence, Object::None, thread_pointer())
        .flags(Flags::ACQUIRE.with(Flags::RELEASE))
        .emit(caller);
}

/// The runtime combines the threads' private values itself, under locks and barriers that it does not tell of.
extern "C" fn reduction(_: u32, endpoint: u32) {
    let change = i32::from(endpoint & BEGINS != 0) - i32::from(endpoint & ENDS != 0);
    record(|thread| {
        thread.ignoring_accesses.set(thread.ignoring_accesses.get().saturating_add_signed(change));
        thread.choose_path();
    });
}

extern "C" fn task_create(parent: Word, _: u64, new: Word) {
    let task = Record::of(parent).map_or(Task::implicit(0), |parent| parent.task.child());
    Record::begin(new, task, true).inspect(|record| release(record.resumption(), 0));
}

extern "C" fn dependences(task: Word, list: u64, count: i32) {
    const IN: u32 = 1;
    const SOURCE: u32 = 5;
    const SINK: u32 = 6;
    let Some(record) = Record::of(task).filter(|_| count > 0) else { return };
    let kind = |index: u64| peek::<u32>(list + 16 * index + 8);
    match kind(0) {
        SOURCE => record.task.on_team(release, ORDERED, 0),
        SINK => record.task.on_team(acquire, ORDERED, 0),
        _ => {
            let block = allocate(8 * count as u64, 8);
            for index in 0..count as u64 {
                poke(
                    block + 8 * index,
                    peek::<u64>(list + 16 * index) | if kind(index) == IN { READS } else { 0 },
                );
            }
            // SAFETY: null, or the list before this one.
            unsafe { free(record.dependences.replace((block, count as u64)).0) };
        }
    }
}

extern "C" fn task_schedule(prior: Word, status: u32, next: Word) {
    const COMPLETE: u32 = 1;
    const CANCEL: u32 = 3;
    const DETACH: u32 = 4;
    const EARLY_FULFILL: u32 = 5;
    const LATE_FULFILL: u32 = 6;
    const TASKWAIT_COMPLETE: u32 = 8;
    if let Some(record) = Record::of(prior).filter(|record| record.is_explicit) {
        match status {
            COMPLETE | CANCEL | DETACH | EARLY_FULFILL | LATE_FULFILL => {
                record.task.complete(record.dependences())
            }
            TASKWAIT_COMPLETE => acquire_dependences(record.dependences(), 0),
            _ => release(record.resumption(), 0),
        }
        if matches!(status, COMPLETE | CANCEL | LATE_FULFILL | TASKWAIT_COMPLETE) {
            Record::end(prior);
        }
    }
    if let Some(record) = Record::of(next).filter(|record| record.is_explicit) {
        acquire(record.resumption(), 0);
        if !record.has_started.replace(true) {
            acquire_dependences(record.dependences(), 0);
            excuse_task_memory();
        }
    }
}

/// libomp passes the blocks for tasks' private variables between threads, and nothing tells when it hands one out.
fn excuse_task_memory() -> Option<()> {
    static EXCUSED: [AtomicU64; 4096] = [const { AtomicU64::new(0) }; _];
    /// The runtime's own fields, which the program's code fills in too, come before what it tells of.
    const DESCRIPTOR: u64 = 80;
    // SAFETY: the standard gives the function this type.
    let get = unsafe {
        core::mem::transmute::<u64, Option<extern "C" fn(&mut u64, &mut u64, i32) -> i32>>(
            GET_TASK_MEMORY.load(Relaxed),
        )
    }?;
    let (mut address, mut size) = (0, 0);
    get(&mut address, &mut size, 0);
    let (key, place) = (address ^ size << 48, &EXCUSED[(address / 64) as usize % EXCUSED.len()]);
    if address != 0 && place.swap(key, Relaxed) != key {
        let range = Event::new(Op::Benign, Object::None, address - DESCRIPTOR).value(size + DESCRIPTOR);
        record(|thread| thread.sync(range, 0));
    }
    Some(())
}

/// libomp tells of a release only after it, so the next holder waits here until it has been recorded.
static HELD: [AtomicU64; 256] = [const { AtomicU64::new(0) }; _];
/// The kinds of mutex before this one are `omp_lock_t`s, which have interposers.
const CRITICAL: u32 = 5;
const ORDERED_SECTION: u32 = 7;

extern "C" fn mutex_acquire(kind: u32, _: u32, _: u32, mutex: u64, caller: u64) {
    if kind >= CRITICAL {
        turns::point(turns::Step::Other, mutex, caller);
    }
}

extern "C" fn mutex_acquired(kind: u32, mutex: u64, caller: u64) {
    if kind >= CRITICAL {
        sys::wait_until(|| HELD.iter().all(|held| held.load(Acquire) != mutex));
        HELD.iter().find(|held| held.compare_exchange(0, mutex, Relaxed, Relaxed).is_ok());
        if kind == ORDERED_SECTION {
            acquire(mutex, caller)
        } else {
            Event::new(Op::Lock, Object::OtherLock, mutex).emit(caller)
        }
    }
}

extern "C" fn mutex_released(kind: u32, mutex: u64, caller: u64) {
    if kind >= CRITICAL {
        if kind == ORDERED_SECTION {
            release(mutex, caller)
        } else {
            Event::new(Op::Unlock, Object::OtherLock, mutex).emit(caller)
        }
        HELD.iter().find(|held| held.compare_exchange(mutex, 0, Release, Relaxed).is_ok());
    }
}
