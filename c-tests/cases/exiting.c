// Threads that are still there when `main` returns.
#include "test.h"

static void race_or_not(void) { racy ? write_payload() : read_payload(); }
// The main thread's thread-local destructors run first when it exits, the latest first.
extern int __cxa_thread_atexit_impl(void (*)(void *), void *, void *);
static void announce_exit(void *unused) { step(); }
static void leave_running(routine body) {
    pthread_detach(start(body));
    read_payload(), __cxa_thread_atexit_impl(announce_exit, NULL, &steps_taken);
}

static void run_late(void) {
    await_step(1);
    for (volatile int turn = 0; turn < 100000; turn++) {}
    race_or_not();
}
CASE(runs_after_main) { leave_running(run_late); } // races on the payload

static void sleep_first(void) { await_step(1), usleep(1000), race_or_not(); }
CASE(sleeps_past_main) { leave_running(sleep_first), exit(0); } // races on the payload
