// Memory orders, release sequences and fences.
// flags: -mcx16
// Machine code does not show a memory order, or that a move on an atomic was not meant to be one.
// missed in a binary: relaxed_store, relaxed_load, misplaced_fence, failed_exchange_has_its_own_order
// missed in a binary: anothers_store_ends_sequence, atomic_against_plain
#include "test.h"

#define RELAXED __ATOMIC_RELAXED
#define ACQUIRE __ATOMIC_ACQUIRE
#define RELEASE __ATOMIC_RELEASE
#define STORE(value, order) __atomic_store_n(&flag, value, order)
#define AWAIT(value, order) while (__atomic_load_n(&flag, order) != value) sched_yield()
static int flag;

static int swap_if(int expected, int value, int success) {
    return success == ACQUIRE ? __atomic_compare_exchange_n(&flag, &expected, value, 0, ACQUIRE, RELAXED)
                              : __atomic_compare_exchange_n(&flag, &expected, value, 1, RELEASE, RELAXED);
}

HANDOFF(release_acquire, , STORE(1, RELEASE), AWAIT(1, ACQUIRE))
HANDOFF(release_consume, , STORE(1, RELEASE), AWAIT(1, __ATOMIC_CONSUME))
HANDOFF(sequential, , STORE(1, __ATOMIC_SEQ_CST), AWAIT(1, __ATOMIC_SEQ_CST))
HANDOFF(read_modify_write, , __atomic_fetch_add(&flag, 1, RELEASE), while (!__atomic_fetch_and(&flag, 1, ACQUIRE)) sched_yield())
HANDOFF(compare_exchange, , while (!swap_if(0, 1, RELEASE)), while (!swap_if(1, 2, ACQUIRE)) sched_yield())
HANDOFF(legacy_builtins, , __sync_fetch_and_or(&flag, 1), while (!__sync_val_compare_and_swap(&flag, 1, 1)) sched_yield())
HANDOFF(two_fences, , __atomic_thread_fence(RELEASE); STORE(1, RELAXED), AWAIT(1, RELAXED); __atomic_thread_fence(ACQUIRE))
HANDOFF(release_fence, , __atomic_thread_fence(RELEASE); __atomic_fetch_add(&flag, 1, RELAXED), AWAIT(1, ACQUIRE))
HANDOFF(acquire_fence, , STORE(1, RELEASE), AWAIT(1, RELAXED); __atomic_thread_fence(ACQUIRE))
HANDOFF(own_store_continues_sequence, , STORE(1, RELEASE); STORE(2, RELAXED), AWAIT(2, RELAXED); AWAIT(2, ACQUIRE))
static unsigned __int128 wide;
HANDOFF(sixteen_bytes, , __atomic_store_n(&wide, (unsigned __int128)1 << 100, RELEASE), while (!(__atomic_load_n(&wide, ACQUIRE) >> 100)) sched_yield())

static void publish(void) { write_payload(), STORE(1, RELEASE); }
static void subscribe(void) { AWAIT(1, ACQUIRE); read_payload(); }
static void publish_relaxed(void) { write_payload(), STORE(1, RELAXED); }
static void subscribe_relaxed(void) { AWAIT(1, RELAXED); read_payload(); }
static void subscribe_fenced_too_early(void) { __atomic_thread_fence(ACQUIRE), subscribe_relaxed(); }
static void subscribe_by_failing(void) { CHECK(!swap_if(0, 1, ACQUIRE)), read_payload(); }
CASE(relaxed_store) { in_turn(racy ? publish_relaxed : publish, subscribe); } // races on the payload
CASE(relaxed_load) { in_turn(publish, racy ? subscribe_relaxed : subscribe); } // races on the payload
CASE(misplaced_fence) { in_turn(publish, racy ? subscribe_fenced_too_early : subscribe); } // races on the payload
CASE(failed_exchange_has_its_own_order) { in_turn(publish, racy ? subscribe_by_failing : subscribe); } // races on the payload

static void intervene(void) {
    AWAIT(1, RELAXED);
    racy ? STORE(2, RELAXED) : (void)__atomic_fetch_add(&flag, 1, RELAXED);
}
static void subscribe_late(void) { AWAIT(2, RELAXED); AWAIT(2, ACQUIRE); read_payload(); }
CASE(anothers_store_ends_sequence) { // races on the payload
    pthread_t third = start(intervene);
    together(publish, subscribe_late), finish(third);
}

static void load_atomically(void) { KEEP(__atomic_load_n(&flag, ACQUIRE)); } // race(atomic_against_plain)
static void store_somehow(void) {
    if (racy) flag = 1; // race(atomic_against_plain)
    else STORE(1, RELAXED);
}
CASE(atomic_against_plain) { in_turn(load_atomically, store_somehow); }

#define EVERY_OPERATION(type) { \
        static type value = 6; \
        type expected = 1; \
        CHECK(__atomic_fetch_add(&value, 2, RELAXED) == 6 && __atomic_fetch_sub(&value, 1, RELAXED) == 8); \
        CHECK(__atomic_fetch_and(&value, 5, RELAXED) == 7 && __atomic_fetch_or(&value, 2, RELAXED) == 5); \
        CHECK(__atomic_fetch_xor(&value, 1, RELAXED) == 7 && __atomic_fetch_nand(&value, 2, RELAXED) == 6); \
        CHECK(__atomic_exchange_n(&value, 9, RELAXED) == (type)~2); \
        CHECK(!__atomic_compare_exchange_n(&value, &expected, 3, 0, RELAXED, RELAXED) && expected == 9); \
        CHECK(__atomic_compare_exchange_n(&value, &expected, 3, 0, RELAXED, RELAXED) && value == 3); \
    }
CASE(operations_compute_the_right_values) {
    EVERY_OPERATION(unsigned char) EVERY_OPERATION(unsigned short) EVERY_OPERATION(unsigned)
    EVERY_OPERATION(unsigned long) EVERY_OPERATION(unsigned __int128)
}
