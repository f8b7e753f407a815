// One observed race, on cache.entries[3].count. With -DCLEAN, none.
#include <pthread.h>

#include "turns.h"

struct entry {
    const char *key;
    long count;
};

struct {
    int size;
    pthread_mutex_t lock;
    struct entry entries[8];
} cache = {.lock = PTHREAD_MUTEX_INITIALIZER};

static void *lookup(void *unused) {
    pthread_mutex_lock(&cache.lock);
    cache.entries[3].count = 1;
    pthread_mutex_unlock(&cache.lock);
    pass_turn();
    return unused;
}

static void *evict(void *unused) {
    await_turn(1);
#ifdef CLEAN
    pthread_mutex_lock(&cache.lock);
#endif
    cache.entries[3].count = 0;
#ifdef CLEAN
    pthread_mutex_unlock(&cache.lock);
#endif
    return unused;
}

int main(void) {
    pthread_t first, second;
    pthread_create(&first, NULL, lookup, NULL);
    pthread_create(&second, NULL, evict, NULL);
    pthread_join(first, NULL);
    pthread_join(second, NULL);
}
