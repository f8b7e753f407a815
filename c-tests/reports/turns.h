// Fixes a test's schedule. Relaxed atomics order nothing, and gcc leaves these uninstrumented, so that
// prediction does not have to keep their order either.
#pragma once
#include <sched.h>

static int turn;

__attribute__((no_sanitize("thread"))) static inline void await_turn(int wanted) {
    while (__atomic_load_n(&turn, __ATOMIC_RELAXED) != wanted)
        sched_yield();
}

__attribute__((no_sanitize("thread"))) static inline void pass_turn(void) {
    __atomic_fetch_add(&turn, 1, __ATOMIC_RELAXED);
}
