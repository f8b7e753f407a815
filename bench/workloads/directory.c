/* A sorted table of names under one read-write lock: binary searches with strcmp, and now and then a rename. */
#include "workload.h"

enum { NAMES = 1 << 14, READS_FOR_A_WRITE = 200 };
static struct record { char *name; long size; } records[NAMES];
static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static long requests, sums[THREADS];

static char *name_of(char buffer[32], long number) {
    snprintf(buffer, 32, "/srv/data/%08ld", number);
    return buffer;
}

static struct record *find(const char *name) {
    long low = 0, high = NAMES - 1;
    while (low < high) {
        long middle = (low + high) / 2;
        if (strcmp(records[middle].name, name) < 0) low = middle + 1; else high = middle;
    }
    return &records[low];
}

static void *serve(void *id) {
    uint64_t random = 9 + (long)id;
    long sum = 0;
    for (long i = 0; i < requests; i++) {
        char name[32];
        int renames = i % READS_FOR_A_WRITE == 0;
        name_of(name, next_random(&random) % NAMES);
        renames ? pthread_rwlock_wrlock(&lock) : pthread_rwlock_rdlock(&lock);
        struct record *record = find(name);
        sum += record->size;
        if (renames) free(record->name), record->name = strdup(name);
        pthread_rwlock_unlock(&lock);
    }
    sums[(long)id] = sum;
    return NULL;
}

int main(int argc, char **argv) {
    char name[32];
    requests = 100000 * scale(argc, argv);
    for (long i = 0; i < NAMES; i++) records[i] = (struct record){strdup(name_of(name, i)), i % 977};
    run_threads(serve);
    printf("%ld\n", sums[0] + sums[1] + sums[2] + sums[3]);
}
