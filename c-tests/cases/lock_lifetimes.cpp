// Cycles in the order of locks that a lock's own lifetime rules out.
// flags: -std=c++17
#include "test.h"
#include <mutex>
#include <new>

static std::mutex registry;

APART void take_both(std::mutex &first, std::mutex &second) {
    std::lock_guard outer(first);
    std::lock_guard inner(second); // deadlock(stack_mutex, pooled_mutex, locked_before_published, later_instance)
}

// Only other threads lock it. An atomic pointer orders them after its making.
static std::mutex *lent;
static void borrow(bool is_first) {
    await_step(is_first ? 1 : 3);
    std::mutex *own = __atomic_load_n(&lent, __ATOMIC_ACQUIRE);
    is_first ? take_both(*own, registry) : take_both(registry, *own);
    if (!racy) __atomic_store_n(&lent, nullptr, __ATOMIC_RELEASE);
    step();
}
static void lend(std::mutex *mutex, int round) {
    __atomic_store_n(&lent, mutex, __ATOMIC_RELEASE), step(), await_step(2 * round);
    KEEP(__atomic_load_n(&lent, __ATOMIC_ACQUIRE));
}
static void lend_twice(routine lender) {
    pthread_t first = start([] { borrow(true); }), second = start([] { borrow(false); });
    lender(), finish(first), finish(second);
}

APART void lend_local(int from, int to) {
    std::mutex local;
    for (int round = from; round <= to; round++) lend(&local, round);
}
CASE(stack_mutex) { lend_twice([] { racy ? lend_local(1, 2) : (lend_local(1, 1), lend_local(2, 2)), KEEP(0); }); }

alignas(std::mutex) static char slot[sizeof(std::mutex)];
CASE(pooled_mutex) {
    lend_twice([] {
        std::mutex *pooled = new (slot) std::mutex;
        lend(pooled, 1), lend(racy ? pooled : new (slot) std::mutex, 2);
    });
}

// The sweeper finds the item's lock only in the list, and the item is locked before it is listed.
static std::mutex item, *listed;
CASE(locked_before_published) {
    in_turn(
        [] {
            if (racy) return take_both(item, registry);
            std::lock_guard outer(item);
            std::lock_guard{registry}, listed = &item;
        },
        [] {
            if (racy) return take_both(registry, item);
            std::lock_guard outer(registry);
            std::lock_guard{*listed};
        });
}

// The second thread waits for the first round only.
static int rounds;
CASE(later_instance) {
    in_turn(
        [] {
            take_both(item, registry), std::lock_guard{registry}, rounds = 1;
            if (racy) take_both(item, registry);
        },
        [] {
            std::lock_guard{registry}, CHECK(rounds == 1);
            take_both(registry, item);
        });
}
