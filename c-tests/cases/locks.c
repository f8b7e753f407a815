// Every way of taking a lock, and the misuses of one.
#include "test.h"
#include <threads.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_mutex_t checking = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_spinlock_t spin;
static mtx_t c11;
static struct timespec wall, steady;

static void deadlines(void) { wall = in_an_hour(CLOCK_REALTIME), steady = in_an_hour(CLOCK_MONOTONIC); }
#define LOCK pthread_mutex_lock(&mutex)
#define UNLOCK pthread_mutex_unlock(&mutex)
#define RW_UNLOCK pthread_rwlock_unlock(&rwlock)

GUARDED(plain_mutex, , LOCK, LOCK, UNLOCK)
GUARDED(tried_mutex, , CHECK(!pthread_mutex_trylock(&mutex)), CHECK(!pthread_mutex_trylock(&mutex)), UNLOCK)
GUARDED(timed_mutex, deadlines(), pthread_mutex_timedlock(&mutex, &wall), pthread_mutex_clocklock(&mutex, CLOCK_MONOTONIC, &steady), UNLOCK)
#define LOCK_TWICE_UNLOCK_ONCE pthread_mutex_lock(&recursive); pthread_mutex_lock(&recursive); pthread_mutex_unlock(&recursive)
GUARDED(recursive_mutex, , LOCK_TWICE_UNLOCK_ONCE, LOCK_TWICE_UNLOCK_ONCE, pthread_mutex_unlock(&recursive))
GUARDED(plain_rwlock, , pthread_rwlock_wrlock(&rwlock), pthread_rwlock_rdlock(&rwlock), RW_UNLOCK)
GUARDED(tried_rwlock, , CHECK(!pthread_rwlock_trywrlock(&rwlock)), CHECK(!pthread_rwlock_tryrdlock(&rwlock)), RW_UNLOCK)
GUARDED(timed_rwlock, deadlines(), pthread_rwlock_timedwrlock(&rwlock, &wall), pthread_rwlock_timedrdlock(&rwlock, &wall), RW_UNLOCK)
GUARDED(clock_rwlock, deadlines(), pthread_rwlock_clockwrlock(&rwlock, CLOCK_MONOTONIC, &steady), pthread_rwlock_clockrdlock(&rwlock, CLOCK_MONOTONIC, &steady), RW_UNLOCK)
GUARDED(spin_lock, pthread_spin_init(&spin, 0), pthread_spin_lock(&spin), CHECK(!pthread_spin_trylock(&spin)), pthread_spin_unlock(&spin))
GUARDED(c11_mutex, mtx_init(&c11, mtx_plain), mtx_lock(&c11), CHECK(mtx_trylock(&c11) == thrd_success), mtx_unlock(&c11))
GUARDED(c11_timed_mutex, deadlines(); mtx_init(&c11, mtx_timed), mtx_timedlock(&c11, &wall), mtx_lock(&c11), mtx_unlock(&c11))
GUARDED(stream_lock, , flockfile(stdout), CHECK(!ftrylockfile(stdout)), funlockfile(stdout))

static void write_under_rwlock(void) { racy ? pthread_rwlock_rdlock(&rwlock) : pthread_rwlock_wrlock(&rwlock), write_payload(), RW_UNLOCK; }
static void read_under_rwlock(void) { pthread_rwlock_rdlock(&rwlock), read_payload(), RW_UNLOCK; }
CASE(read_locks_do_not_order_each_other) { in_turn(write_under_rwlock, read_under_rwlock); } // races on the payload

static void hold_across_step(void) { LOCK, write_payload(), UNLOCK, LOCK, step(), await_step(2), UNLOCK; }
static void fail_to_lock(void) {
    await_step(1);
    CHECK(pthread_mutex_trylock(&mutex) == EBUSY);
    if (racy) read_payload();
    step();
}
CASE(failed_trylock_orders_nothing) { together(hold_across_step, fail_to_lock); } // races on the payload

// A thread that takes a lock again may skip what it did before, but only if no one has been in between.
static int is_written;
static void write_before_and_after_visit(void) {
    LOCK, write_payload(), is_written = 1, UNLOCK, step();
    await_step(2), LOCK;
    if (racy) write_payload();
    UNLOCK, step();
}
static void visit_and_read(void) { await_step(1), LOCK, CHECK(is_written), UNLOCK, step(), await_step(3), read_payload(); }
CASE(lock_taken_in_between) { together(write_before_and_after_visit, visit_and_read); } // races on the payload

