// Races inside counter.c, unless that was built with -DCLEAN.
#include <pthread.h>

#include "turns.h"

void count(void);

static void *other(void *unused) {
    await_turn(1);
    count();
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, other, NULL);
    count();
    pass_turn();
    pthread_join(thread, NULL);
}
