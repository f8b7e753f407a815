// Programs that wait in every way that the scheduler controls. All but the last few are correct. Alone, most would take seconds.
#include "test.h"
#include <atomic>
#include <barrier>
#include <chrono>
#include <condition_variable>
#include <future>
#include <latch>
#include <linux/futex.h>
#include <mqueue.h>
#include <mutex>
#include <netinet/in.h>
#include <poll.h>
#include <semaphore>
#include <shared_mutex>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/timerfd.h>
#include <sys/uio.h>
#include <sys/wait.h>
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
CASE(cancelled_before_reading) {
    static int ends[2];
    CHECK(pipe(ends) == 0);
    pthread_t reader = start([] { char byte; CHECK(read(ends[0], &byte, 1) == 2); });
    pthread_cancel(reader), finish(reader);
}
CASE(slow_static) {
    auto use = [] {
        static int value = (sleep(1), 7);
        CHECK(value == 7);
    };
    together(use, use);
}
CASE(locked_stream) {
    auto print = [] { puts("a"), flockfile(stdout), flag++, puts("b"), flag++, funlockfile(stdout); };
    together(print, print);
}
// The readers' sections overlap, so only the lock's preference lets the writer in.
CASE(writer_is_preferred) {
    static pthread_rwlock_t lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
    auto read_on = [] {
        for (bool stops = false; !stops; pthread_rwlock_unlock(&lock)) pthread_rwlock_rdlock(&lock), stops = is_done, usleep(1000);
    };
    pthread_t first = start(read_on), second = (usleep(500), start(read_on));
    usleep(3000), pthread_rwlock_wrlock(&lock), is_done = true, pthread_rwlock_unlock(&lock);
    finish(first), finish(second);
}
// In the next two, two threads can keep each other busy for as long as the third is passed over.
CASE(lock_is_shared_fairly) {
    static std::mutex own;
    static auto poll_on = [] {
        for (bool stops = false; !stops; usleep(100)) std::lock_guard{own}, stops = flag, usleep(1000);
    };
    with_watchdog([] { together([] { together(poll_on, poll_on); }, [] { usleep(5000), std::lock_guard{own}, flag = 1; }); });
}
CASE(turns_are_shared_fairly) {
    static sem_t ball[2];
    sem_init(&ball[0], 0, 1), sem_init(&ball[1], 0, 0);
    static auto play = [](int own) {
        for (bool stops = false; !stops; sem_post(&ball[!own])) sem_wait(&ball[own]), stops = flag;
    };
    together([] { together([] { play(0); }, [] { play(1); }); }, [] { flag = 1; });
}
CASE(timer_descriptor) {
    static int timer = timerfd_create(CLOCK_MONOTONIC, 0);
    itimerspec every_second = {{1, 0}, {1, 0}}, left;
    auto start = Clock::now();
    CHECK(timerfd_settime(timer, 0, &every_second, nullptr) == 0);
    together([] { sleep(3); }, [] { uint64_t ticks; CHECK(read(timer, &ticks, 8) == 8 && ticks == 1); });
    uint64_t ticks;
    CHECK(read(timer, &ticks, 8) == 8 && ticks == 2 && Clock::now() - start < 4s);
    CHECK(timerfd_gettime(timer, &left) == 0 && left.it_interval.tv_sec == 1 && left.it_value.tv_sec == 0 && left.it_value.tv_nsec > 0);
}
CASE(long_transfers) {
    enum { SIZE = 1 << 19 };
    static char sent[SIZE], received[SIZE];
    static int sockets[2], ends[2];
    timeval patience = {5, 0};
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0 && pipe(ends) == 0), sent[SIZE - 1] = 7;
    together([] { CHECK(send(sockets[0], sent, SIZE, 0) == SIZE && write(ends[1], sent, SIZE) == SIZE); }, [] {
        CHECK(recv(sockets[1], received, SIZE, MSG_WAITALL) == SIZE && received[SIZE - 1] == 7);
        for (long left = SIZE; left;) left -= read(ends[0], received, left);
    });
    static iovec parts[] = {{sent, 5}, {sent + 5, 0}, {sent + 5, SIZE - 5}};
    static msghdr message = {.msg_iov = parts, .msg_iovlen = 3};
    together([] {
        CHECK(writev(ends[1], parts, 3) == SIZE && sendmsg(sockets[0], &message, 0) == SIZE);
        CHECK(sendto(sockets[0], sent, SIZE, 0, nullptr, 0) == SIZE);
    }, [] {
        for (int fd : {ends[0], sockets[1], sockets[1]}) {
            received[SIZE - 1] = 0;
            for (long got = 0; got < SIZE;) got += read(fd, received + got, SIZE - got);
            CHECK(received[SIZE - 1] == 7);
        }
    });
    CHECK(setsockopt(sockets[1], SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) == 0);
    CHECK(read(sockets[1], received, 1) == -1 && errno == EAGAIN);
}
CASE(robust_condition) {
    static pthread_mutex_t lock;
    static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
    pthread_mutexattr_t robust;
    pthread_mutexattr_init(&robust), pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST), pthread_mutex_init(&lock, &robust);
    together([] { sleep(1), pthread_mutex_lock(&lock), is_done = true, pthread_cond_signal(&condition), pthread_mutex_unlock(&lock); }, [] {
        for (pthread_mutex_lock(&lock); !is_done;) pthread_cond_wait(&condition, &lock);
        pthread_mutex_unlock(&lock);
    });
}
CASE(rarer_calls) {
    static int ends[2];
    static timespec second = {1, 0};
    char name[32];
    mq_attr small = {.mq_maxmsg = 1, .mq_msgsize = 1};
    snprintf(name, sizeof name, "/waiting-%d", getpid());
    static mqd_t queue = mq_open(name, O_CREAT | O_RDWR, 0600, &small);
    CHECK(mq_unlink(name) == 0 && socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    together([] {
        for (int round = 0; round < 2; round++) CHECK(syscall(SYS_nanosleep, &second, nullptr) == 0 && syscall(SYS_write, ends[0], "a", 1) == 1);
        sleep(2), CHECK(mq_send(queue, "b", 1, 0) == 0 && mq_send(queue, "c", 1, 0) == 0);
    }, [] {
        char byte;
        iovec part = {&byte, 1};
        mmsghdr message = {.msg_hdr = {.msg_iov = &part, .msg_iovlen = 1}};
        CHECK(syscall(SYS_read, ends[1], &byte, 1) == 1 && recvmmsg(ends[1], &message, 1, 0, nullptr) == 1);
        timespec soon;
        syscall(SYS_clock_gettime, CLOCK_REALTIME, &soon), soon.tv_sec++;
        CHECK(mq_timedreceive(queue, &byte, 1, nullptr, &soon) == -1 && errno == ETIMEDOUT && time(nullptr) >= soon.tv_sec);
        for (char sent : {'b', 'c'}) CHECK(mq_receive(queue, &byte, 1, nullptr) == 1 && byte == sent), sleep(1);
    });
}
CASE(timer_as_watchdog) {
    timer_t timer;
    sigevent event = {.sigev_notify = SIGEV_THREAD};
    itimerspec patience = {{}, {20, 0}};
    event.sigev_notify_function = [](sigval) { abort(); };
    CHECK(!timer_create(CLOCK_MONOTONIC, &event, &timer) && !timer_settime(timer, 0, &patience, nullptr));
    together(sleep_then_raise, [] { sleep(1); }), timer_delete(timer), sleep(30);
}
// TCP holds the second byte of each pair back until the first is acknowledged, which takes real time.
CASE(delayed_by_tcp) {
    static int listener = socket(AF_INET, SOCK_STREAM, 0), client = socket(AF_INET, SOCK_STREAM, 0);
    sockaddr_in address = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {}};
    socklen_t size = sizeof address;
    CHECK(!bind(listener, (sockaddr *)&address, size) && !listen(listener, 1) && !getsockname(listener, (sockaddr *)&address, &size));
    CHECK(connect(client, (sockaddr *)&address, size) == 0);
    static auto ask = [] {
        for (char byte = 0; byte < 3; byte++) CHECK(write(client, "a", 1) + write(client, "b", 1) + read(client, &byte, 1) == 3);
    };
    static auto answer = [] {
        char pair[2];
        for (int server = accept(listener, nullptr, nullptr), round = 0; round < 3; round++)
            CHECK(recv(server, pair, 2, MSG_WAITALL) == 2), pair[0] = round, CHECK(write(server, pair, 1) == 1);
    };
    with_watchdog([] { together(ask, answer); });
}

