//! The parts of the compilers' hook interface that librace.so and the idle library have in common.
//! They are macros because a shared library exports only what its own crate defines.
#![no_std]

pub mod atomic;
pub mod guard;
mod system_calls;

/// Exports a function written in assembly, with the unwind information that cancellation needs.
#[macro_export]
macro_rules! export_assembly {
    ($name:expr, [$($line:expr),* $(,)?] $($operands:tt)*) => {
        const _: () = {
            #[unsafe(export_name = $name)]
            #[unsafe(naked)]
            unsafe extern "C" fn exported() {
                core::arch::naked_asm!(".p2align 4", ".cfi_startproc", $($line,)* ".cfi_endproc" $($operands)*)
            }
        };
    };
}

/// Exports functions that return zero and do nothing else.
#[macro_export]
macro_rules! export_idle {
    ($($name:ident)*) => { $($crate::export_assembly!(stringify!($name), ["xor eax, eax", "ret"]);)* };
}

/// Exports the hooks that mean nothing to librace, so that programs that call them link.
#[macro_export]
macro_rules! export_ignored_hooks {
    () => {
        $crate::export_idle! {
            __tsan_atomic_signal_fence __tsan_flush_memory __tsan_external_assign_tag
            __tsan_external_register_header __tsan_external_register_tag __tsan_default_options
            __tsan_default_suppressions __tsan_on_report __tsan_get_current_report
            __sanitizer_cov_trace_pc_guard __sanitizer_cov_trace_pc_guard_init
            __sanitizer_print_stack_trace __sanitizer_set_death_callback __sanitizer_set_report_fd
            __sanitizer_set_report_path __sanitizer_get_report_path __sanitizer_report_error_summary
            __sanitizer_sandbox_on_notify __sanitizer_install_malloc_and_free_hooks
            AnnotateCondVarSignal AnnotateCondVarSignalAll AnnotateCondVarWait AnnotateEnableRaceDetection
            AnnotateExpectRace AnnotateFlushExpectedRaces AnnotateFlushState AnnotateMemoryIsInitialized
            AnnotateMemoryIsUninitialized AnnotateMutexIsNotPHB AnnotateMutexIsUsedAsCondVar AnnotateNoOp
            AnnotatePCQCreate AnnotatePCQDestroy AnnotatePublishMemoryRange AnnotateTraceMemory
            AnnotateUnpublishMemoryRange RunningOnValgrind
            __sanitizer_cov_dump __sanitizer_cov_reset __sanitizer_dump_coverage __sanitizer_free_hook
            __sanitizer_malloc_hook __sanitizer_ignore_free_hook __sanitizer_purge_allocator
            __sanitizer_get_current_allocated_bytes __sanitizer_get_free_bytes __sanitizer_get_heap_size
            __sanitizer_get_unmapped_bytes __sanitizer_get_allocated_begin __sanitizer_get_module_and_offset_for_pc
            __sanitizer_weak_hook_memcmp __sanitizer_weak_hook_memmem __sanitizer_weak_hook_strcasecmp
            __sanitizer_weak_hook_strcasestr __sanitizer_weak_hook_strcmp __sanitizer_weak_hook_strncasecmp
            __sanitizer_weak_hook_strncmp __sanitizer_weak_hook_strstr __ubsan_default_options
            __tsan_check_no_mutexes_held __tsan_get_alloc_stack __tsan_get_report_data __tsan_get_report_loc
            __tsan_get_report_loc_object_type __tsan_get_report_mop __tsan_get_report_mutex __tsan_get_report_stack
            __tsan_get_report_tag __tsan_get_report_thread __tsan_get_report_unique_tid
        }
        $crate::export_ignored_system_calls!();

        // The allocator is the program's own, so what it can answer is passed on.
        $crate::export_assembly!("__sanitizer_get_allocated_size", ["jmp [rip + malloc_usable_size@GOTPCREL]"]);
        $crate::export_assembly!("__sanitizer_get_allocated_size_fast", ["jmp [rip + malloc_usable_size@GOTPCREL]"]);
        $crate::export_assembly!("__sanitizer_get_estimated_allocated_size", ["mov rax, rdi", "ret"]);
        $crate::export_assembly!("__sanitizer_get_ownership", ["xor eax, eax", "test rdi, rdi", "setnz al", "ret"]);

        #[unsafe(no_mangle)]
        extern "C" fn __sanitizer_acquire_crash_state() -> i32 {
            static IS_TAKEN: core::sync::atomic::AtomicBool = core::sync::atomic::AtomicBool::new(false);
            (!IS_TAKEN.swap(true, core::sync::atomic::Ordering::Relaxed)).into()
        }

        // Symbols are the analyzer's business, so these give an empty list.
        $crate::export_assembly!("__sanitizer_symbolize_pc", ["test rcx, rcx", "jz 2f", "mov byte ptr [rdx], 0", "2: ret"]);
        $crate::export_assembly!("__sanitizer_symbolize_global", ["test rcx, rcx", "jz 2f", "mov byte ptr [rdx], 0", "2: ret"]);

        // Programs that were linked for an earlier layout of the filter are told that there is none.
        $crate::export_idle! {
            __librace_v1_filter_offset __librace_v1_missed_read1 __librace_v1_missed_read2
            __librace_v1_missed_read4 __librace_v1_missed_read8 __librace_v1_missed_read16
            __librace_v1_missed_write1 __librace_v1_missed_write2 __librace_v1_missed_write4
            __librace_v1_missed_write8 __librace_v1_missed_write16
        }

        #[unsafe(no_mangle)]
        extern "C" fn ValgrindSlowdown() -> f64 {
            10.0
        }

        #[unsafe(no_mangle)]
        extern "C" fn ThreadSanitizerQuery(_query: *const u8) -> *const core::ffi::c_char {
            c"0".as_ptr()
        }

        $crate::export_assembly!("__sanitizer_unaligned_load16", ["movzx eax, word ptr [rdi]", "ret"]);
        $crate::export_assembly!("__sanitizer_unaligned_load32", ["mov eax, [rdi]", "ret"]);
        $crate::export_assembly!("__sanitizer_unaligned_load64", ["mov rax, [rdi]", "ret"]);
        $crate::export_assembly!("__sanitizer_unaligned_store16", ["mov [rdi], si", "ret"]);
        $crate::export_assembly!("__sanitizer_unaligned_store32", ["mov [rdi], esi", "ret"]);
        $crate::export_assembly!("__sanitizer_unaligned_store64", ["mov [rdi], rsi", "ret"]);
    };
}
