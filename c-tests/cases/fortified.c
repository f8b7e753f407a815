// The `_chk` forms that fortified builds call.
// flags: -O2 -U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2
#include "test.h"

static char text[64] = "abcdefg", buffer[64];
static volatile size_t five = 5;
static volatile int last;

static void write_target(void) { buffer[last + !racy] = 0; } // race(*)

#define FILLS(name, last_index, call) \
    static void name##_caller(void) { KEEP((long)(call)); } \
    CASE(name) { last = last_index, in_turn(name##_caller, write_target); }

FILLS(checked_memcpy, 4, memcpy(buffer, text, five)) // race(*)
FILLS(checked_memset, 4, memset(buffer, 1, five)) // race(*)
FILLS(checked_strcpy, 7, strcpy(buffer, text)) // race(*)
FILLS(checked_sprintf, 1, sprintf(buffer, "%zu", five)) // race(*)
FILLS(checked_snprintf, 1, snprintf(buffer, five, "%zu", five)) // race(*)
FILLS(checked_fread, 4, fread(buffer, 1, five, fopen("/dev/zero", "r"))) // race(*)

// gcc would expand these in line, after it has instrumented the code.
FILLS(checked_memcpy_of_known_size, 47, memcpy(buffer, text, 48)) // race(*)
FILLS(checked_memcpy_of_a_word, 7, memcpy(buffer, text, 8)) // race(*)
FILLS(checked_memcpy_of_a_literal, 3, memcpy(buffer, "abcd", 4)) // race(*)
FILLS(checked_memset_of_known_size, 39, memset(buffer, 1, 40)) // race(*)
FILLS(checked_strcpy_of_a_literal, 5, strcpy(buffer, "abcde")) // race(*)
FILLS(checked_sprintf_of_a_literal, 5, sprintf(buffer, "abcde")) // race(*)
FILLS(built_in_memcpy, 23, __builtin_memcpy(buffer, text, 24)) // race(*)
FILLS(built_in_memcpy_of_a_word, 15, __builtin_memcpy(buffer, text, 16)) // race(*)
FILLS(built_in_memmove, 23, __builtin_memmove(buffer, text, 24)) // race(*)
FILLS(built_in_memset, 1, __builtin_memset(buffer, 1, 2)) // race(*)
FILLS(built_in_strcpy, 5, __builtin_strcpy(buffer, "abcde")) // race(*)
