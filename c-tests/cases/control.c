// Unusual control flow. Each program must run unharmed, and still be checked afterwards.
#include "test.h"
#include <semaphore.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/time.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static pthread_key_t key;
static sem_t semaphore;
static long numbers[1 << 16];

static void write_and_unlock(void *unused) { write_payload(), step(), pthread_mutex_unlock(&mutex); }
static void wait_for_ever(void) {
    pthread_mutex_lock(&mutex), step();
    pthread_cleanup_push(write_and_unlock, NULL);
    for (;;) pthread_cond_wait(&condition, &mutex);
    pthread_cleanup_pop(0);
}
static void compute_for_ever(void) {
    pthread_mutex_lock(&mutex);
    pthread_cleanup_push(write_and_unlock, NULL);
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL), step();
    for (unsigned index = 0;; index = index * 5 + 1) numbers[index % (1 << 16)]++, __atomic_fetch_add(&numbers[0], 1, __ATOMIC_RELEASE);
    pthread_cleanup_pop(0);
}
static void cancel(routine body) {
    void *result;
    pthread_t thread = start(body);
    await_step(1), pthread_cancel(thread), await_step(2);
    if (racy) read_payload();
    pthread_mutex_lock(&mutex), read_payload(), pthread_mutex_unlock(&mutex);
    CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
}
CASE(cancelled_in_wait) { cancel(wait_for_ever); } // races on the payload
CASE(cancelled_asynchronously) { cancel(compute_for_ever); } // races on the payload

// Asks to be run again until the last round that glibc allows.
static void destroy_value(void *rounds) {
    if ((long)rounds > 1) pthread_setspecific(key, (char *)rounds - 1);
    else write_payload(), step();
}
static void exit_early(void) { pthread_setspecific(key, (void *)4), pthread_exit(NULL); }
CASE(key_destructor_after_exit) { // races on the payload
    pthread_key_create(&key, destroy_value);
    pthread_t thread = start(exit_early);
    if (racy) await_step(1), read_payload();
    finish(thread), read_payload();
}

static pthread_t main_thread;
static void outlive_main(void) {
    racy ? await_step(1) : finish(main_thread);
    read_payload();
}
CASE(main_thread_exits_first) { main_thread = pthread_self(), start(outlive_main), write_payload(), step(), pthread_exit(NULL); } // races on the payload

static void check_after(routine first) {
    first();
    in_turn(write_payload, racy ? read_payload : step);
}

static sigjmp_buf jump;
APART void descend(int depth) { depth ? descend(depth - 1) : siglongjmp(jump, 1), KEEP(0); }
static void jump_often(void) {
    for (volatile int round = 0; round < 5000; round++) {
        if (!sigsetjmp(jump, 0)) descend(20);
    }
}
CASE(long_jumps) { check_after(jump_often); } // races on the payload

APART int recurse(int depth) {
    int result = depth ? recurse(depth - 1) + 1 : 0;
    return numbers[depth % 7] = result, KEEP(0), result;
}
static void recurse_deeply(void) { CHECK(recurse(50000) == 50000); }
CASE(deep_recursion) { check_after(recurse_deeply); } // races on the payload

static char *page;
static void unprotect(int signal) { numbers[0]++, mprotect(page, 4096, PROT_READ | PROT_WRITE); }
static void fault_in_atomic(void) {
    page = mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    signal(SIGSEGV, unprotect);
    CHECK(__atomic_add_fetch(page, 1, __ATOMIC_SEQ_CST) == 1 && signal(SIGSEGV, SIG_DFL) == unprotect);
}
CASE(handled_fault) { check_after(fault_in_atomic); } // races on the payload

enum { SIGNALS = 5000 };
static long messages[SIGNALS];
static _Thread_local int handled;
static int stop;
static void post_message(int signal) { messages[handled] = handled, handled++, sem_post(&semaphore); }
static void keep_busy(void) {
    for (unsigned index = 0; !__atomic_load_n(&stop, __ATOMIC_RELAXED); index = index * 5 + 1) {
        pthread_mutex_lock(&mutex), numbers[index % (1 << 16)]++, pthread_mutex_unlock(&mutex), free(malloc(index % 256));
    }
}
// Each message is ordered only by the handler's post, so one lost event would be a false alarm.
static void storm(void) {
    struct sigaction action = {.sa_handler = post_message}, old;
    sem_init(&semaphore, 0, 0);
    CHECK(!sigaction(SIGUSR1, &action, NULL) && !sigaction(SIGUSR1, NULL, &old) && old.sa_handler == post_message && !(old.sa_flags & SA_SIGINFO));
    pthread_t busy = start(keep_busy);
    for (int index = 0; index < SIGNALS; index++) pthread_kill(busy, SIGUSR1), sem_wait(&semaphore), CHECK(messages[index] == index);
    __atomic_store_n(&stop, 1, __ATOMIC_RELAXED), finish(busy);
}
CASE(signal_storm) { check_after(storm); } // races on the payload

static void on_timer(union sigval unused) { read_payload(), sem_post(&semaphore); }
CASE(thread_started_by_libc) {
    timer_t timer;
    sem_init(&semaphore, 0, 0), write_payload();
    CHECK(!timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_notify = SIGEV_THREAD, .sigev_notify_function = on_timer}, &timer));
    CHECK(!timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1}, NULL));
    sem_wait(&semaphore), write_payload();
}
