// The lock happens to order the two accesses to `config.retries`, but protects neither: a race that this
// schedule hides. With -DCLEAN both are inside it.
#include <pthread.h>

#include "turns.h"

static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
struct {
    int timeout, retries;
} config;
int reloads, requests, budget;

#ifdef CLEAN
static void *reload(void *unused) {
    pthread_mutex_lock(&log_lock);
    config.retries = 3;
    pthread_mutex_unlock(&log_lock);
    pass_turn();
    return unused;
}

static void *serve(void *unused) {
    await_turn(1);
    pthread_mutex_lock(&log_lock);
    budget = config.retries;
    pthread_mutex_unlock(&log_lock);
    return unused;
}
#else
static void *reload(void *unused) {
    config.timeout = 30;
    config.retries = 3;
    pthread_mutex_lock(&log_lock);
    reloads++;
    pthread_mutex_unlock(&log_lock);
    pass_turn();
    return unused;
}

static void *serve(void *unused) {
    await_turn(1);
    pthread_mutex_lock(&log_lock);
    requests++;
    pthread_mutex_unlock(&log_lock);
    budget = config.retries;
    return unused;
}
#endif

int main(void) {
    pthread_t first, second;
    pthread_create(&first, NULL, reload, NULL);
    pthread_create(&second, NULL, serve, NULL);
    pthread_join(first, NULL);
    pthread_join(second, NULL);
}
