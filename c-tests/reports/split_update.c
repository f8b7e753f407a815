// An update in two critical sections has no data race, and fails only under a rare schedule.
#include <pthread.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int total;

static void *add_one(void *unused) {
    pthread_mutex_lock(&lock);
    int before = total;
#ifndef CLEAN
    pthread_mutex_unlock(&lock);
    pthread_mutex_lock(&lock);
#endif
    total = before + 1;
    pthread_mutex_unlock(&lock);
    return unused;
}

int main(void) {
    pthread_t other;
    pthread_create(&other, NULL, add_one, NULL);
    add_one(NULL);
    pthread_join(other, NULL);
    return total != 2;
}
