// Synchronisation that LLVM's libc++ does in its own code.
// flags: -std=c++20 -stdlib=libc++
// only: clang
#include "test.h"
#include <barrier>
#include <future>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <sstream>

static std::once_flag once;
static std::barrier<> barrier(2);
static std::shared_mutex shared;
static std::mutex first, second;

static void initialise() { std::call_once(once, write_payload); }
static void use_after_initialising() {
    if (!racy) initialise();
    read_payload();
}
CASE(called_once) { in_turn(initialise, use_after_initialising); } // races on the payload

HANDOFF(through_a_barrier, , barrier.arrive_and_wait(), barrier.arrive_and_wait())

static void write_exclusively() { shared.lock(), write_payload(), shared.unlock(); }
static void read_shared() { racy ? read_payload() : (shared.lock_shared(), read_payload(), shared.unlock_shared()); }
CASE(shared_mutex) { in_turn(write_exclusively, read_shared); } // races on the payload

static void lock_both(std::mutex &outer, std::mutex &inner) { outer.lock(), inner.lock(), inner.unlock(), outer.unlock(); } // deadlock(inversion)
CASE(inversion) { in_turn([] { lock_both(first, second); }, [] { racy ? lock_both(second, first) : lock_both(first, second); }); }

// The library counts weak references, and frees the control block for whichever thread is last.
static std::weak_ptr<long> weak[2];
CASE(weak_references) {
    weak[0] = weak[1] = std::make_shared<long>();
    in_turn([] { KEEP(weak[0].use_count()), weak[0].reset(); }, [] { weak[1].reset(); });
}

static std::promise<void> promise;
static std::future<void> future;
HANDOFF(future, future = promise.get_future(), promise.set_value(), future.get())

// Streams count references to their locale, which must order nothing.
static void print() { std::ostringstream() << 1.5; }
CASE(streams_order_nothing) { in_turn([] { write_payload(), print(); }, [] { print(), racy ? read_payload() : (void)0; }); } // races on the payload
