// Abseil's mutex and what is built on it.
// needs: /usr/include/absl/synchronization/mutex.h
// flags: -std=c++17 -labsl_synchronization -labsl_base -labsl_raw_logging_internal -labsl_spinlock_wait
#include "test.h"
#include <absl/base/call_once.h>
#include <absl/synchronization/blocking_counter.h>
#include <absl/synchronization/mutex.h>
#include <absl/synchronization/notification.h>

static absl::Mutex mutex;
static absl::Notification notification;
static absl::BlockingCounter counter(1);
GUARDED(mutex, , mutex.Lock(), mutex.Lock(), mutex.Unlock())
HANDOFF_IN_STEP(notification, , notification.Notify(), while (!notification.HasBeenNotified()) sched_yield())
HANDOFF_IN_STEP(blocking_counter, , counter.DecrementCount(), counter.Wait())

static long total, base;
static absl::once_flag once;
static void count(long parity) {
    absl::call_once(once, [] { base = 1, sched_yield(); });
    auto is_turn = [parity] { return total % 2 == parity; };
    for (int index = 0; index < 200; index++) mutex.LockWhen(absl::Condition(&is_turn)), total += base, mutex.Unlock();
}
CASE(conditions) { together([] { count(0); }, [] { count(1); }), CHECK(total == 400); }
