// Bugs that need an unusual schedule, and are no data race. `PROGRAM CASE racy` has the bug, and `PROGRAM CASE clean` is
// its fixed twin. `PROGRAM list list` names the cases.
#define _GNU_SOURCE
#include <assert.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

typedef void (*body)(long);
static struct { const char *name; void (*run)(void); } cases[64];
static int case_count, buggy;
#define CASE(name) \
    static void name(void); \
    __attribute__((constructor)) static void add_##name(void) { cases[case_count++] = (typeof(*cases)){#name, name}; } \
    static void name(void)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER, other_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
#define LOCK pthread_mutex_lock(&lock)
#define UNLOCK pthread_mutex_unlock(&lock)
// The bug is a gap in a critical section.
#define GAP (buggy ? (UNLOCK, LOCK) : 0)
#define WAIT pthread_cond_wait(&changed, &lock)

static body bodies[32];
static void *run_body(void *number) { return bodies[(long)number]((long)number), NULL; }
// The first thread runs one body, and the rest another.
static void threads(long count, body first, body rest) {
    pthread_t all[32];
    for (long number = 0; number < count; number++) bodies[number] = number ? rest : first;
    for (long number = 0; number < count; number++) pthread_create(&all[number], NULL, run_body, (void *)number);
    for (long number = 0; number < count; number++) pthread_join(all[number], NULL);
}

static long value, second, count;
static atomic_long a, b, c;

static void withdraw(long unused) {
    LOCK;
    int is_covered = value >= 60;
    GAP;
    if (is_covered) value -= 60;
    UNLOCK;
}
CASE(check_then_act) {
    value = 100, threads(2, withdraw, withdraw);
    assert(value >= 0);
}

static void add_one(long unused) { buggy ? atomic_store(&a, atomic_load(&a) + 1) : (void)atomic_fetch_add(&a, 1); }
CASE(lost_update) { threads(2, add_one, add_one), assert(a == 2); }

static void await_value(long unused) {
    LOCK;
    int is_set = value;
    GAP;
    if (!is_set) WAIT;
    UNLOCK;
}
static void set_value(long unused) { LOCK, value = 1, pthread_cond_signal(&changed), UNLOCK; }
CASE(lost_wake_up) { threads(2, await_value, set_value); }

static void consume(long unused) {
    LOCK;
    for (int tries = 0; !count && !(buggy && tries); tries++) WAIT;
    assert(count-- > 0), UNLOCK;
}
static void produce_two(long unused) {
    for (int item = 0; item < 2; item++) LOCK, count++, pthread_cond_broadcast(&changed), UNLOCK;
}
CASE(if_for_while) { threads(3, produce_two, consume); }

static void await_own_turn(long number) {
    for (LOCK; value != number;) WAIT;
    value++, buggy ? pthread_cond_signal(&changed) : pthread_cond_broadcast(&changed), UNLOCK;
}
CASE(signal_for_broadcast) { threads(3, await_own_turn, await_own_turn); }

// A stack of three nodes. The fixed twin's top has a count of changes.
static atomic_long links[4], top;
static long pop(void) {
    long old = top;
    while (old % 4 && !atomic_compare_exchange_strong(&top, &old, links[old % 4] + (buggy ? 0 : old / 4 * 4 + 4))) {}
    return old % 4;
}
static void push(long node) {
    long old = top;
    do links[node] = old % 4;
    while (!atomic_compare_exchange_strong(&top, &old, node + (buggy ? 0 : old / 4 * 4 + 4)));
}
static void pop_one(long unused) { a = pop(); }
static void pop_two_push_one(long unused) {
    long first = pop();
    b = pop(), push(first);
}
CASE(aba) {
    push(3), push(2), push(1), threads(2, pop_one, pop_two_push_one);
    for (long node; (node = pop());) assert(node != a && node != b);
}

static void release_reference(long unused) {
    long left = atomic_fetch_sub(&a, 1) - 1;
    if ((buggy ? atomic_load(&a) : left) == 0) assert(atomic_fetch_add(&b, 1) == 0);
}
CASE(double_release) { a = 2, threads(2, release_reference, release_reference); }

static void initialise_once(long unused) {
    if (a) return;
    LOCK;
    if (buggy || !a) count++, a = 1;
    UNLOCK;
}
CASE(missing_second_check) { threads(3, initialise_once, initialise_once), assert(count == 1); }

static void publish(long unused) { buggy ? (a = 1, b = 42) : (b = 42, a = 1); }
static void read_published(long unused) { assert(!a || b == 42); }
CASE(published_early) { threads(2, publish, read_published); }

