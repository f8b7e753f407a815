// A container in a library that is not instrumented, and with USER a program that hands over through it.
#ifdef USER
#include "test.h"

void mailbox_put(void *), *mailbox_take(void);
static void await_letter(void) { while (!mailbox_take()) sched_yield(); }
HANDOFF(through_a_library, , mailbox_put(&payload), await_letter())
#else
#include <pthread.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static void *letter;

void mailbox_put(void *item) { pthread_mutex_lock(&mutex), letter = item, pthread_mutex_unlock(&mutex); }
void *mailbox_take(void) {
    pthread_mutex_lock(&mutex);
    void *item = letter;
    return pthread_mutex_unlock(&mutex), item;
}
#endif
