// Mistakes with locks, threads and blocks that are not races.
#include "test.h"
#include <threads.h>

void __tsan_mutex_create(void *, unsigned), __tsan_mutex_destroy(void *, unsigned);
void __tsan_mutex_pre_lock(void *, unsigned), __tsan_mutex_post_lock(void *, unsigned, int), __tsan_mutex_post_unlock(void *, unsigned);
int __tsan_mutex_pre_unlock(void *, unsigned);
void AnnotateRWLockCreateStatic(const char *, int, void *), AnnotateRWLockDestroy(const char *, int, void *);
void AnnotateRWLockAcquired(const char *, int, void *, long), AnnotateRWLockReleased(const char *, int, void *, long);
enum { LINKER_INIT = 1, WRITE_REENTRANT = 2, READ = 8, TRY = 16, FAILED = 32, ALL_LEVELS_IN = 64, ALL_LEVELS_OUT = 128, NOT_STATIC = 256 };
#define HERE __FILE__, __LINE__

static int custom;
#define TAKE(how) (__tsan_mutex_pre_lock(&custom, how), __tsan_mutex_post_lock(&custom, how, 0))
#define DROP(how) (__tsan_mutex_pre_unlock(&custom, how), __tsan_mutex_post_unlock(&custom, how))

CASE(created_reentrant) {
    __tsan_mutex_create(&custom, racy ? 0 : WRITE_REENTRANT);
    TAKE(0); // double-lock(created_reentrant)
    TAKE(0); // double-lock(created_reentrant)
    DROP(0), DROP(0);
}

CASE(locked_as_reentrant) {
    __tsan_mutex_pre_lock(&custom, racy ? 0 : WRITE_REENTRANT), __tsan_mutex_post_lock(&custom, 0, 0); // double-lock(locked_as_reentrant)
    TAKE(READ); // double-lock(locked_as_reentrant)
    DROP(READ), DROP(0);
}

CASE(all_levels_at_once) {
    TAKE(WRITE_REENTRANT), TAKE(WRITE_REENTRANT);
    int levels = __tsan_mutex_pre_unlock(&custom, ALL_LEVELS_OUT);
    __tsan_mutex_post_unlock(&custom, 0), CHECK(levels == 2 || levels == 0);
    __tsan_mutex_pre_lock(&custom, 0), __tsan_mutex_post_lock(&custom, ALL_LEVELS_IN, 2);
    DROP(0), DROP(0), __tsan_mutex_destroy(&custom, 0);
}

CASE(failed_attempt) {
    TAKE(0); // double-lock(failed_attempt)
    TAKE(racy ? TRY : TRY | FAILED); // double-lock(failed_attempt)
}

static void share_or_take(void) {
    AnnotateRWLockAcquired(HERE, &custom, racy); // double-lock(held_by_another)
    AnnotateRWLockReleased(HERE, &custom, racy);
}
CASE(held_by_another) {
    AnnotateRWLockAcquired(HERE, &custom, racy); // double-lock(held_by_another)
    finish(start(share_or_take));
    AnnotateRWLockReleased(HERE, &custom, racy);
}

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, checking = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
CASE(annotation_repeats_a_real_lock) {
    pthread_mutex_lock(&mutex), AnnotateRWLockAcquired(HERE, &mutex, 1);
    AnnotateRWLockReleased(HERE, &mutex, 1), pthread_mutex_unlock(&mutex);
}

static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
CASE(refused_relocks) {
    pthread_mutex_lock(&checking), CHECK(pthread_mutex_lock(&checking) == EDEADLK), pthread_mutex_unlock(&checking);
    pthread_mutex_lock(&mutex), CHECK(pthread_mutex_trylock(&mutex) == EBUSY), pthread_mutex_unlock(&mutex);
    pthread_rwlock_wrlock(&rwlock), CHECK(pthread_rwlock_rdlock(&rwlock) == EDEADLK), pthread_rwlock_unlock(&rwlock);
}

CASE(read_unlock_of_write_lock) {
    TAKE(0); // wrong-mode-unlock(read_unlock_of_write_lock)
    DROP(racy ? READ : 0); // wrong-mode-unlock(read_unlock_of_write_lock)
}

CASE(write_unlock_of_read_lock) {
    AnnotateRWLockAcquired(HERE, &custom, 0); // wrong-mode-unlock(write_unlock_of_read_lock)
    AnnotateRWLockReleased(HERE, &custom, racy); // wrong-mode-unlock(write_unlock_of_read_lock)
}

