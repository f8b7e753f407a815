// Race-free programs whose racy twins split a critical section in two.
#include "test.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
long x, y;
#define LOCK pthread_mutex_lock(&mutex)
#define UNLOCK pthread_mutex_unlock(&mutex)
#define GAP (racy ? (UNLOCK, LOCK) : 0)

APART void increment(void) {
    LOCK;
    long old = x;
    GAP, x = old + 1, UNLOCK;
}
static void increment_twice(void) {
    for (volatile int round = 0; round < 2; round++) increment();
}
CASE(atomicity) { in_turn(increment_twice, increment_twice); }
CASE(stale) { in_turn(increment_twice, increment_twice); }

static void read_both(void) { LOCK, KEEP(x + y), UNLOCK; }
static void reset_both(void) { LOCK, x = 0, GAP, y = 0, UNLOCK; }
CASE(views) { in_turn(read_both, reset_both); }
