// Cycles in the order of taking locks.
#include "test.h"

enum { SEATS = 7 };
static pthread_mutex_t locks[SEATS], gate = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlocks[2] = {PTHREAD_RWLOCK_INITIALIZER, PTHREAD_RWLOCK_INITIALIZER};

APART void take_both(int first, int second) {
    pthread_mutex_lock(&locks[first]);
    pthread_mutex_lock(&locks[second]); // deadlock(inversion, gate_lock, join_order, single_thread, try_lock, long_cycle)
    pthread_mutex_unlock(&locks[second]), pthread_mutex_unlock(&locks[first]);
}
static void forwards(void) { take_both(0, 1); }
static void backwards(void) { take_both(1, 0); }

CASE(inversion) { in_turn(forwards, racy ? backwards : forwards); }

static void gated_forwards(void) { pthread_mutex_lock(&gate), forwards(), pthread_mutex_unlock(&gate); }
static void gated_backwards(void) { pthread_mutex_lock(&gate), backwards(), pthread_mutex_unlock(&gate); }
CASE(gate_lock) { in_turn(gated_forwards, racy ? backwards : gated_backwards); }

CASE(join_order) { racy ? in_turn(forwards, backwards) : (finish(start(forwards)), finish(start(backwards))); }

static void both_ways(void) { forwards(), backwards(); }
CASE(single_thread) { in_turn(both_ways, racy ? forwards : step); }

static void try_backwards(void) {
    pthread_mutex_lock(&locks[1]), CHECK(!pthread_mutex_trylock(&locks[0]));
    pthread_mutex_unlock(&locks[0]), pthread_mutex_unlock(&locks[1]);
}
CASE(try_lock) { in_turn(forwards, racy ? backwards : try_backwards); }

static void *dine(void *number) {
    int seat = (long)number, last = seat == SEATS - 1;
    await_step(seat), last && !racy ? take_both(0, seat) : take_both(seat, (seat + 1) % SEATS), step();
    return NULL;
}
CASE(long_cycle) {
    pthread_t threads[SEATS];
    for (long seat = 0; seat < SEATS; seat++) pthread_create(&threads[seat], NULL, dine, (void *)seat);
    for (int seat = 0; seat < SEATS; seat++) finish(threads[seat]);
}

APART void share_both(int first) {
    racy ? pthread_rwlock_wrlock(&rwlocks[first]) : pthread_rwlock_rdlock(&rwlocks[first]);
    pthread_rwlock_rdlock(&rwlocks[!first]); // deadlock(readers_do_not_block)
    pthread_rwlock_unlock(&rwlocks[0]), pthread_rwlock_unlock(&rwlocks[1]);
}
static void share_forwards(void) { share_both(0); }
static void share_backwards(void) { share_both(1); }
CASE(readers_do_not_block) { in_turn(share_forwards, share_backwards); }
