// Fixes a test's schedule. Relaxed atomics order nothing, so the detector cannot see this.
#pragma once
#include <sched.h>

static int turn;

static inline void await_turn(int wanted) {
    while (__atomic_load_n(&turn, __ATOMIC_RELAXED) != wanted)
        sched_yield();
}

static inline void pass_turn(void) {
    __atomic_fetch_add(&turn, 1, __ATOMIC_RELAXED);
}
