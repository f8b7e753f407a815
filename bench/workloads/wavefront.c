/* Edit distance of two long strings, tile by tile: each thread has rows of tiles, and waits on a semaphore for the
 * tile above. */
#include <semaphore.h>

#include "workload.h"

enum { TILE = 48, TILES = 64, SIDE = TILE * TILES };
static int distances[SIDE + 1][SIDE + 1];
static sem_t ready[TILES + 1];
static char *text;

static int least(int one, int other) { return one < other ? one : other; }

static void fill_tile(int top, int left) {
    for (int y = top + 1; y <= top + TILE; y++)
        for (int x = left + 1; x <= left + TILE; x++)
            distances[y][x] = least(least(distances[y - 1][x], distances[y][x - 1]) + 1,
                                    distances[y - 1][x - 1] + (text[y] != text[SIDE + x]));
}

static void *fill_rows(void *id) {
    for (long row = (long)id; row < TILES; row += THREADS)
        for (int column = 0; column < TILES; column++) {
            if (row != 0) sem_wait(&ready[row]);
            fill_tile(row * TILE, column * TILE);
            sem_post(&ready[row + 1]);
        }
    return NULL;
}

int main(int argc, char **argv) {
    long sum = 0;
    text = make_text(2 * SIDE + 1);
    for (int i = 0; i <= SIDE; i++) distances[0][i] = distances[i][0] = i;
    for (int i = 0; i <= TILES; i++) sem_init(&ready[i], 0, 0);
    for (long round = 0; round < 6 * scale(argc, argv); round++) {
        text[1 + round % SIDE] = '#';
        run_threads(fill_rows);
        sum += distances[SIDE][SIDE];
    }
    printf("%ld\n", sum);
}
