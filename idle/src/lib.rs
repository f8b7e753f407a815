//! What an instrumented program links in place of a sanitizer's runtime, so that it runs normally
//! by itself. A preloaded librace.so overrides every symbol here.
#![no_std]

use core::sync::atomic::{Ordering, fence};

use librace_hooks::atomic::{Effect, Observer, Order, Target};
use librace_hooks::{
    export_assembly, export_atomics, export_idle, export_idle_system_calls, export_ignored_hooks, guard,
};

struct Unobserved;

impl Observer for Unobserved {
    fn load<T>(_: Target, _: Order, load: impl Fn() -> T) -> T {
        load()
    }

    fn modify<T>(_: Target, operation: impl Fn() -> (T, Effect)) -> T {
        operation().0
    }
}

export_atomics!(Unobserved);
export_ignored_hooks!();

#[unsafe(no_mangle)]
extern "C" fn __tsan_atomic_thread_fence(order: Order) {
    if order.is_sequential() {
        fence(Ordering::SeqCst);
    }
}

export_assembly!("__tsan_memcpy", ["jmp [rip + memcpy@GOTPCREL]"]);
export_assembly!("__tsan_memmove", ["jmp [rip + memmove@GOTPCREL]"]);
export_assembly!("__tsan_memset", ["jmp [rip + memset@GOTPCREL]"]);
export_assembly!("__cxa_guard_acquire", ["jmp {own}"], own = sym guard::acquire);
export_assembly!("__cxa_guard_release", ["jmp {own}"], own = sym guard::release);
export_assembly!("__cxa_guard_abort", ["jmp {own}"], own = sym guard::abort);
export_assembly!("__librace_v2_is_ready", ["mov eax, 1", "ret"]);

// A plugin opened with `RTLD_DEEPBIND` gets here though librace.so is loaded, and is handed over to it.
macro_rules! export_constructors {
    ($($name:literal)*) => {$(
        export_assembly!($name, [
            ".weak __librace_attach",
            "mov rax, [rip + __librace_attach@GOTPCREL]",
            "test rax, rax",
            "jz 2f",
            "jmp rax",
            "2: ret",
        ]);
    )*};
}
export_constructors!("__tsan_init" "__sanitizer_cov_bool_flag_init");

macro_rules! export_announced {
    ($($name:ident $number:ident)*) => { export_idle_system_calls!($($name)*); };
}
librace_hooks::with_modelled_system_calls!(export_announced);

// `hooks/static_cxx.s` passes the real function as the sixth argument.
macro_rules! export_linked {
    ($($name:ident)*) => { $(export_assembly!(concat!("__librace_linked_", stringify!($name)), ["jmp r9"]);)* };
}
export_linked! {
    _ZNSt15__exception_ptr13exception_ptr10_M_releaseEv __cxa_begin_catch __cxa_end_catch
    _ZNSt8__detail15_List_node_base7_M_hookEPS0_ _ZNSt8__detail15_List_node_base9_M_unhookEv
    _ZNSt8__detail15_List_node_base11_M_transferEPS0_S1_
    _ZSt29_Rb_tree_insert_and_rebalancebPSt18_Rb_tree_node_baseS0_RS_
}

// Programs check that a fiber is not null.
export_assembly!("__tsan_create_fiber", ["mov eax, 1", "ret"]);
export_assembly!("__tsan_get_current_fiber", ["mov eax, 1", "ret"]);

