// Races that the order of critical sections hides from happens-before.
// A write in a binary may also have read, which ties it to the write before.
// missed in a binary: blind_writes
#include "test.h"
#include <sys/stat.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, guard = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
#define LOCK pthread_mutex_lock(&mutex)
#define UNLOCK pthread_mutex_unlock(&mutex)
// The clean twins protect the same accesses with another lock.
#define PROTECTED(access) (racy ? 0 : pthread_mutex_lock(&guard), access, racy ? 0 : pthread_mutex_unlock(&guard))
static long shared, counter, other_counter, elements[40001], *on_heap;

// The second thread starts when the first has finished. In a rerun, whose output is thrown away, that
// would leave `race confirm` no schedule to find, so there it is only a twentieth of a second late.
static routine late_body;
static void start_late(void) {
    struct stat output;
    CHECK(fstat(STDOUT_FILENO, &output) == 0);
    S_ISCHR(output.st_mode) ? (void)usleep(50000) : await_step(1);
    late_body();
}
static void one_then_another(routine first, routine second) {
    in_turn_bodies[0] = first, late_body = second;
    pthread_t one = start(take_first_turn);
    finish(start(start_late)), finish(one);
}

static void write_then_count(void) { PROTECTED(shared = 1), LOCK, counter++, UNLOCK; } // predicted(unrelated_sections)
static void count_then_write(void) { LOCK, other_counter++, UNLOCK, PROTECTED(shared = 2); } // predicted(unrelated_sections, section_must_move)
CASE(unrelated_sections) { one_then_another(write_then_count, count_then_write); }

static void write_inside(void) { LOCK, PROTECTED(shared = 1), UNLOCK; } // predicted(section_must_move)
CASE(section_must_move) { one_then_another(write_inside, count_then_write); }

static void write_then_exclude(void) { PROTECTED(on_heap[1] = 1), pthread_rwlock_wrlock(&rwlock), pthread_rwlock_unlock(&rwlock); } // predicted(hidden_by_rwlock)
static void share_then_read(void) { pthread_rwlock_rdlock(&rwlock), pthread_rwlock_unlock(&rwlock), PROTECTED(KEEP(on_heap[1])); } // predicted(hidden_by_rwlock)
CASE(hidden_by_rwlock) { on_heap = calloc(4, 8), one_then_another(write_then_exclude, share_then_read); }

static void increment_then_count(void) { PROTECTED(shared++), LOCK, counter++, UNLOCK; } // confirmed(increments_around_a_lock)
static void count_then_increment(void) { LOCK, counter++, UNLOCK, PROTECTED(shared++); } // confirmed(increments_around_a_lock, held_before_the_acquire)
CASE(increments_around_a_lock) { one_then_another(increment_then_count, count_then_increment); }

static void increment_inside(void) { LOCK, counter++, PROTECTED(shared++), UNLOCK; } // confirmed(held_before_the_acquire)
CASE(held_before_the_acquire) { one_then_another(increment_inside, count_then_increment); }

APART void fill(long *from) {
    for (int index = 0; index <= 20000; index++) from[index] = index, KEEP(0); // confirmed(one_shared_element)
}
static void fill_then_count(void) { PROTECTED(fill(elements)), LOCK, counter++, UNLOCK; }
static void count_then_fill(void) { LOCK, counter++, UNLOCK, PROTECTED(fill(elements + 20000)); }
CASE(one_shared_element) { one_then_another(fill_then_count, count_then_fill); }

// Both sections write one variable, and neither reads it.
static void write_then_note(void) { PROTECTED(shared = 1), LOCK, counter = 1, UNLOCK; } // predicted(blind_writes)
static void note_then_write(void) { LOCK, counter = 2, UNLOCK, PROTECTED(shared = 2); } // predicted(blind_writes)
CASE(blind_writes) { in_turn(write_then_note, note_then_write), KEEP(counter), KEEP(shared); }

// After a long series of one thread's sections, the recorder leaves out accesses that repeat an earlier section's.
APART void count_often(int times) {
    while (times--) LOCK, counter++, UNLOCK;
}
static void write_within_series(void) { count_often(3000), shared = 1, count_often(10); } // predicted(long_series_of_sections)
static void look_then_write(void) { LOCK, KEEP(*(volatile long *)(racy ? &other_counter : &counter)), UNLOCK, shared = 2; } // predicted(long_series_of_sections)
CASE(long_series_of_sections) { in_turn(write_within_series, look_then_write), KEEP(shared); }

// A relaxed update still reads the one before it, however many the two threads have made already.
static long tickets[2];
static void take_tickets(int which, int count) {
    while (count--) __atomic_fetch_add(&tickets[which], 1, __ATOMIC_RELAXED), LOCK, UNLOCK;
}
static void write_then_take_ticket(void) {
    take_tickets(0, 200), step(), await_step(2), take_tickets(0, 200), step(), await_step(4);
    shared = 1; // predicted(relaxed_update_reads)
    LOCK, UNLOCK, take_tickets(0, 1), step();
}
static void take_ticket_then_write(void) {
    await_step(1), take_tickets(0, 200), step(), await_step(3), take_tickets(0, 200), step(), await_step(5);
    take_tickets(racy, 1);
    shared = 2; // predicted(relaxed_update_reads)
}
CASE(relaxed_update_reads) { together(write_then_take_ticket, take_ticket_then_write); }

// The load reads the update before it, though another thread has since updated the next word from the same stack.
APART void count_up(int which, int times) {
    while (times--) __atomic_fetch_add(&tickets[which], 1, __ATOMIC_RELAXED);
}
static void count_around_the_other(void) {
    for (volatile int round = 0; round < 3; round++) await_step(2 * round), count_up(round == 2, 200), step();
}
static void write_then_count_up(void) {
    await_step(1), count_up(0, 200), step(), await_step(3);
    shared = 1; // predicted(load_reads_the_last_update)
    LOCK, UNLOCK, count_up(0, !racy), step();
}
static void load_then_write(void) {
    await_step(5), KEEP(__atomic_load_n(&tickets[0], __ATOMIC_RELAXED)), LOCK, UNLOCK;
    shared = 2; // predicted(load_reads_the_last_update)
}
CASE(load_reads_the_last_update) {
    pthread_t other = start(count_around_the_other);
    together(write_then_count_up, load_then_write), finish(other);
}
