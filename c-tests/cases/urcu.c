// liburcu, whose readers load a pointer themselves and then pass it through the library.
// needs: /usr/include/x86_64-linux-gnu/urcu/urcu-mb.h
// flags: -lurcu-mb -lurcu-common
#include "test.h"
#include <urcu/urcu-mb.h>

static long *current;
static void await_pointer(void) {
    while (!rcu_dereference(current)) sched_yield();
}
HANDOFF(publication, , rcu_assign_pointer(current, &payload), await_pointer())

// The reader starts once the writer has gone, so it takes over the writer's state in the recorder.
static void publish(void) {
    if (!racy) write_payload();
    rcu_assign_pointer(current, &payload);
    if (racy) write_payload();
}
static void outlive_the_writer(void) { finish(start(publish)), step(), await_step(2); }
static void read_published(void) { await_pointer(), read_payload(), step(); }
CASE(writer_has_ended) { // races on the payload
    pthread_t other = start(outlive_the_writer);
    await_step(1), finish(start(read_published)), finish(other);
}

static void read_one_version(void) {
    urcu_mb_register_thread(), urcu_mb_read_lock();
    long *seen = rcu_dereference(current);
    if (racy) urcu_mb_read_unlock();
    KEEP(*seen); // race(grace_period)
    if (!racy) urcu_mb_read_unlock();
    step(), await_step(2), urcu_mb_unregister_thread();
}
static void replace(void) {
    await_step(1);
    long *old = rcu_xchg_pointer(&current, NULL);
    urcu_mb_synchronize_rcu();
    *old = 0, KEEP(old), step(); // race(grace_period)
}
CASE(grace_period) { current = calloc(1, sizeof(long)), together(read_one_version, replace); }
