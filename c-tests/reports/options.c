// Races for a process's own options and suppressions to apply to.
#include "test.h"

#include <sys/wait.h>

#ifdef DEFAULTS
const char *__tsan_default_options(void) { return "exitcode=9"; }
const char *__tsan_default_suppressions(void) { return "race:read_payload\n"; }
#endif

static void race_on_payload(void) { in_turn(write_payload, racy ? read_payload : step); }
CASE(alone) { race_on_payload(); }

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static void other_work(void) { pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock); }
static void write_then_lock(void) { write_payload(), other_work(); }
static void lock_then_read(void) { other_work(), read_payload(); }
CASE(behind_a_lock) { in_turn(write_then_lock, racy ? lock_then_read : other_work); }

CASE(for_ever) {
    race_on_payload();
    while (racy) pause();
}

// The child's directory and variable no longer lead to the parent's files.
CASE(in_a_forked_child) {
    CHECK(chdir("/") == 0 && unsetenv("TSAN_OPTIONS") == 0);
    pid_t child = fork();
    if (child == 0) race_on_payload(), _exit(0);
    CHECK(waitpid(child, NULL, 0) == child);
}

static char *buffer, letters[64];
static volatile size_t length = 32;
APART void make_buffer(void) { buffer = malloc(64); }
APART void fill_buffer(void) { KEEP(memcpy(buffer, letters, length)), step(); }
APART pthread_t spawn_worker(void) {
    pthread_t thread = start(fill_buffer);
    KEEP(thread);
    return thread;
}
APART void peek_at_buffer(void) { KEEP(buffer[racy ? 0 : 63]); }
CASE(on_a_block) {
    make_buffer();
    pthread_t thread = spawn_worker();
    await_step(1), peek_at_buffer();
    finish(thread);
}
