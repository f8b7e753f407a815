/* Programs that show how cost grows: `growth KIND AMOUNT`. */
#include "workload.h"

enum { OPERATIONS = 1 << 21, MOST_LOCKS = 100000, STEP = 1 << 20 };
static struct { _Alignas(64) pthread_mutex_t mutex; long count; } counters[MOST_LOCKS];
static long amount, locks = 64, *cells;

static void *count(void *id) {
    uint64_t random = 3 + (long)id;
    for (long i = 0; i < OPERATIONS / amount; i++) {
        int chosen = next_random(&random) % locks;
        pthread_mutex_lock(&counters[chosen].mutex);
        counters[chosen].count++;
        pthread_mutex_unlock(&counters[chosen].mutex);
    }
    return NULL;
}

static void *nothing(void *unused) { return unused; }

/* With an odd `amount` every thread writes every cell; with an even one each has its own. */
static void *fill(void *id) {
    long *own = cells + (amount % 2 ? 0 : (long)id * amount);
    for (long i = 0; i < amount; i++) own[i * 7919 % amount] = i;
    return NULL;
}

int main(int argc, char **argv) {
    amount = atol(argv[2]);
    if (!strcmp(argv[1], "locks")) locks = amount, amount = THREADS;
    pthread_t *threads = malloc((amount + 1) * sizeof *threads);
    if (!strcmp(argv[1], "threads") || !strcmp(argv[1], "locks")) {
        for (long i = 0; i < amount; i++) pthread_create(&threads[i], NULL, count, (void *)i);
        for (long i = 0; i < amount; i++) pthread_join(threads[i], NULL);
    } else if (!strcmp(argv[1], "short-threads")) {
        for (long i = 0; i < amount; i++) pthread_create(threads, NULL, nothing, NULL), pthread_join(*threads, NULL);
    } else if (!strcmp(argv[1], "sparse")) {
        volatile char *heap = malloc(amount << 30);
        for (long at = 0; at < amount << 30; at += STEP) heap[at] = 1;
        free((void *)heap);
    } else if (!strcmp(argv[1], "addresses")) {
        cells = malloc(THREADS * amount * sizeof *cells);
        run_threads(fill);
    }
}
