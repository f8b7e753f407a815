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