CASE(shortest_sleeps) { with_watchdog([] { together(sleep_then_raise, [] { while (!flag) usleep(0); }); }); }
CASE(spinners_give_up) {
    auto spin = [] { for (int looks = 0; looks < 1000000 && !flag; looks++) {} };
    together(spin, spin);
}
// The next two look like polling, and must not be hurried into a watchdog that wakes ten times a second.
static void work_beside_a_heartbeat(routine work) {
    static std::atomic<bool> has_worked;
    std::jthread watchdog([] { for (int beats = 0; !has_worked; usleep(100000)) CHECK(beats++ < 200); });
    together(work, work), has_worked = true;
}
CASE(long_count) { work_beside_a_heartbeat([] { for (int step = 0; step < 1500000; step++) flag++; }); }
CASE(long_loop_that_can_be_stopped) { work_beside_a_heartbeat([] { for (int step = 0; step < 1000000 && !flag; step++) {} }); }
CASE(futex_counts) {
    static int words[2];
    together([] { CHECK(syscall(SYS_futex, &words[0], FUTEX_WAIT_PRIVATE, 0, nullptr) == 0 && flag); }, [] {
        while (syscall(SYS_futex, &words[0], FUTEX_CMP_REQUEUE_PRIVATE, 0, 1L, &words[1], 0) == 0) sched_yield();
        CHECK(syscall(SYS_futex, &words[0], FUTEX_WAKE_PRIVATE, 5) == 0);
        usleep(1000), flag = 1;
        CHECK(syscall(SYS_futex, &words[1], FUTEX_WAKE_PRIVATE, 5) == 1);
    });
}
// More threads than the scheduler has seats for.
CASE(wide_barrier) {
    static pthread_barrier_t barrier;
    pthread_barrier_init(&barrier, nullptr, 270);
    std::jthread threads[270];
    for (auto &thread : threads) thread = std::jthread([] { pthread_barrier_wait(&barrier); });
}

