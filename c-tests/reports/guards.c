// Three threads write `total` in turn, and only the first takes the lock. The race between the other
// two involves no lock at all. With -DCLEAN all take it, and there is no race.
#include <pthread.h>

#include "turns.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
long total;

#ifdef CLEAN
#define FORGOTTEN(call) call
#else
#define FORGOTTEN(call)
#endif

static void *careful(void *unused) {
    pthread_mutex_lock(&lock);
    total = 1;
    pthread_mutex_unlock(&lock);
    pass_turn();
    return unused;
}

static void *careless(void *turn) {
    await_turn((int)(long)turn);
    FORGOTTEN(pthread_mutex_lock(&lock));
    total = 2;
    FORGOTTEN(pthread_mutex_unlock(&lock));
    pass_turn();
    return NULL;
}

int main(void) {
    pthread_t threads[3];
    for (long index = 0; index < 3; index++)
        pthread_create(&threads[index], NULL, index == 0 ? careful : careless, (void *)index);
    for (int index = 0; index < 3; index++)
        pthread_join(threads[index], NULL);
}