CASE(created_by_the_linker) {
    __tsan_mutex_create(&custom, racy ? 0 : LINKER_INIT);
    TAKE(0); // destroy-locked(created_by_the_linker)
    __tsan_mutex_destroy(&custom, 0); // destroy-locked(created_by_the_linker)
    DROP(0);
}

CASE(destroyed_as_static) {
    TAKE(0); // destroy-locked(destroyed_as_static)
    __tsan_mutex_destroy(&custom, racy ? 0 : LINKER_INIT); // destroy-locked(destroyed_as_static)
}

CASE(destroyed_as_not_static) {
    if (racy) __tsan_mutex_create(&custom, NOT_STATIC);
    TAKE(0); // destroy-locked(destroyed_as_not_static)
    __tsan_mutex_destroy(&custom, NOT_STATIC); // destroy-locked(destroyed_as_not_static)
}

// A static lock still orders its sections when its constructor and destructor run between them.
static void write_locked(void) { TAKE(0), write_payload(), DROP(0); }
static void renew_and_read(void) {
    racy ? __tsan_mutex_create(&custom, 0) : AnnotateRWLockCreateStatic(HERE, &custom);
    AnnotateRWLockDestroy(HERE, &custom), TAKE(0), read_payload(), DROP(0);
}
CASE(used_before_its_constructor) { in_turn(write_locked, renew_and_read); } // races on the payload

static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static struct timespec long_ago;
#define DESTROYED(name, before, use, after) \
    CASE(name) { \
        if (racy) pthread_mutex_destroy(&mutex); \
        else before; \
        CHECK((use == EINVAL) == racy); \
        if (!racy) after; \
    }
#define LOCK pthread_mutex_lock(&mutex)
#define UNLOCK pthread_mutex_unlock(&mutex)
DESTROYED(lock_destroyed, {}, LOCK, UNLOCK) // destroyed-lock(lock_destroyed)
DESTROYED(try_destroyed, {}, pthread_mutex_trylock(&mutex), UNLOCK) // destroyed-lock(try_destroyed)
DESTROYED(unlock_destroyed, LOCK, UNLOCK, {}) // destroyed-lock(unlock_destroyed)
DESTROYED(wait_with_destroyed, LOCK, pthread_cond_timedwait(&condition, &mutex, &long_ago), UNLOCK) // destroyed-lock(wait_with_destroyed)

CASE(c11_destroyed) {
    mtx_t c11;
    mtx_init(&c11, mtx_plain), mtx_destroy(&c11);
    if (!racy) mtx_init(&c11, mtx_plain);
    CHECK(mtx_lock(&c11) == (racy ? thrd_error : thrd_success)); // destroyed-lock(c11_destroyed)
}

CASE(bad_time_is_no_bad_mutex) {
    struct timespec bad = {0, -1};
    LOCK, CHECK(pthread_mutex_timedlock(&mutex, &bad) == EINVAL), UNLOCK;
}

// The rest of the word that holds a block's last byte is that block's, whatever was freed there before.
CASE(padding_of_a_reused_block) {
    char *volatile old = malloc(30000), *volatile fence = malloc(30000);
    free(old); // use-after-free(padding_of_a_reused_block)
    char *volatile block = malloc(20001);
    CHECK(block == old);
    KEEP(*(long *)(block + (racy ? 25000 : 20000))); // use-after-free(padding_of_a_reused_block)
    free(block), free(fence);
}

// The C library runs key destructors in the order of their keys, so librace's has seen the thread end by then.
static pthread_key_t key;
static void step_at_exit(void *unused) { (void)unused, step(); }
static void *finish_at_once(void *value) { return pthread_setspecific(key, value), NULL; }
CASE(leaked_thread) {
    pthread_t threads[3];
    pthread_key_create(&key, step_at_exit);
    for (int index = 0; index < 3; index++) pthread_create(&threads[index], NULL, finish_at_once, &key); // thread-leak(leaked_thread)
    await_step(3), finish(threads[0]);
    if (!racy) pthread_detach(threads[1]), finish(threads[2]);
}

static void wait_for_ever(void) { step(), pause(); }
CASE(running_thread_is_no_leak) { start(wait_for_ever), await_step(1); }
CASE(replaced_process_leaks_nothing) {
    pthread_t thread;
    pthread_key_create(&key, step_at_exit), pthread_create(&thread, NULL, finish_at_once, &key), await_step(1);
    execl("/bin/true", "true", NULL);
}
