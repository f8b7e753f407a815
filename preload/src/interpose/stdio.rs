//! The program's buffers that stdio reads and fills. A stream's own lock orders nothing here: two
//! threads that both print are no more synchronised for it.

use librace_events::AccessKind;

use super::shim::{Call, Then, around, before, interpose};
use super::{handlers, if_checked, peek, size_of_text};

/// Of `_IO_read_ptr` and `_IO_write_ptr`, which the inline forms of `getc_unlocked` and `putc_unlocked` move.
const READ_POINTER: u64 = 8;
const WRITE_POINTER: u64 = 40;

unsafe extern "C" {
    static stdin: u64;
    static stdout: u64;
}

interpose! {
    fread => around(|call| using_stream(call, 3), |call| read_items(call, 1));
    __fread_chk => around(|call| using_stream(call, 4), |call| read_items(call, 2));
    fread_unlocked => around(|call| unlocked(call, 3, READ_POINTER), |call| read_items(call, 1));
    __fread_unlocked_chk => around(|call| unlocked(call, 4, READ_POINTER), |call| read_items(call, 2));
    fwrite => around(|call| using_stream(call, 3), wrote_items);
    fwrite_unlocked => around(|call| unlocked(call, 3, WRITE_POINTER), wrote_items);
    fgets => around(|call| using_stream(call, 2), read_line);
    __fgets_chk => around(|call| using_stream(call, 3), read_line);
    fgets_unlocked => around(|call| unlocked(call, 2, READ_POINTER), read_line);
    __fgets_unlocked_chk => around(|call| unlocked(call, 3, READ_POINTER), read_line);
    getline getdelim __getdelim => around(using_stdio, |call| {
        if call.result as i64 >= 0 {
            call.writes(peek(call.arguments[0]), call.result + 1);
        }
    });
    fputs => before(|call| {
        using_stream(call, 1);
        reads_first_argument(call)
    });
    puts => before(|call| {
        using_stdio(call);
        reads_first_argument(call)
    });
    fputs_unlocked => before(|call| {
        unlocked(call, 1, WRITE_POINTER);
        reads_first_argument(call)
    });
    fflush => before(|call| {
        using_stream(call, 0);
        Then::Leave
    });
    perror putchar => before(|call| {
        using_stdio(call);
        Then::Leave
    });

    getc_unlocked fgetc_unlocked => before(|call| moves(call, call.arguments[0], READ_POINTER));
    putc_unlocked fputc_unlocked => before(|call| moves(call, call.arguments[1], WRITE_POINTER));
    // SAFETY: reads a pointer, as the function is about to.
    getchar_unlocked => before(|call| moves(call, unsafe { stdin }, READ_POINTER));
    // SAFETY: as above.
    putchar_unlocked => before(|call| moves(call, unsafe { stdout }, WRITE_POINTER));
}

fn using_stdio(call: &mut Call) -> Then {
    handlers::unsafe_call(|| call.caller());
    if_checked(call)
}

fn using_stream(call: &mut Call, argument: usize) -> Then {
    call.uses_stream(AccessKind::Read, argument);
    using_stdio(call)
}

/// For a function that leaves the locking of the stream at this index to its caller.
fn unlocked(call: &mut Call, argument: usize, pointer: u64) -> Then {
    moves(call, call.arguments[argument], pointer);
    if_checked(call)
}

fn moves(call: &Call, stream: u64, pointer: u64) -> Then {
    if call.is_checked() {
        call.writes(stream + pointer, 8);
    }
    Then::Leave
}

fn read_items(call: &Call, size_argument: usize) {
    call.writes(call.arguments[0], call.result * call.arguments[size_argument]);
}

fn wrote_items(call: &mut Call) {
    call.reads(call.arguments[0], call.result * call.arguments[1]);
}

fn read_line(call: &mut Call) {
    if call.result != 0 {
        call.writes(call.result, size_of_text(call.result));
    }
}

fn reads_first_argument(call: &mut Call) -> Then {
    if call.is_checked() {
        call.reads_text(call.arguments[0]);
    }
    Then::Leave
}