// Only a handler without SA_RESTART ends a read or a wait on a semaphore. The first signal may come before its thread runs.
CASE(interrupted) {
    static int ends[2];
    static sem_t semaphore;
    struct sigaction action = {};
    action.sa_handler = [](int) {};
    CHECK(!sigaction(SIGUSR1, &action, nullptr) && !pipe(ends) && !sem_init(&semaphore, 0, 0));
    signal(SIGUSR2, action.sa_handler);
    with_watchdog([] {
        pthread_t waiter = start([] {
            char byte;
            CHECK(read(ends[0], &byte, 1) == 1);
            CHECK(read(ends[0], &byte, 1) == -1 && errno == EINTR);
            CHECK(sem_wait(&semaphore) == -1 && errno == EINTR);
            CHECK(sleep(100) > 0);
        });
        pthread_kill(waiter, SIGUSR2), usleep(100000), pthread_kill(waiter, SIGUSR2), CHECK(write(ends[1], "a", 1) == 1);
        for (int signal : {SIGUSR1, SIGUSR1, SIGUSR2}) usleep(100000), pthread_kill(waiter, signal);
        finish(waiter);
    });
}

CASE(alarms) {
    static sem_t rings;
    auto start = Clock::now();
    sem_init(&rings, 0, 0), signal(SIGALRM, [](int) { sem_post(&rings); });
    alarm(9), sleep(4), CHECK(alarm(3) == 5);
    finish(::start([] { sleep(1); })), CHECK(sleep(5) > 0 && sem_wait(&rings) == 0);
    itimerval every_minute = {{60, 0}, {60, 0}}, never = {};
    setitimer(ITIMER_REAL, &every_minute, nullptr);
    for (int minute = 0; minute < 3; minute++) sem_wait(&rings);
    setitimer(ITIMER_REAL, &never, nullptr);
    timer_t timer;
    itimerspec in_an_hour = {};
    clock_gettime(CLOCK_MONOTONIC, &in_an_hour.it_value), in_an_hour.it_value.tv_sec += 3600;
    CHECK(!timer_create(CLOCK_MONOTONIC, nullptr, &timer) && !timer_settime(timer, TIMER_ABSTIME, &in_an_hour, nullptr));
    CHECK(sem_wait(&rings) == 0 && Clock::now() - start >= 3787s && Clock::now() - start < 3797s);
}

