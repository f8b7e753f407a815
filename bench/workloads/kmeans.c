/* k-means: all threads read the centres, add up their own points, and meet at a barrier made of a condition variable. */
#include "workload.h"

enum { POINTS = 40000, DIMENSIONS = 8, CLUSTERS = 16 };
struct sum { long count, total[DIMENSIONS]; };
static int points[POINTS][DIMENSIONS], centres[CLUSTERS][DIMENSIONS];
static struct sum sums[CLUSTERS];
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t moved = PTHREAD_COND_INITIALIZER;
static long rounds, finished_rounds, arrived;

static int nearest(const int *point) {
    long least = -1;
    int best = 0;
    for (int cluster = 0; cluster < CLUSTERS; cluster++) {
        long distance = 0;
        for (int d = 0; d < DIMENSIONS; d++) distance += (point[d] - centres[cluster][d]) * (point[d] - centres[cluster][d]);
        if (least < 0 || distance < least) least = distance, best = cluster;
    }
    return best;
}

static void move_centres(void) {
    for (int cluster = 0; cluster < CLUSTERS; cluster++)
        for (int d = 0; d < DIMENSIONS && sums[cluster].count; d++) centres[cluster][d] = sums[cluster].total[d] / sums[cluster].count;
    memset(sums, 0, sizeof sums);
}

static void *cluster_points(void *id) {
    for (long round = 0; round < rounds; round++) {
        struct sum own[CLUSTERS] = {0};
        for (long i = (long)id * POINTS / THREADS; i < ((long)id + 1) * POINTS / THREADS; i++) {
            struct sum *sum = &own[nearest(points[i])];
            sum->count++;
            for (int d = 0; d < DIMENSIONS; d++) sum->total[d] += points[i][d];
        }
        pthread_mutex_lock(&mutex);
        for (int cluster = 0; cluster < CLUSTERS; cluster++) {
            sums[cluster].count += own[cluster].count;
            for (int d = 0; d < DIMENSIONS; d++) sums[cluster].total[d] += own[cluster].total[d];
        }
        if (++arrived % THREADS == 0) move_centres(), finished_rounds++, pthread_cond_broadcast(&moved);
        while (finished_rounds == round) pthread_cond_wait(&moved, &mutex);
        pthread_mutex_unlock(&mutex);
    }
    return NULL;
}

int main(int argc, char **argv) {
    uint64_t random = 19, checksum = 0;
    rounds = 80 * scale(argc, argv);
    for (int i = 0; i < POINTS; i++)
        for (int d = 0; d < DIMENSIONS; d++) points[i][d] = next_random(&random) % 1000;
    memcpy(centres, points, sizeof centres);
    run_threads(cluster_points);
    for (int cluster = 0; cluster < CLUSTERS; cluster++)
        for (int d = 0; d < DIMENSIONS; d++) checksum = checksum * 31 + centres[cluster][d];
    printf("%lu\n", checksum);
}
