// Correct programs that wait in every way that the scheduler controls. Alone, most would take seconds.
#include "test.h"
#include <atomic>
#include <barrier>
#include <chrono>
#include <condition_variable>
#include <future>
#include <latch>
#include <mutex>
#include <poll.h>
#include <semaphore>
#include <shared_mutex>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <thread>
#include <threads.h>
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

static std::atomic<int> flag;
static std::mutex mutex;
static std::condition_variable changed;
static bool is_done;

static void with_watchdog(routine body) {
    std::thread watchdog([] {
        std::unique_lock held(mutex);
        CHECK(changed.wait_for(held, 20s, [] { return is_done; }));
    });
    body();
    std::lock_guard{mutex}, is_done = true;
    changed.notify_all(), watchdog.join();
}
static void sleep_then_raise() { std::this_thread::sleep_for(500ms), flag = 1; }
CASE(busy_wait) { with_watchdog([] { together(sleep_then_raise, [] { while (!flag) {} }); }); }
CASE(polling_under_a_lock) {
    static std::mutex own;
    static bool is_set;
    with_watchdog([] {
        together([] { usleep(500000), std::lock_guard{own}, is_set = true; }, [] { while (std::lock_guard{own}, !is_set) {} });
    });
}
CASE(sleeping_watchdog) {
    std::thread([] { sleep(20), abort(); }).detach();
    together(sleep_then_raise, [] { while (!flag) sched_yield(); });
}
CASE(time_passes) {
    auto start = Clock::now();
    together([] { sleep(3); }, [] { std::unique_lock held(mutex); CHECK(changed.wait_for(held, 2s) == std::cv_status::timeout); });
    CHECK(Clock::now() - start >= 3s && Clock::now() - start < 4s);
    while (Clock::now() - start < 4s) {}
}
CASE(time_outs) {
    static std::timed_mutex timed;
    static std::promise<void> never;
    static std::binary_semaphore empty(0);
    timed.lock();
    finish(start([] { CHECK(!timed.try_lock_for(5s) && !empty.try_acquire_for(5s)); }));
    CHECK(never.get_future().wait_for(5s) == std::future_status::timeout), timed.unlock();
}
CASE(cxx20) {
    static std::barrier barrier(2);
    static std::latch latch(2);
    static std::shared_mutex shared;
    static std::once_flag once;
    auto meet = [] {
        std::call_once(once, [] { sched_yield(), write_payload(); });
        barrier.arrive_and_wait(), latch.arrive_and_wait();
        std::shared_lock{shared}, read_payload();
        std::unique_lock{shared}, write_payload();
        flag++ ? flag.notify_all() : flag.wait(1);
    };
    together(meet, meet), CHECK(std::async([] { return 7; }).get() == 7);
}
CASE(posix_and_c11) {
    static pthread_barrier_t barrier;
    static pthread_spinlock_t spin;
    static mtx_t lock;
    static cnd_t condition;
    static int arrived;
    pthread_barrier_init(&barrier, nullptr, 2), pthread_spin_init(&spin, 0), mtx_init(&lock, mtx_plain), cnd_init(&condition);
    auto meet = [] {
        flag += pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD;
        pthread_spin_lock(&spin), write_payload(), pthread_spin_unlock(&spin);
        for (mtx_lock(&lock), arrived++, cnd_broadcast(&condition); arrived < 2;) cnd_wait(&condition, &lock);
        mtx_unlock(&lock);
    };
    together(meet, meet), CHECK(flag == 1);
}
CASE(descriptors) {
    static int ends[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    auto answer = [] {
        char byte;
        while (read(ends[1], &byte, 1) == 1) sleep(1), CHECK(write(ends[1], &byte, 1) == 1);
    };
    together(answer, [] {
        char byte = 0;
        pollfd polled = {ends[0], POLLIN, 0};
        epoll_event event = {EPOLLIN, {}};
        int epoll = epoll_create1(0);
        CHECK(poll(&polled, 1, 9000) == 0 && write(ends[0], &byte, 1) == 1 && poll(&polled, 1, 9000) == 1 && recv(ends[0], &byte, 1, 0) == 1);
        CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, ends[0], &event) == 0 && write(ends[0], &byte, 1) == 1 && epoll_wait(epoll, &event, 1, -1) == 1);
        CHECK(read(ends[0], &byte, 1) == 1), close(ends[0]);
    });
}
CASE(cancelled) {
    pthread_t sleeper = start([] { sleep(1000); }), waiter = start([] { for (std::unique_lock held(mutex);;) changed.wait_for(held, 1h); });
    pthread_cancel(sleeper), pthread_cancel(waiter), finish(sleeper), finish(waiter), mutex.lock(), mutex.unlock();
}

// The scheduler does not control this wait.
CASE(awaits_signal) {
    static sigset_t set;
    sigemptyset(&set), sigaddset(&set, SIGUSR1), pthread_sigmask(SIG_BLOCK, &set, nullptr);
    pthread_t waiter = start([] { flag = 1, sigwaitinfo(&set, nullptr); });
    while (!flag) sched_yield();
    pthread_kill(waiter, SIGUSR1), finish(waiter);
}
CASE(always_fails) { together([] { flag++; }, [] { flag++; }), exit(3); }
// This never ends.
CASE(stuck) {
    static pthread_mutex_t abandoned = PTHREAD_MUTEX_INITIALIZER;
    finish(start([] { pthread_mutex_lock(&abandoned); }));
    together([] { std::unique_lock held(mutex); changed.wait(held); }, [] { pthread_mutex_lock(&abandoned); });
}
