// For building without instrumentation: a plugin's host, and a program to watch.
#include "test.h"
#include <dlfcn.h>

static routine write_in_plugin, read_in_plugin;
static void write_when_loaded(void) { await_step(1), write_in_plugin(), step(); }

CASE(hosts_plugin) {
    for (int round = 0; round < 3; round++) {
        // The thread is older than the plugin, as a pool's would be.
        steps_taken = 0;
        pthread_t writer = start(write_when_loaded);
        void *plugin = dlopen(getenv("PLUGIN"), RTLD_NOW);
        CHECK(plugin);
        write_in_plugin = (routine)dlsym(plugin, "plugin_write"), read_in_plugin = (routine)dlsym(plugin, "plugin_read");
        step(), await_step(2);
        if (racy && round == 2) read_in_plugin();
        finish(writer), read_in_plugin(), dlclose(plugin);
    }
}

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
GUARDED(guarded, , pthread_mutex_lock(&mutex), pthread_mutex_lock(&mutex), pthread_mutex_unlock(&mutex))
CASE(reads_twice) { in_turn(read_payload, racy ? write_payload : read_payload); }

static void add_atomically(void) { KEEP(__atomic_load_n(&payload, __ATOMIC_SEQ_CST)), __atomic_fetch_add(&payload, 1, __ATOMIC_SEQ_CST); }
CASE(atomic) { in_turn(add_atomically, racy ? write_payload : add_atomically); }

struct { int left, right; } halves;
long too_large[5];
static void write_left(void) { halves.left = 1; }
static void write_right(void) { halves.right = 1; }
CASE(neighbours) { in_turn(write_left, racy ? write_left : write_right); }
