/* Breadth-first search of a random graph, a level at a time: scattered reads, and claims by atomics. */
#include "workload.h"
#include <stdatomic.h>

enum { DEGREE = 8 };
static uint32_t *edges, *frontiers[2], *depths;
static atomic_uchar *claimed;
static atomic_uint sizes[2];
static pthread_barrier_t barrier;

static void *search(void *id) {
    for (uint32_t level = 0, size; (size = atomic_load(&sizes[level % 2])); level++) {
        uint32_t *from = frontiers[level % 2], *to = frontiers[~level % 2];
        for (uint32_t i = (long)id; i < size; i += THREADS)
            for (uint32_t *edge = &edges[from[i] * DEGREE], *end = edge + DEGREE; edge < end; edge++)
                if (!atomic_exchange_explicit(&claimed[*edge], 1, memory_order_relaxed)) {
                    depths[*edge] = level + 1;
                    to[atomic_fetch_add_explicit(&sizes[~level % 2], 1, memory_order_relaxed)] = *edge;
                }
        if (pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD) atomic_store(&sizes[level % 2], 0);
        pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(int argc, char **argv) {
    size_t nodes = 500000 * scale(argc, argv);
    uint64_t random = 17, sum = 0;
    edges = malloc(nodes * DEGREE * 4), depths = calloc(nodes, 4), claimed = calloc(nodes, 1);
    frontiers[0] = calloc(nodes, 4), frontiers[1] = calloc(nodes, 4);
    for (size_t i = 0; i < nodes * DEGREE; i++) edges[i] = next_random(&random) % nodes;
    claimed[0] = 1, sizes[0] = 1;
    pthread_barrier_init(&barrier, NULL, THREADS);
    run_threads(search);
    for (size_t i = 0; i < nodes; i++) sum = sum * 31 + depths[i];
    printf("%lu\n", sum);
}
