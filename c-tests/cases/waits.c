// Condition variables, barriers, semaphores, once, and the lives of threads.
#include "test.h"
#include <semaphore.h>
#include <threads.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t barrier;
static sem_t semaphore;
static mtx_t c11_mutex;
static cnd_t c11_condition;
static int ready;
static struct timespec wall, steady;

static void prepare(void) {
    wall = in_an_hour(CLOCK_REALTIME), steady = in_an_hour(CLOCK_MONOTONIC);
    sem_init(&semaphore, 0, 0), pthread_barrier_init(&barrier, NULL, 2);
    mtx_init(&c11_mutex, mtx_plain), cnd_init(&c11_condition);
}
static void announce(void) { pthread_mutex_lock(&mutex), ready = 1, pthread_cond_broadcast(&condition), pthread_mutex_unlock(&mutex); }
static void c11_announce(void) { mtx_lock(&c11_mutex), ready = 1, cnd_signal(&c11_condition), mtx_unlock(&c11_mutex); }
#define AWAIT(wait) pthread_mutex_lock(&mutex); while (!ready) wait; pthread_mutex_unlock(&mutex)
#define C11_AWAIT(wait) mtx_lock(&c11_mutex); while (!ready) wait; mtx_unlock(&c11_mutex)

HANDOFF(condition_wait, , announce(), AWAIT(pthread_cond_wait(&condition, &mutex)))
HANDOFF(condition_timedwait, prepare(), announce(), AWAIT(pthread_cond_timedwait(&condition, &mutex, &wall)))
HANDOFF(condition_clockwait, prepare(), announce(), AWAIT(pthread_cond_clockwait(&condition, &mutex, CLOCK_MONOTONIC, &steady)))
HANDOFF(condition_timeouts, , announce(), AWAIT(pthread_cond_timedwait(&condition, &mutex, &wall)))
HANDOFF(c11_wait, prepare(), c11_announce(), C11_AWAIT(cnd_wait(&c11_condition, &c11_mutex)))
HANDOFF(c11_timedwait, prepare(), c11_announce(), C11_AWAIT(cnd_timedwait(&c11_condition, &c11_mutex, &wall)))
HANDOFF(semaphore_wait, prepare(), sem_post(&semaphore), sem_wait(&semaphore))
HANDOFF(semaphore_trywait, prepare(), sem_post(&semaphore), while (sem_trywait(&semaphore)) sched_yield())
HANDOFF(semaphore_timedwait, prepare(), sem_post(&semaphore), sem_timedwait(&semaphore, &wall))
HANDOFF(semaphore_clockwait, prepare(), sem_post(&semaphore), sem_clockwait(&semaphore, CLOCK_MONOTONIC, &steady))
HANDOFF(barrier_wait, prepare(), pthread_barrier_wait(&barrier), pthread_barrier_wait(&barrier))

// The writer reaches the barrier again before the reader has left it.
static void write_between_barriers(void) {
    for (int round = 0; round < 200; round++) {
        if (!racy) write_payload();
        pthread_barrier_wait(&barrier);
        if (racy && round == 199) write_payload();
        pthread_barrier_wait(&barrier);
    }
}
static void read_between_barriers(void) {
    for (int round = 0; round < 200; round++) pthread_barrier_wait(&barrier), read_payload(), pthread_barrier_wait(&barrier);
}
CASE(barrier_generations) { prepare(), together(write_between_barriers, read_between_barriers); } // races on the payload

static void pass_and_destroy(void) {
    if (pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD) pthread_barrier_destroy(&barrier);
}
HANDOFF(barrier_destroyed_on_leaving, prepare(), pass_and_destroy(), pass_and_destroy())

static pthread_once_t once = PTHREAD_ONCE_INIT;
static once_flag c11_once = ONCE_FLAG_INIT;
static void read_after_once(void) { pthread_once(&once, write_payload), read_payload(); }
static void read_after_c11_once(void) { call_once(&c11_once, write_payload), read_payload(); }
CASE(posix_once) { in_turn(read_after_once, racy ? read_payload : read_after_once); } // races on the payload
CASE(c11_call_once) { in_turn(read_after_c11_once, racy ? read_payload : read_after_c11_once); } // races on the payload

static void write_then_step(void) { write_payload(), step(); }
#define JOINS(name, join) CASE(name) { \
        prepare(); \
        pthread_t thread = start(write_then_step); \
        if (racy) await_step(1), read_payload(); \
        while (join) sched_yield(); \
        read_payload(); \
    }
JOINS(plain_join, pthread_join(thread, NULL)) // races on the payload
JOINS(tried_join, pthread_tryjoin_np(thread, NULL)) // races on the payload
JOINS(timed_join, pthread_timedjoin_np(thread, NULL, &wall)) // races on the payload
JOINS(clock_join, pthread_clockjoin_np(thread, NULL, CLOCK_MONOTONIC, &steady)) // races on the payload

static void read_after_step(void) { await_step(1), read_payload(); }
CASE(creation) { // races on the payload
    if (!racy) write_payload();
    pthread_t thread = start(read_after_step);
    if (racy) write_payload();
    step(), finish(thread);
}

static int c11_body(void *unused) { return write_then_step(), 7; }
CASE(c11_thread) { // races on the payload
    thrd_t thread;
    int result;
    CHECK(thrd_create(&thread, c11_body, NULL) == thrd_success);
    if (racy) await_step(1), read_payload();
    CHECK(thrd_join(thread, &result) == thrd_success && result == 7);
    read_payload();
}

static void write_then_post(void) { write_then_step(), sem_post(&semaphore); }
CASE(detached_thread) { // races on the payload
    prepare();
    pthread_detach(start(write_then_post));
    racy ? await_step(1) : (void)sem_wait(&semaphore);
    read_payload();
}

CASE(sleeping_orders_nothing) { // races on the payload
    pthread_t thread = start(write_then_step);
    await_step(1), usleep(1000);
    if (racy) read_payload();
    finish(thread);
}

static void write_and_never_end(void) {
    for (write_then_step();;) pause();
}
CASE(thread_running_at_exit) { // races on the payload
    start(write_and_never_end), await_step(1);
    if (racy) read_payload();
}

enum { READERS = 300 };
static void read_then_step(void) { read_payload(), step(); }
CASE(one_unjoined_reader_among_hundreds) { // races on the payload
    pthread_t readers[READERS];
    for (int index = 0; index < READERS; index++) readers[index] = start(read_then_step), await_step(index + 1);
    for (int index = 0; index < READERS; index++) {
        racy && index == 17 ? (void)pthread_detach(readers[index]) : finish(readers[index]);
    }
    write_payload();
}
