// Overlap to the byte, and where memory's history starts and ends.
#include "test.h"
#include <malloc.h>
#include <sys/mman.h>

static _Alignas(64) char bytes[4096];
typedef long __attribute__((aligned(1), may_alias)) unaligned_long;

static void write_byte(void) { bytes[3] = 1; } // race(neighbouring_bytes)
static void write_next_byte(void) { bytes[4 - racy] = 2; } // race(neighbouring_bytes)
CASE(neighbouring_bytes) { in_turn(write_byte, write_next_byte); }

static void write_across_lines(void) { *(unaligned_long *)(bytes + 61) = 1; } // race(straddling_lines)
static void read_past_it(void) { KEEP(bytes[69 - racy]); } // race(straddling_lines)
CASE(straddling_lines) { in_turn(write_across_lines, read_past_it); }

static long numbers[100000];
static void write_even(void) {
    for (int index = 0; index < 100000; index += 2) numbers[index] = index, KEEP(0); // race(interleaved_strides)
}
static void write_odd(void) {
    for (int index = 99999; index > 0; index -= 2) numbers[index == 70001 ? index - racy : index] = 1, KEEP(0); // race(interleaved_strides)
}
CASE(interleaved_strides) { in_turn(write_even, write_odd); }

static pthread_mutex_t private = PTHREAD_MUTEX_INITIALIZER;
static void write_then_work_for_long(void) {
    write_payload();
    for (int round = 0; round < 300000; round++) pthread_mutex_lock(&private), numbers[round * 7L % 100000]++, pthread_mutex_unlock(&private);
}
static void read_if_racy(void) { if (racy) read_payload(); }
CASE(earlier_access_long_ago) { in_turn(write_then_work_for_long, read_if_racy); } // races on the payload

static char *block;
static void write_block(void) { block[40] = 1; } // race(free_is_a_write, realloc_is_a_write)
static void free_block(void) { free(block); } // race(free_is_a_write)
static void grow_block(void) { free(realloc(block, 1 << 20)); } // race(realloc_is_a_write)
CASE(free_is_a_write) { block = malloc(64), racy ? in_turn(write_block, free_block) : (finish(start(write_block)), free_block()); }
CASE(realloc_is_a_write) { block = malloc(64), racy ? in_turn(write_block, grow_block) : (finish(start(write_block)), grow_block()); }

CASE(use_after_free) {
    char *volatile pointer = malloc(64);
    pointer[40] = 1;
    if (racy) free(pointer); // use-after-free(use_after_free)
    KEEP(pointer[40]); // use-after-free(use_after_free)
}

// One arena and no cache, so that each thread gets the blocks that another has just freed.
static void churn(void) {
    for (size_t round = 0; round < 3000; round++) {
        size_t size = 1100 + round * 997 % (round % 100 ? 3000 : 300000);
        void *aligned = NULL;
        CHECK(posix_memalign(&aligned, 64, size) == 0);
        char *blocks[] = {malloc(size), calloc(size, 1), realloc(malloc(8), size), aligned, aligned_alloc(64, 2048), strdup("text")};
        for (int index = 0; index < 6; index++) memset(blocks[index], 1, malloc_usable_size(blocks[index])), KEEP(blocks[index]), free(blocks[index]);
    }
}
CASE(heap_reuse) { mallopt(M_ARENA_MAX, 1), together(churn, churn); }

static _Thread_local long own;
static void use_stack_and_tls(void) {
    long local[64];
    memset(local, 1, sizeof local), KEEP(local);
    own++, KEEP(&own), step();
}
CASE(stack_and_tls_reuse) {
    for (int round = 1; round <= 200; round++) pthread_detach(start(use_stack_and_tls)), await_step(round);
}

static void map_and_write(void) {
    char *at = mmap(block, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    at[0] = 1, KEEP(at); // race(fresh_mapping)
}
static void write_mapping(void) { block[0] = 2; } // race(fresh_mapping)
CASE(fresh_mapping) {
    block = mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    in_merged_turn(map_and_write, racy ? write_mapping : map_and_write);
}

static const size_t HUGE_SIZE = 8UL << 30;
static void write_sparsely(void) {
    for (size_t at = 0; at < HUGE_SIZE; at += 64 << 20) block[at] = 1; // race(sparse_heap)
}
static void read_far_in(void) { KEEP(block[(5UL << 30) + !racy]); } // race(sparse_heap)
CASE(sparse_heap) {
    block = mmap(NULL, HUGE_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    CHECK(block != MAP_FAILED);
    in_turn(write_sparsely, read_far_in);
}