static void transfer(long unused) { LOCK, value -= 10, GAP, second += 10, UNLOCK; }
static void audit(long unused) { LOCK, assert(value + second == 0), UNLOCK; }
CASE(torn_invariant) { threads(2, transfer, audit); }

static void set_pair(long unused) { buggy ? (a = 1, b = 1) : (LOCK, a = 1, b = 1, UNLOCK); }
static void check_pair(long unused) { LOCK, assert(a == b), UNLOCK; }
CASE(one_checker_of_twenty) { threads(20, check_pair, set_pair); }

static void count_late(long number) {
    for (int step = 0; step < 3; step++) LOCK, second++, UNLOCK;
    LOCK, count++, UNLOCK;
}
static void expect_not_last(long unused) { LOCK, assert(!buggy || count < 15), UNLOCK; }
CASE(first_runs_last) { threads(16, expect_not_last, count_late); }

// Each must come between two of the other's steps.
static void write_three(long unused) { a = 1, a = 2, a = 3, a = 0; }
static void read_three(long unused) {
    long first = a, next = a;
    assert(!(buggy && first == 1 && next == 3));
}
CASE(three_switches) { threads(2, write_three, read_three); }
static void write_or_idle(long number) {
    if (number == 9) return write_three(number);
    for (int step = 0; step < 3; step++) LOCK, count++, UNLOCK;
}
CASE(three_switches_of_twenty) { threads(20, read_three, write_or_idle); }

static void read_sequenced(long unused) {
    long before, one, other;
    do before = c, one = a, other = b;
    while (before % 2 || (!buggy && c != before));
    assert(one == other);
}
static void write_sequenced(long unused) { c++, a++, b++, c++; }
CASE(sequence_lock) { threads(2, read_sequenced, write_sequenced); }

static atomic_int wants[2], turn;
static void enter_section(long own) {
    buggy ? (turn = 1 - own, wants[own] = 1) : (wants[own] = 1, turn = 1 - own);
    while (wants[1 - own] && turn != own) {}
    assert(a++ == 0), a--, wants[own] = 0;
}
CASE(peterson) { threads(2, enter_section, enter_section); }

static void sleep_on_futex(long unused) {
    while (!turn) syscall(SYS_futex, &turn, FUTEX_WAIT_PRIVATE, buggy ? turn : 0, NULL);
}
static void wake_futex(long unused) { turn = 1, syscall(SYS_futex, &turn, FUTEX_WAKE_PRIVATE, 1); }
CASE(futex_value_reread) { threads(2, sleep_on_futex, wake_futex); }

// The waiter sleeps only after a long spin, and does not look again once it has said so.
static void spin_then_sleep(long unused) {
    for (int looks = 0; looks < 1000; looks++)
        if (a) return;
    turn = 1;
    if (buggy || !a) syscall(SYS_futex, &turn, FUTEX_WAIT_PRIVATE, 1, NULL);
}
static void wake_if_asleep(long unused) {
    a = 1;
    if (atomic_exchange(&turn, 0)) syscall(SYS_futex, &turn, FUTEX_WAKE_PRIVATE, 1);
}
CASE(sleeps_after_spinning) { threads(2, spin_then_sleep, wake_if_asleep); }

static void sleep_with_bit(long own) {
    while (!turn) syscall(SYS_futex, &turn, FUTEX_WAIT_BITSET_PRIVATE, 0, NULL, NULL, 1 << own);
}
static void wake_by_bits(long unused) { turn = 1, syscall(SYS_futex, &turn, FUTEX_WAKE_BITSET_PRIVATE, 2, NULL, NULL, buggy ? 2 : 6); }
CASE(bit_left_out) { threads(3, wake_by_bits, sleep_with_bit); }

static sem_t forks[5];
static void dine(long seat) {
    long left = seat, right = (seat + 1) % 5, is_swapped = !buggy && right < left;
    sem_wait(&forks[is_swapped ? right : left]), sem_wait(&forks[is_swapped ? left : right]);
    sem_post(&forks[left]), sem_post(&forks[right]);
}
CASE(philosophers) {
    for (int seat = 0; seat < 5; seat++) sem_init(&forks[seat], 0, 1);
    threads(5, dine, dine);
}

static pthread_rwlock_t shared_lock = PTHREAD_RWLOCK_INITIALIZER;
static void fill_cache(long unused) {
    pthread_rwlock_rdlock(&shared_lock);
    int is_missing = !value;
    pthread_rwlock_unlock(&shared_lock), pthread_rwlock_wrlock(&shared_lock);
    if (buggy ? is_missing : !value) value++;
    pthread_rwlock_unlock(&shared_lock);
}
CASE(lock_upgrade) { threads(4, fill_cache, fill_cache), assert(value == 1); }

