// A plugin, with -DPLUGIN, and a host that opens it by the run path.
#ifdef PLUGIN
#include <pthread.h>
#include <unistd.h>

static long table, calls;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
__attribute__((constructor)) static void fill(void) { *(volatile long *)&table = 9; }

static long look_up_directly(void) { return table; }
static void *choose(void) { return ++calls && access("/", F_OK) == 0 ? look_up_directly : 0; }
static long chosen(void) __attribute__((ifunc("choose")));
long (*look_up)(void) = chosen;

void count(void) { calls++; }
void lock(void) { pthread_mutex_lock(&mutex); }
void unlock(void) { pthread_mutex_unlock(&mutex); }

// The host has a function of this name too.
const char *whose(void) { return "plugin"; }
const char *whose_is_bound(void) { return whose(); }
#else
#include "test.h"
#include <dlfcn.h>

static void *plugin;
const char *whose(void) { return "host"; }
static void *find(const char *name) { return dlsym(plugin, name); }
static void open_plugin(int flags) { CHECK(plugin = dlopen("libplugin.so", flags)); }

static void open_and_use(void) {
    void *own = dlopen("libplugin.so", RTLD_NOW);
    CHECK(own && (*(long (**)(void))dlsym(own, "look_up"))() == 9);
    if (racy) ((routine)dlsym(own, "count"))();
}
CASE(opened_by_two_threads) { in_turn(open_and_use, open_and_use); }

static routine lock, unlock, count;
static void count_in_plugin(void) { racy ? count() : (lock(), count(), unlock()); }
static void write_in_host(void) { racy ? write_payload() : (lock(), write_payload(), unlock()); }
static void bind_deeply(void) {
    open_plugin(RTLD_LAZY | RTLD_DEEPBIND), lock = find("lock"), unlock = find("unlock"), count = find("count");
    CHECK(strcmp(((const char *(*)(void))find("whose_is_bound"))(), "plugin") == 0);
}
CASE(deep_bound_accesses) { bind_deeply(), in_turn(count_in_plugin, count_in_plugin); }
CASE(deep_bound_locks) { bind_deeply(), in_turn(write_in_host, write_in_host), read_payload(); }
#endif
