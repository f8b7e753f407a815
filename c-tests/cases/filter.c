// What the in-process filter must not hide. A thread's first events take a slower path, so each case warms up.
#include "test.h"
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>

static _Alignas(256) char bytes[1024];
static atomic_long own_flag, shared_flag;
static void release(long times) {
    while (times--) atomic_store_explicit(&own_flag, 1, memory_order_release);
}
#define WARM_UP release(3000)
// The compiler takes these to be aligned to their size, or to eight bytes.
typedef int __attribute__((may_alias)) word;
typedef long __attribute__((vector_size(16), aligned(8), may_alias)) pair;
APART void write_word(long offset) { *(word *)(bytes + offset) = 1; }
static volatile long misaligned_offset = 66;

static void write_misaligned(void) {
    WARM_UP, write_word(64), write_word(72);
    *(word *)(bytes + misaligned_offset) = 2; // race(misaligned_word)
}
static void read_past_misaligned(void) { KEEP(bytes[70 - racy]); } // race(misaligned_word)
CASE(misaligned_word) { in_turn(write_misaligned, read_past_misaligned); }

static void write_across_spans(void) {
    WARM_UP, write_word(248), write_word(252), write_word(256);
    *(pair *)(bytes + 248) = (pair){1, 2}; // race(words_across_two_spans)
}
static void read_past_pair(void) { KEEP(bytes[264 - racy]); } // race(words_across_two_spans)
CASE(words_across_two_spans) { in_turn(write_across_spans, read_past_pair); }

static void read_then_write(void) {
    WARM_UP, KEEP(*(word *)(bytes + 8)), write_word(12);
    *(word *)(bytes + 8) = 3; // race(write_after_read)
}
static void read_either_word(void) { KEEP(bytes[racy ? 8 : 4]); } // race(write_after_read)
CASE(write_after_read) { in_turn(read_then_write, read_either_word); }

#define USE_AFTER_FREE(name, type, index) \
    CASE(name) { \
        WARM_UP; \
        type *volatile block = calloc(1000, 1); \
        for (int round = 0; round < 2; round++) { \
            KEEP(block[index]); \
            if (racy && round == 0) free(block); \
        } \
    }
USE_AFTER_FREE(first_word_after_free, int, 0) // use-after-free(*)
USE_AFTER_FREE(middle_word_after_free, int, 120) // use-after-free(*)
USE_AFTER_FREE(last_word_after_free, int, 249) // use-after-free(*)
USE_AFTER_FREE(last_byte_after_free, char, 999) // use-after-free(*)

// Segments are told apart by 17 bits.
static void write_after_a_whole_cycle(void) {
    WARM_UP, write_word(0), write_word(512), release((1 << 17) - 2);
    atomic_store_explicit(&shared_flag, 1, memory_order_release);
    if (racy) *(word *)bytes = 2; // race(segment_numbers_come_round)
    release(1);
    if (racy) *(word *)(bytes + 512) = 2; // race(segment_numbers_come_round)
}
static void acquire_and_read(void) {
    CHECK(atomic_load_explicit(&shared_flag, memory_order_acquire));
    KEEP(bytes[0] + bytes[512]); // race(segment_numbers_come_round)
}
CASE(segment_numbers_come_round) { in_turn(write_after_a_whole_cycle, acquire_and_read); }

static sigjmp_buf after_fault;
static void leave_fault(int number) { siglongjmp(after_fault, number); }
static void fault_then_write(void) {
    static const unsigned long wild[] = {0, 0xdeadbeefdeadbee8, 0x4141414141414140, -8ul};
    WARM_UP, signal(SIGSEGV, leave_fault), signal(SIGBUS, leave_fault);
    for (volatile int index = 0; index < 4; index++) {
        if (!sigsetjmp(after_fault, 1)) *(volatile long *)wild[index] = 1;
    }
    write_payload();
}
static void read_if_racy(void) { if (racy) read_payload(); }
CASE(checking_outlives_wild_pointers) { in_turn(fault_then_write, read_if_racy); } // races on the payload
