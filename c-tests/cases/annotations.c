// ThreadSanitizer's annotations, over synchronisation that no hook sees.
#include "test.h"
#include <ucontext.h>

void __tsan_acquire(void *), __tsan_release(void *), __tsan_ignore_thread_begin(void), __tsan_ignore_thread_end(void);
void __tsan_mutex_pre_lock(void *, unsigned), __tsan_mutex_post_lock(void *, unsigned, int), __tsan_mutex_post_unlock(void *, unsigned);
int __tsan_mutex_pre_unlock(void *, unsigned);
void *__tsan_get_current_fiber(void), *__tsan_create_fiber(unsigned), __tsan_switch_to_fiber(void *, unsigned), __tsan_destroy_fiber(void *);
void AnnotateHappensBefore(const char *, int, void *), AnnotateHappensAfter(const char *, int, void *);
void AnnotateIgnoreReadsBegin(const char *, int), AnnotateIgnoreReadsEnd(const char *, int);
void AnnotateRWLockAcquired(const char *, int, void *, long), AnnotateRWLockReleased(const char *, int, void *, long);
void AnnotateBenignRaceSized(const char *, int, void *, long, const char *), AnnotateNewMemory(const char *, int, void *, long);

static int token;
#define HERE __FILE__, __LINE__

HANDOFF(release_and_acquire, , __tsan_release(&token), await_step(1); __tsan_acquire(&token))
// Outside any macro, where the line table of a binary shows them to be atomic.
static void raise_token(void) { __atomic_store_n(&token, 1, __ATOMIC_RELAXED); }
static void await_token(void) { while (!__atomic_load_n(&token, __ATOMIC_RELAXED)) sched_yield(); }
HANDOFF(annotated_relaxed_flag, , __tsan_release(&token); raise_token(), await_token(); __tsan_acquire(&token))
HANDOFF(happens_before, , AnnotateHappensBefore(HERE, &token), await_step(1); AnnotateHappensAfter(HERE, &token))

// The plain accesses inside are the lock's own business.
static void lock(void) { __tsan_mutex_pre_lock(&token, 0), token++, __tsan_mutex_post_lock(&token, 0, 0); }
static void unlock(void) { __tsan_mutex_pre_unlock(&token, 0), token--, __tsan_mutex_post_unlock(&token, 0); }
GUARDED(custom_mutex, , lock(), lock(), unlock())
static __thread long writes;
GUARDED(custom_rwlock, , AnnotateRWLockAcquired(HERE, &token, writes = 1), AnnotateRWLockAcquired(HERE, &token, 0), AnnotateRWLockReleased(HERE, &token, writes))

static void read_ignored(void) {
    __tsan_ignore_thread_begin(), AnnotateIgnoreReadsBegin(HERE), AnnotateIgnoreReadsEnd(HERE), read_payload(), __tsan_ignore_thread_end();
    if (racy) read_payload();
}
CASE(ignore_scopes) { in_turn(write_payload, read_ignored); } // races on the payload

CASE(benign_race) { // races on the payload
    AnnotateBenignRaceSized(HERE, racy ? (void *)&token : &payload, racy ? sizeof token : sizeof payload, "a statistic");
    in_turn(write_payload, read_payload);
}

static void renew_and_read(void) { AnnotateNewMemory(HERE, &payload, racy ? 4 : 8), read_payload(); }
CASE(new_memory) { in_merged_turn(write_payload, renew_and_read); } // races on the payload

static ucontext_t home, away;
static void *home_fiber;
static void write_and_return(void) { write_payload(), __tsan_switch_to_fiber(home_fiber, racy), swapcontext(&away, &home); }
CASE(fibers) { // races on the payload
    static char stack[1 << 16];
    void *fiber = __tsan_create_fiber(0);
    home_fiber = __tsan_get_current_fiber();
    getcontext(&away), away.uc_stack.ss_sp = stack, away.uc_stack.ss_size = sizeof stack, makecontext(&away, write_and_return, 0);
    __tsan_switch_to_fiber(fiber, 0), swapcontext(&home, &away);
    read_payload(), __tsan_destroy_fiber(fiber);
}
