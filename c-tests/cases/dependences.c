// Correct programs in which only the order of critical sections orders two accesses. No reordering separates
// them, though what rules it out is easy to lose from a trace.
#include "test.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
#define LOCK pthread_mutex_lock(&mutex)
#define UNLOCK pthread_mutex_unlock(&mutex)

// clang leaves out a read that a write follows, so each of these updates can look like a blind write.
static int done;
APART int count_done(void) { return ++done; }
static void write_and_count(void) { write_payload(), LOCK, count_done(), UNLOCK; }
static void read_if_last(void) {
    LOCK;
    int is_last = count_done() == 2;
    UNLOCK;
    CHECK(is_last), read_payload();
}
CASE(last_one_out) { in_turn(write_and_count, read_if_last); }

static void count(void) { LOCK, count_done(), UNLOCK; }
CASE(countdown) {
    in_turn_bodies[0] = write_and_count, in_turn_bodies[1] = count;
    pthread_t one = start(take_first_turn), other = start(take_second_turn);
    for (int seen = 0; seen < 2; sched_yield()) LOCK, seen = done, UNLOCK;
    read_payload(), finish(one), finish(other);
}

static struct counted { int references; long data; } *object;
static void use_and_drop(void) {
    KEEP(object->data), LOCK;
    int left = --object->references;
    UNLOCK;
    if (!left) free(object);
}
CASE(reference_count) { object = calloc(1, sizeof *object), object->references = 2, in_turn(use_and_drop, use_and_drop); }

static struct node { struct node *next; } node, *free_list;
static void write_and_push(void) { write_payload(), LOCK, node.next = free_list, free_list = &node, UNLOCK; }
static void take_all_and_read(void) {
    LOCK;
    struct node *taken = free_list;
    free_list = NULL, UNLOCK;
    CHECK(taken), read_payload();
}
CASE(list_taken_whole) { in_turn(write_and_push, take_all_and_read); }

// Setting one bit-field is recorded as a write of its neighbours too.
static struct { unsigned is_ready : 1, is_noted : 1; } bits;
static void write_and_set(void) { write_payload(), LOCK, bits.is_ready = 1, UNLOCK; }
static void set_neighbour(void) { LOCK, bits.is_noted = 1, UNLOCK, step(); }
CASE(neighbouring_bit_field) {
    in_turn_bodies[0] = write_and_set, in_turn_bodies[1] = set_neighbour;
    pthread_t one = start(take_first_turn), other = start(take_second_turn);
    await_step(2), LOCK, CHECK(bits.is_ready), UNLOCK;
    read_payload(), finish(one), finish(other);
}

// A failed attempt tells the thread that the other has been inside.
static void write_while_locked(void) { LOCK, step(), await_step(2), write_payload(), UNLOCK; }
static void wait_out_the_holder(void) {
    await_step(1);
    CHECK(pthread_mutex_trylock(&mutex) == EBUSY);
    step(), LOCK, UNLOCK, read_payload();
}
CASE(failed_trylock) { together(write_while_locked, wait_out_the_holder); }

static void write_while_excluding(void) { pthread_rwlock_wrlock(&rwlock), step(), await_step(2), write_payload(), pthread_rwlock_unlock(&rwlock); }
static void time_out_first(void) {
    struct timespec long_ago = {0};
    await_step(1), CHECK(pthread_rwlock_timedrdlock(&rwlock, &long_ago) == ETIMEDOUT), step();
    pthread_rwlock_rdlock(&rwlock), pthread_rwlock_unlock(&rwlock), read_payload();
}
CASE(timed_out_read_lock) { together(write_while_excluding, time_out_first); }

// Workers use the payload only while it is open, so none of their sections can come after its closing.
static int is_closed;
static void read_if_open(void) {
    LOCK;
    if (!is_closed) read_payload();
    UNLOCK, step();
}
static void close_and_write(void) { LOCK, is_closed = 1, UNLOCK, write_payload(); }
static void work_then_close(int count) {
    pthread_t workers[64];
    for (int index = 0; index < count; index++) workers[index] = start(read_if_open);
    await_step(count), close_and_write();
    for (int index = 0; index < count; index++) finish(workers[index]);
}
CASE(closed_after_one_worker) { work_then_close(1); }
CASE(closed_after_a_crowd) { work_then_close(64); }

// The worker's read of the flag is forgotten for that of the thread that joins it.
static void close_when_joined(void) { await_step(2), close_and_write(); }
CASE(closed_after_a_join) {
    pthread_t closer = start(close_when_joined);
    finish(start(read_if_open));
    LOCK, KEEP(is_closed), UNLOCK, step(), finish(closer);
}

// The filter drops the second write and the second read.
static int state;
static void write_state_twice(void) { LOCK, state = 1, KEEP(0), write_payload(), state = 2, UNLOCK; }
static void read_state_twice(void) { LOCK, KEEP(state), CHECK(state == 2), UNLOCK, read_payload(); }
CASE(repeated_accesses) { in_turn(write_state_twice, read_state_twice); }

// The child cannot get in until its creator is out.
static void pass_and_read(void) { LOCK, UNLOCK, read_payload(); }
CASE(started_under_the_lock) {
    LOCK;
    pthread_t child = start(pass_and_read);
    write_payload(), UNLOCK, finish(child);
}

// The waiter has no condition to read, and the signaller knows that it waits.
static pthread_cond_t woken = PTHREAD_COND_INITIALIZER;
static void wait_and_read(void) { LOCK, step(), pthread_cond_wait(&woken, &mutex), UNLOCK, read_payload(); }
static void write_and_signal(void) { await_step(1), write_payload(), LOCK, pthread_cond_signal(&woken), UNLOCK; }
CASE(bare_signal) { together(wait_and_read, write_and_signal); }
