//! The reads and writes that stdio makes for a `FILE`. glibc makes them directly, where no interposer is, but
//! always through a table of functions. Entering ours there covers every stdio function, inline ones too.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::turns::Reason;

use super::super::shim::{Call, Then, around, before, shim};
use super::super::{note_wait, peek};
use super::Descriptor;
use crate::{loader, process, real};

shim!(fn reading, real!(_IO_file_read).address(), around(
    |call| {
        call.scratch[0] = descriptor_of(call).source();
        note_wait(Reason::Descriptor, number_of_stream(call.arguments[0]), call.caller());
        Then::Wrap
    },
    |call| {
        if call.has_succeeded() {
            Descriptor::received(call.scratch[0], call.caller());
        }
    },
));
shim!(fn writing, real!(_IO_file_write).address(), before(|call| {
    descriptor_of(call).send(call.caller());
    Then::Leave
}));
shim!(fn closing, real!(_IO_file_close).address(), before(|call| {
    descriptor_of(call).closing(call.caller());
    Then::Leave
}));

fn descriptor_of(call: &Call) -> Descriptor {
    Descriptor::new(number_of_stream(call.arguments[0]))
}

pub fn number_of_stream(stream: u64) -> u64 {
    /// Of `_fileno`, which is part of glibc's ABI.
    const FIELD: u64 = 112;
    peek::<u32>(stream + FIELD).into()
}

pub fn hook_stdio() {
    /// A table has had this many entries since glibc 2.1.
    const ENTRIES: u64 = 21;
    static IS_HOOKED: AtomicBool = AtomicBool::new(false);
    if IS_HOOKED.swap(true, Relaxed) {
        return;
    }
    Descriptor::note_logs();
    let hooks: [(_, unsafe extern "C" fn()); 3] =
        [(real!(_IO_file_read), reading), (real!(_IO_file_write), writing), (real!(_IO_file_close), closing)];
    let replace = |table: u64, function: u64, hook: u64| {
        let entry =
            (0..ENTRIES).map(|index| table + 8 * index).find(|&entry| peek::<u64>(entry) == function)?;
        // SAFETY: the hook takes the function's arguments, and calls it.
        unsafe { loader::overwrite(entry, hook) }
    };
    let replace_all = |table: &'static loader::Symbol| {
        hooks.iter().try_for_each(|&(function, hook)| {
            replace(table.if_present()?, function.if_present()?, hook as usize as u64)
        })
    };
    if [real!(_IO_file_jumps), real!(_IO_wfile_jumps)].into_iter().try_for_each(replace_all).is_none() {
        process::caveat(b"this libc's stdio cannot be followed, so data sent through a FILE orders nothing");
    }
}
