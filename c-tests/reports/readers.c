// Findings that are one bug, and stacks that need folding.
#include "test.h"

#include <signal.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int now, later;

static void tick(void) {
    if (!racy) return;
    now = 1;
    later = 1;
}

// A thread's reads of one variable are recorded once between two of its synchronisations.
static void other_work(void) { pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock); }

static void read_clocks(void) {
    other_work(), KEEP(now);
    other_work(), KEEP(now);
    other_work(), KEEP(later);
    other_work(), KEEP(now);
}
CASE(many_readers) { in_turn(tick, read_clocks); }
CASE(then_a_crash) { in_turn(tick, read_clocks), raise(SIGKILL); }

// Each of two writes is a bug of its own.
static void tick_twice(void) {
    if (racy) now = 1;
    other_work(), step(), await_step(2);
    if (racy) now = 2;
}
static void overwrite(void) { await_step(1), now = 3, step(); }
CASE(two_writers) { together(tick_twice, overwrite); }

APART void descend(int depth) {
    if (depth == 0) return write_payload();
    descend(depth - 1);
    KEEP(depth);
}
static void write_from_below(void) { descend(6); }
CASE(recursion) { in_turn(write_from_below, racy ? read_payload : step); }