static void add_unless_busy(long unused) {
    if (buggy ? pthread_mutex_trylock(&lock) : LOCK) return;
    count++, UNLOCK;
}
CASE(dropped_when_busy) { threads(2, add_unless_busy, add_unless_busy), assert(count == 2); }

static int ends[2];
static void send_record(long number) {
    if (!buggy) LOCK;
    for (int half = 0; half < 2; half++) assert(write(ends[1], &"ab"[number], 1) == 1);
    if (!buggy) UNLOCK;
}
CASE(torn_message) {
    char bytes[4];
    assert(pipe(ends) == 0), threads(2, send_record, send_record);
    assert(read(ends[0], bytes, 4) == 4 && bytes[0] == bytes[1]);
}

static long *_Atomic session;
static void use_session(long unused) {
    long *own = session;
    if (own) count = *(buggy ? session : own);
}
static void close_session(long unused) { session = NULL; }
CASE(null_after_check) { session = &value, threads(2, use_session, close_session); }

static void leave_locked(long unused) {
    pthread_mutex_lock(&other_lock);
    if (!(a && buggy)) pthread_mutex_unlock(&other_lock);
}
static void cancel_then_lock(long unused) { a = 1, a = 0, sched_yield(), pthread_mutex_lock(&other_lock), pthread_mutex_unlock(&other_lock); }
CASE(early_return_keeps_lock) { threads(2, leave_locked, cancel_then_lock); }

// A version that is toggled, not counted, cannot show that a whole update went by. Twelve other threads only log.
static void log_lines(int lines) {
    while (lines--) LOCK, count++, UNLOCK;
}
static void update_or_log(long number) {
    log_lines(number == 7 ? 2 : 6);
    if (number == 7) c = 1, a = 1, b = 1, c = buggy ? 0 : 2;
}
static void read_versioned(long unused) {
    log_lines(2);
    long version = c, one = a, other = b;
    assert(version == 1 || version != c || one <= other);
}
CASE(toggled_version) { threads(14, read_versioned, update_or_log); }

// The carry comes at step 64 of 100.
static void count_in_two_words(long unused) {
    for (int step = 0; step < 100; step++) LOCK, value = (value + 1) % 64, GAP, second += value == 0, UNLOCK;
}
static void watch_count(long unused) {
    for (long step = 0, last = 0; step < 100; step++) LOCK, assert(second * 64 + value >= last), last = second * 64 + value, UNLOCK;
}
CASE(late_carry) { threads(2, count_in_two_words, watch_count); }

// Two producers and three consumers share one condition variable.
static void fill_or_drain(long number) {
    int is_producer = number < 2;
    for (int item = 0; item < (is_producer ? 6 : 4); item++) {
        for (LOCK; count == (is_producer ? 2 : 0);) WAIT;
        count += is_producer ? 1 : -1, buggy ? pthread_cond_signal(&changed) : pthread_cond_broadcast(&changed), UNLOCK;
    }
}
CASE(wrong_kind_woken) { threads(5, fill_or_drain, fill_or_drain); }

// Seven workers serve a queue of jobs, and are then told to stop with no lock held.
static void serve_jobs(long unused) {
    for (LOCK; count || !a;) count ? count--, UNLOCK, b++, LOCK : WAIT;
    UNLOCK;
}
static void submit_then_stop(long unused) {
    for (int job = 0; job < 20; job++) LOCK, count++, UNLOCK, pthread_cond_signal(&changed);
    buggy ? a = 1 : (LOCK, a = 1, UNLOCK), pthread_cond_broadcast(&changed);
}
CASE(unlocked_shutdown) { threads(8, submit_then_stop, serve_jobs); }

static void close_log(void) { LOCK, value = 1, UNLOCK; }
static void *write_log(void *unused) { return LOCK, assert(!value), UNLOCK, unused; }
CASE(outlives_exit) {
    pthread_t writer;
    atexit(close_log), pthread_create(&writer, NULL, write_log, NULL);
    buggy ? pthread_detach(writer) : pthread_join(writer, NULL);
}

// The race is on a path that few schedules take.
static void write_if_midway(long unused) {
    if (a == 1 && b == 0 && buggy) value = 1;
}
static void pass_through(long unused) { a = 1, b = 1, value = 2; }
CASE(race_on_a_rare_path) { threads(2, write_if_midway, pass_through); }

int main(int argc, char **argv) {
    assert(argc == 3);
    buggy = strcmp(argv[2], "racy") == 0;
    for (int index = 0; index < case_count; index++) {
        if (strcmp(argv[1], "list") == 0) puts(cases[index].name);
        if (strcmp(argv[1], cases[index].name) == 0) return cases[index].run(), 0;
    }
    return strcmp(argv[1], "list") != 0;
}
