//! How a library function is interposed, unless it is as simple and as hot as `memcpy`.
//!
//! A shim in assembly saves the arguments in a [`Call`], runs a Rust hook, calls the real function and
//! runs another hook. No Rust frame is live during the real call, so exceptions, `pthread_exit` and
//! cancellation can pass through, and the shim's personality routine tells the hooks when they do.

use crate::real;

/// One call in progress. It lies at the shim's stack pointer, followed by the caller's return address.
#[repr(C)]
pub struct Call {
    /// The arguments after the sixth, as the real function will find them.
    pub stack_arguments: [u64; 8],
    pub arguments: [u64; 6],
    pub result: u64,
    /// The function to call. A hook may change it.
    pub target: u64,
    unwound: Option<fn(&mut Call)>,
    /// For `before` to pass things to `after`, or to the real function by address.
    pub scratch: [u64; 10],
    /// Where the caller's return address is.
    pub entry: *const u64,
    /// The first floating-point argument, which a hook's own code might overwrite.
    float: u64,
}

const _: () = assert!(size_of::<Call>() % 16 == 8, "keeps the stack aligned");

impl Call {
    /// A call that the program only tells of. `entry` is where its caller's address is.
    pub fn described(arguments: [u64; 6], result: u64, entry: *const u64) -> Self {
        Self {
            stack_arguments: [0; 8],
            arguments,
            result,
            target: 0,
            unwound: None,
            scratch: [0; 10],
            entry,
            float: 0,
        }
    }

    #[inline(always)]
    pub fn caller(&self) -> u64 {
        // SAFETY: the shim's own return address.
        unsafe { *self.entry }
    }

    /// An integer or pointer argument as the caller passed it, however many came before.
    ///
    /// # Safety
    /// The caller passed that many.
    pub unsafe fn argument(&self, index: usize) -> u64 {
        // SAFETY: arguments after the sixth follow the return address.
        self.arguments.get(index).copied().unwrap_or_else(|| unsafe { *self.entry.add(index - 5) })
    }

    /// Copies the caller's stack arguments to where a wrapped call needs them.
    ///
    /// # Safety
    /// The caller's stack has that many words.
    pub unsafe fn forward_stack_arguments(&mut self, count: usize) {
        for index in 0..count {
            // SAFETY: the caller vouches for the count.
            self.stack_arguments[index] = unsafe { self.argument(6 + index) };
        }
    }

    /// The result of a function that returns `int`.
    #[inline(always)]
    pub fn status(&self) -> i32 {
        self.result as i32
    }
}

/// What the shim does after the first hook.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Then {
    /// Jump to the target, leaving no frame behind.
    Leave = 0,
    /// Call the target, then the second hook.
    Wrap = 1,
    /// Return `result` without calling anything.
    Return = 2,
}

#[derive(Clone, Copy)]
pub struct Hooks {
    before: fn(&mut Call) -> Then,
    after: fn(&mut Call),
    unwound: Option<fn(&mut Call)>,
    is_linked: bool,
}

/// For a function whose first hook says all there is to say.
pub const fn before(hook: fn(&mut Call) -> Then) -> Hooks {
    around(hook, |_| {})
}

pub const fn after(hook: fn(&mut Call)) -> Hooks {
    around(|_| Then::Wrap, hook)
}

pub const fn around(before: fn(&mut Call) -> Then, after: fn(&mut Call)) -> Hooks {
    Hooks { before, after, unwound: None, is_linked: false }
}

impl Hooks {
    /// Runs the second hook also when the call is left by an exception or by cancellation.
    pub const fn even_if_unwound(self) -> Self {
        Self { unwound: Some(self.after), ..self }
    }

    /// See [`interpose_linked`].
    pub const fn linked(self) -> Self {
        Self { is_linked: true, ..self }
    }

    #[inline(always)]
    pub fn enter(self, call: &mut Call, target: u64) -> Then {
        call.target = if self.is_linked { call.arguments[5] } else { target };
        call.unwound = self.unwound;
        call.result = 0;
        (self.before)(call)
    }

    #[inline(always)]
    pub fn exit(self, call: &mut Call) {
        (self.after)(call);
    }
}

/// Called by the unwinder for each shim that it passes.
pub extern "C" fn personality(
    _version: i32,
    actions: i32,
    _class: u64,
    _exception: u64,
    context: u64,
) -> i32 {
    const CLEANUP_PHASE: i32 = 2;
    const CONTINUE_UNWINDING: i32 = 8;
    let frame_address = real!(_Unwind_GetCFA);
    if actions & CLEANUP_PHASE != 0 && frame_address.if_present().is_some() {
        // SAFETY: for a frame in mid-call the unwinder gives its stack pointer, where the `Call` is.
        let call = unsafe { &mut *(frame_address.call([context]) as *mut Call) };
        if let Some(hook) = call.unwound.take() {
            hook(call);
        }
    }
    CONTINUE_UNWINDING
}

const fn are_same(one: &[u8], other: &[u8]) -> bool {
    match (one, other) {
        ([first, one @ ..], [second, other @ ..]) => *first == *second && are_same(one, other),
        _ => one.is_empty() && other.is_empty(),
    }
}

/// Each shim looks its own name up as it is compiled.
pub const fn look_up<T: Copy>(mut table: &[(&[&str], T)], name: &str) -> Option<T> {
    while let [(names, value), later @ ..] = table {
        let mut names = *names;
        while let [first, others @ ..] = names {
            if are_same(first.as_bytes(), name.as_bytes()) {
                return Some(*value);
            }
            names = others;
        }
        table = later;
    }
    None
}

