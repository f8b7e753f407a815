// Far more events, and threads, than the rings hold.
#include "test.h"
#include <semaphore.h>

enum { THREADS = 12, ROUNDS = 50000 };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long counter, atomic_counter;
static sem_t done;

static void contend(void) {
    for (int round = 0; round < ROUNDS; round++) {
        pthread_mutex_lock(&mutex), counter++, pthread_mutex_unlock(&mutex);
        __atomic_fetch_add(&atomic_counter, 1, __ATOMIC_RELAXED);
    }
}
CASE(contention) {
    pthread_t threads[THREADS];
    for (int index = 0; index < THREADS; index++) threads[index] = start(contend);
    for (int index = 0; index < THREADS; index++) finish(threads[index]);
}

static void count_and_post(void) { counter++, sem_post(&done); }
CASE(many_threads) {
    sem_init(&done, 0, 0);
    for (int index = 0; index < 100000; index++) {
        pthread_t thread = start(count_and_post);
        index % 2 ? finish(thread) : (void)pthread_detach(thread), sem_wait(&done);
    }
    in_turn(write_payload, racy ? read_payload : step);
}
