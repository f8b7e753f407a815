// Loops and runs of statements that an optimiser would do with wide accesses.
// flags: -O3 -mavx2
// missed in a binary: masked
#include "test.h"

float samples[1024];
double corners[8];
int chosen[1024], values[1024];

static void amplify(void) {
    for (int index = 0; index < 1000; index++) samples[index] = samples[index] * 2 + 1; // race(loop)
}
static void read_sample(void) { KEEP(samples[racy ? 500 : 1000] != 0); } // race(loop)
CASE(loop) { in_turn(amplify, read_sample); }

static void fill_chosen(void) {
    for (int index = 0; index < 1024; index++) {
        if (chosen[index]) values[index] = index; // race(masked)
    }
}
static void read_value(void) { KEEP(values[racy ? 500 : 501]); } // race(masked)
CASE(masked) { chosen[500] = 1, in_turn(fill_chosen, read_value); }

static void set_corners(void) { corners[0] = 1, corners[1] = 2, corners[2] = 3, corners[3] = 4; } // race(statements)
static void read_corner(void) { KEEP(corners[racy ? 2 : 4] != 0); } // race(statements)
CASE(statements) { in_turn(set_corners, read_corner); }

struct point { double x, y, z, w; } points[256];
static void move_points(void) {
    for (int index = 0; index < 255; index++) points[index].x += 1, points[index].y *= 2, points[index].z -= 3, points[index].w /= 4; // race(interleaved)
}
static void read_point(void) { KEEP(points[racy ? 100 : 255].z != 0); } // race(interleaved)
CASE(interleaved) { in_turn(move_points, read_point); }

static void gather(void) {
    int sum = 0;
    for (int index = 0; index < 1024; index++) sum += values[chosen[index]]; // race(gathered)
    KEEP(sum);
}
static void write_value(void) { values[racy ? 7 : 8] = 1; } // race(gathered)
CASE(gathered) { chosen[500] = 7, in_turn(gather, write_value); }

// clang gives these no hook, and the second function none at all.
typedef double lanes __attribute__((vector_size(32)));
lanes filled[2];
static void fill_and_call(void) { filled[0] = (lanes){1, 2, 3, 4}, sched_yield(); } // race(wide_store)
APART void fill(void) { filled[0] = (lanes){1, 2, 3, 4}; } // race(wide_store_in_a_leaf)
static void read_lane(void) { KEEP(((double *)filled)[racy ? 3 : 4] != 0); } // race(wide_store, wide_store_in_a_leaf)
CASE(wide_store) { in_turn(fill_and_call, read_lane); }
CASE(wide_store_in_a_leaf) { in_turn(fill, read_lane); }