/// Defines a shim with the given visibility and attributes. `$target` is the function it stands before.
macro_rules! shim {
    ($(#[$attribute:meta])* $visibility:vis fn $name:ident, $target:expr, $hooks:expr) => {
        $(#[$attribute])*
        #[unsafe(naked)]
        $visibility unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".p2align 4",
                ".cfi_startproc",
                ".cfi_personality 0x1b, {personality}",
                $crate::unless_relocated!(),
                "mov rax, rsp",
                "sub rsp, {size}",
                ".cfi_adjust_cfa_offset {size}",
                "mov [rsp + {entry}], rax",
                "mov qword ptr [rsp + {unwound}], 0",
                "mov [rsp + 64], rdi", "mov [rsp + 72], rsi", "mov [rsp + 80], rdx",
                "mov [rsp + 88], rcx", "mov [rsp + 96], r8", "mov [rsp + 104], r9",
                "movq [rsp + {float}], xmm0",
                "mov rdi, rsp",
                "call {enter}",
                "movq xmm0, [rsp + {float}]",
                "mov rdi, [rsp + 64]", "mov rsi, [rsp + 72]", "mov rdx, [rsp + 80]",
                "mov rcx, [rsp + 88]", "mov r8, [rsp + 96]", "mov r9, [rsp + 104]",
                "mov r11, [rsp + {target}]",
                "cmp eax, 1",
                // No vector registers, should the target be variadic.
                "mov eax, 0",
                "jb 3f",
                "ja 2f",
                "call r11",
                "mov [rsp + {result}], rax",
                "mov qword ptr [rsp + {unwound}], 0",
                "mov rdi, rsp",
                "call {exit}",
                "2: mov rax, [rsp + {result}]",
                "add rsp, {size}",
                ".cfi_adjust_cfa_offset -{size}",
                "ret",
                ".cfi_adjust_cfa_offset {size}",
                "3: add rsp, {size}",
                ".cfi_adjust_cfa_offset -{size}",
                "jmp r11",
                ".cfi_endproc",
                size = const size_of::<$crate::interpose::shim::Call>(),
                entry = const core::mem::offset_of!($crate::interpose::shim::Call, entry),
                target = const core::mem::offset_of!($crate::interpose::shim::Call, target),
                result = const core::mem::offset_of!($crate::interpose::shim::Call, result),
                unwound = const $crate::interpose::shim::UNWOUND,
                float = const $crate::interpose::shim::FLOAT,
                ready = sym $crate::record::local::IS_RELOCATED, early = sym $crate::loader::early::pass_on,
                personality = sym $crate::interpose::shim::personality,
                enter = sym $name::first_hook,
                exit = sym $name::second_hook,
            )
        }

        /// Only a place for the two hooks, named like the shim.
        #[allow(non_camel_case_types, dead_code)]
        struct $name {}

        impl $name {
            const HOOKS: $crate::interpose::shim::Hooks = $hooks;

            extern "C" fn first_hook(call: &mut $crate::interpose::shim::Call) -> $crate::interpose::shim::Then {
                use $crate::interpose::shim::look_up;
                match const { look_up($crate::steer::turns::RULES, stringify!($name)) } {
                    Some(rule) if $crate::steer::turns::is_on() => $crate::steer::turns::control(rule, Self::HOOKS, call, $target),
                    _ => {
                        let then = Self::HOOKS.enter(call, $target);
                        if let Some(reason) = const { look_up($crate::interpose::PLAIN_WAITS, stringify!($name)) } {
                            $crate::interpose::note_wait(reason, call.arguments[0], call.caller());
                        }
                        then
                    }
                }
            }

            extern "C" fn second_hook(call: &mut $crate::interpose::shim::Call) {
                Self::HOOKS.exit(call);
            }
        }
    };
}
pub(crate) use shim;

pub const UNWOUND: usize = core::mem::offset_of!(Call, unwound);
pub const FLOAT: usize = core::mem::offset_of!(Call, float);
const _: () = assert!(core::mem::offset_of!(Call, arguments) == 64);

/// Interposes each named function with the given [`Hooks`].
macro_rules! interpose {
    ($($($name:ident)+ => $hooks:expr;)*) => {$($(
        $crate::interpose::shim::shim!(#[unsafe(no_mangle)] fn $name, $crate::real!($name).address(), $hooks);
    )+)*};
}
pub(crate) use interpose;

/// The same for functions of libstdc++, which may be linked into the program. `hooks/static_cxx.s` then calls
/// `__librace_linked_NAME`, with the function in the sixth argument and `__cxa_get_globals` in the fifth.
macro_rules! interpose_linked {
    ($($name:ident => $hooks:expr;)*) => {$(
        $crate::interpose::shim::interpose!($name => $hooks;);
        const _: () = {
            $crate::interpose::shim::shim!(
                #[unsafe(export_name = concat!("__librace_linked_", stringify!($name)))] fn linked, 0,
                $crate::interpose::shim::Hooks::linked($hooks)
            );
        };
    )*};
}
pub(crate) use interpose_linked;

/// The same for functions that wrap system calls. Those named in brackets get the same hooks when they are
/// made through `syscall`, which asks the `hooks_of_system_call` that this defines.
macro_rules! interpose_system_calls {
    ($($($name:ident)* [$($number:ident)*] => $hooks:expr;)*) => {
        $($($crate::interpose::shim::interpose!($name => $hooks;);)*)*

        pub fn hooks_of_system_call(number: i64) -> Option<$crate::interpose::shim::Hooks> {
            $(if false $(|| number == libc::$number)* {
                return Some(const { $hooks });
            })*
            None
        }
    };
}
pub(crate) use interpose_system_calls;

/// Defines a function to hand to a library in place of the program's callback. Its first hook sets the target.
macro_rules! callback {
    ($($name:ident => $hooks:expr;)*) => { $($crate::interpose::shim::shim!(fn $name, 0, $hooks);)* };
}
pub(crate) use callback;
