// A library that synchronises by itself, with -DLIBRARY, and a program that opens it.
#define _GNU_SOURCE
#include <stdatomic.h>

struct lock { atomic_int state; };
struct node { struct node *next; long contents[15]; };

#ifdef LIBRARY
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

void lock(struct lock *lock) {
    while (atomic_exchange(&lock->state, 2) != 0) syscall(SYS_futex, &lock->state, FUTEX_WAIT_PRIVATE, 2, 0);
}
void unlock(struct lock *lock) {
    if (atomic_exchange(&lock->state, 0) == 2) syscall(SYS_futex, &lock->state, FUTEX_WAKE_PRIVATE, 1);
}

// These compile to plain moves, and the flags share a line.
static atomic_char flags[2];
void raise_flag(int which) { atomic_store_explicit(&flags[which], 1, memory_order_release); }
int is_raised(int which) { return atomic_load_explicit(&flags[which], memory_order_acquire); }

static struct node only_node, *_Atomic free_nodes = &only_node;
struct node *take_node(void) { return atomic_exchange(&free_nodes, 0); }
void give_node(struct node *node) { atomic_store_explicit(&free_nodes, node, memory_order_release); }

unsigned long cycles(void) { return __builtin_ia32_rdtsc(); }

static long calls;
void count(void) { calls++; }

// Makes the image larger than the library, so that those of two neighbouring copies cannot both have their first choice.
long bulk(long *from) {
    __asm__ volatile(".rept 8000; addq (%0), %%rax; .endr" : : "r"(from) : "rax", "memory");
    return *from;
}
#else
#include "test.h"
#include <dlfcn.h>
#include <sys/prctl.h>
#include <sys/stat.h>

static void *library;
#define CALL(type, name, ...) ((type(*)())functions[name])(__VA_ARGS__)
enum { LOCK, UNLOCK, RAISE, IS_RAISED, TAKE, GIVE, COUNT, FUNCTIONS };
static void *functions[FUNCTIONS];
static void open_file(const char *path) {
    const char *names[] = {"lock", "unlock", "raise_flag", "is_raised", "take_node", "give_node", "count"};
    CHECK(library = dlopen(path, RTLD_NOW));
    for (int index = 0; index < FUNCTIONS; index++) CHECK(functions[index] = dlsym(library, names[index]));
}
static void load(void) { open_file(getenv("LIBRARY")); }

static struct lock mutex;
GUARDED(futex_lock, load(), CALL(void, LOCK, &mutex), CALL(void, LOCK, &mutex), CALL(void, UNLOCK, &mutex))
GUARDED(reopened, (load(), dlclose(library), load()), CALL(void, LOCK, &mutex), CALL(void, LOCK, &mutex), CALL(void, UNLOCK, &mutex))
GUARDED(second_copy, (load(), open_file(getenv("COPY"))), CALL(void, LOCK, &mutex), CALL(void, LOCK, &mutex), CALL(void, UNLOCK, &mutex))

// For `race explore`: the library's lock is the only chance to switch.
static long total;
static void add_in_two_sections(void) {
    CALL(void, LOCK, &mutex);
    long before = total;
    if (racy) CALL(void, UNLOCK, &mutex), CALL(void, LOCK, &mutex);
    total = before + 1, CALL(void, UNLOCK, &mutex);
}
CASE(split_update) { load(), together(add_in_two_sections, add_in_two_sections), CHECK(total == 2); }

CASE(counts_cycles) {
    unsigned long (*cycles)(void) = (load(), dlsym(library, "cycles")), before = cycles();
    together(write_payload, step), racy ? sleep(100) : usleep(1000);
    CHECK(cycles() - before > (racy ? 50000000000 : 100000) && cycles() - before < 500000000000);
}

static void await_flag(void) {
    while (!CALL(int, IS_RAISED, 0)) sched_yield();
}
HANDOFF(plain_moves, load(), CALL(void, RAISE, 0), await_flag())

// Each side has its half inline, and the other's is in the library.
static void lock_inline(void) { CHECK(atomic_compare_exchange_strong(&mutex.state, &(int){0}, 1)); }
static void await_inline(void) {
    while (atomic_load(&mutex.state) != 0) sched_yield();
}
HANDOFF(released_by_library, (load(), lock_inline()), CALL(void, UNLOCK, &mutex), await_inline())
HANDOFF(acquired_by_library, (load(), lock_inline()), (atomic_store(&mutex.state, 0), step()), (await_step(1), CALL(void, LOCK, &mutex), await_step(2)))

static void raise_neighbour(void) { await_step(1), CALL(void, RAISE, 1), step(); }
static void write_and_raise(void) { racy ? (CALL(void, RAISE, 0), write_payload()) : (write_payload(), CALL(void, RAISE, 0)), step(); }
CASE(neighbour_overwrites) {
    load();
    pthread_t first = start(write_and_raise), second = start(raise_neighbour);
    await_step(2), await_flag(), read_payload(), finish(first), finish(second);
}

static void idle(void) { await_step(1); }
CASE(opened_among_threads) {
    pthread_t other = start(idle);
    case_futex_lock(), finish(other);
}

static void use_node(void) {
    struct node *node = CALL(struct node *, TAKE);
    if (racy) CALL(void, GIVE, node);
    node->contents[10]++;
    if (!racy) CALL(void, GIVE, node);
}
CASE(pool) { load(), in_turn(use_node, use_node); }

// Only the order in which the lock was taken hides this race.
static void write_then_lock(void) {
    if (racy) write_payload();
    CALL(void, LOCK, &mutex), CALL(void, UNLOCK, &mutex), step();
}
static void lock_then_read(void) {
    // A rerun, whose output goes to /dev/null, must be free to hold the writer back.
    struct stat output;
    CHECK(fstat(STDOUT_FILENO, &output) == 0);
    if (!S_ISCHR(output.st_mode)) await_step(1);
    CALL(void, LOCK, &mutex), CALL(void, UNLOCK, &mutex), read_payload();
}
CASE(hidden) { load(), together(write_then_lock, lock_then_read); }

static void count_in_library(void) { racy ? CALL(void, COUNT) : (CALL(void, LOCK, &mutex), CALL(void, COUNT), CALL(void, UNLOCK, &mutex)); }
CASE(inside_library) { load(), in_turn(count_in_library, count_in_library); }

// Where the kernel has no such policy, the test is told.
CASE(under_policy) {
    enum { SET_MDWE = 65, REFUSE_EXEC_GAIN = 1 };
    if (prctl(SET_MDWE, REFUSE_EXEC_GAIN, 0, 0, 0) != 0) puts("no policy");
    load(), CALL(void, LOCK, &mutex), CALL(void, UNLOCK, &mutex);
}
#endif
