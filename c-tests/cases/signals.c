// What signal handlers do, and what they must still see.
#include "test.h"
#include <setjmp.h>
#include <signal.h>
#include <sys/resource.h>

static sigjmp_buf outside;

static void handle(int number, void (*handler)(int)) { signal(number, handler), raise(number); }
APART void allocate(void) { KEEP(malloc(1)); } // signal-unsafe-call(allocates)

static void allocate_if_racy(int number) { racy ? allocate() : (void)0; }
CASE(allocates) { handle(SIGUSR1, allocate_if_racy), allocate(); }

static void print(int number) { KEEP(racy ? printf("%d\n", number) : write(1, "", 0)); } // signal-unsafe-call(prints)
CASE(prints) { handle(SIGUSR1, print); }

static void fail_a_call(int number) { // spoiled-errno(spoils_errno)
    int saved = errno;
    close(-1);
    if (!racy) errno = saved;
}
CASE(spoils_errno) { errno = 0, handle(SIGUSR1, fail_a_call); }

static void jump_out(int number) { siglongjmp(outside, 1); }
CASE(left_by_a_jump) {
    if (!sigsetjmp(outside, 1)) handle(SIGUSR1, jump_out);
    allocate();
}

enum { SIGNALS = 5000 };
static int handled, out_of_order, spins;
static void count(int number, siginfo_t *info, void *context) {
    if (info->si_value.sival_int != __atomic_fetch_add(&handled, 1, __ATOMIC_RELAXED) || info->si_errno) out_of_order = 1;
}
static void spin(void) {
    while (__atomic_load_n(&handled, __ATOMIC_RELAXED) < SIGNALS) __atomic_fetch_add(&spins, 1, __ATOMIC_RELAXED);
}
// The worker is nearly always in the middle of a record.
static void queue_signals(void) {
    sigaction(SIGRTMIN, &(struct sigaction){.sa_sigaction = count, .sa_flags = SA_SIGINFO}, NULL);
    pthread_t worker = start(spin);
    for (int index = 0; index < SIGNALS; index++) {
        while (pthread_sigqueue(worker, SIGRTMIN, (union sigval){.sival_int = index}) == EAGAIN) sched_yield();
    }
    finish(worker), CHECK(handled == SIGNALS && !out_of_order);
}
CASE(real_time_signals_keep_their_order) { queue_signals(); }
