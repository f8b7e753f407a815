// The sleep puts the two increments of `hits` on either side of a critical section, which hides their race.
#include <pthread.h>
#include <unistd.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int hits, visits;

static void *count_early(void *unused) {
#ifndef CLEAN
    hits++;
#endif
    pthread_mutex_lock(&lock);
    visits++;
    pthread_mutex_unlock(&lock);
    return unused;
}

int main(void) {
    pthread_t other;
    pthread_create(&other, NULL, count_early, NULL);
    usleep(50000);
    pthread_mutex_lock(&lock);
    visits++;
    pthread_mutex_unlock(&lock);
    hits++;
    return pthread_join(other, NULL);
}