static void write_again_as_reader(void) {
    pthread_rwlock_wrlock(&rwlock), write_payload(), RW_UNLOCK, pthread_rwlock_rdlock(&rwlock);
    if (racy) write_payload();
    step(), await_step(2), RW_UNLOCK;
}
static void join_readers(void) { await_step(1), read_under_rwlock(), step(); }
CASE(lock_taken_again_shared) { together(write_again_as_reader, join_readers); } // races on the payload

static void write_again_past_other_unlock(void) {
    pthread_mutex_lock(&checking), LOCK, write_payload(), UNLOCK, pthread_mutex_unlock(&checking), LOCK;
    if (racy) write_payload();
    UNLOCK;
}
static void read_under_other(void) { pthread_mutex_lock(&checking), read_payload(), pthread_mutex_unlock(&checking); }
CASE(other_lock_released_in_between) { in_turn(write_again_past_other_unlock, read_under_other); } // races on the payload

static void die_holding(void) { LOCK, write_payload(), step(); }
static void inherit(void) {
    await_step(1);
    if (racy) read_payload();
    CHECK(LOCK == EOWNERDEAD);
    pthread_mutex_consistent(&mutex), read_payload(), UNLOCK;
}
CASE(robust_mutex) { // races on the payload
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&mutex, &attributes);
    together(die_holding, inherit);
}

// glibc's trylock would leave it locked, so the second lock would wait for ever.
static void lock_and_die(void) { LOCK; }
CASE(unrecoverable_mutex) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes), pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&mutex, &attributes), finish(start(lock_and_die));
    CHECK(LOCK == EOWNERDEAD), UNLOCK;
    CHECK(LOCK == ENOTRECOVERABLE), CHECK(LOCK == ENOTRECOVERABLE);
}

static void inherit_priority(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes), pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(&mutex, &attributes);
}
GUARDED(priority_inheriting_mutex, inherit_priority(), LOCK, LOCK, UNLOCK)

enum { MANY = 200 };
static pthread_mutex_t many[MANY];
static void lock_many(void) { for (int index = 0; index < MANY; index++) pthread_mutex_lock(&many[index]); }
static void unlock_many(void) { for (int index = 0; index < MANY; index++) pthread_mutex_unlock(&many[index]); }
GUARDED(two_hundred_locks, , lock_many(), lock_many(), unlock_many())

static void initialise(void) { pthread_mutex_init(&mutex, NULL); } // race(use_before_init)
static void use(void) {
    LOCK; // race(use_before_init)
    UNLOCK; // race(use_before_init, destroy_while_used)
}
static void destroy(void) { pthread_mutex_destroy(&mutex); } // race(destroy_while_used)
CASE(use_before_init) { racy ? in_turn(initialise, use) : (initialise(), in_turn(use, use)); }
CASE(destroy_while_used) { racy ? in_turn(use, destroy) : (in_turn(use, use), destroy()); }

static pthread_mutex_t *on_heap;
static void use_on_heap(void) { pthread_mutex_lock(on_heap), pthread_mutex_unlock(on_heap); } // race(free_while_used)
static void free_it(void) { free(on_heap); } // race(free_while_used)
CASE(free_while_used) {
    pthread_mutex_init(on_heap = malloc(sizeof *on_heap), NULL);
    racy ? in_turn(use_on_heap, free_it) : (in_turn(use_on_heap, use_on_heap), free_it());
}

CASE(unlock_of_unlocked) {
    if (!racy) LOCK;
    UNLOCK; // bad-unlock(unlock_of_unlocked)
}

static void unlock_anothers(void) {
    if (racy) CHECK(pthread_mutex_unlock(&checking) == EPERM); // bad-unlock(unlock_by_another_thread)
}
CASE(unlock_by_another_thread) {
    pthread_mutex_lock(&checking); // bad-unlock(unlock_by_another_thread)
    finish(start(unlock_anothers));
    pthread_mutex_unlock(&checking);
}

CASE(destroy_locked) {
    LOCK; // destroy-locked(destroy_locked)
    if (!racy) UNLOCK;
    pthread_mutex_destroy(&mutex); // destroy-locked(destroy_locked)
}
