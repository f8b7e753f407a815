/* Random look-ups in a large table that every thread reads and none writes. */
#include "workload.h"

enum { ENTRIES = 1 << 22 };
static uint32_t *table;
static uint64_t sums[THREADS];
static long lookups;

static void *look_up(void *id) {
    uint64_t random = 3 + (long)id, sum = 0;
    for (long i = 0; i < lookups; i++) sum += table[next_random(&random) % ENTRIES];
    sums[(long)id] = sum;
    return NULL;
}

int main(int argc, char **argv) {
    lookups = 5000000 * scale(argc, argv);
    table = malloc(ENTRIES * sizeof *table);
    for (uint32_t i = 0; i < ENTRIES; i++) table[i] = i * 7;
    run_threads(look_up);
    printf("%lu\n", sums[0] + sums[1] + sums[2] + sums[3]);
}
