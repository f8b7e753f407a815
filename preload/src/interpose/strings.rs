//! The memory that `mem*` and `str*` touch for an instrumented caller: the bytes that they must look at
//! to do their job, however many more a vectorised version reads. A `_chk` form has the same first
//! arguments as its plain one.

use librace_events::AccessKind;
use librace_hooks::export_assembly;

use super::shim::{Call, Then, around, before, interpose};
use super::{if_checked, length_within, peek, size_of_text};
use crate::loader::{Symbol, modules};
use crate::real;
use crate::record::{is_filtered_out, touch};

const WIDE: u64 = size_of::<libc::wchar_t>() as u64;

/// Hooks for a function whose accesses follow from its first three arguments.
macro_rules! touches {
    (|$call:ident, $arguments:pat_param| $body:expr) => {
        before(|$call| {
            if $call.is_checked() {
                let $arguments = [$call.arguments[0], $call.arguments[1], $call.arguments[2]];
                $body;
            }
            Then::Leave
        })
    };
}

/// The same for the functions that are called most. They take three arguments and run none of the
/// program's code, so they can do without a shim.
macro_rules! touches_directly {
    ($($real:ident: $($name:ident)+ => |$arguments:pat_param| [$($kind:ident $address:ident),+] $size:ident;)*) => {$(
        const _: () = {
            #[inline(always)]
            fn target() -> &'static Symbol {
                real!($real)
            }

            /// It leaves only by tail calls, and so needs no registers saved.
            extern "C" fn hook(a: u64, b: u64, c: u64, caller: u64) -> u64 {
                let $arguments = [a, b, c];
                if is_filtered_out([$((AccessKind::$kind, $address)),+], $size) && let Some(real) = target().if_resolved() {
                    // SAFETY: the program's own call.
                    return unsafe { real(a, b, c) };
                }
                record_and_call(a, b, c, caller)
            }

            #[inline(never)]
            extern "C" fn record_and_call(a: u64, b: u64, c: u64, caller: u64) -> u64 {
                if modules::is_checked(caller) {
                    let $arguments = [a, b, c];
                    $(touch(AccessKind::$kind, $address, $size, caller);)+
                }
                // SAFETY: the program's own call.
                unsafe { target().call([a, b, c]) }
            }
            $(export_assembly!(stringify!($name), [$crate::unless_relocated!(), "mov rcx, [rsp]", "jmp {hook}"], hook = sym hook,
                ready = sym $crate::record::local::IS_RELOCATED, early = sym $crate::loader::early::pass_on);)+
        };
    )*};
}

touches_directly! {
    memcpy: memcpy __tsan_memcpy => |[to, from, size]| [Read from, Write to] size;
    memmove: memmove __tsan_memmove => |[to, from, size]| [Read from, Write to] size;
    memset: memset __tsan_memset => |[to, _, size]| [Write to] size;
    memcmp: memcmp => |[left, right, size]| [Read left, Read right] size;
    bcmp: bcmp => |[left, right, size]| [Read left, Read right] size;
}

