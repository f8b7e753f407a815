//! The program's buffers that stdio reads and fills. A stream's own lock orders nothing here: two
//! threads that both print are no more synchronised for it.

use super::shim::{Call, Then, around, before, interpose};
use super::{if_checked, peek, size_of_text};

interpose! {
    fread fread_unlocked => around(if_checked, |call| call.writes(call.arguments[0], call.result * call.arguments[1]));
    __fread_chk __fread_unlocked_chk
        => around(if_checked, |call| call.writes(call.arguments[0], call.result * call.arguments[2]));
    fwrite fwrite_unlocked => around(if_checked, |call| call.reads(call.arguments[0], call.result * call.arguments[1]));
    fgets fgets_unlocked __fgets_chk __fgets_unlocked_chk => around(if_checked, |call| {
        if call.result != 0 {
            call.writes(call.result, size_of_text(call.result));
        }
    });
    getline getdelim __getdelim => around(if_checked, |call| {
        if call.result as i64 >= 0 {
            call.writes(peek(call.arguments[0]), call.result + 1);
        }
    });
    puts fputs fputs_unlocked => before(reads_first_argument);
}

fn reads_first_argument(call: &mut Call) -> Then {
    if call.is_checked() {
        call.reads_text(call.arguments[0]);
    }
    Then::Leave
}
