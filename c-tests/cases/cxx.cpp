// The C++ library's threads and synchronisation.
// flags: -std=c++17
// false alarm in a binary: table_pointer_store
#include "test.h"
#include <atomic>
#include <condition_variable>
#include <future>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <stdexcept>
#include <string>
#include <thread>
#include <utility>

using namespace std::chrono_literals;

static std::mutex mutex;
static std::timed_mutex timed;
static std::shared_timed_mutex shared;
static std::condition_variable condition;
static std::promise<void> promise;
static std::future<void> future;
static bool ready;

GUARDED(standard_mutex, , mutex.lock(), mutex.lock(), mutex.unlock())
GUARDED(timed_mutex, , CHECK(timed.try_lock_for(1h)), CHECK(timed.try_lock_until(std::chrono::system_clock::now() + 1h)), timed.unlock())
HANDOFF(promise_and_future, future = promise.get_future(), promise.set_value(), future.wait())

static void announce() { std::lock_guard<std::mutex>{mutex}, ready = true, condition.notify_one(); }
static void await_announcement() {
    std::unique_lock lock(mutex);
    condition.wait_for(lock, 1h, [] { return ready; });
}
HANDOFF(condition_variable, , announce(), await_announcement())

CASE(shared_mutex) { // races on the payload
    in_turn([] { racy ? (std::shared_lock{shared}, write_payload()) : (std::unique_lock{shared}, write_payload()); },
            [] { std::shared_lock{shared, 1h}, read_payload(); });
}

CASE(standard_thread) { // races on the payload
    std::thread thread([] { write_payload(), step(); });
    if (racy) await_step(1), read_payload();
    thread.join(), read_payload();
}

CASE(async) { // races on the payload
    auto result = std::async(std::launch::async, [] { return write_payload(), step(), 1; });
    if (racy) await_step(1), read_payload();
    CHECK(result.get() == 1), read_payload();
}

struct WritesWhenDestroyed {
    ~WritesWhenDestroyed() { write_payload(); }
};

static std::shared_ptr<WritesWhenDestroyed> owners[2];
CASE(last_owner_destroys) { // races on the payload
    owners[0] = owners[1] = std::make_shared<WritesWhenDestroyed>();
    in_turn([] { racy ? (owners[0].reset(), read_payload()) : (read_payload(), owners[0].reset()); }, [] { owners[1].reset(); });
}

static std::exception_ptr errors[2];
static void handle(std::exception_ptr &error, routine handler) {
    try {
        std::rethrow_exception(std::exchange(error, nullptr));
    } catch (WritesWhenDestroyed &) {
        handler();
    }
}
CASE(last_handler_destroys_exception) { // races on the payload
    errors[0] = errors[1] = std::make_exception_ptr(WritesWhenDestroyed());
    in_turn([] { racy ? (handle(errors[0], [] {}), read_payload()) : handle(errors[0], read_payload); }, [] { handle(errors[1], [] {}); });
}

CASE(exceptions_through_futures) {
    for (int round = 0; round < 200; round++) {
        try {
            std::async(std::launch::async, [] { throw std::runtime_error("a message too long to be kept inline"); }).get();
        } catch (const std::runtime_error &error) {
            CHECK(strlen(error.what()) == 36);
        }
    }
}

static void read_after_static() {
    static int initialised = (write_payload(), 1);
    KEEP(initialised), read_payload();
}
CASE(function_local_static) { in_turn(read_after_static, racy ? read_payload : read_after_static); } // races on the payload

static std::once_flag once;
CASE(call_once_that_throws) { // races on the payload
    in_turn(
        [] {
            try {
                std::call_once(once, [] { write_payload(), throw 1; });
            } catch (int) {
            }
        },
        [] { racy ? read_payload() : std::call_once(once, read_payload); });
}

struct Base {
    std::atomic<bool> done{false};
    __attribute__((noinline)) virtual void poke() { KEEP(this); }
    __attribute__((noinline)) virtual ~Base() { // race(table_pointer_store)
        while (!done) sched_yield();
    }
};
struct Derived : Base {
    void poke() override { KEEP(this); }
};
static Base *object;
CASE(table_pointer_store) {
    object = racy ? new Derived : new Base;
    together([] { object->poke(), step(), await_step(2), object->done = true; }, // race(table_pointer_store)
             [] { await_step(1), step(), object->~Base(); });
}

static int *array;
CASE(delete_is_a_write) {
    array = new int[8];
    routine write = [] { array[5] = 1; }, destroy = [] { delete[] array; }; // race(delete_is_a_write)
    racy ? in_turn(write, destroy) : (finish(start(write)), destroy());
}

static std::string strings[2];
CASE(string_code_in_the_library) {
    strings[0].reserve(200);
    in_turn([] { strings[0].insert(0, "a string that is copied inside libstdc++"); }, // race(string_code_in_the_library)
            [] { strings[!racy].insert(0, "and so is this one, over the same bytes"); }); // race(string_code_in_the_library)
}