interpose! {
    mempcpy __memcpy_chk __memmove_chk __mempcpy_chk => touches!(|call, [to, from, size]| call.copies(to, from, size));
    __memset_chk => touches!(|call, [to, _, size]| call.writes(to, size));
    wmemcpy wmemmove __wmemcpy_chk __wmemmove_chk => touches!(|call, [to, from, count]| call.copies(to, from, count.wrapping_mul(WIDE)));
    wmemset __wmemset_chk => touches!(|call, [to, _, count]| call.writes(to, count.wrapping_mul(WIDE)));
    qsort qsort_r => touches!(|call, [items, count, size]| call.writes(items, if count > 1 { count.wrapping_mul(size) } else { 0 }));
    bcopy => touches!(|call, [from, to, size]| call.copies(to, from, size));
    bzero explicit_bzero __explicit_bzero_chk => touches!(|call, [to, size, _]| call.writes(to, size));
    __memcmpeq => touches!(|call, [left, right, size]| call.reads_both(left, right, size));
    memchr => around(if_checked, |call| call.reads_to_match(1, || call.arguments[2]));
    rawmemchr strchrnul => around(if_checked, |call| call.reads_to_match(1, || 0));
    memrchr => around(if_checked, |call| {
        let start = call.result.max(call.arguments[0]);
        call.reads(start, call.arguments[0] + call.arguments[2] - start);
    });
    memmem => around(if_checked, |call| {
        call.reads(call.arguments[2], call.arguments[3]);
        call.reads_to_match(call.arguments[3], || call.arguments[1]);
    });
    memccpy => around(if_checked, |call| {
        let [to, from, _, limit, ..] = call.arguments;
        call.copies(to, from, if call.result == 0 { limit } else { call.result - to });
    });

    strlen => around(if_checked, |call| call.reads(call.arguments[0], call.result + 1));
    strnlen => around(if_checked, |call| call.reads(call.arguments[0], call.arguments[1].min(call.result + 1)));
    strcpy stpcpy __strcpy_chk __stpcpy_chk => touches!(|call, [to, from, _]| call.copies(to, from, size_of_text(from)));
    strncpy stpncpy __strncpy_chk __stpncpy_chk => touches!(|call, [to, from, size]| {
        call.reads_text_within(from, size);
        call.writes(to, size);
    });
    strcat __strcat_chk => touches!(|call, [to, from, _]| call.appends(to, from, u64::MAX));
    strncat __strncat_chk => touches!(|call, [to, from, limit]| call.appends(to, from, limit));
    strcmp => touches!(|call, [left, right, _]| call.compares(left, right, u64::MAX, |byte| byte));
    strncmp => touches!(|call, [left, right, limit]| call.compares(left, right, limit, |byte| byte));
    strcasecmp => touches!(|call, [left, right, _]| call.compares(left, right, u64::MAX, |byte| byte.to_ascii_lowercase()));
    strncasecmp => touches!(|call, [left, right, limit]| call.compares(left, right, limit, |byte| byte.to_ascii_lowercase()));
    strcoll => touches!(|call, [left, right, _]| [left, right].into_iter().for_each(|text| call.reads_text(text)));
    strchr index => around(if_checked, |call| call.reads_to_match(1, || size_of_text(call.arguments[0])));
    strrchr rindex => touches!(|call, [text, _, _]| call.reads_text(text));
    strstr strcasestr => around(if_checked, |call| {
        call.reads_text(call.arguments[1]);
        call.reads_to_match(size_of_text(call.arguments[1]) - 1, || size_of_text(call.arguments[0]));
    });
    strpbrk => around(if_checked, |call| {
        call.reads_text(call.arguments[1]);
        call.reads_to_match(1, || size_of_text(call.arguments[0]));
    });
    strspn strcspn => around(if_checked, |call| {
        call.reads_text(call.arguments[1]);
        call.reads(call.arguments[0], call.result + 1);
    });
    strtok_r __strtok_r => touches!(|call, [_, _, position]| call.writes(position, 8));
    strftime => around(if_checked, |call| {
        call.reads(call.arguments[3], size_of::<libc::tm>() as u64);
        call.writes(call.arguments[0], call.result + u64::from(call.result != 0));
    });
    gmtime_r localtime_r => touches!(|call, [_, result, _]| call.writes(result, size_of::<libc::tm>() as u64));
    strdup => around(if_checked, |call| call.duplicated(u64::MAX));
    strndup => around(if_checked, |call| call.duplicated(call.arguments[1]));
}

impl Call {
    #[inline(always)]
    fn copies(&self, to: u64, from: u64, size: u64) {
        self.reads(from, size);
        self.writes(to, size);
    }

    fn reads_both(&self, left: u64, right: u64, size: u64) {
        self.reads(left, size);
        self.reads(right, size);
    }

    pub(super) fn reads_text(&self, text: u64) {
        self.reads(text, size_of_text(text));
    }

    pub(super) fn reads_text_within(&self, text: u64, limit: u64) {
        self.reads(text, limit.min(length_within(text, limit) + 1));
    }

    /// A search reads up to the end of what it found, or everything if it found nothing.
    fn reads_to_match(&self, match_size: u64, whole: impl FnOnce() -> u64) {
        let start = self.arguments[0];
        self.reads(start, if self.result == 0 { whole() } else { self.result - start + match_size });
    }

    fn duplicated(&self, limit: u64) {
        if self.result != 0 {
            self.reads_text_within(self.arguments[0], limit);
            self.writes(self.result, size_of_text(self.result));
        }
    }

    fn appends(&self, to: u64, from: u64, limit: u64) {
        self.reads_text(to);
        self.reads_text_within(from, limit);
        self.writes(to + size_of_text(to) - 1, length_within(from, limit) + 1);
    }

    fn compares(&self, left: u64, right: u64, limit: u64, fold: fn(u8) -> u8) {
        let ends = |&at: &u64| peek::<u8>(left + at) == 0 || fold(peek(left + at)) != fold(peek(right + at));
        self.reads_both(left, right, (0..limit).find(ends).map_or(limit, |last| last + 1));
    }
}
