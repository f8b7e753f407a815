// Correct hand-offs, which locksets suspect and prediction must not.
// flags: -std=c++17
#include "test.h"
#include <condition_variable>
#include <deque>
#include <future>
#include <list>
#include <map>
#include <mutex>
#include <search.h>
#include <thread>
#include <vector>

static std::mutex mutex;
static std::condition_variable changed;
static long items[200];

template <class Condition> static void poll_until(Condition condition) {
    while (!(std::lock_guard{mutex}, condition())) sched_yield();
}

static bool flag;
HANDOFF(polled_flag, , (std::lock_guard{mutex}, flag = true), poll_until([] { return flag; }))

static bool second_flag;
CASE(through_a_third_thread) {
    std::thread middle([] { poll_until([] { return flag; }), std::lock_guard{mutex}, second_flag = true; });
    together([] { write_payload(), std::lock_guard{mutex}, flag = true; }, [] { poll_until([] { return second_flag; }), read_payload(); });
    middle.join();
}

static std::deque<long *> work, pool;
static long *take(std::deque<long *> &from) {
    std::unique_lock lock(mutex);
    changed.wait(lock, [&] { return !from.empty(); });
    long *item = from.front();
    return from.pop_front(), item;
}
static void give(std::deque<long *> &to, long *item) { std::lock_guard{mutex}, to.push_back(item), changed.notify_all(); }

CASE(work_queue_and_object_pool) {
    std::vector<std::thread> threads;
    for (int index = 0; index < 4; index++) pool.push_back(&items[index * 8]);
    for (int index = 0; index < 32; index++) {
        threads.emplace_back([index] {
            for (int round = 0; round < 200; round++) {
                long *item = take(index % 2 ? work : pool);
                ++*item, give(index % 2 ? pool : work, item);
            }
        });
    }
    for (auto &thread : threads) thread.join();
}

static std::list<long *> list;
CASE(through_a_list) {
    together([] { write_payload(), std::lock_guard{mutex}, list.push_back(nullptr); }, [] { poll_until([] { return list.begin() != list.end(); }), read_payload(); });
}

static std::map<int, int> map;
CASE(through_a_map) {
    auto node = std::map<int, int>{{1, 1}}.extract(1);
    std::thread giver([&] { write_payload(), std::lock_guard{mutex}, map.insert(std::move(node)); });
    poll_until([] { return map.count(1); }), read_payload(), giver.join();
}

// Nothing that libc does to the tree is seen.
static void *tree;
static int same(const void *, const void *) { return 0; }
CASE(through_a_tree_in_libc) {
    in_turn(
        [] {
            long *item = new long(1);
            std::lock_guard{mutex}, tsearch(item, &tree, same);
        },
        [] { KEEP(**static_cast<long **>((std::lock_guard{mutex}, tfind(nullptr, &tree, same)))); });
}

// The store that makes the future ready is inside the C++ library.
CASE(promise_at_thread_exit) { // races on the payload
    static std::promise<int> promise;
    std::future<int> future = promise.get_future();
    pthread_t setter = start([] { promise.set_value_at_thread_exit(2), write_payload(); });
    if (racy) read_payload();
    CHECK(future.get() == 2), read_payload(), finish(setter);
}
