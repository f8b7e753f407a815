// Bugs that only steering shows: a deadlock that a sleep hides, the harm that a tolerated race does, and a race that a lock hides.
#include "test.h"

struct account { pthread_mutex_t lock; long balance; };
static struct account *accounts;

APART void transfer(int from, int to) {
    pthread_mutex_lock(&accounts[from].lock);
    pthread_mutex_lock(&accounts[to].lock);
    pthread_mutex_unlock(&accounts[to].lock), pthread_mutex_unlock(&accounts[from].lock);
}
// The same lines take other locks first, and the second thread needs the first one's lock on its way.
static void forwards(void) {
    for (int round = 0; round < 50; round++) transfer(2, 3);
    transfer(0, 1);
}
static void backwards(void) {
    usleep(100000), pthread_mutex_lock(&accounts[0].lock), pthread_mutex_unlock(&accounts[0].lock);
    racy ? transfer(1, 0) : transfer(0, 1);
}
CASE(late_inversion) { accounts = calloc(4, sizeof *accounts), together(forwards, backwards); }

// The order of the threads is fixed, so no rerun can close this cycle.
static void one_way(void) { transfer(0, 1); }
static void other_way(void) { transfer(1, 0); }
CASE(kept_apart) { accounts = calloc(2, sizeof *accounts), in_turn(one_way, other_way); }

CASE(inversion) { accounts = calloc(2, sizeof *accounts), together(one_way, racy ? other_way : one_way); }

static volatile int low, high;
static void set_both(void) { low = 1, high = 1; }
static void check_both(void) {
    int was_low_set = low, was_high_set = high;
    CHECK(racy ? was_low_set <= was_high_set : was_low_set + was_high_set <= 2);
}
CASE(torn_pair) { together(set_both, check_both); }

// Two threads pass a ball until two others are done, so none of those is ever held with nothing else to run. Only the racy
// twin's receiver does not wait for the parcels.
static sem_t ball[2];
static int is_over;
static void play(int own) {
    for (int stops = 0; !stops; sem_post(&ball[!own])) sem_wait(&ball[own]), stops = __atomic_load_n(&is_over, __ATOMIC_RELAXED);
}
static void serve(void) { play(0); }
static void return_ball(void) { play(1); }
static void play_both(void) { together(serve, return_ball); }

static pthread_mutex_t post_lock = PTHREAD_MUTEX_INITIALIZER;
static volatile int parcel, posted;
static void send_parcel(void) { parcel = 1, pthread_mutex_lock(&post_lock), posted = 1, pthread_mutex_unlock(&post_lock); }
static void receive_parcel(void) {
    int has_come = 0;
    do pthread_mutex_lock(&post_lock), has_come = posted, pthread_mutex_unlock(&post_lock), usleep(100);
    while (!has_come && !racy);
    CHECK(parcel <= 1);
}
CASE(busy_bystanders) {
    sem_init(&ball[0], 0, 1), sem_init(&ball[1], 0, 0);
    pthread_t players = start(play_both);
    together(send_parcel, receive_parcel), __atomic_store_n(&is_over, 1, __ATOMIC_RELAXED), finish(players);
}