// The scheduler does not control this wait.
CASE(awaits_signal) {
    static sigset_t set;
    sigemptyset(&set), sigaddset(&set, SIGUSR1), pthread_sigmask(SIG_BLOCK, &set, nullptr);
    pthread_t waiter = start([] { flag = 1, sigwaitinfo(&set, nullptr); });
    while (!flag) sched_yield();
    sleep(100), pthread_kill(waiter, SIGUSR1), finish(waiter);
}
CASE(counts_cycles) {
    unsigned long before = __builtin_ia32_rdtsc();
    finish(start([] { sleep(100); }));
    CHECK(__builtin_ia32_rdtsc() - before > 50'000'000'000);
}
CASE(always_fails) { together([] { flag++; }, [] { flag++; }), exit(3); }
// This never ends.
CASE(stuck) {
    static pthread_mutex_t abandoned = PTHREAD_MUTEX_INITIALIZER;
    finish(start([] { pthread_mutex_lock(&abandoned); }));
    together([] { std::unique_lock held(mutex); changed.wait(held); }, [] { pthread_mutex_lock(&abandoned); });
}
CASE(stuck_with_an_alarm) { alarm(20), case_stuck(); }
// This ends only in the clean twin, whose two increments are both counted.
CASE(polls_for_a_lost_update) {
    auto add = [] { racy ? flag = flag + 1 : flag++; };
    for (together(add, add); flag != 2;) usleep(1000);
}
// A child gets the mutex as it was at the fork, with no thread to unlock it.
CASE(forks_past_a_lock) {
    pthread_t locker = start([] { std::lock_guard{mutex}, flag++; });
    if (!racy) mutex.lock();
    pid_t child = fork();
    if (!racy) mutex.unlock();
    if (child == 0) mutex.lock(), _exit(0);
    waitpid(child, nullptr, 0), finish(locker);
}
// A test runner gives each test a process, and only the last of these has a bug.
CASE(forks_for_each_test) {
    static routine tests[] = {
        [] { together([] { for (int step = 0; step < 20; step++) flag++, sched_yield(); }, [] { flag++; }); },
        [] { finish(start([] {})); },
        [] { auto add = [] { racy ? flag = flag + 1 : flag++; }; together(add, add), CHECK(flag == 2); },
    };
    for (routine test : tests) {
        int status;
        if (fork() == 0) test(), exit(0);
        CHECK(wait(&status) > 0 && status == 0);
    }
}
// A test framework catches the signal, to say which test it came in.
CASE(stuck_with_a_handler) {
    signal(SIGTERM, [](int) { _exit(143); });
    together([] { std::unique_lock held(mutex); changed.wait(held); }, [] { pause(); });
}
CASE(stuck_reading) {
    static int ends[2];
    CHECK(pipe(ends) == 0);
    together([] { char byte; CHECK(read(ends[0], &byte, 1) == 1); }, [] { pollfd end = {ends[0], POLLIN, 0}; poll(&end, 1, -1); });
}
