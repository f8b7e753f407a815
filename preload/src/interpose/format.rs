//! The `printf` family: the strings that a format reads, and the buffer that it fills.

use super::kernel::Descriptor;
use super::shim::{Call, Then, around, shim};
use super::{handlers, peek, size_of_text};
use crate::real;

/// The x86-64 `va_list`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Arguments {
    integer_offset: u32,
    float_offset: u32,
    overflow: u64,
    saved: u64,
}

const SAVED_INTEGERS: u32 = 48;
const SAVED_REGISTERS: u32 = 176;

impl Arguments {
    fn integer(&mut self) -> u64 {
        if self.integer_offset < SAVED_INTEGERS {
            self.integer_offset += 8;
            return peek(self.saved + u64::from(self.integer_offset) - 8);
        }
        self.overflow += 8;
        peek(self.overflow - 8)
    }

    fn skip_float(&mut self, long: bool) {
        if long {
            self.overflow = self.overflow.next_multiple_of(16) + 16;
        } else if self.float_offset < SAVED_REGISTERS {
            self.float_offset += 16;
        } else {
            self.overflow += 8;
        }
    }
}

/// Where a function puts its text.
#[derive(Clone, Copy)]
enum Output {
    Stdout,
    /// The first argument is a `FILE`.
    Stream,
    /// The first argument is a descriptor.
    Descriptor,
    Buffer,
    /// The second argument is the buffer's size.
    Limited,
    /// The first argument receives a new block.
    Allocated,
}

/// Interposes a variadic function and its `va_list` twin, whose list follows the format. The variadic
/// stub builds the list and calls a second copy of the twin's shim, which takes the stub's caller as
/// its own.
macro_rules! formatters {
    ($($variadic:ident $listed:ident: $output:ident, format $format:literal, list $register:literal;)*) => {$(
        shim!(#[unsafe(no_mangle)] fn $listed, real!($listed).address(),
            around(|call| start(call, $format, Output::$output), |call| finish(call, Output::$output)));
        shim!(fn $variadic, real!($listed).address(), around(
            |call| {
                call.entry = call.entry.wrapping_byte_add(8 + STUB_FRAME);
                start(call, $format, Output::$output)
            },
            |call| finish(call, Output::$output),
        ));
        librace_hooks::export_assembly!(stringify!($variadic), [
            "sub rsp, {frame}",
            ".cfi_adjust_cfa_offset {frame}",
            "mov [rsp], rdi", "mov [rsp + 8], rsi", "mov [rsp + 16], rdx",
            "mov [rsp + 24], rcx", "mov [rsp + 32], r8", "mov [rsp + 40], r9",
            ".irp index, 0, 1, 2, 3, 4, 5, 6, 7",
            "movups [rsp + 48 + 16 * \\index], xmm\\index",
            ".endr",
            "mov dword ptr [rsp + 176], 8 * ({format} + 1)",
            "mov dword ptr [rsp + 180], 48",
            "lea rax, [rsp + {frame} + 8]",
            "mov [rsp + 184], rax",
            "mov [rsp + 192], rsp",
            concat!("lea ", $register, ", [rsp + 176]"),
            "call {shim}",
            "add rsp, {frame}",
            ".cfi_adjust_cfa_offset -{frame}",
            "ret",
        ], frame = const STUB_FRAME, format = const $format, shim = sym $variadic);
    )*};
}

const STUB_FRAME: usize = SAVED_REGISTERS as usize + size_of::<Arguments>();

formatters! {
    printf vprintf: Stdout, format 0, list "rsi";
    fprintf vfprintf: Stream, format 1, list "rdx";
    dprintf vdprintf: Descriptor, format 1, list "rdx";
    sprintf vsprintf: Buffer, format 1, list "rdx";
    snprintf vsnprintf: Limited, format 2, list "rcx";
    asprintf vasprintf: Allocated, format 1, list "rdx";
    __printf_chk __vprintf_chk: Stdout, format 1, list "rdx";
    __fprintf_chk __vfprintf_chk: Stream, format 2, list "rcx";
    __dprintf_chk __vdprintf_chk: Descriptor, format 2, list "rcx";
    __sprintf_chk __vsprintf_chk: Buffer, format 3, list "r8";
    __snprintf_chk __vsnprintf_chk: Limited, format 4, list "r9";
    __asprintf_chk __vasprintf_chk: Allocated, format 2, list "rcx";
}

fn start(call: &mut Call, format: usize, output: Output) -> Then {
    let is_checked = call.is_checked() && call.arguments[format] != 0;
    if is_checked {
        call.reads_text(call.arguments[format]);
        // SAFETY: the function is about to read the same string.
        let text = unsafe { crate::sys::c_text(call.arguments[format] as _) };
        read_strings(call, text, peek(call.arguments[format + 1]));
    }
    match output {
        Output::Stdout => handlers::unsafe_call(|| call.caller()),
        Output::Stream => {
            call.uses_stream(librace_events::AccessKind::Read, 0);
            handlers::unsafe_call(|| call.caller());
        }
        Output::Descriptor => Descriptor::new(call.arguments[0]).send(call.caller()),
        _ if is_checked => return Then::Wrap,
        _ => {}
    }
    Then::Leave
}

/// Stops at numbered arguments and unknown conversions, after which the arguments' types are unknown.
fn read_strings(call: &Call, format: &[u8], mut arguments: Arguments) -> Option<()> {
    let mut bytes = format.iter().copied();
    loop {
        bytes.find(|&byte| byte == b'%')?;
        let (mut precision, mut longs) = (None::<u64>, 0);
        let conversion = loop {
            match bytes.next()? {
                b'.' => precision = Some(0),
                digit @ b'0'..=b'9' => {
                    precision =
                        precision.map(|sum| sum.saturating_mul(10).saturating_add((digit - b'0').into()))
                }
                // A numbered width has its number after the star.
                b'*' if bytes.clone().next()?.is_ascii_digit() => return None,
                b'*' => {
                    let number = u64::try_from(arguments.integer() as i32).ok();
                    precision = precision.and(number);
                }
                b'l' => longs += 1,
                b'L' | b'q' => longs += 2,
                b'-' | b'+' | b' ' | b'#' | b'\'' | b'I' | b'h' | b'j' | b'z' | b'Z' | b't' => {}
                conversion => break conversion,
            }
        };
        match conversion {
            b'%' | b'm' => {}
            b's' if longs == 0 => match arguments.integer() {
                0 => {}
                text => call.reads_text_within(text, precision.unwrap_or(u64::MAX)),
            },
            b'd' | b'i' | b'o' | b'u' | b'x' | b'X' | b'c' | b'C' | b'p' | b'n' | b's' | b'S' => {
                _ = arguments.integer()
            }
            b'e' | b'E' | b'f' | b'F' | b'g' | b'G' | b'a' | b'A' => arguments.skip_float(longs > 1),
            _ => return None,
        }
    }
}

fn finish(call: &Call, output: Output) {
    let ([buffer, limit, ..], Ok(length)) = (call.arguments, u64::try_from(call.status())) else { return };
    match output {
        Output::Stdout | Output::Stream | Output::Descriptor => {}
        Output::Buffer => call.writes(buffer, length + 1),
        Output::Limited => call.writes(buffer, limit.min(length + 1)),
        Output::Allocated => {
            call.writes(buffer, 8);
            call.writes(peek(buffer), size_of_text(peek(buffer)));
        }
    }
}