export_idle! {
    __librace_v2_func_entry __librace_v2_func_exit __tsan_func_entry __tsan_func_exit __tsan_vptr_read __tsan_vptr_update
    __tsan_read1 __tsan_read2 __tsan_read4 __tsan_read8 __tsan_read16
    __tsan_write1 __tsan_write2 __tsan_write4 __tsan_write8 __tsan_write16
    __tsan_read1_pc __tsan_read2_pc __tsan_read4_pc __tsan_read8_pc __tsan_read16_pc
    __tsan_write1_pc __tsan_write2_pc __tsan_write4_pc __tsan_write8_pc __tsan_write16_pc
    __tsan_unaligned_read1 __tsan_unaligned_read2 __tsan_unaligned_read4 __tsan_unaligned_read8
    __tsan_unaligned_read16 __tsan_unaligned_write1 __tsan_unaligned_write2 __tsan_unaligned_write4
    __tsan_unaligned_write8 __tsan_unaligned_write16
    __tsan_volatile_read1 __tsan_volatile_read2 __tsan_volatile_read4 __tsan_volatile_read8
    __tsan_volatile_read16 __tsan_volatile_write1 __tsan_volatile_write2 __tsan_volatile_write4
    __tsan_volatile_write8 __tsan_volatile_write16
    __tsan_unaligned_volatile_read1 __tsan_unaligned_volatile_read2 __tsan_unaligned_volatile_read4
    __tsan_unaligned_volatile_read8 __tsan_unaligned_volatile_read16 __tsan_unaligned_volatile_write1
    __tsan_unaligned_volatile_write2 __tsan_unaligned_volatile_write4 __tsan_unaligned_volatile_write8
    __tsan_unaligned_volatile_write16
    __tsan_read_write1 __tsan_read_write2 __tsan_read_write4 __tsan_read_write8 __tsan_read_write16
    __tsan_unaligned_read_write1 __tsan_unaligned_read_write2 __tsan_unaligned_read_write4
    __tsan_unaligned_read_write8 __tsan_unaligned_read_write16
    __tsan_read_range __tsan_write_range __tsan_read_range_pc __tsan_write_range_pc
    __tsan_external_read __tsan_external_write __librace_v2_filter_offset
    __librace_v2_missed_read1 __librace_v2_missed_read2 __librace_v2_missed_read4 __librace_v2_missed_read8
    __librace_v2_missed_read16 __librace_v2_missed_write1 __librace_v2_missed_write2 __librace_v2_missed_write4
    __librace_v2_missed_write8 __librace_v2_missed_write16
    __librace_v2_missed_unaligned_read1 __librace_v2_missed_unaligned_read2
    __librace_v2_missed_unaligned_read4 __librace_v2_missed_unaligned_read8
    __librace_v2_missed_unaligned_read16
    __librace_v2_missed_unaligned_write1 __librace_v2_missed_unaligned_write2
    __librace_v2_missed_unaligned_write4 __librace_v2_missed_unaligned_write8
    __librace_v2_missed_unaligned_write16
    __sanitizer_cov_load1 __sanitizer_cov_load2 __sanitizer_cov_load4 __sanitizer_cov_load8
    __sanitizer_cov_load16 __sanitizer_cov_store1 __sanitizer_cov_store2 __sanitizer_cov_store4
    __sanitizer_cov_store8 __sanitizer_cov_store16 __cyg_profile_func_enter __cyg_profile_func_exit
    __tsan_acquire __tsan_release __tsan_ignore_thread_begin __tsan_ignore_thread_end
    __tsan_mutex_create __tsan_mutex_destroy __tsan_mutex_pre_lock __tsan_mutex_post_lock
    __tsan_mutex_pre_unlock __tsan_mutex_post_unlock __tsan_mutex_pre_signal __tsan_mutex_post_signal
    __tsan_mutex_pre_divert __tsan_mutex_post_divert
    __tsan_destroy_fiber __tsan_switch_to_fiber __tsan_set_fiber_name
    AnnotateHappensBefore AnnotateHappensAfter WTFAnnotateHappensBefore WTFAnnotateHappensAfter
    AnnotateBenignRace AnnotateBenignRaceSized WTFAnnotateBenignRaceSized AnnotateNewMemory
    AnnotateIgnoreReadsBegin AnnotateIgnoreReadsEnd AnnotateIgnoreWritesBegin AnnotateIgnoreWritesEnd
    AnnotateIgnoreSyncBegin AnnotateIgnoreSyncEnd AnnotatePCQGet AnnotatePCQPut AnnotateThreadName
    AnnotateRWLockCreate AnnotateRWLockCreateStatic AnnotateRWLockDestroy AnnotateRWLockAcquired
    AnnotateRWLockReleased
}

// The `runtime` profile aborts. Others, which only lints use, need the standard library to unwind.
#[cfg(panic = "unwind")]
extern crate std;

#[cfg(panic = "abort")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // SAFETY: the instruction only raises SIGILL.
    unsafe { core::arch::asm!("ud2", options(noreturn)) }
}
