// Threads that are still there when `main` returns.
#include "test.h"

static void race_or_not(void) { racy ? write_payload() : read_payload(); }
static void leave_running(routine body) { pthread_detach(start(body)), read_payload(), step(); }

static void run_late(void) {
    await_step(1);
    for (volatile int turn = 0; turn < 100000; turn++) {}
    race_or_not();
}
CASE(runs_after_main) { leave_running(run_late); } // races on the payload

static void sleep_first(void) { await_step(1), usleep(1000), race_or_not(); }
CASE(sleeps_past_main) { leave_running(sleep_first), exit(0); } // races on the payload

static void exit_with_one_running(void) { leave_running(sleep_first), exit(0); }
CASE(another_thread_exits) { finish(start(exit_with_one_running)); } // races on the payload

static void *check_later(void *numbers) {
    usleep(1000);
    for (int index = 0; index < 64; index++) CHECK(((int *)numbers)[index] == index);
    return NULL;
}
CASE(variables_outlast_their_frame) {
    int numbers[64];
    pthread_t thread;
    for (int index = 0; index < 64; index++) numbers[index] = index;
    pthread_create(&thread, NULL, check_later, numbers), pthread_detach(thread);
}

static void register_handler(void) { racy ? (void)0 : write_payload(), atexit(read_payload), racy ? write_payload() : (void)0, step(); }
CASE(handler_follows_its_registration) { pthread_detach(start(register_handler)), await_step(1); } // races on the payload
