// GLib's own locks and queues, which are futexes inside the library.
// needs: /usr/include/glib-2.0/glib.h
// flags: -isystem /usr/include/glib-2.0 -isystem /usr/lib/x86_64-linux-gnu/glib-2.0/include -lglib-2.0
#include "test.h"
#include <glib.h>

static GMutex mutex;
static GRWLock shared_lock;
static gint bits;
GUARDED(mutex, , g_mutex_lock(&mutex), g_mutex_lock(&mutex), g_mutex_unlock(&mutex))
GUARDED(bit_lock, , g_bit_lock(&bits, 3), g_bit_lock(&bits, 3), g_bit_unlock(&bits, 3))
GUARDED(writer_lock, , g_rw_lock_writer_lock(&shared_lock), g_rw_lock_writer_lock(&shared_lock), g_rw_lock_writer_unlock(&shared_lock))

static GAsyncQueue *queue;
HANDOFF_IN_STEP(queue, queue = g_async_queue_new(), g_async_queue_push(queue, &queue), g_async_queue_pop(queue))

// The library releases with an exchange, and the header acquires.
static gsize once;
static void await_once(void) {
    while (!g_atomic_pointer_get(&once)) sched_yield();
}
HANDOFF_IN_STEP(once, , CHECK(g_once_init_enter(&once)); g_once_init_leave(&once, 1), await_once())

static long total;
static void count(void) {
    for (int index = 0; index < 2000; index++) g_mutex_lock(&mutex), total++, g_mutex_unlock(&mutex);
}
CASE(contended) { together(count, count), CHECK(total == 4000); }

static void square(gpointer cell, gpointer unused) { *(long *)cell *= *(long *)cell; }
CASE(thread_pool) {
    static long cells[64];
    GThreadPool *pool = g_thread_pool_new(square, NULL, 3, TRUE, NULL);
    for (int index = 0; index < 64; index++) cells[index] = index, g_thread_pool_push(pool, &cells[index], NULL);
    g_thread_pool_free(pool, FALSE, TRUE), CHECK(cells[63] == 63 * 63);
}
