// Coroutines that do not announce themselves. Each case races in `write_payload`, under a known stack.
#include "test.h"
#include <ucontext.h>

static ucontext_t home, task;
static char stack[1 << 16];

APART void yield(void) { swapcontext(&task, &home), KEEP(0); }
APART void access_payload(void) { racy ? write_payload() : read_payload(), KEEP(0); }
APART void access_after_yielding(void) { yield(), access_payload(), KEEP(0); }
static void coroutine(int one, int two, int three, int four, int five, int six, int seven) {
    CHECK(one + two + three + four + five + six + seven == 28);
    access_after_yielding(), KEEP(0);
}
static void park_one(void) {
    getcontext(&task);
    task.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack}, task.uc_link = &home;
    makecontext(&task, (routine)coroutine, 7, 1, 2, 3, 4, 5, 6, 7), swapcontext(&home, &task);
}
static void read_and_step(void) { read_payload(), step(); }

CASE(after_many_were_abandoned) {
    for (int round = 0; round < 10000; round++) park_one();
    swapcontext(&home, &task);
    pthread_t reader = start(read_and_step);
    await_step(1), access_payload(), finish(reader);
}

CASE(inside_a_resumed_one) {
    pthread_t reader = start(read_and_step);
    park_one(), await_step(1), swapcontext(&home, &task), finish(reader);
}
