// What the test programs share. `PROGRAM CASE clean` and `PROGRAM CASE racy` run a case's two twins.
// README.md says how a case states its verdict.
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define HELPER __attribute__((unused)) static
#define APART __attribute__((noinline, unused)) static
#define CHECK(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition), _exit(99)))
// Keeps the compiler from removing or merging accesses.
#define KEEP(value) ({ __asm__ volatile("" : : "r"(value) : "memory"); })

HELPER int racy;
HELPER int steps_taken;

// A barrier that fixes the schedule. It is assembly, so no compiler instruments it, and it goes through the unused
// gs segment, which the rewriter does not follow.
HELPER void step(void) { __asm__ volatile("lock incl %%gs:(%0)" : : "r"(&steps_taken) : "memory"); }
HELPER void await_step(int number) {
    for (int taken;; sched_yield()) {
        __asm__ volatile("movl %%gs:(%1), %0" : "=r"(taken) : "r"(&steps_taken) : "memory");
        if (taken >= number) return;
    }
}

typedef void (*routine)(void);

HELPER void *run_routine(void *body) {
    ((routine)body)();
    return NULL;
}
HELPER pthread_t start(routine body) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, run_routine, (void *)body) == 0);
    return thread;
}
HELPER void finish(pthread_t thread) { CHECK(pthread_join(thread, NULL) == 0); }
HELPER void together(routine first, routine second) {
    pthread_t one = start(first), other = start(second);
    finish(one);
    finish(other);
}

HELPER routine in_turn_bodies[2];
HELPER void take_first_turn(void) { in_turn_bodies[0](), step(); }
HELPER void take_second_turn(void) { await_step(1), in_turn_bodies[1](); }
// Runs two routines on two threads, the second after the first but not ordered after it.
HELPER void in_turn(routine first, routine second) {
    in_turn_bodies[0] = first, in_turn_bodies[1] = second;
    together(take_first_turn, take_second_turn);
}

// The same, for a verdict that depends on which routine librace hears of first. Two posts of a semaphore are
// merged in their true order, and order nothing.
HELPER sem_t never_awaited;
HELPER void post_after_first_turn(void) { in_turn_bodies[0](), sem_post(&never_awaited), step(); }
HELPER void post_before_second_turn(void) { await_step(1), sem_post(&never_awaited), in_turn_bodies[1](); }
HELPER void in_merged_turn(routine first, routine second) {
    in_turn_bodies[0] = first, in_turn_bodies[1] = second;
    sem_init(&never_awaited, 0, 0), together(post_after_first_turn, post_before_second_turn);
}

HELPER struct timespec in_an_hour(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    time.tv_sec += 3600;
    return time;
}

struct test_case { const char *name; routine body; };
HELPER struct test_case test_cases[64];
HELPER int test_case_count;

#define CASE(name) \
    static void case_##name(void); \
    __attribute__((constructor)) static void register_##name(void) { \
        struct test_case entry = {#name, case_##name}; \
        test_cases[test_case_count++] = entry; \
    } \
    static void case_##name(void)

HELPER long payload;
APART void write_payload(void) { payload = 42; } // race(payload)
APART void read_payload(void) { KEEP(payload); } // race(payload)

// `take` waits for `give`. The clean twin writes the payload before giving, and the racy one after.
#define HANDOFF(name, prepare, give, take) \
    static void name##_giver(void) { \
        if (!racy) write_payload(); \
        give; \
        if (racy) write_payload(); \
        step(); \
    } \
    static void name##_taker(void) { \
        take; \
        await_step(1), read_payload(); \
    } \
    CASE(name) { \
        prepare; \
        together(name##_giver, name##_taker); \
    }

// The same through a library, where whatever a thread does as it exits may order the other. So the taker finishes first.
#define HANDOFF_IN_STEP(name, prepare, give, take) HANDOFF(name, prepare, give; await_step(1), take; step(); await_step(2))

// The writer and the reader each take a lock, but the racy twin's reader does not.
#define GUARDED(name, prepare, lock_to_write, lock_to_read, unlock) \
    static void name##_writer(void) { \
        lock_to_write; \
        write_payload(); \
        unlock; \
    } \
    static void name##_reader(void) { \
        if (!racy) { lock_to_read; } \
        read_payload(); \
        if (!racy) { unlock; } \
    } \
    CASE(name) { \
        prepare; \
        in_turn(name##_writer, name##_reader); \
    }

HELPER const char *own_path;

int main(int argc, char **argv) {
    CHECK(argc == 3);
    own_path = argv[0];
    racy = argv[2][0] == 'r';
    for (int index = 0; index < test_case_count; index++) {
        if (strcmp(test_cases[index].name, argv[1]) == 0) return test_cases[index].body(), 0;
    }
    CHECK(!"there is such a case");
}
